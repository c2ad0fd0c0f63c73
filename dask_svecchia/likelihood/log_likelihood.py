"""The Vecchia log-likelihood with its derivatives, and the mild penalty that estimation adds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.execution.executor import INLINE, Executor
from dask_svecchia.likelihood.block_sums import Terms, summarise
from dask_svecchia.likelihood.conditioning_sets import Conditioner
from dask_svecchia.likelihood.free_parameters import Free
from dask_svecchia.model.codec import stored
from dask_svecchia.model.parameters import Parameters
from dask_svecchia.model.transforms import InputMap
from dask_svecchia.storage.scratch import MEMORY, Parcel, Scratch

LEAST_VARIANCE = 1e-30
"""Of the standardised output: what is left when the trend explains it to rounding."""
# A smooth simulator pushes variance and ranges up together, along a ridge with no top. Past this
# many times the output's own variance, the penalty grows as the squared excess of the logarithm.
_LOG_USUAL_VARIANCE = math.log(10.0)
_VARIANCE_PRIOR = 10.0
_NONE = Free()


@stored("likelihood")
class Likelihood(NamedTuple):
    """At `parameters`, with no penalty. Derivatives go by the vector of `Free`."""

    parameters: Parameters  # with the generalised least-squares beta
    value: float
    gradient: Floats
    information: Floats
    runs: int
    jittered: int  # blocks that needed more than the least jitter


def add_up(
    parameters: Parameters,
    free: Free,
    pieces: Sequence[tuple[Parcel, Parcel]],
    executor: Executor,
    whole: bool = False,
    expected: bool = True,
) -> Terms:
    """The sums of all the pieces. Only parameters go to the tasks, and only sums come back."""
    if len(pieces) == 1:
        return summarise(parameters, free, executor.local, pieces[0], whole, expected)
    return executor.sum(partial(summarise, parameters, free, INLINE, expected=expected), pieces)


def sum_of_squares(parameters: Parameters, terms: Terms, mix: Floats) -> float:
    """Of the whitened residuals at unit variance; over the runs, it is the best variance."""
    residual = mix[:, 0]
    within = terms.sites.within / parameters.nugget if terms.sites.within else 0.0
    return max(float(residual @ terms.blocks.squares @ residual), 0.0) + within


def finish(parameters: Parameters, free: Free, terms: Terms, profiled: bool = False) -> Likelihood:
    """Turn sums into the likelihood at `parameters.variance`, or if `profiled` at the best one."""
    mix = _profile(terms, len(parameters.beta))
    if profiled:
        best = _best_variance(sum_of_squares(parameters, terms, mix), terms.sites.runs)
        parameters = replace(parameters, variance=best)
    blocks, sites, variance = terms.blocks, terms.sites, parameters.variance
    n, log_variances, jittered = blocks.totals
    extra = sites.runs - n  # replicates beyond each site's first
    nugget = parameters.nugget if extra else 1.0
    squares, forms = mix.T @ blocks.squares @ mix / variance, mix.T @ blocks.forms @ mix / variance
    within, within_by = sites.within / nugget / variance, sites.within_by / nugget / variance
    value = sites.log_slope - 0.5 * (
        sites.runs * math.log(2 * math.pi * variance)
        + extra * math.log(nugget)
        + (log_variances + sites.log_counts + squares[0, 0] + within)
    )

    # First by the kernel's derivatives, a factor on the whole covariance, and the output's warp.
    p, size = len(blocks.traces), len(blocks.traces) + len(squares)
    gradient = np.concatenate(
        [
            forms[:, 0, 0] - blocks.traces / 2,
            [(squares[0, 0] - n) / 2],
            sites.log_slope_by - squares[0, 1:] - within_by / 2,
        ]
    )
    if len(terms.observed):
        information = terms.observed[0] / variance + terms.observed[1]
        information[p + 1 :, p + 1 :] += sites.log_slope_outer * (extra / sites.runs)
    else:
        information = np.zeros((size, size))
        information[:p, :p], information[p, :p] = blocks.information, blocks.traces / 2
        information[p, p] = n / 2
        # The warp moves the data, not the model, so its rows are observed and not expected.
        information[p + 1 :, :p] = -(forms[:, 0, 1:] + forms[:, 1:, 0]).T
        information[p + 1 :, p] = -squares[0, 1:]
        information[p + 1 :, p + 1 :] = squares[1:, 1:] + sites.log_slope_outer
        information = np.tril(information) + np.tril(information, -1).T

    names = free.names
    noise = np.zeros(size)  # the replicates depend on nugget × variance
    noise[p] = 1.0
    if "nugget" in free:
        noise[names.index("nugget")] = 1.0
    gradient += noise * (within - extra) / 2
    information += np.outer(noise, noise) * extra / 2

    chain = np.eye(size)[np.arange(size) != p]
    if "variance" in free:
        chain[p - 1, p] = 1.0
    beta = parameters.beta - mix[1 : 1 + len(parameters.beta), 0]
    return Likelihood(
        replace(parameters, beta=beta),
        value,
        chain @ gradient,
        chain @ information @ chain.T,
        int(sites.runs),
        int(jittered),
    )


def _profile(terms: Terms, basis: int) -> Floats:
    """Combinations of the values that remove the trend from each value outside its basis."""
    squares = terms.blocks.squares
    own, trend = [0, *range(1 + basis, len(squares))], slice(1, 1 + basis)
    if not np.isfinite(squares).all():
        return np.full((len(squares), len(own)), np.nan)
    norms = np.sqrt(np.maximum(squares.diagonal()[trend, None], 1e-300))
    sizes, axes = np.linalg.eigh(squares[trend, trend] / norms / norms.T)
    inverse, mix = (
        axes / np.where(sizes > 1e-13, sizes, np.inf) @ axes.T,
        np.eye(len(squares))[:, own],
    )
    mix[trend] = -inverse @ (squares[trend, own] / norms) / norms
    return mix


class Point(NamedTuple):
    """The objective at some parameters. The variance is left out of the vector if profiled."""

    likelihood: Likelihood
    vector: Floats
    value: float
    gradient: Floats
    information: Floats


@dataclass
class Objective:
    """The penalised likelihood under the latest ordering."""

    conditioner: Conditioner
    scaled: bool  # order by the scaled inputs, not by the unit box
    known_noise: bool
    executor: Executor
    scratch: Scratch = MEMORY
    expected: bool = False  # which information steers: the expected, or else the observed
    _ordered_by: InputMap | None = field(default=None, init=False)
    _pieces: list[tuple[Parcel, Parcel]] = field(default_factory=list, init=False)
    _section: Scratch = field(default=MEMORY, init=False)
    _latest: tuple[Free, Point] | None = field(default=None, init=False)  # with its derivatives

    def reorder(self, inputs: InputMap, unless_within: float = 0.0) -> bool:
        """Order and condition for `inputs`, unless their `drift` is small. Say whether it was."""
        if self._ordered_by is not None and self.drift(inputs) <= unless_within:
            return False
        self._section.clear()
        self._latest = None
        self._section, self._pieces, self._ordered_by = self.scratch.section(), [], inputs
        self._pieces = self.conditioner(inputs.metric(self.scaled), self.executor, self._section)
        return True

    def drift(self, inputs: InputMap) -> float:
        """By what share distances have changed since the ordering, apart from a common factor."""
        fixed = self.conditioner.whole or not self.scaled
        if fixed or inputs is self._ordered_by or self._ordered_by is None:
            return 0.0
        return float(np.std(inputs.separations - self._ordered_by.separations))

    def moving(self, free: Free) -> Free:
        """The parameters that take steps. The variance has a closed form unless noise is known."""
        return free if self.known_noise else free.profiled

    def at(self, parameters: Parameters) -> Likelihood:
        """The likelihood at exactly these parameters, with no derivatives."""
        return self(parameters, Free(), slopes=False).likelihood

    def __call__(
        self, parameters: Parameters, free: Free, *, slopes: bool = True, expected: bool = False
    ) -> Point:
        """Evaluate it, or without `slopes` its value alone.

        The information is that which steers, unless the `expected` is asked for.
        """
        if not slopes or (expected and not self.expected):
            return self._point(parameters, free, slopes, True)
        known = self._latest  # where one stage ends, the next often starts
        if not (known and known[0] is free and known[1].likelihood.parameters is parameters):
            known = self._latest = free, self._point(parameters, free, True, self.expected)
        return known[1]

    def _likelihood(
        self, parameters: Parameters, free: Free, profiled: bool, expected: bool
    ) -> Likelihood:
        whole = self.conditioner.whole
        terms = add_up(parameters, free, self._pieces, self.executor, whole, expected)
        return finish(parameters, free, terms, profiled)

    def _point(self, parameters: Parameters, free: Free, slopes: bool, expected: bool) -> Point:
        profiled = "variance" in free and "variance" not in self.moving(free)
        found = self._likelihood(parameters, free if slopes else _NONE, profiled, expected)

        vector, prior = free.pack(found.parameters), free.treatment[3]
        is_variance = free.where("variance")
        excess = np.where(is_variance, np.maximum(vector - _LOG_USUAL_VARIANCE, 0.0), vector)
        prior = np.where(is_variance, _VARIANCE_PRIOR * (excess > 0), prior)
        value = found.value - prior @ excess**2 / 2
        kept = ~(is_variance & profiled)
        if not slopes:
            return Point(found, vector[kept], value, np.empty(0), np.empty((0, 0)))
        gradient, information = found.gradient - prior * excess, found.information + np.diag(prior)
        if profiled:
            along = information[is_variance][0]
            information = information - np.outer(along, along) / along[is_variance]
        return Point(found, vector[kept], value, gradient[kept], information[kept][:, kept])


def _best_variance(squares: float, runs: float) -> float:
    """Where the penalised likelihood peaks: Newton's method from the peak without the penalty."""
    log = math.log(max(squares / runs, LEAST_VARIANCE))
    for _ in range(30 if log > _LOG_USUAL_VARIANCE else 0):
        fit = squares * math.exp(-log) / 2
        slope = fit - runs / 2 - _VARIANCE_PRIOR * (log - _LOG_USUAL_VARIANCE)
        log += slope / (fit + _VARIANCE_PRIOR)
    return math.exp(log)
