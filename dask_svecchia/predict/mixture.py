"""A process for queries that lack a category, or that ask for cheaper fidelities too."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.partition import Cells
from dask_svecchia.kernels.conditionals import BANDS
from dask_svecchia.model.coordinates import Coordinates
from dask_svecchia.model.definition import Model
from dask_svecchia.model.process import Process
from dask_svecchia.model.terms.fidelity import carried
from dask_svecchia.model.variance_correction import Correction, Moments
from dask_svecchia.storage.coding import levels_in
from dask_svecchia.storage.runs import Dataset

_MOST_AVERAGED = 128  # more combinations of levels than this are sampled


@dataclass(frozen=True, eq=False)
class Mixture(Process):
    """Each query is answered by its fidelity's process, and averaged over some categories.

    The answer is the law with the mixture's mean and variance, under the best fidelity's
    transform of the output.
    """

    levels: tuple[Process, ...]  # from the cheapest
    columns: Integers  # the categories that are averaged over
    codes: Floats  # (combinations, columns)
    weights: Floats

    @classmethod
    def where_needed(
        cls, levels: Sequence[Process], lacking: Sequence[int], cheaper: bool
    ) -> Process:
        """The last of `levels`, unless queries are `cheaper` or lack a category that matters."""
        top, found = levels[-1], dict[int, Coordinates]()
        for model in (level.model for level in reversed(levels)):
            own = (c for c in model.parameters.inputs.categories if c.input in lacking)
            found |= {c.input: c for c in own if model.relevance[c.input] or len(c.codes) == 1}
        if not (found or cheaper):
            return top
        codes, weights = combinations([*found.values()])
        model, columns = _mixture(top.model), np.array([*found], np.int64)
        runs = top.cells, top.selection, top.forest
        return cls(model, *runs, tuple(levels), columns, codes, weights)

    def on(self, cells: Cells, executor: Executor) -> "Mixture":
        levels = tuple(level.on(cells, executor) for level in self.levels)
        return replace(self, cells=cells, forest=levels[-1].forest, levels=levels)

    def changed(self, **settings: object) -> "Mixture":
        levels = tuple(level.changed(**settings) for level in self.levels)
        return replace(self, model=_mixture(levels[-1].model), levels=levels)

    def parts(self, x: Floats) -> Iterator[tuple[Process, Integers, Floats, float]]:
        """Each process, the rows that it answers, the points that it is asked, and its weight."""
        for process in self.levels:
            level = process.selection.level
            rows = np.flatnonzero(x[:, level[0]] == level[1]) if level else np.arange(len(x))
            for codes, weight in zip(self.codes, self.weights, strict=True) if len(rows) else ():
                points = x[rows]
                points[:, self.columns] = codes
                yield process, rows, points, weight

    def joint_part(self, queries: Dataset) -> tuple[Process, Callable[[Floats], Any] | None]:
        """That of the one fidelity that all the queries have."""
        spread = self.spread if len(self.columns) and queries.size else None
        if (top := self.selection.level) is None:
            return self.levels[-1], spread
        asked = top[0], *levels_in(queries, top[0])
        usable = self.levels[-1:] if len(self.columns) else self.levels
        found = [each for each in usable if each.selection.level == asked or not queries.size]
        if not found:
            raise InputError(
                "A joint law is of one fidelity, and below the best it needs every category; "
                "predict each fidelity apart, or the rows independently."
            )
        return found[0], spread

    def predict(self, x: Floats) -> Moments:
        mean, between, within, noise = self._mixed(x)
        none, place = np.zeros(len(x)), self.model.parameters.inputs.warped(x)
        return Moments(mean, none, none, noise, np.ones((len(x), BANDS)), place, between + within)

    def grouped(self) -> Process:
        return self

    def gradient(self, x: Floats) -> Floats:
        gradient = np.zeros_like(x)
        for process, rows, points, weight in self.parts(x):
            gradient[rows] += weight * process.gradient(points)
        return gradient

    def means(self, x: Floats) -> Floats:
        return self.predict(x).mean

    def spread(self, x: Floats) -> dict[str, Floats]:
        """The mean over the levels of the categories, and the deviation between them."""
        mean, between, *_ = self._mixed(x)
        return {"mean": mean, "between": np.sqrt(between)}

    def _mixed(self, x: Floats) -> Floats:
        """The mean, the variance between parts and within them, and the noise's."""
        total, (mean, between, within, noise) = np.zeros(len(x)), (found := np.zeros((4, len(x))))
        for process, rows, points, weight in self.parts(x):
            moments, correction = process.predict(points), process.model.correction
            own, pull = moments.mean, np.ones(len(rows))
            if process is not self.levels[-1]:
                theirs = process.model.parameters.output
                own, pull = carried(theirs, self.model.parameters.output, own)
            total[rows] += weight
            before = own - mean[rows]
            mean[rows] += before * (weight / total[rows])
            between[rows] += weight * before * (own - mean[rows])
            quiet = correction.variance(moments, noise=False)
            within[rows] += weight * pull**2 * quiet
            noise[rows] += weight * pull**2 * np.maximum(correction.variance(moments) - quiet, 0)
        return found


def _mixture(model: Model) -> Model:
    """Its parts are corrected already, and their spread may be wide."""
    return replace(model, correction=Correction(tails=model.correction.tails), sharp=False)


def combinations(categories: Sequence[Coordinates]) -> tuple[Floats, Floats]:
    """Levels of each, and the weight of each combination."""
    if math.prod(len(each.codes) for each in categories) <= _MOST_AVERAGED:
        weights = map(math.prod, product(*(each.shares for each in categories)))
        return np.array([*product(*(each.codes for each in categories))]), np.array([*weights])
    generator = np.random.default_rng(0)
    drawn = [generator.choice(each.codes, _MOST_AVERAGED, p=each.shares) for each in categories]
    return np.column_stack(drawn), np.full(_MOST_AVERAGED, 1 / _MOST_AVERAGED)
