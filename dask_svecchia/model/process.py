"""One output's process, conditioned on its training runs: prediction for a block of queries."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask, spans
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.forest import Cell, Neighbors, block_rows, search
from dask_svecchia.geometry.partition import Cells
from dask_svecchia.kernels.conditionals import MEANS, MOMENTS, Conditionals, conditionals
from dask_svecchia.model.definition import Model, Pool
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.matern import family
from dask_svecchia.model.repeats import Sites
from dask_svecchia.model.solvers.dense import Dense
from dask_svecchia.model.solvers.shared import Centres
from dask_svecchia.model.terms.fidelity import Lower
from dask_svecchia.model.terms.learned import Learned
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.model.variance_correction import Moments

SHARED_WIDENING = 1.5
"""Sets that are shared on request have this many times `m` neighbours, to be no worse."""

_NOISE_NEIGHBORS, _ROUGHNESS_NEIGHBORS = 10, 33


@dataclass(frozen=True, eq=False)
class Process:
    """A `Model` with its runs. It is small to pickle when the cells are on disk."""

    model: Model
    cells: Cells
    selection: Selection
    forest: tuple[Cell, ...]

    @classmethod
    def of(cls, model: Model, cells: Cells, selection: Selection, executor: Executor) -> "Process":
        boxes = zip(cells.dataset.pieces, *cells.boxes(model.metric, executor), strict=True)
        forest = (Cell(low, high, partial(model.locate, selection, p)) for p, low, high in boxes)
        return cls(model, cells, selection, tuple(forest))

    def on(self, cells: Cells, executor: Executor) -> "Process":
        """With a copy of its cells, which any cheaper level takes too."""
        lower = self.model.parameters.trend.lower
        model = (self.over(lower.process.on(cells, executor)) if lower else self).model
        return Process.of(model, cells, self.selection, executor)

    def over(self, cheaper: "Process") -> "Process":
        """With an equal process in place of that of any cheaper level."""
        parameters = self.model.parameters
        if (lower := parameters.trend.lower) is None:
            return self
        trend = replace(
            parameters.trend, lower=Lower(cheaper, lower.output, lower.gain, lower.free)
        )
        return self.changed(parameters=replace(parameters, trend=trend))

    def changed(self, **settings: Any) -> "Process":
        """With other settings of its model, among those that do not change its trees."""
        return replace(self, model=replace(self.model, **settings))

    def given(self, selection: Selection) -> "Process":
        """Conditioned on another selection of the same cells."""
        loads = (partial(self.model.locate, selection, p) for p in self.cells.dataset.pieces)
        forest = (Cell(c.low, c.high, load) for c, load in zip(self.forest, loads, strict=True))
        return replace(self, selection=selection, forest=tuple(forest))

    def under(self, learned: Learned | None) -> "Process":
        """With this learned trend, or none."""
        if learned is self.model.learned:
            return self
        return self.changed(learned=learned).given(self.selection)

    @property
    def dense(self) -> Dense:
        """Its conditioning on every run, which is factored when first needed."""
        model = self.model

        def build() -> Dense:
            pool = np.vstack([cell.resident().payload for cell in self.forest])
            z, nugget, residual, _, code, _ = Pool.of(pool[np.argsort(Pool.of(pool).code)])
            nuggets = nugget * model.nugget_share
            return Dense.of(z, nuggets, residual, code, model.parameters.nu, model.jitter)

        return self.forest[-1].keep((model.nugget_share, model.jitter), build)

    @property
    def m(self) -> int:
        """The number of neighbours, capped by the number of runs."""
        return min(self.model.m, self.cells.dataset.size)

    @property
    def block_rows(self) -> int:
        """How many queries to predict at once."""
        return block_rows(self.model.m, self.model.parameters.inputs.dims + len(Pool._fields) - 1)

    def nbytes(self, runs: int) -> int:
        """About how much room so many runs take once their cells are resident."""
        return 8 * runs * (2 * self.model.parameters.inputs.dims + 2 * len(Pool._fields))

    def marginals(self, moments: Moments, noise: bool = True) -> Marginals:
        """The corrected predictive laws."""
        output = self.model.parameters.output
        scale = np.sqrt(self.model.correction.variance(moments, noise))
        scale = np.hypot(scale, output.doubt(moments.mean, scale))
        return Marginals(moments.mean, scale, output, self.model.unskewed(moments.place))

    def noise(self, moments: Moments) -> Floats:
        """The deviation of one run about the mean response, in the user's units."""
        scale = np.sqrt(self.model.correction(moments) * moments.nugget + moments.known)
        laws = Marginals(moments.mean, np.maximum(scale, 1e-150), self.model.parameters.output)
        return np.where(scale > 0, laws.std, 0.0)

    def neighbors(self, x: Floats) -> Neighbors:
        """The sites that each query is conditioned on."""
        return search(self.forest, self._centred(self.model.metric(x)), self._near)

    def _centred(self, points: Floats, held_out: bool = False) -> Floats:
        if not self.model.shared:
            return points
        centres = Centres.around(self.forest, points, self.m, held_out)
        return centres.points[centres.of]

    @property
    def _near(self) -> int:
        return min(self.m, _ROUGHNESS_NEIGHBORS) if self.model.dense else self.m

    def predict(self, x: Floats) -> Moments:
        """Predict each query from its `neighbors`."""
        if self.model.shared:
            return self.predict_shared(x)
        place, z, points = self.placed(x)
        pool, sets, _ = search(self.forest, points, self._near)
        found = self.condition(z, pool, sets)
        if self.model.dense:
            found = self._densely(found, *self.dense.predict(z))
        self._interpolate(found, z, pool, sets[:, 0])
        known = known_noise(pool, sets) if self.model.known_noise else np.zeros(len(x))
        return self.moments(x, found, known, place)

    def _interpolate(self, found: Conditionals, z: Floats, pool: Floats, nearest: Integers) -> None:
        """A jitter must not keep a noise-free process from its own runs."""
        if self.model.jitter:
            near = Pool.of(pool[nearest])
            at_run = (z == near.z).all(axis=1) & (near.nugget == 0)
            np.copyto(found.mean, near.residual, where=at_run)

    def placed(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Points warped, then scaled, and in the space of neighbours."""
        inputs = self.model.parameters.inputs
        z = inputs.project(place := inputs.warped(x), x)
        return place, z, z if self.model.scaled else self.model.metric(x)

    def leave_out(self, sites: Sites) -> tuple[Moments, Floats]:
        """Predict training sites from the others. Also give any jitter above the least."""
        place, z, points = self.placed(sites.x)
        pool, sets, _ = search(self.forest, self._centred(points, held_out=True), self._near + 1)
        if not len(pool):  # every knot of a low-rank model was in the groups left out
            pool = np.zeros((1, pool.shape[1]))
        codes = self.model.merger.codes(sites.x)
        own = (Pool.of(pool).code[sets] == codes[:, None]) & (sets >= 0)
        sets = np.where(np.logical_or.accumulate(own, axis=1)[:, :-1], sets[:, 1:], sets[:, :-1])
        starts = np.arange(len(z) + 1) if self.model.shared else None  # to round as queries do
        found = self.condition(z, pool, sets, starts=starts)
        if self.model.dense:
            found = self._densely(found, *self.dense.leave_out(z, codes))
        known = self.model.parameters.known_noise(sites)
        return self.moments(sites.x, found, known, place), found.raised

    def means(self, x: Floats) -> Floats:
        """The means of `predict` alone, which cost little where queries share their runs."""
        if self.model.shared:
            return self.predict_shared(x, variances=False).mean
        if not self.model.dense or self.model.jitter:
            return self.predict(x).mean
        z = self.model.parameters.inputs(x)
        return self.dense.predict(z, variances=False)[0] + self.model.trend(x)[0]

    def _densely(self, found: Conditionals, mean: Floats, variance: Floats) -> Conditionals:
        raised = np.full(len(mean), self.dense.factor.jitter * self.dense.factor.raised)
        return found._replace(mean=mean, variance=variance, raised=raised)

    def predict_shared(self, x: Floats, variances: bool = True) -> Moments:
        """Predict the queries about one of the `Centres` through one factorisation.

        Without `variances`, only the means are filled in.
        """
        place, z, points = self.placed(x)
        wider = math.ceil(self.model.m * (1 if self.model.shared else SHARED_WIDENING))
        m, parts = min(wider, self.cells.dataset.size), []
        centres, order, starts = Centres.around(self.forest, points, m).grouped()
        for span in spans(len(centres), self.block_rows // 2):
            pool, sets, _ = search(self.forest, centres[span], m)
            edges = starts[span.start : span.stop + 1]
            rows, sizes = order[edges[0] : edges[-1]], np.diff(edges)
            want = MOMENTS if variances else MEANS
            found = self.condition(z[rows], pool, sets, starts=edges - edges[0], want=want)
            self._interpolate(found, z[rows], pool, np.repeat(sets[:, 0], sizes))
            known = np.repeat(known_noise(pool, sets), sizes)
            parts.append(self.moments(x[rows], found, known, place[rows]))
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        return Moments.join(parts).take(back)

    def condition(
        self,
        z: Floats,
        pool: Floats,
        sets: Integers,
        *,
        starts: Integers | None = None,
        want: int = MOMENTS,
    ) -> Conditionals:
        """The kernel's answer for scaled queries and their sets."""
        matern, diagonal = (
            family(self.model.parameters.nu),
            (self.model.nugget_share, self.model.jitter),
        )
        return conditionals(matern, pool, sets, z, starts=starts, want=want, diagonal=diagonal)

    def moments(self, x: Floats, found: Conditionals, known: Floats, place: Floats) -> Moments:
        """`found`, with the trend and the process variance put back."""
        parameters, variance = self.model.parameters, self.model.variance
        trend, learned, lower = self.model.trend(x)
        nugget = parameters.nugget * self.model.nugget_share * variance
        return Moments(
            found.mean + trend,
            found.variance * variance,
            nugget * (law(place) if (law := parameters.noise_law) else np.ones(len(x))),
            known,
            found.roughness / variance,
            place,
            learned + lower,
        )


def known_noise(pool: Floats, sets: Integers) -> Floats:
    """The known noise to expect of a new run: the mean of its nearest neighbours'."""
    near = sets[:, :_NOISE_NEIGHBORS]
    present: Mask = near >= 0
    return (Pool.of(pool).known_noise[near] * present).sum(axis=1) / present.sum(axis=1)
