"""What 0.2.0 can store and 0.1.0 could not, and the numbers that are read from each.

As in `stores`, only the public interface is used. A study's folder holds its models too, so that
each name can be unpacked alone.
"""

import json
import shutil
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from click.testing import CliRunner

import dask_svecchia as sv
from dask_svecchia.cli import main
from tests.released import ensembles, stores
from tests.released.ensembles import KINDS
from tests.released.stores import PLAIN

FIELDS = {
    "curves-by-category": (ensembles.metals, PLAIN),
    "maps-with-failures": (ensembles.crashing, PLAIN | {"drop_failed": True}),
}
SWEEPS = ("sweep-fields", "sweep-levels")
SEEN = pd.DataFrame({"c": [-0.8, -0.5, -0.2], "value": [1.23, 1.58, 2.02], "std": 0.03})


def fields_of(name, rows, seed):
    """A curve for each run, or a map with a masked corner."""
    x, y = FIELDS[name][0](rows, seed)
    curves = _curves(x, y)
    if name.startswith("curves"):
        return x, curves
    depth = xr.DataArray([1.0, 2.0, 4.0], coords={"depth": [0, 10, 20]})
    maps = (curves * depth).where((curves.t > 0) | (depth < 4))
    return x, maps.rename("height").assign_attrs(units="m")


def _curves(x, y):
    """By sums and products alone, which every processor rounds alike."""
    t = np.arange(7) / 8
    values = y.to_numpy()[:, None] * t + x[["a"]].to_numpy() + x[["c"]].to_numpy() * t * t / 16
    return xr.DataArray(values, dims=("run", "t"), coords={"t": t}, name="height")


def sweep(folder, name):
    x, y = stores.studied("runs")
    if name == "sweep-fields":
        data = x, _curves(x, y)
        estimator = sv.FieldEmulator(sv.ScaledVecchia(**PLAIN, n_jobs=1), components=2)
    else:
        x = x.assign(metal=np.resize(["tin", "gold", "zinc"], len(x)), mesh=x.index % 2)
        data = x, (y + (x.metal == "gold") + x.mesh * x.a / 4).rename("y")
        new = {"categorical": ["metal"], "fidelity": "mesh", "output_bounds": (0, None)}
        estimator = sv.ScaledVecchia(**PLAIN, **new, failed_values=-999, n_jobs=1)
    return sv.cross_validate({"runs": data}, folder, estimator=estimator, folds=3)


def calibration(folder, out="finished"):
    model = sv.load(folder / "model.zarr")
    return sv.calibrate(model, SEEN, particles=100, draws=200, out=folder / out)


def wave(folder, number):
    """Run `svecchia match` for this wave, after the one before, and give what it prints."""
    words = ["match", folder / f"model{min(number, 2)}.zarr", folder / "seen.csv"]
    words += ["--out", folder / f"wave{number}", "--threshold", 3.5 - number / 2]
    words += ["--particles", 100, "--runs", 4, "--json"]
    first = ["--distribution", "b=norm:2.5:0.15"]
    words += ["--after", folder / f"wave{number - 1}"] if number > 1 else first
    result = CliRunner().invoke(main, [*map(str, words)])
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def write(folder):
    """Add to a folder that `stores.write` has filled."""
    for name, kind in KINDS.items():
        model = sv.ScaledVecchia(**kind.settings).fit(*kind.runs(kind.rows, 0))
        model.save(path := folder / f"{name}.zarr")
        manifest = _manifest(path)
        written = manifest["svecchia_content"]["outputs"][0]["model"]
        assert kind.sign(model.summary().outputs["y"], written), name
        assert bool(manifest["svecchia_failures"]) == name.startswith("failures"), name

    for name, (_, settings) in FIELDS.items():
        fields = sv.FieldEmulator(sv.ScaledVecchia(**settings), components=2)
        fields.fit(*fields_of(name, 80, 0)).save(path := folder / f"{name}.zarr")
        manifest = _manifest(path / "model")
        assert (path / "kept").is_dir(), name
        assert manifest["svecchia_failures" if "failures" in name else "svecchia_categories"], name
    queries = stores.QUERIES
    more = {"failure": True, "interval": 0.9, "extrapolated": True, "samples": 2}
    fields.predict_to(queries, folder / "field-predictions.zarr", **more)

    for name in SWEEPS:
        assert not len(sweep(folder / name, name).failures), name
        stores.interrupt(folder / name, "sweep")
    _write_calibrations(folder / "calibration")
    _write_waves(folder / "waves")


def _manifest(path):
    return json.loads((path / "zarr.json").read_text())["attributes"]


