"""The paper's pipeline at a tiny size, and its dense process against independent answers."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

from pipelines.paper import dense, experiments
from pipelines.paper.__main__ import main
from pipelines.paper.sizes import SIZES, Size

pytestmark = pytest.mark.slow

TINY = Size(
    matern_runs=250,
    matern_m=(3, 12),
    borehole_runs=(100, 150),
    borehole_m=(6, 15),
    small_tests=100,
    small_replicates=5,
    large_runs=600,
    large_m=(30,),
    large_tests=200,
    large_replicates=1,
    n_fit=300,
)


def run(folder, *options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(SIZES, "quick", TINY)
        return CliRunner().invoke(main, ["--out", str(folder), "--n-jobs", "1", *options])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    result = run(folder)
    assert result.exit_code == 0, result.output
    return folder


def test_scaling_loses_least_log_score(folder):
    table = pd.read_csv(folder / "matern.csv").set_index(["m", "method"])
    loss = table.dls_known
    assert 0 < loss[12, "SVecchia"] < loss[3, "SVecchia"] < loss[12, "Vecchia"]
    assert table.rmse[12].idxmin() == "SVecchia"


def test_the_exact_process_bounds_the_borehole_errors(folder):
    table = pd.read_csv(folder / "borehole.csv").query("runs == 100").set_index("method")
    assert table.rmse.sort_values().index[:2].tolist() == ["Exact GP", "SVecchia"]
    assert table.rmse["Exact GP"] == pytest.approx(0.24, rel=0.5)


def test_results_stand_beside_the_published_ones(folder):
    table = pd.read_csv(folder / "functions.csv").set_index(["function", "m", "method"])
    assert table.published_rmse["piston", 30, "laGP"] == 135.4e-5
    assert table.rmse.dropna().index.unique("method").tolist() == ["SVecchia", "Vecchia"]
    assert table.rmse["piston", 30, "SVecchia"] < 0.01  # the piston's deviation is 0.14
    relevance = pd.read_csv(folder / "relevance.csv").set_index(["function", "input"]).relevance
    assert relevance["borehole"].idxmax() == "rw"
    assert relevance["robot-arm", "theta1"] < 0.01  # turning the whole arm changes no distance
    scores = pd.read_csv(folder / "uncertainty.csv").set_index(["source", "method"])
    assert 88 < scores.coverage["here", "SVecchia"] < 100
    assert pd.read_csv(folder / "noise.csv").estimate[0] == pytest.approx(0.02, rel=0.15)
    for name in ("matern", "borehole", "functions", "relevance"):
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_it_resumes_and_adds_only_new_replicates(folder, monkeypatch):
    seeds, saved = [], pd.read_json(next((folder / "units").glob("matern_*")))

    def matern(*case):
        seeds.append(case[-1])
        return saved.to_dict("records")

    monkeypatch.setattr(experiments, "matern", matern)
    assert run(folder, "--only", "matern", "--replicates", "7").exit_code == 0
    assert seeds == [5, 6]


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (taken := tmp_path / "taken").write_text("mine")
    result = run(taken)
    assert result.exit_code == 1
    assert "not a writable folder" in result.output
    assert taken.read_text() == "mine"


def test_a_draw_comes_with_its_log_density():
    z = 4 * np.random.default_rng(0).random((30, 3))
    y, log_density = dense.draw(z, 20, np.random.default_rng(1))
    r = cdist(z[:20], z[:20]) + 1e-12
    covariance = 2**-2.5 / special.gamma(3.5) * r**3.5 * special.kv(3.5, r)
    assert log_density == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(y[:20]))


def test_the_dense_gradient_matches_finite_differences():
    u = np.random.default_rng(0).random((25, 3))
    y, at = np.sin(4 * u[:, 0]) + u[:, 1], np.log([0.2, 0.3, 0.4])
    numeric = optimize.approx_fprime(at, lambda point: dense.deviance(point, u, y)[0], 1e-6)
    assert dense.deviance(at, u, y)[1] == pytest.approx(numeric, abs=1e-4)
