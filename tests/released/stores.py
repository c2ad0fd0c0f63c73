"""One of everything that a user stores, and the numbers that are read from each.

Only the public interface is used, so that a release can write the stores and today's code can read
them with the same functions. The runs are noisy, which keeps every processor's answers close.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from click.testing import CliRunner

import dask_svecchia as sv
from dask_svecchia.cli import main

PAPER = {"nu": 3.5, "nugget": 0, "warping": None, "calibration": "global"}
PLAIN = {"nu": 1.5, "warping": None, "calibration": "global", "m_fit": 10, "m_predict": 20}
METHODS = {"plain": PLAIN, "paper": PAPER, "default": {}}
MODELS = {
    "plain": PLAIN,
    "default": {},
    "transformed": {"nu": 2.5, "warping": "inputs+linear+output", "trend": "linear"},
    "logarithm": PLAIN | {"warping": "log", "nu": "estimate"},
    "cells": PLAIN | {"cell_size": 32},
    "low-rank": PLAIN | {"method": "lowrank"},
    "groups": PLAIN,
    "known-noise": PLAIN,
}
BOUNDS = {"a": (0, 1), "b": (2, 3)}


def table(rows=90, seed=0):
    generator = np.random.default_rng(seed)
    x = pd.DataFrame(generator.random((rows, 3)) + np.array([0, 2, -1]), columns=["a", "b", "c"])
    y = np.exp(np.sin(3 * x.a) + x.b * x.c / 3) + 0.02 * generator.standard_normal(rows)
    return x, y.rename("y")


QUERIES = table(6, seed=9)[0]


def studied(name):
    """A `table`, to the last bit. Studies hash their runs, and `np.exp` rounds by the processor."""
    rows = pd.read_csv(
        Path(__file__).with_name("studied.csv"), converters=dict.fromkeys("abcy", float)
    )
    rows = rows[rows.name == name].reset_index(drop=True)
    return rows[["a", "b", "c"]], rows.y


def sweep(folder, method, **more):
    estimator = sv.ScaledVecchia(**METHODS[method], n_jobs=1)
    return sv.cross_validate(
        {"runs": studied("runs")}, folder, estimator=estimator, folds=4, **more
    )


def batch(folder, method, **more):
    species = {name: studied(name) for name in ("O", "He")}
    estimator, queries = sv.ScaledVecchia(**METHODS[method], n_jobs=1), QUERIES.assign(O=3, He=1)
    return sv.emulate_batch(species, queries, folder, estimator=estimator, samples=2, **more)


def write(folder):
    """Fill an empty folder."""
    x, y = table()
    extras = {"groups": {"groups": np.arange(90) // 3}, "known-noise": {"noise": 4e-4}}
    for name, settings in MODELS.items():
        outputs = pd.DataFrame({"y": y, "z": y + x.a}) if name == "cells" else y
        model = sv.ScaledVecchia(**settings).fit(x, outputs, **extras.get(name, {}))
        model.save(folder / f"{name}.zarr")
    model.predict_to(QUERIES, folder / "predictions.zarr", samples=2)

    x.assign(trial=np.arange(90) // 3, v=4e-4, y=y).to_csv(folder / "runs.csv", index=False)
    files = [str(folder / "runs.csv"), str(folder / "runs.zarr")]
    CliRunner().invoke(main, ["ingest", *files, "--noise", "v", "--group", "trial"])

    time = xr.DataArray(np.linspace(0, 1, 7), dims="t")
    curves = xr.DataArray(y.to_numpy(), dims="run") * time + xr.DataArray(x.a.values, dims="run")
    fields = sv.FieldEmulator(sv.ScaledVecchia(**PLAIN), components=2)
    fields.fit(x, curves.assign_coords(t=time).rename("height")).save(folder / "fields.zarr")

    search = sv.Optimizer(BOUNDS, folder / "optimizer.json", settings=PLAIN)
    asked = search.ask(13)[:12]
    search.tell(asked.index, ((asked.a - 0.3) ** 2 + asked.b).where(asked.index != 4))

    for method in METHODS:
        sweep(folder / f"sweep-{method}", method)
        batch(folder / f"batch-{method}", method)
        interrupt(folder / f"sweep-{method}", "sweep")
        interrupt(folder / f"batch-{method}", "batch")


def interrupt(finished, kind):
    """Copy a study, as a driver that was killed half way would have left it."""
    folder = shutil.copytree(finished, finished.with_name(f"{finished.name}-half"))
    ledger = json.loads((folder / f"{kind}.json").read_text())
    for name in [*list(ledger["parts"])[2:], *ledger["summaries"]]:
        if (folder / name).is_dir():
            shutil.rmtree(folder / name)
        (folder / name).unlink(missing_ok=True)
    plan = {key: value for key, value in ledger.items() if key not in ("failures", "reused")}
    (folder / f"{kind}.json").write_text(json.dumps(plan))


def _model(path):
    model = sv.load(path)
    joint = model.predict_joint(QUERIES)
    return {
        "moments": model.predict(QUERIES, return_std=True),
        "outside the box": model.predict(QUERIES + 0.7, return_std=True),
        "interval": model.predict_interval(QUERIES, 0.9),
        "gradient": model.predict_gradient(QUERIES),
        "joint": [joint.mean, joint.std],
        "linear": joint.linear(np.vander(np.linspace(0, 1, len(QUERIES)), 2).T),
        "joint samples": joint.sample(2, random_state=1),
        "noise": model.predict_noise(QUERIES),
        "outside": [model.outside(QUERIES), model.outside(QUERIES + 0.7)],
        "summary": model.summary().outputs,
        "settings": model.get_params(),
        "bounds": model.bounds_,
    }


def _runs(path):
    runs = sv.open_runs(path)
    return {"inputs": runs.inputs, "outputs": runs.outputs, **runs.load().arrays()}


def arrays(dataset):
    return {name: dataset[name].to_numpy() for name in dataset.variables}


def read_sweep(path):
    found = sv.open_sweep(path)
    tables = {"scores": found.scores, "relevance": found.relevance, "worst": found.worst()}
    numbers = {name: each.to_dict("list") for name, each in tables.items()}
    return numbers | ({} if len(found.failures) else arrays(found.predictions()))


def _batch(path):
    found = batch(path, path.name.removeprefix("batch-"))
    return {"reused": found.reused, "He": arrays(found.predictions("He"))} | arrays(found.mixture())


def _optimizer(path):
    search = sv.Optimizer.open(path)
    return {"history": search.history.to_dict("list"), "best": search.best._asdict()}


READERS = {
    **{f"{name}.zarr": _model for name in MODELS},
    "predictions.zarr": lambda path: arrays(xr.open_zarr(path)),
    "runs.zarr": _runs,
    "fields.zarr": lambda path: arrays(sv.FieldEmulator.load(path).predict(QUERIES)),
    "optimizer.json": _optimizer,
    **{f"sweep-{method}{state}": read_sweep for method in METHODS for state in ("", "-half")},
    **{f"batch-{method}": _batch for method in METHODS},
}
