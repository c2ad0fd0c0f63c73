"""The folder from which a fit goes on after a kill: what it is called, and when it is removed."""

import logging
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit.checkpoint import KeptStages, digest
from dask_svecchia.fit.entries import entries_of, fit_from, held_out_rows
from dask_svecchia.fit.record import Fit
from dask_svecchia.fit.settings import Settings
from dask_svecchia.fit.survey import Survey
from dask_svecchia.geometry.partition import Cells
from dask_svecchia.model.codec import decode
from dask_svecchia.model.training_runs import finite
from dask_svecchia.storage.places import local_path
from dask_svecchia.storage.resumable import claimed, empty
from dask_svecchia.storage.runs import Dataset, ScratchPiece
from dask_svecchia.storage.scratch import WORK_PREFIX, DiskScratch, Scratch
from dask_svecchia.version import __version__

_PROBES = 1000
_FOLDERS, _CELLS, _FINISHED, _SETTLED = "folders", "cells", "finished", "settled"

_enclosing: ContextVar[ExitStack | None] = ContextVar("enclosing", default=None)

logger = logging.getLogger("dask_svecchia")


@contextmanager
def until_saved() -> Iterator[None]:
    """A fit inside this block counts as done, and lets its stages go, only once the block is."""
    with ExitStack() as stack:
        stack.callback(_enclosing.reset, _enclosing.set(stack))
        yield


class Resumption:
    """One fit's use of a `work_dir`, or of none. `spilled` holds a copy of its data, if any."""

    def __init__(self, work_dir: str | Path | None = None, spilled: Scratch | None = None) -> None:
        self._parent = None if work_dir is None else local_path(work_dir).resolve()
        self._spilled = spilled and spilled.work_dir
        self.folder: Path | None = None  # once it is done, where the same fit would look again

    @contextmanager
    def opened(self, survey: Survey, settings: Settings, scratch: Scratch) -> Iterator[KeptStages]:
        """The stages of this fit. After a failure they stay, and so do the cells on `scratch`."""
        if self._parent is None:
            yield KeptStages()
            return
        folder, outer = self._parent / f".svecchia-fit-{_name(survey, settings)}", _enclosing.get()
        with ExitStack() as own:
            yield (outer or own).enter_context(self._held(folder, scratch))
        self.folder = None if outer else folder

    @contextmanager
    def _held(self, folder: Path, scratch: Scratch) -> Iterator[KeptStages]:
        with claimed(folder) as held:
            checkpoint = KeptStages(held)
            if held and _has_results(held):
                logger.info("Going on from the finished stages in %s.", held)
            self._inherit(checkpoint, scratch)
            try:
                yield checkpoint
            except BaseException as error:
                # The same data and settings would only be refused again.
                if held and (isinstance(error, InputError) or not _has_results(held)):
                    empty(held)
                elif isinstance(scratch, DiskScratch) and checkpoint.named(_CELLS).read():
                    scratch.spare()
                raise

    def _inherit(self, checkpoint: KeptStages, scratch: Scratch) -> None:
        """Take over the cells that an earlier try left, and remove its other work files."""
        record, cells = checkpoint.named(_FOLDERS), checkpoint.named(_CELLS).read()
        for role, name in (record.read() or {}).items():
            if self._parent and name.startswith(WORK_PREFIX) and Path(name).name == name:
                if role == _CELLS and cells and isinstance(scratch, DiskScratch):
                    scratch.take_over(self._parent / name)
                    empty(scratch.folder, but=frozenset(file for _, (file, _) in cells["pieces"]))
                shutil.rmtree(self._parent / name, ignore_errors=True)
        folders = {_CELLS: scratch.work_dir, "data": self._spilled}
        record.write({role: path.name for role, path in folders.items() if path})


@contextmanager
def kept_until_saved(folder: Path | None, fits: Sequence[Fit]) -> Iterator[None]:
    """If the block fails, the same fit finds these finished in its `Resumption.folder`."""
    with claimed(folder) if folder and folder.parent.is_dir() else nullcontext() as held:
        _keep_settled(KeptStages(held), fits)
        yield


def kept_cells(
    checkpoint: KeptStages, like: Dataset, scratch: Scratch, cut: Callable[[], Cells]
) -> Cells:
    """Those that an earlier try wrote, if they are all there; or else the cells of `cut()`."""
    if not isinstance(scratch, DiskScratch):
        return cut()
    stage = checkpoint.named(_CELLS)
    if written := decode(stage.read()):
        with suppress(StoreError):
            found = (ScratchPiece(scratch.parcel(*each), n) for n, each in written["pieces"])
            dataset = replace(like, pieces=(*found,), in_memory=False, shelf=scratch, stores=())
            return Cells(dataset, written["low"], written["high"], written["seen"])
        empty(scratch.folder)
    cells = cut()
    pieces = cast(Sequence[ScratchPiece], cells.dataset.pieces)
    files = [(piece.size, scratch.describe(piece.parcel)) for piece in pieces]
    stage.write({"pieces": files, "low": cells.low, "high": cells.high, "seen": cells.seen})
    return cells


def kept_fit(
    checkpoint: KeptStages,
    cells: Cells,
    output: int,
    settings: Settings,
    executor: Executor,
    fit: Callable[[], Fit],
) -> Fit:
    """An output that an earlier try finished, or else `fit()`."""
    stage = checkpoint.named(_FINISHED)
    if written := stage.read():
        return _read(written, cells, output, settings, executor)
    found = fit()
    if stage.path:
        stage.write(_entries(found))
    return found


def kept_fits(
    checkpoint: KeptStages,
    cells: Cells,
    settings: Settings,
    executor: Executor,
    fit: Callable[[], dict[int, Fit]],
) -> dict[int, Fit]:
    """By position, the outputs that an earlier try settled together, or else `fit()`."""
    if written := checkpoint.named(_SETTLED).read():
        places = {name: k for k, name in enumerate(cells.dataset.outputs)}
        fits = ((places[name], each) for name, each in written)
        return {k: _read(each, cells, k, settings, executor) for k, each in fits}
    _keep_settled(checkpoint, [*(found := fit()).values()])
    return found


def _keep_settled(checkpoint: KeptStages, fits: Sequence[Fit]) -> None:
    if checkpoint.folder and fits:
        names = (fit.process.cells.dataset.outputs[fit.process.selection.output] for fit in fits)
        checkpoint.named(_SETTLED).write([*zip(names, map(_entries, fits), strict=True)])


def _entries(fit: Fit) -> dict[str, Any]:
    return {"entries": entries_of(fit), "rows": held_out_rows(fit)}


def _read(written: Any, cells: Cells, output: int, settings: Settings, executor: Executor) -> Fit:
    rows = decode(written["rows"])
    return fit_from(written["entries"], rows, cells, output, settings.trend.form, executor)


def _has_results(folder: Path) -> bool:
    return any(path.stem != _FOLDERS for path in folder.glob("*.json"))


def _name(survey: Survey, settings: Settings) -> str:
    """It changes with any run, name or setting, and with the release."""
    data, form = survey.dataset, settings.trend.form
    trend: Any = form
    if callable(form):  # a function is known by its values
        x = finite(data.pieces[0].load(), inputs_only=True).x[:_PROBES]
        trend = np.asarray(form(x), float) if len(x) else None
    given = {**vars(settings), "trend": trend, "output_bounds": [*settings.output_bounds.items()]}
    columns = data.inputs, data.outputs, data.named, data.chosen, data.cautions, data.commensurate
    return digest(__version__, survey.checksums, columns, [*map(asdict, data.categories)], given)
