"""All that defines one output's process but its runs, and how it reads a cell of those."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Mask, spans
from dask_svecchia.execution.threads import shared_map
from dask_svecchia.geometry.forest import Located
from dask_svecchia.model.observations.censored import Censored
from dask_svecchia.model.parameters import Parameters
from dask_svecchia.model.repeats import Merger, Sites
from dask_svecchia.model.terms.learned import Learned
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.model.transforms import InputMap
from dask_svecchia.model.variance_correction import Correction
from dask_svecchia.storage.runs import Piece, Runs

_BEFORE_QUERIES = 2.0**52
_ROWS = 2**13  # so many sites stay in the cache while they are transformed
_UNRELATED = 3.0  # levels so far apart hardly correlate, however much farther they are


class Pool(NamedTuple):
    """The columns of the matrix from which conditioning sets are taken. Kernels read three."""

    z: Floats  # (n, dims)
    nugget: Floats
    residual: Floats
    known_noise: Floats  # that of a single run
    code: Floats  # the site's
    query: Floats  # a query's row, or -1 for a training run

    @classmethod
    def of(cls, matrix: Floats) -> "Pool":
        """Views of its columns."""
        dims = matrix.shape[1] - (len(cls._fields) - 1)
        return cls(matrix[:, :dims], *matrix[:, dims:].T)


@dataclass(frozen=True, eq=False)
class Model:
    """All that defines a process but its runs."""

    parameters: Parameters
    merger: Merger
    m: int
    known_noise: bool = False  # the runs came with noise variances
    scaled: bool = True  # neighbours are nearest in the scaled inputs, not in the unit box
    knots: Floats | None = None  # for low rank, the codes of the only sites conditioned on
    jitter: float = 0.0  # added to the blocks of predictions; see `fit.diagonal`
    nugget_share: float = 1.0  # how much of the nugget they use
    correction: Correction = field(default_factory=Correction)
    pile: Censored | None = None  # with one, runs on a bound of the output count only through it
    learned: Learned | None = None
    dense: bool = False  # a query is conditioned on every run; neighbours only give its roughness
    shared: bool = False  # a query takes the neighbours of its nearest site; see `sharing`
    sharp: bool = False  # all over the box, errors are too small to feel the output's warp

    def unskewed(self, place: Floats) -> Mask:
        """The queries whose median serves as their mean, which then needs no variance."""
        return (
            np.asarray((abs(place - 0.5) <= 0.5).all(axis=1))
            if self.sharp
            else np.zeros(len(place), bool)
        )

    @property
    def variance(self) -> float:
        """Of the process about its `trend`."""
        return self.parameters.variance * (self.learned.left if self.learned else 1.0)

    @property
    def relevance(self) -> Floats:
        """That of the covariance. Inputs that act through the trend alone get their due."""
        own, continuous = self.parameters.inputs.relevance, self.parameters.inputs.continuous
        own = np.minimum(own, max(own[continuous].max(initial=0), _UNRELATED))
        if lower := self.parameters.trend.lower:
            return np.where(lower.process.model.relevance > 0, lower.process.model.relevance, own)
        if self.learned is None or not (seen := self.learned.effects[own > 0].sum()):
            return own
        return np.where(own > 0, own, self.learned.effects * (own.sum() / seen))

    @property
    def gain(self) -> float:
        """What multiplies any cheaper level in the trend."""
        trend, learned = self.parameters.trend, self.learned
        own = trend.gain(self.parameters.beta)
        return own + learned.weight * (trend.gain(learned.beta) - own) if learned else own

    def trend(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The trend of the transformed output, and the variances that two of its parts add.

        Those are any learned trend, and any cheaper level.
        """
        parameters, none = self.parameters.knowing(x), np.zeros(len(x))
        lower = self.gain**2 * parameters.trend.lower(x)[1] if parameters.trend.lower else none
        if self.learned is None:
            return parameters.mean(x), none, lower
        added, steps, spread = self.learned(parameters, x)
        return parameters.mean(x) + added, steps + spread, lower

    def trend_gradient(self, x: Floats) -> Floats:
        """Its derivatives by x, but for those of a cheaper level."""
        own = self.parameters.trend.gradient(x, self.parameters.inputs, self.parameters.beta)
        return own if self.learned is None else own + self.learned.gradient(self.parameters, x)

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
        values, nuggets = parameters.output(sites.y), parameters.nuggets(sites)
        if self.pile is not None:
            piled = np.isin(sites.row, self.pile.rows)
            which = np.searchsorted(self.pile.rows, sites.row[piled])
            values[piled] = self.pile.values[which]
            nuggets[piled] += self.pile.nuggets[which]
        z, residual = parameters.inputs(sites.x), values - parameters.mean(sites.x)
        if self.learned:  # a run within a step tells where the jump is, and nothing of the rest
            added, steps, _ = self.learned(parameters, sites.x)
            residual -= np.where(steps > 0, self.learned.weight * residual, added)
        known = parameters.known_noise(sites) * sites.runs
        pool = Pool(z, nuggets, residual, known, sites.code, np.full(len(z), -1.0))
        for view, column in zip(Pool.of(out), pool, strict=True):
            view[:] = column

    def sites(self, runs: Runs) -> Sites:
        """Those of a cell's selected runs that it is conditioned on."""
        if self.pile is not None:
            within, codes = (
                ~self.parameters.output.on_bound(runs.y[:, 0]),
                self.merger.codes(runs.x),
            )
            standing_in = np.isin(runs.row, self.pile.rows) & ~np.isin(codes, codes[within])
            runs = runs.take(within | standing_in)
        sites = self.merger(runs)
        return sites if self.knots is None else sites.take(np.isin(sites.code, self.knots))
