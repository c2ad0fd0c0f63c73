"""Shares of the variance that hold when inputs go together: Shapley effects."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from dask_svecchia.arguments import seed_of, whole
from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.errors import heard
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.execution.executor import Executor
from dask_svecchia.limits import check_memory
from dask_svecchia.model.marginals import check_level
from dask_svecchia.studies.domain import Bounds, Correlation, Distributions, Domain, Kinds
from dask_svecchia.studies.domain.drawing import REPLICATES, power_of_two, sampling_error, sobol
from dask_svecchia.studies.probing import joint_draws, margins, means, spare_runs, warn_of_failures
from dask_svecchia.surrogate.surrogate import Surrogate, surrogate_of

SHAPLEY_COLUMNS = ("output", "input", "effect", "low", "high")

_ORDERS, _MOST_ORDERS = 16, 64  # of the inputs, in each replicate
_JOINT_POINTS, _DRAWS = 3000, 64
_ROUNDING = 1e-13


@serial_blas()
def shapley_effects(
    model: Any,
    *,
    bounds: Bounds = None,
    distributions: Distributions = None,
    correlation: Correlation = None,
    kinds: Kinds = None,
    samples: int = 32768,
    level: float = 0.95,
    random_state: int | None = 0,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Each input's share of each output's variance. The shares sum to 1, whatever ties the inputs.

    Reveal the inputs one by one, and each removes some of the expected variance that is left. An
    input's effect is what it removes, averaged over the orders (Owen 2014; Song, Nelson and Staum
    2016). So inputs share their interactions, and an idle input that tells of another has a share.

    Parameters
    ----------
    model, bounds, distributions, correlation, kinds
        As in `sobol_indices`, but inputs that are spread as in the runs keep their correlations.
        A table of draws is smoothed, since inputs must be drawn given others.
    samples : int
        The model is evaluated about samples × (inputs + 1) times.
    level : float
        The probability of the intervals, which cover both sampling and the emulator's error.
    random_state : int or None
    executor : Executor, optional

    Returns
    -------
    DataFrame
        output, input, effect, low and high, with ``attrs["notes"]`` and ``attrs["warnings"]``.

    Examples
    --------
    >>> from dask_svecchia import ScaledVecchia
    >>> X = pd.DataFrame(np.random.default_rng(0).random((60, 2)), columns=["a", "b"])
    >>> gp = ScaledVecchia(warping=None).fit(X, X.a)
    >>> shapley_effects(gp, correlation={("a", "b"): 0.65}).effect.round(1).tolist()
    [0.8, 0.2]
    """
    check_level(level)
    model, seed, samples = surrogate_of(model), seed_of(random_state), whole(samples, "samples", 64)
    with heard() as warnings:
        domain = Domain.of(model, bounds, distributions, kinds, executor)
        domain = domain.correlated(correlation, as_spread=True).smoothed()
        domain.warn_beyond(model)
        domain.warn_apart()
        warn_of_failures(model, domain, executor)
    parts, names, width = domain.parts, model.outputs.names, len(model.outputs.processes)
    size = 16 * samples * (len(parts) + 1) * (width + len(domain.names) / REPLICATES)
    check_memory(size, f"Shapley effects from {samples:,} samples", "ask for fewer samples")

    def replicate(k: int) -> Floats:
        orders, x = _design(domain, samples // REPLICATES, (seed, k))
        return _effects(model, orders, means(model, lambda _: x, 1, None, executor)[0])

    each = np.array([replicate(k) for k in range(REPLICATES)])

    order, x = _design(domain, _JOINT_POINTS // (len(parts) + 1), (seed, REPLICATES))
    centre, draws = joint_draws(model, x, _DRAWS, seed, executor)
    shifts = np.array([_effects(model, order, own) for own in draws]) - _effects(
        model, order, centre
    )
    sampling = sampling_error(each, level)
    own = margins(shifts, level, spare_runs(model))
    ends = each.mean(axis=0) + np.hypot(own, sampling) * [[[-1]], [[1]]]

    listed = sorted([*parts, *((i,) for i in range(len(domain.names)) if i not in domain.free)])
    found = np.zeros((3, len(names), len(listed)))
    found[..., [listed.index(part) for part in parts]] = np.clip([each.mean(axis=0), *ends], 0, 1)
    labels = np.repeat(names, len(listed)), np.tile([*map(domain.label, listed)], len(names))
    table = pd.DataFrame(dict(zip(SHAPLEY_COLUMNS, (*labels, *found.reshape(3, -1)), strict=True)))
    table.attrs["warnings"] = warnings
    return domain.noted(table)


def _orders(count: int, generator: np.random.Generator) -> Iterator[Integers]:
    """Every turn of a random order, forward and back, so that each input has each place."""
    while True:
        order = generator.permutation(count)
        for turn in generator.permutation(count):
            yield from (np.roll(order, turn), np.roll(order, turn)[::-1])


def _design(domain: Domain, samples: int, seed: tuple[int, ...]) -> tuple[Integers, Floats]:
    """Some orders; and for each, a sample redrawn with none, one and at last all of them kept."""
    parts, generator = domain.parts, np.random.default_rng((*seed, 1))
    count = min(2 * len(parts) * -(-_ORDERS // (2 * len(parts))), _MOST_ORDERS, max(samples, 2))
    orders = np.array([*islice(_orders(len(parts), generator), count)])
    rows = power_of_two(max(1, 3 * samples // (4 * count)))
    unit = sobol(2 * len(domain.free), power_of_two(count * rows), seed)[: count * rows]
    first, second = np.hsplit(unit, 2)
    own = (np.split(each, count) for each in (domain(first), second, domain(second)))
    blocks = [
        domain.redrawn(x, [i for k in order[:kept] for i in parts[k]], other, fresh)
        for order, x, other, fresh in zip(orders, *own, strict=True)
        for kept in range(len(parts) + 1)
    ]
    return orders, np.vstack(blocks)


def _effects(model: Surrogate, orders: Integers, values: Floats) -> Floats:
    """(outputs, inputs) from the (points, processes) values on a `_design`."""
    values = values.reshape(len(orders), orders.shape[1] + 1, -1, values.shape[1])
    left = np.mean((values - values[:, -1:]) ** 2, axis=2) / 2
    removed = np.take_along_axis(-np.diff(left, axis=1), np.argsort(orders)[..., None], axis=1)
    variance = left[:, 0].mean(axis=0)
    varies = variance > (_ROUNDING * abs(values).max(axis=(0, 1, 2))) ** 2
    shares = removed.mean(axis=0) / np.where(varies, variance, np.inf)
    return model.outputs.pooled(shares, variance).T
