"""Folds are balanced, shuffled, seeded, and the same however the data are cut."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import INLINE
from dask_svecchia.storage.memory import as_runs
from dask_svecchia.storage.runs import Dataset, ScratchPiece
from dask_svecchia.storage.scratch import MEMORY
from dask_svecchia.studies.sweep.folds import Folds

quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)


def folds_of(n, count, seed=0, groups=None, rows=None):
    runs = as_runs(np.zeros((n, 1)), np.zeros(n), groups=groups).load()
    cuts = [slice(start, start + (rows or n)) for start in range(0, n, rows or n)]
    data = Dataset(("x",), ("y",), tuple(ScratchPiece.of(runs.take(c), MEMORY) for c in cuts))
    folds = Folds.of("data", data, count, seed, INLINE)
    assert all((folds.inside(k, runs) == (folds(runs) == k)).all() for k in range(count))
    return folds(runs)


@quick
@given(st.integers(2, 12), st.integers(0, 3000), st.integers(0, 2**70))
def test_sizes_differ_by_one_at_most(count, more, seed):
    sizes = np.bincount(folds_of(count + more, count, seed))
    assert len(sizes) == count and np.ptp(sizes) <= 1


def test_more_rows_than_one_block_are_balanced():
    assert np.bincount(folds_of(1_200_000, 3)).tolist() == [400_000] * 3


def test_a_fold_is_unrelated_to_the_row_its_neighbours_and_another_seed():
    folds, rows = folds_of(20_000, 5), np.arange(20_000)
    for other in (rows // 2000, rows % 10, np.roll(folds, 1), folds_of(20_000, 5, seed=1)):
        assert stats.chi2_contingency(stats.contingency.crosstab(folds, other).count).pvalue > 1e-3


@quick
@given(st.lists(st.integers(1, 60), min_size=5, max_size=30), st.integers(2, 5), st.integers(1, 99))
def test_groups_stay_whole_and_leave_no_fold_empty(sizes, count, rows):
    labels = np.repeat([f"batch {i}" for i in range(len(sizes))], sizes)
    groups = np.random.default_rng(0).permutation(labels)
    folds = folds_of(len(groups), count, groups=groups)
    assert len(set(zip(groups, folds, strict=True))) == len(sizes)
    assert set(folds) == set(range(count))
    assert abs(np.bincount(folds) - len(groups) / count).max() <= max(sizes)
    assert (folds == folds_of(len(groups), count, groups=groups, rows=rows)).all()


def test_too_few_runs_or_groups_are_refused():
    with pytest.raises(InputError, match="3 runs, too few for 4 folds"):
        folds_of(3, 4)
    with pytest.raises(InputError, match="2 groups, too few for 3 folds"):
        folds_of(6, 3, groups=[1, 1, 1, 2, 2, 2])
