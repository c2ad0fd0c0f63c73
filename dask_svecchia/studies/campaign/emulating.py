"""The emulator of a campaign's runs: of its numbers, of one field, or of everything at once."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.errors import InputError
from dask_svecchia.estimators.fields import FieldEmulator
from dask_svecchia.estimators.regressor import ScaledVecchia
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fields.pairs import Paired
from dask_svecchia.fields.source import Source
from dask_svecchia.fit.settings import Settings
from dask_svecchia.storage import schema
from dask_svecchia.storage.chunks import read_array
from dask_svecchia.storage.deferred import Deferred
from dask_svecchia.storage.readers.names import position
from dask_svecchia.storage.runs import Dataset, Runs, ScratchPiece, piece_rows
from dask_svecchia.storage.scratch import MEMORY
from dask_svecchia.studies.campaign.inputs import InputColumns
from dask_svecchia.studies.campaign.keys import Keys, blaming, flag
from dask_svecchia.studies.campaign.register import Register
from dask_svecchia.studies.campaign.results import Quantity, ResultLayout
from dask_svecchia.studies.resuming.sources import digest
from dask_svecchia.surrogate.surrogate import Surrogate

_OF_FIELDS = ("components", "explained", "standardize")
_OURS = ("drop_failed", "n_jobs", "work_dir")


def read_settings(plan: Keys, columns: InputColumns) -> dict[str, Any]:
    """The key `model`: arguments of `ScaledVecchia`, and of `FieldEmulator`."""
    if "model" not in plan:
        return {}
    known = [name for name in ScaledVecchia().get_params() if name not in _OURS]
    given = plan.within("model", [*known, *_OF_FIELDS]).values
    settings = dict(given)
    settings |= {k: flag(v) for k, v in given.items() if str(v).lower() in ("true", "false")}
    for name in settings.keys() - {*_OF_FIELDS, "output_bounds", "best_fidelity"}:
        with blaming(f"model.{name}"):
            runs = Dataset(columns.names, (), (), categories=columns.categories)
            Settings.checked(ScaledVecchia(**{name: settings[name]}).get_params(), runs)
    return settings


@dataclass(frozen=True, eq=False)
class Emulation:
    """Some quantities of a layout, which one model predicts."""

    layout: ResultLayout
    quantities: tuple[Quantity, ...]

    @classmethod
    def of(cls, layout: ResultLayout, wanted: Collection[str] = ()) -> "Emulation":
        """All the numbers or one field, if they hold all that is `wanted`; and else everything."""
        named = {_owner(layout, name) for name in wanted} or {*layout.quantities}
        if not any(each.axes for each in named):
            return cls(layout, tuple(each for each in layout.quantities if not each.axes))
        return cls(layout, tuple(named) if len(named) == 1 else layout.quantities)

    @cached_property
    def own(self) -> ResultLayout:
        return ResultLayout(self.quantities)

    @cached_property
    def cells(self) -> Integers:
        """Their places in a run's row."""
        spans = (self.layout.spans[each.name] for each in self.quantities)
        return np.concatenate([np.arange(span.start, span.stop) for span in spans])

    @property
    def of_fields(self) -> bool:
        return any(each.axes for each in self.quantities)

    def predicted(self, model: Surrogate) -> Integers:
        """The places, among its own cells, of those that the model predicts."""
        return np.flatnonzero(np.isfinite(model.outputs.offsets))

    def name_in(self, model: Surrogate, name: str) -> str:
        """What the model calls a quantity, or a cell that is named as in the table of runs."""
        owner = _owner(self.layout, name)
        if not self.of_fields or (owner.axes and len(self.quantities) == 1 and "[" not in name):
            return owner.name
        labels = [self.own.labels[k] for k in self.predicted(model)]
        return model.outputs.labels[position(labels, name, "output")]

    def fit(
        self,
        register: Register,
        stop: int,
        settings: Mapping[str, Any],
        executor: Executor,
        work_dir: Path,
    ) -> Any:
        """To the finished runs before `stop`. Few are fitted here, not behind runs on a cluster."""
        runs = self._runs(register, stop)
        executor = executor.local if runs.in_memory else executor
        plain = {name: value for name, value in settings.items() if name not in _OF_FIELDS}
        model = ScaledVecchia(**plain, drop_failed=True, n_jobs=executor.threads, work_dir=work_dir)
        if not self.of_fields:
            return model.fit(runs, executor=executor)
        own = {"standardize": len(self.quantities) > 1, "mask_gaps": True}
        own |= {name: settings[name] for name in _OF_FIELDS if name in settings}
        blocks = tuple(Deferred(piece.size, _outputs, (piece,)) for piece in runs.pieces)
        source = Source(self._template, blocks, runs.size, runs.in_memory)
        return FieldEmulator(model, **own).fit(Paired(runs, source), executor=executor)

    def identity(self, register: Register, stop: int, settings: Mapping[str, Any]) -> str:
        """Changes whenever `fit` would give another model."""
        status = np.bincount(register.status[:stop]).tolist()
        return digest(
            register.name, stop, status, [each.name for each in self.quantities], repr(settings)
        )

    @property
    def _template(self) -> xr.DataArray:
        name, axes = self.quantities[0]
        if len(self.quantities) > 1:
            name, axes = schema.Y.name, ((schema.OUTPUT, tuple(self.own.labels)),)
        coords = [(dim, list(ticks)) for dim, ticks in axes]
        return xr.DataArray(np.zeros([len(ticks) for _, ticks in axes]), coords, name=name)

    def _runs(self, register: Register, stop: int) -> Dataset:
        pieces, row = list[Any](), 0
        # The statuses tell a chunk from what it was, for whatever has cached it.
        for span in register.spans(stop):
            if size := int(np.count_nonzero(status := register.status[span])):
                cells = tuple(
                    self.layout.spans[each.name].indices(2**62) for each in self.quantities
                )
                state = register.name, *np.bincount(status).tolist()
                pieces.append(
                    Deferred(
                        size, _read, (register.store, span.start, span.stop, cells, row, state)
                    )
                )
                row += size
        columns = register.columns
        if small := row <= piece_rows(len(columns.names) + len(self.cells)) // 4:
            pieces = [ScratchPiece.of(Runs.join([piece.load() for piece in pieces]), MEMORY)]
        labels = tuple(self.own.labels)
        return Dataset(columns.names, labels, tuple(pieces), small, categories=columns.categories)


def _owner(layout: ResultLayout, name: str) -> Quantity:
    """The quantity of this name, or that has this cell."""
    names = [each.name for each in layout.quantities]
    if name not in names and "[" in name:
        position(layout.labels, name, "output")
        name = name[: name.rindex("[")]
    try:
        return layout.quantities[position(names, name, "output")]
    except InputError as error:
        cell = next((each.labels[0] for each in layout.quantities if math.prod(each.shape) > 1), "")
        raise InputError(f"{error}{f' A cell is named as {cell!r}.' * bool(cell)}") from None


def _read(store: Path, start: int, stop: int, cells: tuple[Any, ...], row: int, _: object) -> Runs:
    names = schema.X.name, schema.Y.name, schema.STATUS.name
    x, y, status = (read_array(store, name, slice(start, stop)) for name in names)
    y = np.hstack([y[status > 0, slice(*each)] for each in cells])
    return Runs(x[status > 0], y, np.arange(row, row + len(y)))


def _outputs(piece: Any) -> Floats:
    return np.asarray(piece.load().y)
