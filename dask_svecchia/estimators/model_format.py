"""Fits as the plain numbers and text of a model store, and back, without changing a bit."""

import base64
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit.judge import Trial
from dask_svecchia.fit.problem import HeldOut
from dask_svecchia.fit.record import Fit, Record
from dask_svecchia.geometry.partition import Cells
from dask_svecchia.likelihood.free_parameters import Free
from dask_svecchia.model.coordinates import Coordinates
from dask_svecchia.model.definition import Model
from dask_svecchia.model.footprint import Footprint, Projection
from dask_svecchia.model.observations.censored import Censored
from dask_svecchia.model.observations.noise import NoiseLaw
from dask_svecchia.model.parameters import Parameters, Trend
from dask_svecchia.model.parts import PARTS, parts_in
from dask_svecchia.model.process import Process
from dask_svecchia.model.repeats import Merger
from dask_svecchia.model.terms.drift import Drift
from dask_svecchia.model.terms.expansion import Expansion
from dask_svecchia.model.terms.fidelity import Lower
from dask_svecchia.model.terms.grid import GridError
from dask_svecchia.model.terms.learned import Learned, Withheld
from dask_svecchia.model.terms.network import Network
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.model.transforms import InputMap, OutputMap
from dask_svecchia.model.variance_correction import Correction, Fallback, Profile, Sparsity
from dask_svecchia.storage.model import StoredModel


def _kind(of: type, *keys: str, **renamed: str) -> tuple[type, dict[str, str]]:
    return of, {key: key for key in keys} | renamed


SCHEMA = {
    "model": _kind(
        Model,
        *("parameters", "merger", "m", "known_noise", "scaled", "knots", "jitter", "nugget_share"),
        *("pile", "learned", "dense", "shared", "sharp"),
        calibration="correction",
    ),
    "parameters": _kind(
        Parameters, "inputs", "output", "trend", "nu", "variance", "nugget", "beta", "noise_law"
    ),
    "noise_law": _kind(NoiseLaw, "terms", "coefficients", "low", "high"),
    "coordinates": _kind(
        Coordinates, "input", "codes", "shares", "places", "further", "own", "read"
    ),
    "input_map": _kind(InputMap, "low", "span", "scales", "categories"),
    "output_map": _kind(OutputMap, "low", "span", "centre", "scale", "floor", "ceiling"),
    "pile": _kind(Censored, "rows", "values", "nuggets"),
    "learned": _kind(Learned, "members", "warped", "beta", "withheld", "effects", "weight", "left"),
    "withheld": _kind(Withheld, "folds", "share", "seed", "merger", "last_row"),
    "network": _kind(Network, "centres", "scales", "offset", "size", "layers"),
    "expansion": _kind(Expansion, "input", "degree", "start", "end", "terms", "coefficients"),
    "fallback": _kind(Fallback, "factor", "limit"),
    "merger": _kind(Merger, "low", "span", "active", "y_span", "copies_count"),
    "calibration": _kind(
        Correction, "factor", "power", "weights", "profile", "sparsity", "gaps", "drift", "fallback"
    ),
    "sparsity": _kind(Sparsity, "power", "low", "high"),
    "drift": _kind(Drift, "share", "terms", "sizes"),
    "gaps": _kind(GridError, "input", "ends", "peaks"),
    "profile": _kind(Profile, "curved", "coefficients", "idle", "widths"),
    "record": _kind(
        Record,
        *("runs", "failed", "repeats", "estimated_from", "resumed", "low", "high", "free"),
        *("log_likelihood", "iterations", "converged", "stopped", "errors", "trials"),
        *("notes", "warnings", "trend_probe", "between_levels", "doubts", "footprint"),
    ),
    "footprint": _kind(Footprint, "low", "span", "levelled", "levels", "views"),
    "view": _kind(Projection, "inputs", "radius", "room"),
    "free": _kind(Free, "places"),
    "trial": _kind(Trial, "name", "description", "accepted", "rmse_ratio", "log_score_gain"),
}
"""Each stored kind's class, and the attribute behind each of its keys. Kinds and keys are the
format; classes and attributes may change. Parameters also hold the arrays of their "parts"."""

_MOST_LISTED = 100  # larger arrays are written as little-endian bytes
_NAMES = {of: name for name, (of, _) in SCHEMA.items()}
_HELD_OUT = ("row", "y", "location", "scale", "raised")  # the first columns; the inputs follow


def _gather_parts(output: dict[str, Any]) -> None:
    """Format 1 has the parts inside the maps, and the standard errors as one vector."""
    parameters, record = output["model"]["parameters"], output["record"]
    inputs, parts = parameters["inputs"], parameters.setdefault("parts", {})
    if warp := inputs.pop("warp"):
        parts["inputs"] = {"bend": warp["bend"]}
    if mixing := inputs.pop("mixing"):
        parts["linear"] = {"mixing": mixing}
    if warp := parameters["output"].pop("warp"):
        arrays = {"output_bend": warp["bend"], "output_power": warp["power"]}
        parts["output"] = arrays | {"reach": encode(np.array([warp["reach"]]))}
    order = ["ranges", "mixing", "bend", "nu", "nugget", "variance", "output_bend", "output_power"]
    places = decode(record["free"]["places"])
    ends = np.cumsum([len(places.get(name, ())) for name in order])
    record["errors"] = encode(
        dict(zip(order, np.split(decode(record["errors"]), ends[:-1]), strict=True))
    )


