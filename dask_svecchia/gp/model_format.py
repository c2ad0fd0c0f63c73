"""Fits as the plain numbers and text of a model store, and back, without changing a bit."""

import math
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.partition import Cells
from dask_svecchia.gp.fit.candidates import Trial
from dask_svecchia.gp.fit.record import Fit, HeldOut, Record
from dask_svecchia.gp.model.parameters import Free, Parameters
from dask_svecchia.gp.model.process import Model, Process
from dask_svecchia.gp.model.profile import Profile
from dask_svecchia.gp.model.repeats import Merger
from dask_svecchia.gp.model.training_runs import Selection
from dask_svecchia.gp.model.transforms import InputMap, OutputMap
from dask_svecchia.gp.model.trend import Trend
from dask_svecchia.gp.model.variance_correction import Calibration
from dask_svecchia.gp.model.warp import Warp
from dask_svecchia.storage.model import StoredModel

# These names, and those of the classes' fields, are the format: a change needs a new version.
_KINDS: dict[str, Any] = {
    "model": Model,
    "parameters": Parameters,
    "input_map": InputMap,
    "output_map": OutputMap,
    "warp": Warp,
    "merger": Merger,
    "calibration": Calibration,
    "profile": Profile,
    "record": Record,
    "free": Free,
    "trial": Trial,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}


def to_store(fits: Sequence[Fit], **content: Any) -> StoredModel:
    """The fits of all the outputs of one set of cells, with any other plain `content`."""
    cells = fits[0].process.cells
    outputs = [
        {"model": fit.process.model, "record": fit.record, "held_out": len(fit.held_out.y)}
        for fit in fits
    ]
    held_out = np.vstack(
        [np.column_stack([h.row, *h[2:], h.x]) for h in (f.held_out for f in fits)]
    )
    content = encode({**content, "outputs": outputs})
    return StoredModel(cells.dataset, cells.low, cells.high, held_out, content)


def from_store(stored: StoredModel, trend: Trend, executor: Executor) -> list[Fit]:
    """The fits that `to_store` was given. Their trend is passed in, since it may be a function."""
    cells, fits, start = Cells(stored.cells, stored.low, stored.high), [], 0
    for k, output in enumerate(decode(stored.content["outputs"], trend)):
        rows: Floats = stored.held_out[start : start + output["held_out"]]
        start += len(rows)
        held_out = HeldOut(rows[:, 0].astype(np.int64), rows[:, 5:], *rows[:, 1:5].T)
        process = Process.of(output["model"], cells, Selection(k), executor)
        fits.append(Fit(process, output["record"], held_out))
    return fits


def check_trend(fits: Sequence[Fit]) -> None:
    """Refuse a callable trend that is not the one the fits were made with."""
    for fit in fits:
        parameters, probe = fit.parameters, fit.record.trend_probe
        basis = parameters.trend.basis(fit.held_out.x[: len(probe)], parameters.inputs)
        if basis.shape[1] != len(parameters.beta) or not np.allclose(
            basis @ parameters.beta, probe
        ):
            raise InputError("This trend is not the one the model was fitted with; pass that one.")


def encode(value: Any) -> Any:
    """As strict JSON. Whatever JSON lacks becomes an object with a "kind"."""
    if type(value) in _NAMES:
        parts = {field.name: encode(getattr(value, field.name)) for field in fields(value)}
        return {"kind": _NAMES[type(value)], **parts}
    if isinstance(value, Trend):
        return {"kind": "trend"}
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
    parts = {key: decode(item, trend) for key, item in value.items()}
    match parts.pop("kind", None):
        case None:
            return parts
        case "trend":
            return trend
        case "float":
            return float(parts["value"])
        case "array":
            return np.array(parts["values"], parts["dtype"]).reshape(parts["shape"])
        case kind:
            return _KINDS[kind](**parts)
