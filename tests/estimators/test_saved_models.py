import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

from dask_svecchia import load
from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.storage import model as store
from tests.fits import plain, runs

DATA = Path(__file__).parents[1] / "data"
X, Y, T = runs(150, queries=20)

pytestmark = pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")


def answers(gp):
    return [
        *gp.predict(T, True),
        gp.predict_joint(T).sample(2),
        gp.ranges_,
        gp.beta_,
        gp.standard_errors_,
    ]


@settings(derandomize=True, deadline=None, max_examples=12, database=None)
@given(
    st.fixed_dictionaries(
        {
            "nu": st.sampled_from([1.5, 2.2, np.inf, "auto"]),
            "trend": st.sampled_from(["zero", "constant", "linear"]),
            "warping": st.sampled_from([None, "inputs+linear+log", "auto"]),
            "calibration": st.sampled_from([None, "local"]),
            "method": st.sampled_from(["scaled", "lowrank"]),
            "cell_size": st.sampled_from([None, 40]),
        }
    ),
    st.booleans(),
    st.sampled_from([None, 1e-4]),
)
def test_a_loaded_model_is_the_saved_one(tmp_path_factory, chosen, several, noise):
    path = tmp_path_factory.mktemp("model") / "m.zarr"
    y = pd.DataFrame({"kind": np.exp(Y), "é": Y + 3}) if several else np.exp(Y)
    gp = plain(max_iter=3, **chosen).fit(X, y, noise=noise)
    gp.save(path)
    again = load(path)
    np.testing.assert_equal(answers(again), answers(gp))
    assert again.summary() == gp.summary()
    assert again.get_params() == gp.get_params() | {"n_jobs": -1}
    json.loads((path / "zarr.json").read_text(), parse_constant=pytest.fail)


def test_format_version_1_opens_and_predicts_as_it_did():
    gp, expected = load(DATA / "model-v1.zarr"), pd.read_csv(DATA / "model-v1-predictions.csv")
    mean, std = gp.predict(expected, True)
    np.testing.assert_allclose(mean, expected[[f"{name}_mean" for name in gp.outputs_]], rtol=1e-8)
    np.testing.assert_allclose(std, expected[[f"{name}_std" for name in gp.outputs_]], rtol=1e-6)
    assert "RMSE" in str(gp.summary())


def test_a_callable_trend_must_be_passed_again(tmp_path):
    gp = plain(trend=np.sin).fit(X, Y)
    gp.save(tmp_path / "m")
    with pytest.raises(InputError, match=r"load\(path, trend=f\)"):
        load(tmp_path / "m")
    with pytest.raises(InputError, match="not the one"):
        load(tmp_path / "m", trend=np.cos)
    np.testing.assert_equal(answers(load(tmp_path / "m", trend=np.sin)), answers(gp))


@pytest.mark.parametrize("cell_size", [None, 40])
@pytest.mark.parametrize(
    "damage", [Path.unlink, lambda chunk: chunk.write_bytes(chunk.read_bytes()[:30])]
)
def test_a_damaged_chunk_is_an_error(tmp_path, cell_size, damage):
    plain(cell_size=cell_size).fit(X, Y).save(tmp_path / "m")
    damage(tmp_path / "m/y/c/0/0/0")
    with pytest.raises(StoreError, match="damaged"):
        load(tmp_path / "m").predict(X)


def test_a_newer_format_is_refused(tmp_path):
    path = shutil.copytree(DATA / "model-v1.zarr", tmp_path / "m")
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"]["svecchia_version"] = 99
    (path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(StoreError, match="upgrade"):
        load(path)


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_an_interrupted_save_leaves_the_earlier_model(tmp_path, monkeypatch, error):
    gp = plain().fit(X, Y)
    gp.save(tmp_path / "m")

    def fail(*_):
        raise error

    monkeypatch.setattr(store, "write_array", fail)
    with pytest.raises(type(error)):
        plain().fit(X, -Y).save(tmp_path / "m")
    np.testing.assert_equal(answers(load(tmp_path / "m")), answers(gp))
    assert [path.name for path in tmp_path.iterdir()] == ["m"]


def test_a_store_replaced_under_a_model_is_noticed_unless_it_saved_itself(tmp_path):
    plain(cell_size=40).fit(X, Y).save(tmp_path / "m")
    gp, stale = load(tmp_path / "m"), load(tmp_path / "m")
    gp.save(tmp_path / "m")
    gp.predict(T)
    plain(cell_size=40).fit(X, -Y).save(tmp_path / "m")
    with pytest.raises(StoreError, match="has changed"):
        stale.predict(T)
