"""Fits as the plain numbers and text of a model store, and back, without changing a bit."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.estimators.migrations import MIGRATIONS
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit.entries import entries_of, fit_from, held_out_rows
from dask_svecchia.fit.record import Fit
from dask_svecchia.fit.settings import LATER_SETTINGS
from dask_svecchia.geometry.partition import Cells
from dask_svecchia.model.codec import decode, encode
from dask_svecchia.placement import PLACEMENT
from dask_svecchia.storage.model import StoredModel


def to_store(fits: Sequence[Fit], **content: Any) -> StoredModel:
    """The fits of all the outputs of one set of cells, with any other plain `content`."""
    cells = fits[0].process.cells
    content = encode({**content, "outputs": [*map(entries_of, fits)]})
    held_out = np.vstack([*map(held_out_rows, fits)])
    return StoredModel(cells.dataset, cells.low, cells.high, held_out, content)


def from_store(
    stored: StoredModel, trend: str | Callable[[Floats], Any], executor: Executor
) -> list[Fit]:
    """The fits that `to_store` was given. Their trend is passed in, since it may be a function."""
    cells, fits, rows = Cells(stored.cells, stored.low, stored.high), [], stored.held_out
    for k, written in enumerate(stored.content["outputs"]):
        for migrate in MIGRATIONS[stored.version - 1 :]:
            migrate(written)
        fits.append(fit := fit_from(written, rows, cells, k, trend, executor))
        rows = rows[sum(len(level.held_out.y) for level in fit.levels) :]
    return fits


def check_trend(fits: Sequence[Fit]) -> None:
    """Refuse a callable trend that is not the one the fits were made with."""
    for fit in (each.levels[0] for each in fits):
        parameters, probe = fit.parameters, fit.record.trend_probe
        basis = parameters.trend.basis(fit.held_out.x[: len(probe)], parameters.inputs)
        if basis.shape[1] != len(parameters.beta) or not np.allclose(
            basis @ parameters.beta, probe
        ):
            raise InputError("This trend is not the one the model was fitted with; pass that one.")


def storable(given: dict[str, Any], fits: Sequence[Fit]) -> dict[str, Any]:
    """The settings, without those that belong to this machine or cannot be written down."""
    settings = {name: value for name, value in given.items() if name not in PLACEMENT}
    form, bounds = fits[0].parameters.trend.form, settings["output_bounds"]
    settings["trend"] = None if callable(form) else form
    for name in ("ranges", "failed_values"):
        if settings[name] is not None:
            settings[name] = np.asarray(settings[name], float)
    if not isinstance(settings["categorical"], str | None):
        settings["categorical"] = np.ravel(np.array(settings["categorical"], object)).tolist()
    if isinstance(bounds, Mapping):  # users' names cannot be keys, since one may be "kind"
        fitted = fits[0].process.cells.dataset.outputs
        own = [(name, tuple(ends)) for name, ends in bounds.items() if name in fitted and ends]
        settings["output_bounds"] = {"by_output": own}
    elif bounds is not None:
        settings["output_bounds"] = tuple(bounds)
    if not isinstance(settings["random_state"], int | np.integer):
        settings["random_state"] = None
    return settings


def settings_from(written: dict[str, Any]) -> dict[str, Any]:
    """Undo `storable`, but for a callable trend."""
    settings = LATER_SETTINGS | decode(written)
    if isinstance(bounds := settings["output_bounds"], dict):
        settings["output_bounds"] = dict(bounds["by_output"])
    return settings
