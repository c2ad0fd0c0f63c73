"""Which inputs matter: Sobol indices and main-effect curves of an emulator."""

import numbers
import warnings
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import stats

from dask_svecchia.arrays import Floats
from dask_svecchia.emulator import ScaledVecchia
from dask_svecchia.errors import EmulatorWarning, InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.gp.model.settings import seed_of, whole
from dask_svecchia.limits import check_memory
from dask_svecchia.studies.domain import Bounds, Distributions, Domain, Kinds
from dask_svecchia.studies.probing import means, predictor_of, queries

INDEX_COLUMNS = (
    *("output", "input", "first_order", "total"),
    *("first_order_low", "first_order_high", "total_low", "total_high"),
)
EFFECT_COLUMNS = ("output", "input", "value", "mean", "effect")

REPLICATES = 8
"""Independent scramblings of the Sobol sequence, whose spread gives the intervals."""

_ROUGH = 0.1  # the share of variance left unexplained at which indices deserve a warning
_ROUNDING = 1e-13


def sobol_indices(
    model: ScaledVecchia,
    *,
    bounds: Bounds = None,
    distributions: Distributions = None,
    kinds: Kinds = None,
    samples: int = 16384,
    level: float = 0.95,
    emulator_error: bool = False,
    grouped: bool | None = None,
    random_state: int | None = 0,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """The share of each output's variance that is due to each input, alone and in all.

    The indices Var E[y | xᵢ] / Var y and E Var[y | all but xᵢ] / Var y of the predicted mean are
    estimated by `scipy.stats.sobol_indices` on eight independently scrambled Sobol sequences. The
    result is their average, with a Student interval.

    Parameters
    ----------
    model : ScaledVecchia
    bounds : dict or (inputs, 2), optional
        By name, (low, high) or one number to hold an input at. The default is the training box.
    distributions : dict or "runs", optional
        By name, SciPy distributions, or "runs" for the input's spread in the runs; alone, that
        applies to every input without bounds. Inputs are independent, and otherwise uniform.
    kinds : dict or "real", optional
        By name, "real", "whole" or a list of values; and for fractions, ``{"a+b+c": 1}``. By
        default they are as in the runs. A fraction's indices are those of changing it while the
        others make room, so they overlap. Flags of which exactly one is set count as one input.
    samples : int
        Rounded up to a power of two. The model is evaluated samples × (inputs + 2) times.
    level : float
        The probability of the intervals.
    emulator_error : bool
        Evaluate each sequence on a joint draw of the process in place of its mean, so that the
        intervals also cover what the runs leave unknown. It is slower, and meant for few runs.
    grouped : bool, optional
        As in `predict`. By default it is used if the queries far outnumber the runs.
    random_state : int or None
    executor : Executor, optional

    Returns
    -------
    DataFrame
        output, input, first_order, total, and the last two with _low and _high, all within
        [0, 1]. Inputs that are held fixed, and outputs that do not vary, have zeros.
        ``attrs["notes"]`` says which kinds were taken from the runs.

    Examples
    --------
    >>> X = np.random.default_rng(0).random((200, 2))
    >>> gp = ScaledVecchia().fit(X, 2 * X[:, 0] + X[:, 1])
    >>> sobol_indices(gp).first_order.round(1).tolist()
    [0.8, 0.2]
    """
    domain, seed = Domain.of(model, bounds, distributions, kinds, executor), seed_of(random_state)
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise InputError(f"The level is {level!r}; pass a number between 0 and 1, such as 0.95.")
    rows = _power_of_two(whole(samples, "samples", 64)) // REPLICATES
    free, parts, outputs = domain.free, domain.parts, len(model.outputs_)
    matrices = len(parts) + 2
    size = 8 * rows * matrices * (REPLICATES * outputs + len(domain.names) * emulator_error)
    check_memory(size, f"Sobol indices from {samples:,} samples", "ask for fewer samples")
    domain.warn_beyond(model)

    @lru_cache(1)
    def pair(replicate: int) -> list[Floats]:
        return [domain(u) for u in np.hsplit(_sobol(2 * len(free), rows, (seed, replicate)), 2)]

    def block(i: int) -> Floats:
        """Each replicate has A, B, and then A with each input in turn from B."""
        (a, b), j = pair(i // matrices), i % matrices
        return (a, b)[j] if j < 2 else domain.moved(a, parts[j - 2], b[:, parts[j - 2]])

    if emulator_error:
        values = _draws(model, block, matrices, seed, executor)
    else:
        _warn_if_rough(model)
        values = means(model, block, REPLICATES * matrices, grouped, executor)
    listed = sorted([*parts, *((i,) for i in range(len(domain.names)) if i not in free)])
    found = np.zeros((REPLICATES, 2, outputs, len(listed)))
    found[..., [listed.index(part) for part in parts]] = [
        _estimate(v) for v in values.reshape(REPLICATES, matrices, rows, outputs)
    ]
    # The simulator is like one more draw, so its interval does not shrink as their average's does.
    error = found.std(axis=0, ddof=1) * np.sqrt(1 / REPLICATES + emulator_error)
    centre, half = found.mean(axis=0), error * stats.t.ppf((1 + level) / 2, REPLICATES - 1)
    ends = [centre[k] + sign * half[k] for k in (0, 1) for sign in (-1, 1)]
    labels = np.repeat(model.outputs_, len(listed)), np.tile([*map(domain.label, listed)], outputs)
    shares = np.clip([*centre, *ends], 0, 1).reshape(6, -1)
    return domain.noted(pd.DataFrame(dict(zip(INDEX_COLUMNS, (*labels, *shares), strict=True))))


def main_effects(
    model: ScaledVecchia,
    *,
    bounds: Bounds = None,
    distributions: Distributions = None,
    kinds: Kinds = None,
    points: int = 21,
    samples: int = 256,
    grouped: bool | None = None,
    random_state: int | None = 0,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Each output's mean as one input moves and the others are averaged over: E[y | xᵢ].

    Parameters
    ----------
    points : int
        Evenly spaced values of each input. An unbounded distribution is cut at 0.5% and 99.5%.
        Whole numbers may have fewer, and a list has all its values.
    samples : int
        Quasi-random values of the other inputs, the same at each point; rounded up to a power of 2.
    model, bounds, distributions, kinds, grouped, random_state, executor
        As in `sobol_indices`.

    Returns
    -------
    DataFrame
        output, input, value (of the input), mean, and effect (that mean less the overall one).
        Inputs that do not vary are left out, as are fractions that are drawn from the runs.
    """
    domain = Domain.of(model, bounds, distributions, kinds, executor)
    points = whole(points, "points", 2)
    rows, free = _power_of_two(whole(samples, "samples", 1)), domain.free
    size = 8 * rows * (points * len(free) * len(model.outputs_) + len(domain.names))
    check_memory(size, f"Main effects from {samples:,} samples", "ask for fewer samples or points")
    domain.warn_beyond(model)
    base = domain(_sobol(len(free), rows, (seed_of(random_state),)))
    grid = [(part, values) for part in domain.parts for values in domain.grid(part, points)]

    def block(i: int) -> Floats:
        """The last block is the sample itself, for the overall mean."""
        return base if i == len(grid) else domain.moved(base, *grid[i])

    averages = means(model, block, len(grid) + 1, grouped, executor).mean(axis=1)
    curves, outputs = averages[:-1], len(model.outputs_)
    columns = (
        np.repeat(model.outputs_, len(grid)),
        # A category that is coded as flags has a row for each flag that is set.
        np.tile([domain.names[part[values.argmax()]] for part, values in grid], outputs),
        np.tile([values.max() for _, values in grid], outputs),
        curves.T.ravel(),
        (curves - averages[-1]).T.ravel(),
    )
    return domain.noted(pd.DataFrame(dict(zip(EFFECT_COLUMNS, columns, strict=True))))


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _sobol(dimensions: int, rows: int, seed: tuple[int, ...]) -> Floats:
    return stats.qmc.Sobol(dimensions, rng=np.random.default_rng(seed)).random(rows)


def _estimate(values: Floats) -> Floats:
    """(2, outputs, inputs) first-order and total indices from (2 + inputs, rows, outputs)."""
    values = np.moveaxis(values, 2, 1)
    spread = np.ptp(values[:2], axis=(0, 2))
    varies = spread > _ROUNDING * abs(values[0, :, 0])
    values = (values - values[0, :, :1]) / np.where(varies, spread, np.inf)[:, None]
    # SciPy squeezes its results and then fails on a lone index, so it gets a spare input.
    crossed = np.concatenate([values[2:], values[:1]])
    found = stats.sobol_indices(
        func={"f_A": values[0], "f_B": values[1], "f_AB": crossed}, n=values.shape[2]
    )
    return np.reshape([found.first_order, found.total_order], (2, len(spread), -1))[..., :-1]


def _draws(
    model: ScaledVecchia,
    block: Callable[[int], Floats],
    matrices: int,
    seed: int,
    executor: Executor | None,
) -> Floats:
    """Like `means`, but each replicate's blocks share one draw of the noiseless process."""
    values = []
    for replicate, own in enumerate(np.random.default_rng(seed).integers(2**31, size=REPLICATES)):
        x = np.vstack([block(replicate * matrices + j) for j in range(matrices)])
        with predictor_of(model, executor) as predictor:
            values.append(predictor.joint(queries(model, x), noise=False).sample(1, int(own)))
    return np.array(values)


def _warn_if_rough(model: ScaledVecchia) -> None:
    rough = [
        name
        for name, fit in zip(model.outputs_, model.fits_, strict=True)
        if np.ptp(y := fit.held_out.y) > 0
        and np.mean((fit.held_out_marginals.mean - y) ** 2) > _ROUGH * np.var(y)
    ]
    if rough:
        warnings.warn(
            f"On held-out runs the emulator leaves over {_ROUGH:.0%} of the variance of "
            f"{', '.join(rough[:10])} unexplained, which these intervals ignore; add runs, or pass "
            "emulator_error=True (--emulator-error).",
            EmulatorWarning,
            stacklevel=3,
        )
