"""The Vecchia log-likelihood, with the trend profiled out, and its gradient and information."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.execution.executor import INLINE, Executor
from dask_svecchia.gp.likelihood.block_sums import Terms, summarise
from dask_svecchia.gp.likelihood.free_parameters import Free
from dask_svecchia.gp.model.parameters import Parameters
from dask_svecchia.storage.shelf import Parcel

LEAST_VARIANCE = 1e-30
"""Of the standardised output: what is left when the trend explains it to rounding."""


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
) -> Terms:
    """The sums of all the pieces. Only parameters go to the tasks, and only sums come back."""
    if len(pieces) == 1:
        return summarise(parameters, free, executor.local, pieces[0])
    return executor.sum(partial(summarise, parameters, free, INLINE), pieces)


def sum_of_squares(parameters: Parameters, terms: Terms) -> float:
    """Of the whitened residuals at unit variance; over the runs, it is the best variance."""
    residual = _profile(terms, len(parameters.beta))[:, 0]
    within = terms.sites.within / parameters.nugget if terms.sites.within else 0.0
    return max(float(residual @ terms.blocks.squares @ residual), 0.0) + within


def finish(parameters: Parameters, free: Free, terms: Terms) -> Likelihood:
    """Turn sums into the likelihood at `parameters.variance`."""
    blocks, sites, variance = terms.blocks, terms.sites, parameters.variance
    n, log_variances, jittered = blocks.totals
    extra = sites.runs - n  # replicates beyond each site's first
    nugget = parameters.nugget if extra else 1.0
    mix = _profile(terms, len(parameters.beta))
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
    information = np.zeros((size, size))
    information[:p, :p], information[p, :p], information[p, p] = (
        blocks.information,
        blocks.traces / 2,
        n / 2,
    )
    # The warp moves the data, not the model, so its rows are observed and not expected curvature.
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

    chain = np.delete(np.eye(size), p, axis=0)
    if "variance" in free:
        chain[p - 1, p] = 1.0
    beta = parameters.beta - mix[len(squares) :, 0]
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
    own = len(squares) - basis
    if not np.isfinite(squares).all():
        return np.full((len(squares), own), np.nan)
    norms = np.sqrt(np.maximum(np.diag(squares)[own:, None], 1e-300))
    inverse = np.linalg.pinv(squares[own:, own:] / norms / norms.T, 1e-13, hermitian=True)
    return np.vstack([np.eye(own), -inverse @ (squares[own:, :own] / norms) / norms])
