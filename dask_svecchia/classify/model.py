"""A fitted classifier: its predictions, and how it did on runs that were left out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Mask, spans
from dask_svecchia.classify.detail import Detail, Forest, plant_runs
from dask_svecchia.classify.labels import Labelled, Level, Rule, at_level
from dask_svecchia.classify.link import Link
from dask_svecchia.classify.surface import Surface
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.partition import Cells
from dask_svecchia.model.codec import stored
from dask_svecchia.predict.queries import checked
from dask_svecchia.storage.runs import Dataset, Piece, ScratchPiece
from dask_svecchia.storage.scratch import MEMORY, Scratch

_BLOCK = 8192


@stored("level_surface")
class LevelSurface(NamedTuple):
    """What is fitted to the runs of one level alone, with ranges of its own."""

    level: Level
    surface: Surface
    link: Link


@stored("classifier", without=("forest",))
@dataclass(frozen=True, eq=False)
class Classifier:
    """The chance that a run is positive. Only a `detail` needs the runs, as a `forest`."""

    surface: Surface
    link: Link
    detail: Detail | None
    runs: int
    positives: int
    held_out: Labelled  # a sample, with as many of one class as of the other if there are so many
    held_out_chances: Floats  # each from all the other runs
    apart: tuple[LevelSurface, ...] = ()  # which answer for their levels
    forest: Forest = ()

    def on(self, cells: Cells, rule: Rule) -> "Classifier":
        """With its runs."""
        if self.detail is None:
            return self
        forest = plant_runs(self.surface, self.link, cells, rule, self.detail.inputs)
        return replace(self, forest=forest)

    def placed(
        self, cells: Cells, rule: Rule, executor: Executor, scratch: Scratch
    ) -> "Classifier":
        """With any runs that it needs where the executor's workers can see them."""
        moves = self.detail and executor.remote and cells.dataset.in_memory
        return self.on(cells.moved_to(scratch), rule) if moves else self

    @property
    def relevance(self) -> Floats:
        return self.surface.basis.prior.inputs.relevance

    def __call__(self, x: Floats) -> Floats:
        """The chance at each row."""
        scores = self.surface.score(x)
        found = self.link(self.detail(scores, self.forest, x) if self.detail else scores)
        for level, surface, link in self.apart:
            rows = at_level(level, x)
            found[rows] = link(surface.score(x[rows]))
        return found

    def skill(self) -> dict[str, float]:
        """Scores of the held-out runs, weighted to stand for all, and that of guessing the rate."""
        positive, rate = self.held_out.positive, self.positives / self.runs
        chances = self.held_out_chances
        ones, zeros = chances[positive], np.sort(chances[~positive])
        return {
            "auc": auc(chances, positive),
            "log_loss": float(-rate * np.log(ones).mean() - (1 - rate) * np.log1p(-zeros).mean()),
            "base_log_loss": float(-rate * np.log(rate) - (1 - rate) * np.log1p(-rate)),
        }


def auc(chances: Floats, positive: Mask) -> float:
    """How often a positive run has a higher chance than a negative one. Ties count a half."""
    zeros = np.sort(chances[~positive])
    ranks = sum(np.searchsorted(zeros, chances[positive], side) for side in ("left", "right")) / 2
    return float(np.mean(ranks) / len(zeros))


def chances(chance: Callable[[Floats], Floats], queries: Dataset, executor: Executor) -> Floats:
    """`chance` at every query, a block to a task."""
    most = _BLOCK if queries.in_memory else max(queries.size, 1)
    parts = [(piece, rows) for piece in queries.pieces for rows in spans(piece.size, most)]
    if queries.in_memory and executor.remote:  # or each task would carry a whole piece
        parts = [(ScratchPiece.of(p.load().take(rows), MEMORY), slice(None)) for p, rows in parts]
    label = "Classifying" if len(parts) > 1 else None
    found = executor.map(partial(_block, chance, queries.inputs), parts, label)
    return np.concatenate([np.empty(0), *found])


def _block(
    chance: Callable[[Floats], Floats], inputs: tuple[str, ...], part: tuple[Piece, slice]
) -> Floats:
    return chance(checked(inputs, part[0].load().take(part[1])).x)
