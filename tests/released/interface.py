"""The public names, arguments and flags of whichever release is installed."""

import inspect
from importlib import import_module

import click

import dask_svecchia as sv
from dask_svecchia import errors
from dask_svecchia.cli import main
from tests.released import later_stores, stores

MODULES = ["", ".simulators", ".studies.scores", ".studies.plots", ".studies.report"]
ERRORS = ["SvecchiaError", "InputError", "StoreError", "ClusterError", "EmulatorWarning"]


def interface(folder):
    """Arguments by public name. `folder` holds the `stores`, which give the returned objects."""
    found = {}
    for module in map(import_module, (f"dask_svecchia{name}" for name in MODULES)):
        for name in set(module.__all__) - {"check_page"}:
            found |= _described(f"{module.__name__}.{name}", getattr(module, name))
    for name in ERRORS:
        found[f"dask_svecchia.errors.{name}"] = _arguments(getattr(errors, name))
    later = _returned_later(folder) if (folder / "calibration").exists() else {}
    for label, value in (_returned(folder) | later).items():
        found |= _members(label, value)
    context = click.Context(main)
    for name in main.list_commands(context):
        found |= _command(f"svecchia {name}", main.get_command(context, name))
    return dict(sorted((found | _command("svecchia", main)).items()))


def _returned(folder):
    model, several = sv.load(folder / "plain.zarr"), sv.load(folder / "cells.zarr")
    verdict = sv.write_report(model, folder / "report.html")["y"]
    fields = sv.FieldEmulator.load(folder / "fields.zarr")
    with sv.open_executor(n_jobs=1) as executor:
        return {
            "executor": executor,
            "model": model,
            "summary": model.summary(),
            "marginals": model.predict_marginals(stores.QUERIES),
            "joint law": model.predict_joint(stores.QUERIES),
            "joint laws": several.predict_joint(stores.QUERIES),
            "written": model.predict_to(stores.QUERIES, folder / "predictions.csv"),
            "verdict": verdict,
            "finding": verdict.accuracy,
            "data set": sv.open_runs(folder / "runs.zarr"),
            "runs": sv.open_runs(folder / "runs.zarr").load(),
            "sweep": sv.open_sweep(folder / "sweep-plain"),
            "batch": stores.batch(folder / "batch-plain", "plain"),
            "fields": fields,
            "basis": fields.basis_,
            "best": sv.Optimizer.open(folder / "optimizer.json").best,
        }


def _returned_later(folder):
    x, y = stores.table(40)
    model = sv.load(folder / "calibration" / "model.zarr")
    return {
        "posterior": later_stores.calibration(folder / "calibration"),
        "match": sv.history_match(model, later_stores.SEEN, particles=100),
        "classifier": sv.VecchiaClassifier().fit(x, y > y.median()),
        "field summary": sv.FieldEmulator.load(folder / "curves-by-category.zarr").summary(),
        "model of fidelities": sv.load(folder / "few-good-runs.zarr"),
    }


def _described(label, value):
    if not inspect.isclass(value):
        return {label: _arguments(value)}
    return {label: _arguments(value.__init__)} | _members(label, value)


def _members(label, value):
    kind = value if inspect.isclass(value) else type(value)
    ours = [each for each in kind.__mro__ if each.__module__.startswith("dask_svecchia")]
    names = {name for each in ours for name in vars(each)} | set(getattr(value, "__dict__", ()))
    names |= set(getattr(kind, "__dataclass_fields__", ()))
    found = {
        f"{label}.{name}": _arguments(getattr(kind, name, None))
        for name in names
        if not name.startswith(("_", "set_"))  # scikit-learn makes the set_…_request methods
    }
    if hasattr(kind, "_fields"):  # a named tuple can be unpacked, so its length is public too
        found[f"{label} unpacked"] = [[name, "field", None] for name in kind._fields]
    return found


def _arguments(value):
    """Each one's name, kind and default, which is None if it is required."""
    if not (inspect.isfunction(value) or inspect.ismethod(value)):
        return []
    return [
        [each.name, each.kind.name, None if each.default is each.empty else _shown(each.default)]
        for each in inspect.signature(value).parameters.values()
    ]


def _shown(default):
    return repr(default) if isinstance(default, str | float | int | tuple | None) else "an object"


def _command(label, command):
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    found = {label: [[str(each.nargs), "argument", _need(each)] for each in arguments]}
    for option in set(command.params) - set(arguments):
        kind = "switch" if option.is_flag else "values" if option.multiple else "value"
        for flag in option.opts + option.secondary_opts:
            found[f"{label} {flag}"] = [[flag, kind, _need(option)]]
    return found


def _need(parameter):
    return None if parameter.required else "optional"
