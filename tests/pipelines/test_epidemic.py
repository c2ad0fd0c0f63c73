from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import dask_svecchia as sv
from pipelines.epidemic import outbreak

FOLDER = Path(outbreak.__file__).parent
TRUTH = {"r0": 2.4, "latent_days": 4, "infectious_days": 6, "contact_cut": 0.55}


def plausible(count=50_000, repeats=50):
    """The share of the range that the simulator cannot rule out, and points well inside it."""
    seen = pd.read_csv(FOLDER / "observed.csv")
    value, std = seen["value"].to_numpy(), seen["std"].to_numpy()
    ranges = yaml.safe_load((FOLDER / "plan.yaml").read_text())["inputs"]
    draw = np.random.default_rng(0).uniform
    x = pd.DataFrame({name: draw(*ends, count) for name, ends in ranges.items()})

    def cases(x, seed):
        found = outbreak.simulate(*x.to_numpy().T, seed)
        return np.column_stack([found[name] for name in seen["output"]])

    x = x[(abs(np.log(cases(x, 0) / value)) < np.log(2)).all(axis=1)]
    y = np.array([cases(x, 1 + seed) for seed in range(repeats)])
    misfit = (abs(y.mean(axis=0) - value) / np.hypot(y.std(axis=0), std)).max(axis=1)
    return np.sum(misfit < 3) / count, x[misfit < 2]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")
def test_three_waves_close_in_on_the_truth(tmp_path):
    campaign = sv.run_campaign(FOLDER / "plan.yaml", tmp_path / "out")
    assert campaign.reached and campaign.progress.wave.tolist() == [1, 2, 3]
    (first, second, last), (share, points) = campaign.progress.value, plausible()
    assert first > second > last and last == pytest.approx(share, rel=0.35)
    assert np.mean(campaign.result.implausibility(points) < 3) > 0.9
    assert campaign.result.implausibility(pd.DataFrame([TRUTH]))[0] < 3
    assert (tmp_path / "out/match.html").exists()
