"""All that defines one output's process but its runs, and how it reads a cell of those."""

import math
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import TypeVar

import numpy as np

from dask_svecchia.arrays import Floats, Mask, spans
from dask_svecchia.execution.threads import shared_map
from dask_svecchia.geometry.forest import Located
from dask_svecchia.model.codec import stored
from dask_svecchia.model.observations.normal import Observation
from dask_svecchia.model.parameters import Parameters
from dask_svecchia.model.repeats import Merger, Sites
from dask_svecchia.model.solvers.solver import Pool, Solver
from dask_svecchia.model.terms.term import Frame, Term
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.model.transforms import InputMap
from dask_svecchia.model.variance_correction import Correction
from dask_svecchia.storage.runs import Piece, Runs

Kind = TypeVar("Kind", bound=Term)

_BEFORE_QUERIES = 2.0**52
_ROWS = 2**13  # so many sites stay in the cache while they are transformed
_UNRELATED = 3.0  # levels so far apart hardly correlate, however much farther they are


@stored("model", calibration="correction")
@dataclass(frozen=True, eq=False)
class Model:
    """The transformed output is a trend, some `terms` and a stationary process.

    Runs show it through the `observation`, and the `solver` conditions it on them.
    """

    parameters: Parameters
    merger: Merger
    m: int
    observation: Observation
    solver: Solver = field(default_factory=Solver)
    terms: tuple[Term, ...] = ()
    scaled: bool = True  # neighbours are nearest in the scaled inputs, not in the unit box
    jitter: float = 0.0  # added to the blocks of predictions; see `fit.diagonal`
    nugget_share: float = 1.0  # how much of the nugget they use; less in some stored models
    correction: Correction = field(default_factory=Correction)
    sharp: bool = False  # all over the box, errors are too small to feel the output's warp

    def unskewed(self, place: Floats) -> Mask:
        """The queries whose median serves as their mean, which then needs no variance."""
        return (
            np.asarray((abs(place - 0.5) <= 0.5).all(axis=1))
            if self.sharp
            else np.zeros(len(place), bool)
        )

    def term(self, kind: type[Kind]) -> Kind | None:
        """Its first of this class."""
        return next((each for each in self.all_terms if isinstance(each, kind)), None)

    @property
    def all_terms(self) -> tuple[Term, ...]:
        return self.parameters.trend, *self.terms

    @cached_property
    def frame(self) -> Frame:
        inputs, trend, beta = self.parameters.inputs, self.parameters.trend, self.parameters.beta
        return Frame(inputs, trend, beta, beta + sum(term.shift(beta) for term in self.terms))

    @cached_property
    def variance(self) -> float:
        """Of the process about its terms."""
        return self.parameters.variance * math.prod(term.variance_left for term in self.terms)

    @cached_property
    def precautionary(self) -> bool:
        return any(term.precautionary for term in self.terms)

    @cached_property
    def added_nugget(self) -> float:
        return sum(term.added_nugget for term in self.terms)

    @property
    def relevance(self) -> Floats:
        """How quickly the output changes along each input."""
        own, continuous = self.parameters.inputs.relevance, self.parameters.inputs.continuous
        own = np.minimum(own, max(own[continuous].max(initial=0), _UNRELATED))
        return reduce(lambda others, term: term.relevance(others), self.all_terms, own)

    def effect(self, x: Floats, place: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of all the terms together."""
        trend, mean, variance = self.parameters.trend.knowing(x), np.zeros(len(x)), np.zeros(len(x))
        frame = self.frame if trend is self.frame.trend else self.frame._replace(trend=trend)
        for term in (trend, *self.terms):
            for total, part in zip((mean, variance), term.at(frame, x, place), strict=True):
                if isinstance(part, np.ndarray) or part:
                    total += part
        return mean, variance

    @property
    def metric(self) -> InputMap:
        """The space in which neighbours are found."""
        return self.parameters.inputs.metric(self.scaled)

    def locate(self, selection: Selection, piece: Piece) -> Located:
        """A cell's sites, ready to be searched."""
        sites, dims = self.sites(selection(piece.load())), self.parameters.inputs.dims
        pool = np.empty((len(sites.y), dims + len(Pool._fields) - 1))
        shared_map(lambda at: self._fill(sites.take(at), pool[at]), spans(len(pool), _ROWS))
        points = pool[:, :dims] if self.scaled else self.metric(sites.x)
        return Located(points, sites.row - _BEFORE_QUERIES, pool)

    def _fill(self, sites: Sites, out: Floats) -> None:
        parameters = self.parameters.knowing(sites.x)
        residual, nuggets = self.observation.pseudo_data(parameters, sites)
        for term in (parameters.trend, *self.terms):
            residual = term.removed(self.frame._replace(trend=parameters.trend), sites.x, residual)
        z, known = parameters.inputs(sites.x), parameters.known_noise(sites) * sites.runs
        nuggets = nuggets + self.added_nugget / sites.runs
        pool = Pool(z, nuggets, residual, known, sites.code, np.full(len(z), -1.0))
        for view, column in zip(Pool.of(out), pool, strict=True):
            view[:] = column

    def sites(self, runs: Runs) -> Sites:
        """Those of a cell's selected runs that it is conditioned on."""
        runs = self.observation.informative(self.parameters, self.merger, runs)
        return self.solver.sites(self.merger(runs))
