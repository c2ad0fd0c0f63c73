"""A Python function as the simulator."""

import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dask_svecchia as sv
from dask_svecchia.errors import StoreError

pytestmark = pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")

INPUTS = {"a": [0, 1], "b": [1, 2]}


def plan_of(function, runs=10, **keys):
    return {"inputs": INPUTS, "simulator": {"function": function} | keys, "runs": runs}


@pytest.mark.parametrize(
    ("function", "vectorized"),
    [
        (lambda b, a, unit=1: unit * (a - b), False),
        (lambda inputs: {"y": inputs["a"] - inputs["b"], "note": "fine"}, False),
        pytest.param(lambda table: table.a - table.b, True, marks=pytest.mark.slow),
        pytest.param(lambda t: t.assign(y=t.a - t.b), True, marks=pytest.mark.slow),
    ],
)
def test_the_ways_to_write_one(run, function, vectorized):
    runs = run(plan_of(function, vectorized=vectorized)).runs
    assert list(runs) == ["a", "b", "y", "status"] and (runs.y == runs.a - runs.b).all()


def test_a_bad_run_spoils_no_other_of_its_table(run):
    def solve(a, b):
        if (a > 0.99).any():
            raise ValueError("too steep")
        return {"y": np.where(a < 0.01, np.nan, a * b), "size": np.full(len(a), len(a))}

    runs = run(plan_of(solve, 400, vectorized=True) | {"model": {"effort": "quick"}}).runs
    causes = np.select(
        [runs.a > 0.99, runs.a < 0.01], ["ValueError: too steep", "NaN in y"], "done"
    )
    assert runs.status.tolist() == causes.tolist() and runs["size"].median() > 10
    assert (runs.y == runs.a * runs.b)[causes == "done"].all()
    assert "in solve" in Path(f"out/runs/{runs.a.idxmax():06d}/run.log").read_text()


@pytest.mark.slow
def test_a_function_may_crash_hang_or_exit(run):
    def solve(a, b, run):
        acts = {3: os.abort, 5: lambda: time.sleep(600), 7: lambda: os._exit(4), 8: exit}
        acts.get(run, int)()
        return {"y": a} if run == 20 else {"y": a, "z": b}

    runs = run(plan_of(solve, 30, timeout=2)).runs
    assert runs.status[runs.status != "done"].to_dict() == {
        3: "crash by SIGABRT",
        5: "timeout after 2 s",
        7: "exit code 4",
        8: "SystemExit: None",
        20: "no result for z",
    }


def test_a_module_lies_beside_the_plan_and_a_change_in_it_is_noticed(run):
    Path("toy.py").write_text("def f(a, b):\n    return a + b\n")
    runs = run(plan := plan_of("toy:f")).runs
    assert (runs.y == runs.a + runs.b).all()
    Path("toy.py").write_text("def f(a, b):\n    return a - b\n")
    with pytest.raises(StoreError, match="change in the function"):
        run(plan)


def test_curves_get_a_model_of_fields(run):
    t = np.linspace(0, 1, 12)
    campaign = run(plan_of(lambda a, b: {"t": t, "heat": b * np.exp(-a * t)}, 30, along="t"))
    runs, heat = campaign.runs, campaign.field("heat")
    np.testing.assert_array_equal(heat, runs.b.to_numpy()[:, None] * np.exp(-np.outer(runs.a, t)))
    found = sv.load("out/model.zarr").predict(pd.DataFrame({"a": [0.5], "b": [1.5]})).heat_mean
    np.testing.assert_array_equal(found.t, t)
    np.testing.assert_allclose(found[0], 1.5 * np.exp(-t / 2), atol=0.01)


def test_earlier_runs_are_in_the_model_and_not_in_the_budget(run):
    old = sv.latin_hypercube(INPUTS, 20).eval("y = a * b")
    old.loc[3, "y"] = np.nan
    campaign = run(plan_of(lambda a, b: {"extra": 0, "y": a * b}, 5) | {"start": old})
    assert campaign.counts == {"done": 24, "failed": 1, "earlier": 20}
    assert campaign.model.as_surrogate().size == 24
    assert len(campaign.runs[["a", "b"]].drop_duplicates()) == 25


@pytest.mark.slow
def test_workers_change_nothing(run, cluster_executor):
    def solve(a, b, seed):
        return np.sin(5 * a) * b + np.random.default_rng(seed).normal(0, 1e-3)

    plan = plan_of(solve, 40, cores=2) | {"goal": {"accuracy": 0.01}}
    pd.testing.assert_frame_equal(
        run(plan, "here").runs, run(plan, "there", executor=cluster_executor).runs, check_exact=True
    )