def _write_calibrations(folder):
    folder.mkdir()
    sv.ScaledVecchia(**PLAIN).fit(*stores.table()).save(folder / "model.zarr")
    with mock.patch("numpy.savez", side_effect=np.savez) as saves:
        calibration(folder)
    shutil.copytree(folder / "finished", folder / "half")
    for table in (folder / "half").glob("*.csv"):
        table.unlink()
    states = [call.kwargs for call in saves.call_args_list if "stages" in call.kwargs]
    halfway = states[len(states) // 2 - 1]  # as a killed run leaves it
    assert 0 < halfway["stages"] < states[-1]["stages"] and not len(halfway["kept"])
    np.savez(folder / "half" / "particles.npz", **halfway)


def _write_waves(folder):
    folder.mkdir()
    SEEN.to_csv(folder / "seen.csv", index=False)
    for number, rows in ((1, 20), (2, 90)):
        model = sv.ScaledVecchia(**PLAIN).fit(*stores.table(rows, seed=number))
        model.save(folder / f"model{number}.zarr")
        found = wave(folder, number)
        assert found["waves"] == number and 0 < found["fraction"] < 1


def _laws(model, queries):
    joint, marginals = model.predict_joint(queries), model.predict_marginals(queries)
    return {
        "moments": model.predict(queries, return_std=True),
        "without noise": model.predict(queries, return_std=True, noise=False),
        "grouped": model.predict(queries, return_std=True, grouped=True),
        "interval": model.predict_interval(queries, 0.9),
        "gradient": model.predict_gradient(queries),
        "joint": [joint.mean, joint.std],
        "linear": joint.linear(np.vander(np.linspace(0, 1, len(queries)), 2).T),
        "joint samples": joint.sample(2, random_state=1),
        "samples": marginals.sample(2, random_state=1),
        "noise": model.predict_noise(queries),
        "outside": model.outside(queries),
    }


def _model(path):
    model, kind = sv.load(path), KINDS[path.stem]
    queries = kind.runs(6, 9)[0]
    if "mesh" in queries:
        queries["mesh"] = queries.mesh[0]  # the best
    far = queries.copy()
    far.iloc[:, :3] += 0.7
    found = _laws(model, queries) | {
        "outside the box": [model.predict(far, return_std=True), model.outside(far)],
        "summary": model.summary().outputs,
        "settings": model.get_params(),
        "bounds": model.bounds_,
        "ranges": model.ranges_,
        "categories": model.categories_,
    }
    if path.stem.startswith("failures"):
        found["failure"] = model.predict_failure(kind.runs(20, 9)[0])
    return found | {name: _laws(model, each) for name, each in kind.asked(queries).items()}


def _fields(path):
    fields, queries = sv.FieldEmulator.load(path), FIELDS[path.stem][0](6, 9)[0]
    predicted = fields.predict(queries)
    found = stores.arrays(predicted) | {
        "dimensions": predicted.height_mean.dims,
        "units": predicted.height_mean.attrs.get("units"),
        "without noise": fields.predict(queries, noise=False).height_std.to_numpy(),
        "outside": fields.outside(queries),
        "summary": fields.summary().facts,
        "modes": fields.basis_.modes.to_numpy(),
        "scores": fields.model_.predict(queries, return_std=True),
        "settings": fields.emulator.get_params() | {"components": fields.components},
    }
    if "failures" in path.stem:
        return found | {"failure": fields.predict_failure(queries)}
    return found | {"without the category": stores.arrays(fields.predict(stores.QUERIES))}


def posterior_numbers(posterior):
    return {
        "draws": posterior.draws.to_dict("list"),
        "summary": posterior.summary().to_dict(),
        "predictions": posterior.predictions.to_dict("list"),
        "at new controls": posterior.predict({"c": [-0.9, -0.4]}, return_std=True),
        "evidence": posterior.log_evidence,
    }


def _waves(folder):
    """The last wave that was stored, run again, and one more."""
    keys = "fraction", "least", "rank", "waves", "summary"
    found = {number: wave(folder, number) for number in (2, 3)}
    return {number: {key: each[key] for key in keys} for number, each in found.items()}


READERS = {
    **{f"{name}.zarr": _model for name in KINDS},
    **{f"{name}.zarr": _fields for name in FIELDS},
    "field-predictions.zarr": lambda path: stores.arrays(xr.open_zarr(path)),
    **{f"{name}{state}": stores.read_sweep for name in SWEEPS for state in ("", "-half")},
    "calibration": lambda folder: posterior_numbers(calibration(folder)),
    "waves": _waves,
}
