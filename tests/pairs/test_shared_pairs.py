"""A scarce species gains from another, whatever else their runs and their fits have."""

import numpy as np
import pytest

import dask_svecchia as sv
from dask_svecchia.fit.learning import pooling
from tests.pairs.cases import Case
from tests.pairs.features import FEATURES
from tests.pairs.uses import assert_within_bounds, study_data

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning"),
]
# Every case has the first, and "families" has the second. The rest share nothing.
APART = {"learned trend", "many outputs", "two classes", "fields", "paper"}


@pytest.mark.parametrize("name", [name for name in FEATURES if name not in APART])
def test_sharing_with_a_feature(name, tmp_path, monkeypatch):
    """60 runs are the fewest whose error bars a summary vouches for."""
    monkeypatch.setattr(pooling, "_WORK", np.array(pooling._WORK) / 5)
    monkeypatch.setattr("dask_svecchia.fit.driver.with_learned", lambda _, plain, *more: plain)
    case = Case("learned trend", name)
    few = 120 if name == "varying noise" else 60  # loud noise hides a gain from so few tested runs
    runs = {"rich": case.simulate(500, seed=2), "scarce": case.simulate(few, seed=0)}
    species = {n: study_data(case, each, tmp_path / f"{n}.csv") for n, each in runs.items()}
    estimator = case.estimator(warping=case.settings.get("warping", "inputs"))
    batch = sv.emulate_batch(species, case.queries, tmp_path / "b", estimator=estimator, mix=False)
    assert not batch.failures and "scarce" in batch.shared
    mean, std = case.predict(sv.load(batch.models["scarce"]), case.queries)
    alone = case.predict(case.fit(runs["scarce"], **estimator.get_params()), case.queries)[0]
    assert case.error(mean) < case.error(alone)
    new = case.truth(case.queries, np.random.default_rng(8))
    assert np.mean(abs(new - mean) <= 1.96 * std + 1e-9) > 0.8
    assert_within_bounds(case, mean)