def _from_format_1(output: dict[str, Any]) -> None:
    """It also lacks bounds, levels and the runs' footprint, and predicts without them."""
    _gather_parts(output)
    model = output["model"]
    model |= {"pile": None, "learned": None, "dense": False, "shared": False, "sharp": False}
    output |= {"failed_values": [], "level": None, "lower": None, "link": None}
    model["parameters"]["noise_law"], model["parameters"]["inputs"]["categories"] = None, []
    model["calibration"] |= {"sparsity": None, "gaps": [], "drift": None, "fallback": None}
    model["parameters"]["output"] |= encode({"floor": -math.inf, "ceiling": math.inf})
    output["record"] |= {"between_levels": 0.0, "doubts": [], "footprint": None}


MIGRATIONS = (_from_format_1,)
"""The k-th changes an output's JSON, in place, from format k to the next."""


def to_store(fits: Sequence[Fit], **content: Any) -> StoredModel:
    """The fits of all the outputs of one set of cells, with any other plain `content`."""
    cells = fits[0].process.cells
    held = (attrgetter(*_HELD_OUT, "x")(level.held_out) for fit in fits for level in fit.levels)
    content = encode({**content, "outputs": [*map(_entries, fits)]})
    held_out = np.vstack([*map(np.column_stack, held)])
    return StoredModel(cells.dataset, cells.low, cells.high, held_out, content)


def _entries(fit: Fit) -> dict[str, Any]:
    selection, link = fit.process.selection, fit.parameters.trend.lower
    return {
        "model": fit.process.model,
        "record": fit.record,
        "held_out": len(fit.held_out.y),
        "failed_values": selection.failed_values,
        "level": selection.level,
        "lower": fit.lower and _entries(fit.lower),
        "link": link and {"gain": link.gain, "free": link.free},
    }


def from_store(stored: StoredModel, trend: Trend, executor: Executor) -> list[Fit]:
    """The fits that `to_store` was given. Their trend is passed in, since it may be a function."""
    cells, fits, rows = Cells(stored.cells, stored.low, stored.high), [], stored.held_out
    for k, written in enumerate(stored.content["outputs"]):
        for migrate in MIGRATIONS[stored.version - 1 :]:
            migrate(written)
        fit = None
        for level in _levels(decode(written, trend)):
            own, rows = np.split(rows, [level["held_out"]])
            selection = Selection(k, failed_values=level["failed_values"], level=level["level"])
            process = Process.of(_linked(level, fit), cells, selection, executor)
            fit = Fit(process, level["record"], _held_out(own), fit)
        assert fit is not None
        fits.append(fit)
    return fits


def _levels(output: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """From the cheapest fidelity up."""
    if output["lower"]:
        yield from _levels(output["lower"])
    yield output


def _linked(level: dict[str, Any], below: Fit | None) -> Model:
    model: Model = level["model"]
    if not (below and level["link"]):
        return model
    lower = Lower(below.process, model.parameters.output, **level["link"])
    parameters = replace(model.parameters, trend=replace(model.parameters.trend, lower=lower))
    return replace(model, parameters=parameters)


def _held_out(rows: Floats) -> HeldOut:
    row, y, location, scale, raised = rows.T[: len(_HELD_OUT)]
    return HeldOut(row.astype(np.int64), rows[:, len(_HELD_OUT) :], y, location, scale, raised)


def check_trend(fits: Sequence[Fit]) -> None:
    """Refuse a callable trend that is not the one the fits were made with."""
    for fit in (each.levels[0] for each in fits):
        parameters, probe = fit.parameters, fit.record.trend_probe
        basis = parameters.trend.basis(fit.held_out.x[: len(probe)], parameters.inputs)
        if basis.shape[1] != len(parameters.beta) or not np.allclose(
            basis @ parameters.beta, probe
        ):
            raise InputError("This trend is not the one the model was fitted with; pass that one.")


def encode(value: Any) -> Any:
    """As strict JSON. Whatever JSON lacks becomes an object with a "kind"."""
    if kind := _NAMES.get(type(value)):
        entries = {key: getattr(value, name) for key, name in SCHEMA[kind][1].items()}
        if isinstance(value, Parameters):
            entries["parts"] = parts_in(value)
        return {"kind": kind, **encode(entries)}
    if isinstance(value, Trend):
        return {"kind": "trend"}
    if isinstance(value, np.ndarray) and value.size > _MOST_LISTED:
        packed = base64.b64encode(value.astype(value.dtype.newbyteorder("<")).tobytes()).decode()
        return {"kind": "bytes", "dtype": value.dtype.name, "shape": value.shape, "base64": packed}
    if isinstance(value, np.ndarray):
        values = [encode(item) for item in value.ravel().tolist()]
        return {"kind": "array", "dtype": value.dtype.name, "shape": value.shape, "values": values}
    if isinstance(value, np.generic):
        return encode(value.item())
    if isinstance(value, float) and not math.isfinite(value):
        return {"kind": "float", "value": repr(value)}
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    return [encode(item) for item in value] if isinstance(value, list | tuple) else value


def decode(value: Any, trend: Trend | None = None) -> Any:
    """Undo `encode`. Lists come back as tuples."""
    if isinstance(value, list | tuple):
        return tuple(decode(item, trend) for item in value)
    if not isinstance(value, dict):
        return value
    entries = {key: decode(item, trend) for key, item in value.items()}
    match entries.pop("kind", None):
        case None:
            return entries
        case "trend":
            return trend
        case "float":
            return float(entries["value"])
        case "array":
            return np.array(entries["values"], entries["dtype"]).reshape(entries["shape"])
        case "bytes":
            dtype, packed = np.dtype(entries["dtype"]), base64.b64decode(entries["base64"])
            array = np.frombuffer(packed, dtype.newbyteorder("<"))
            return array.astype(dtype).reshape(entries["shape"])
        case kind:
            of, attributes = SCHEMA[kind]
            built = of(**{name: entries[key] for key, name in attributes.items()})
            for name, values in entries.get("parts", {}).items():
                built = PARTS[name].applied(built, values)
            return built
