"""On a cluster the driver only leads, and the model is the one that it would fit alone."""

from collections import Counter

import numpy as np
import pytest

import dask_svecchia as sv
from dask_svecchia.errors import silenced
from dask_svecchia.fit import problem
from dask_svecchia.fit.learning.learners import Expansions, Networks
from dask_svecchia.likelihood.log_likelihood import Objective
from dask_svecchia.model.process import Process
from tests.fit.test_resuming import fidelities, noisy_levels, stepped, stored

STEPS = {Objective: "_point", Process: "leave_out", Expansions: "member", Networks: "member"}


@pytest.mark.slow
@pytest.mark.parametrize("case", [stepped, fidelities, noisy_levels])
def test_workers_take_the_steps(case, cluster_executor, tmp_path, monkeypatch):
    (X, y, settings), calls = case(), Counter()
    y = y["kind"] if case is noisy_levels else y
    monkeypatch.setattr(problem, "CELL_ROWS", 140)
    monkeypatch.setattr(problem, "_HELD_OUT_TASK", 100)
    for owner, name in STEPS.items():

        def counted(*arguments, owner=owner, step=getattr(owner, name)):  # noqa: B008
            calls[owner] += 1
            return step(*arguments)

        monkeypatch.setattr(owner, name, counted)
    counts, found = [], []
    for executor in None, cluster_executor:
        model = sv.ScaledVecchia(cell_size=80, n_jobs=1, work_dir=tmp_path / "work", **settings)
        with silenced():
            model.fit(X, y, executor=executor)
            counts.append(+calls)
            model.save(tmp_path / "model")
            found.append((stored(tmp_path / "model"), model.predict(X[:9], return_std=True)))
        calls.clear()
    assert found[0][0] == found[1][0]
    np.testing.assert_array_equal(found[0][1], found[1][1])
    alone, leading = counts
    assert leading.total() < alone.total() / 3
    assert not (case is stepped and leading.keys() - {Objective})
