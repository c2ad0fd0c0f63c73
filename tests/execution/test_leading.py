"""Long work that the driver leads, as a sweep's fits to every run are."""

import threading
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.utils import key_split
from distributed import Client, LocalCluster, get_task_stream

from dask_svecchia import ScaledVecchia, cross_validate
from dask_svecchia.errors import EmulatorWarning
from dask_svecchia.execution.executor import Executor
from dask_svecchia.execution.workers import SCHEDULER_OPTIONS
from dask_svecchia.studies.sweep.numbers import NumberJob

EVERY_RUN = {"nu": 2.5, "warping": None, "m_fit": 8, "m_predict": 20, "n_fit": None, "max_iter": 3}
X = np.random.default_rng(0).random((300, 2))
Y = np.sin(5 * X[:, 0]) + X[:, 1]


def test_led_work_gives_its_results_in_order(executor):
    def total(inner, count):
        return inner.sum(abs, range(count))

    assert executor.lead(total, [3, 4, 5]) == [3, 6, 10]


def test_an_error_frees_the_leaders_that_wait_for_a_cluster():
    waiting = threading.Event()

    def work(inner, fails):
        if fails:
            waiting.wait()
            raise KeyboardInterrupt
        waiting.set()
        inner.map(abs, [1])

    with (
        LocalCluster(n_workers=0, host="127.0.0.1", scheduler_kwargs=SCHEDULER_OPTIONS) as cluster,
        Client(cluster, set_as_default=False) as client,
        pytest.raises(KeyboardInterrupt),
    ):
        Executor(client=client).lead(work, [False, True])


def test_a_sweep_s_fit_to_every_run_is_many_tasks_with_the_same_result(
    cluster_executor, tmp_path, monkeypatch
):
    monkeypatch.setattr("dask_svecchia.fit.stages.PILOT_RUNS", 60)
    estimator = ScaledVecchia(**EVERY_RUN, cell_size=100)
    sweep = partial(cross_validate, (X, Y), estimator=estimator, folds=2)
    with get_task_stream(cluster_executor.client) as stream:
        split = sweep(tmp_path / "split", executor=cluster_executor)
    kinds = Counter(key_split(each["key"]) for each in stream.data)
    assert (kinds["fit_fold"], kinds["save_fold"]) == (0, 2)
    assert kinds["summarise"] > 4
    monkeypatch.setattr(NumberJob, "streams", False)
    whole = sweep(tmp_path / "whole", executor=Executor())
    pd.testing.assert_frame_equal(split.scores, whole.scores, check_exact=True)
    xr.testing.assert_equal(*(s.predictions().load(scheduler="sync") for s in (split, whole)))


def test_a_led_fit_that_fails_stops_no_other(tmp_path):
    data = {"good": (X, Y), "bad": (np.vstack([X[:150]] * 2), Y)}
    estimator = ScaledVecchia(**EVERY_RUN, cell_size=100, nugget=0)
    with pytest.warns(EmulatorWarning, match="4 of 8 units failed"):
        sweep = cross_validate(
            data,
            tmp_path,
            estimator=estimator,
            folds=2,
            grid={"n_fit": [None, 80]},
            executor=Executor(2),
        )
    assert set(sweep.failures.dataset) == {"bad"}
    assert len(sweep.scores) == 4
