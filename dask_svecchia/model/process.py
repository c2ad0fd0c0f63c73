"""One output's process, conditioned on its training runs: prediction for a block of queries."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats, spans
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.forest import Cell, block_rows
from dask_svecchia.geometry.partition import Cells
from dask_svecchia.kernels.conditionals import DUAL, WEIGHTS, Conditionals
from dask_svecchia.kernels.matern import SLOPE
from dask_svecchia.model.codec import encode
from dask_svecchia.model.definition import Model
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.matern import variogram
from dask_svecchia.model.observations.normal import Observation
from dask_svecchia.model.repeats import Sites
from dask_svecchia.model.solvers.shared import WIDENING, SharedSets
from dask_svecchia.model.solvers.solver import Conditioning, Pool, Solution
from dask_svecchia.model.tails import Tails
from dask_svecchia.model.terms.term import Term
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.model.variance_correction import Moments
from dask_svecchia.storage.runs import Dataset, Runs, ScratchPiece
from dask_svecchia.storage.scratch import MEMORY

_LATER_ROWS = 2**40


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
        """With a copy of its cells, which any process that it rests on takes too."""
        model = self.following(lambda other: other.on(cells, executor)).model
        return Process.of(model, cells, self.selection, executor)

    def following(self, change: Callable[["Process"], "Process"]) -> "Process":
        """See `Trend.following`."""
        parameters = self.model.parameters
        if (trend := parameters.trend.following(change)) is parameters.trend:
            return self
        return self.changed(parameters=replace(parameters, trend=trend))

    def changed(self, **settings: Any) -> "Process":
        """With other settings of its model, among those that do not change its trees."""
        return replace(self, model=replace(self.model, **settings))

    def given(self, selection: Selection) -> "Process":
        """Conditioned on another selection of the same cells."""
        loads = (partial(self.model.locate, selection, p) for p in self.cells.dataset.pieces)
        forest = (Cell(c.low, c.high, load) for c, load in zip(self.forest, loads, strict=True))
        return replace(self, selection=selection, forest=tuple(forest))

    def under(self, *terms: Term) -> "Process":
        """With these terms in place of its own."""
        return (
            self if terms == self.model.terms else self.changed(terms=terms).given(self.selection)
        )

    def unmeasured(self) -> "Process":
        """Without the terms that were read from held-out runs."""
        return self.changed(terms=tuple(term for term in self.model.terms if not term.measured))

    def condition_on(self, x: Floats, y: Floats) -> "Process":
        """As if it also had these runs, which make one more cell. No parameter moves."""
        points, data = self.model.metric(x), self.cells.dataset
        piece = ScratchPiece.of(Runs(x, y[:, None], _LATER_ROWS + np.arange(len(x))), MEMORY)
        load = partial(self.model.locate, replace(self.selection, output=0), piece)
        forest = (*self.forest, Cell(points.min(axis=0), points.max(axis=0), load))
        # The number of runs caps the number of neighbours, so it must count these too.
        cells = replace(self.cells, dataset=replace(data, pieces=(*data.pieces, piece)))
        return replace(self, forest=forest, cells=cells)

    def grouped(self) -> "Process":
        """For many queries, which then share their conditioning sets."""
        return self if self.model.solver.shares_sets else self.changed(solver=SharedSets(WIDENING))

    def joint_part(self, queries: Dataset) -> tuple["Process", Callable[[Floats], Any] | None]:
        """The process whose joint law these queries take, and any `Mixture.spread` about it."""
        return self, None

    @cached_property
    def conditioning(self) -> Conditioning:
        """What its solver works with."""
        model, runs = self.model, self.cells.dataset.size
        covariance = model.parameters.nu, model.nugget_share, model.jitter
        known_noise = model.observation.known_noise
        return Conditioning(self.forest, runs, model.m, self.block_rows, *covariance, known_noise)

    @cached_property
    def kinship(self) -> bytes | None:
        """Equal for processes of one data set that can be predicted through one factor."""
        model, parameters, selection = self.model, self.model.parameters, self.selection
        whole = model.solver.uses_all_runs and len(self.forest) == 1 and type(self) is Process
        plain = type(model.observation) is Observation and not model.observation.known_noise
        plain &= parameters.trend.form == "constant" and parameters.trend.is_exact
        plain &= model.nugget_share == 1 and not (model.jitter or model.correction.fallback)
        if not (whole and plain and selection.keep is None) or len(parameters.noise.inputs):
            return None
        _, keys, payload = self.forest[0].resident()
        pool, profile = Pool.of(payload), model.correction.profile
        own = encode([parameters.inputs, parameters.nu, model.m, profile.idle, profile.widths])
        return hashlib.sha256(repr(own).encode() + np.c_[keys, pool.nugget].tobytes()).digest()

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
        """The corrected predictive laws of new runs, or of their means."""
        laws = self.latent(moments, noise)
        return laws if noise or laws.output.linear else laws.as_mean_of(self.latent(moments, True))

    def latent(self, moments: Moments, noise: bool = False) -> Marginals:
        """Those of the process itself, or with noise. Through a warp, it is the runs' median."""
        model, output = self.model, self.model.parameters.output
        scale = np.sqrt(model.correction.variance(moments, noise))
        scale = np.hypot(scale, output.doubt(moments.mean, scale))
        unskewed = model.unskewed(moments.place) | model.observation.unskewed(
            model.correction, moments
        )
        if model.precautionary and not output.linear:
            unskewed |= 2 * moments.doubt > model.correction.variance(moments)
        return Marginals(moments.mean, scale, output, unskewed, self.tails(noise))

    def tails(self, noise: bool) -> Tails:
        """Any skew is the noise's."""
        return self.model.correction.tails if noise else self.model.correction.tails.symmetric

    def noise(self, moments: Moments) -> Floats:
        """The deviation of one run about the mean response, in the user's units."""
        scale = np.sqrt(self.model.correction.noise(moments))
        laws = replace(self.latent(moments, True), scale=np.maximum(scale, 1e-150))
        return np.where(scale > 0, laws.std, 0.0)

    def placed(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Points warped, then scaled, and in the space of neighbours."""
        inputs = self.model.parameters.inputs
        z = inputs.project(place := inputs.warped(x), x)
        return place, z, z if self.model.scaled else self.model.metric(x)

    def predict(self, x: Floats) -> Moments:
        """Predict each query from the runs."""
        place, z, points = self.placed(x)
        found = self.model.solver.predict(self.conditioning, z, points)
        return self.moments(x, place, found, found.known)

    def predict_blocks(self, x: Floats) -> Moments:
        """The same for any number of queries, a block at a time."""
        return Moments.join([self.predict(x[rows]) for rows in spans(len(x), self.block_rows)])

    def means(self, x: Floats) -> Floats:
        """The means of `predict` alone, which cost little where queries share their runs."""
        place, z, points = self.placed(x)
        residual = self.model.solver.means(self.conditioning, z, points)
        return residual + self.model.effect(x, place)[0]

    def leave_out(self, sites: Sites) -> tuple[Moments, Floats]:
        """Predict training sites from the others. Also give any jitter above the least."""
        (place, z, points), codes = self.placed(sites.x), self.model.merger.codes(sites.x)
        found = self.model.solver.leave_out(self.conditioning, z, points, codes)
        known = self.model.parameters.known_noise(sites)
        return self.moments(sites.x, place, found, known), found.raised

    def moments(
        self, x: Floats, place: Floats, found: Solution | Conditionals, known: Floats
    ) -> Moments:
        """`found`, with the terms and the process variance put back."""
        parameters, variance = self.model.parameters, self.model.variance
        mean, doubt = self.model.effect(x, place)
        nugget = parameters.nugget * self.model.nugget_share * variance
        added = self.model.added_nugget * self.model.nugget_share * variance
        return Moments(
            found.mean + mean,
            found.variance * variance,
            nugget * parameters.noise(place) + added,
            known,
            found.roughness / variance,
            place,
            doubt,
        )

    def gradient(self, x: Floats) -> Floats:
        """The (n, inputs) derivatives of the mean, in the user's units, with neighbours fixed.

        The transformed mean is k·K⁻¹r. Through a warped output the mean also moves with the
        variance, whose derivative is −2 (∂k)·K⁻¹k, and with its correction, noise and terms.
        """
        model, parameters = self.model, self.model.parameters
        gradient = self.location_gradient(x)
        if parameters.output.linear:
            return gradient * parameters.output.scale
        moments, slope = self.predict(x), parameters.inputs.slope(x)
        place, marginals = moments.place, self.marginals(moments)
        by_base, by_place = model.correction.slopes(moments)
        by_variance = -2 * model.variance * by_base[:, None] * self._by_covariances(x, WEIGHTS)
        by_variance += by_place * slope
        by_loudness = by_base[:, None] * (parameters.nugget * model.nugget_share * model.variance)
        by_variance += by_loudness * parameters.noise.gradient(place) * slope
        by_variance += sum(term.variance_gradient(model.frame, x, place) for term in model.terms)
        return marginals.mean_gradient(gradient, by_variance / marginals.scale[:, None] / 2)

    def location_gradient(self, x: Floats) -> Floats:
        """That of the transformed mean."""
        terms = sum(term.gradient(self.model.frame, x) for term in self.model.all_terms)
        return self._by_covariances(x, DUAL) + terms

    def _by_covariances(self, x: Floats, want: int) -> Floats:
        """The gradient of a query's correlations with its runs, summed with the weights wanted."""
        parameters, (_, z, points) = self.model.parameters, self.placed(x)
        solver, by_z = self.model.solver, np.empty_like(z)
        given = solver.for_means(self.conditioning) if want == DUAL else self.conditioning
        for rows, runs, weights in solver.weights(given, z, points, want):
            gaps = (z[rows, None] - runs) * given.stretch
            slopes = variogram(parameters.nu, np.einsum("ijk,ijk->ij", gaps, gaps), SLOPE)
            by_z[rows] = -2 * given.stretch * np.einsum("ij,ijk->ik", weights * slopes, gaps)
        return parameters.inputs.pulled(by_z) * parameters.inputs.slope(x)
