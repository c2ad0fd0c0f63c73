"""All that a copy keeps."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.distilled.losses import Loss
from dask_svecchia.distilled.networks import CopiedLaws
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.partition import Cells, scramble
from dask_svecchia.model.codec import stored
from dask_svecchia.model.footprint import Footprint, Projection, Sampled
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.storage.category import Category
from dask_svecchia.storage.memory import with_arrays
from dask_svecchia.storage.runs import Dataset, Piece, Runs
from dask_svecchia.surrogate.inputs import Inputs
from dask_svecchia.surrogate.surrogate import Surrogate

_NUMBERS, _FEWEST = 12_000, 256  # about so many numbers of runs are kept, and so many runs


@stored("kept_runs")
class KeptRuns(NamedTuple):
    """A random few, and those with the least and greatest value of each process.

    From these a study learns the kinds of the inputs, where to start, and what is extrapolated.
    """

    x: Floats
    y: Floats  # NaN where a process was not conditioned on the run
    footprint: Footprint | None

    @classmethod
    def of(cls, model: Surrogate, executor: Executor) -> "KeptRuns":
        data, selections = model.runs, [fit.process.selection for fit in model.fits]
        share = max(_NUMBERS // (len(data.inputs) + len(selections)), _FEWEST) / data.size
        executor = executor.local if data.in_memory else executor
        runs = Runs.join(executor.scan(partial(_picked, share, selections), data.pieces))
        runs = _few(share, runs.take(np.argsort(runs.row)))
        if not (sampled := model.fits[0].sampled):
            return cls(runs.x, runs.y, None)
        u, views = sampled.footprint.unit(runs.x), sampled.footprint.views
        views = tuple(Projection.of(u, view.inputs, runs.group) for view in views)
        return cls(runs.x, runs.y, replace(sampled.footprint, views=views))


def _picked(share: float, selections: list[Selection], piece: Piece) -> Runs:
    runs = piece.load()
    y = np.hstack([each.column(runs).y for each in selections])
    for k, selection in enumerate(selections):
        if (mask := selection.mask(runs)) is not None:
            y[~mask, k] = np.nan
    runs = runs._replace(y=np.where(np.isfinite(y), y, np.nan), noise=None)
    return _few(share, runs.take(np.flatnonzero(np.isfinite(runs.x).all(axis=1))))


def _few(share: float, runs: Runs) -> Runs:
    kept = scramble(runs.row) <= share * 2.0**64
    for sign in (-1, 1) if len(kept) else ():
        kept[np.nan_to_num(sign * runs.y, nan=-np.inf).argmax(axis=0)] = True
    return runs.take(kept)


@stored("copied_chance")
class CopiedChance(NamedTuple):
    """That of failure, which is 0 everywhere if no run failed."""

    laws: CopiedLaws | None
    distance: float  # from the emulator's, in root mean square
    failed: int
    foreseen: bool

    def __call__(self, x: Floats) -> Floats:
        return self.laws(x)[0][0, :, 0] if self.laws else np.zeros(len(x))


@stored("copy")
@dataclass(frozen=True, eq=False)
class CopyRecord:
    """But for the basis of a field."""

    names: tuple[str, ...]  # of the inputs
    named: bool
    categories: tuple[tuple[Any, ...], ...]  # the arguments of each
    runs: int  # of the emulator
    processes: tuple[str, ...]
    flat: bool
    centres: Floats  # these four are the emulator's
    spreads: Floats
    unexplained: Floats
    correlation: Floats
    laws: CopiedLaws
    failure: CopiedChance | None  # None if the emulator knows nothing of failures
    kept: KeptRuns
    losses: tuple[Loss, ...]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @cached_property
    def inputs(self) -> Inputs:
        categories = tuple(Category(*each) for each in self.categories)
        return Inputs(self.names, self.named, self.laws.box[:, :2].copy(), categories, self.runs)

    @cached_property
    def cells(self) -> Cells:
        """The runs that were kept."""
        x, y, _ = self.kept
        data = Dataset(self.names, self.processes, (), named=self.named)
        data = with_arrays(
            replace(data, categories=self.inputs.categories), {"x": x, "y": y}, len(x)
        )
        return Cells(data, x.min(axis=0)[None], x.max(axis=0)[None])

    @cached_property
    def sampled(self) -> Sampled | None:
        return Sampled(self.kept.footprint, self.kept.x) if self.kept.footprint else None
