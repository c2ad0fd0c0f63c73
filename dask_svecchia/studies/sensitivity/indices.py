"""Which inputs matter: the Sobol indices of an emulator."""

import numbers
from collections.abc import Callable
from functools import lru_cache
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from dask_svecchia.arguments import seed_of, whole
from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError, heard, warn
from dask_svecchia.execution.executor import Executor
from dask_svecchia.limits import check_memory
from dask_svecchia.studies.domain import Bounds, Correlation, Distributions, Domain, Kinds
from dask_svecchia.studies.domain.drawing import REPLICATES, power_of_two, sobol
from dask_svecchia.studies.probing import means
from dask_svecchia.surrogate.surrogate import Surrogate, surrogate_of

INDEX_COLUMNS = (
    *("output", "input", "first_order", "total"),
    *("first_order_low", "first_order_high", "total_low", "total_high"),
)

_ROUGH = 0.1  # the share of variance left unexplained at which indices deserve a warning
_ROUNDING = 1e-13


def sobol_indices(
    model: Any,
    *,
    bounds: Bounds = None,
    distributions: Distributions = None,
    correlation: Correlation = None,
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
    model : ScaledVecchia or FieldEmulator
        A field counts as one output, whose variance is the sum of its cells'.
    bounds : dict or (inputs, 2), optional
        By name, (low, high) or one number to hold an input at. The default is the training box.
    distributions : dict, "runs", DataFrame or list, optional
        By name, SciPy distributions, or "runs" for the input's spread in the runs; alone, that
        applies to every input without bounds. Others are uniform. A DataFrame holds joint draws of
        some inputs, such as a posterior's, and a list joins one with a dictionary for the rest.
    correlation : dict or "runs", optional
        Rank correlations, as ``{("load", "wind"): 0.5}``, or those that the runs have. Inputs that
        go together, by this or in a table, count as one; `shapley_effects` tells them apart.
    kinds : dict or "real", optional
        By name, "real", "whole", "log" or a list of values; and for fractions, ``{"a+b+c": 1}``.
        By default they are as in the runs. A fraction's indices are those of changing it while the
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
    >>> from dask_svecchia import ScaledVecchia
    >>> X = np.random.default_rng(0).random((200, 2))
    >>> gp = ScaledVecchia().fit(X, 2 * X[:, 0] + X[:, 1])
    >>> sobol_indices(gp).first_order.round(1).tolist()
    [0.8, 0.2]
    """
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise InputError(f"The level is {level!r}; pass a number between 0 and 1, such as 0.95.")
    request = bounds, distributions, kinds, samples, emulator_error, grouped, random_state, executor
    with heard() as warnings:
        domain, values = crossed(model, *request, correlation)
    outputs = surrogate_of(model).outputs
    each = np.array([_estimate(replicate) for replicate in values]).mT
    each = outputs.pooled(each, values[:, :2].var(axis=(0, 1, 2))).mT
    names, parts = outputs.names, domain.groups
    listed = sorted([*parts, *((i,) for i in range(len(domain.names)) if i not in domain.free)])
    found = np.zeros((REPLICATES, 2, len(names), len(listed)))
    found[..., [listed.index(part) for part in parts]] = each
    # The simulator is like one more draw, so its interval does not shrink as their average's does.
    error = found.std(axis=0, ddof=1) * np.sqrt(1 / REPLICATES + emulator_error)
    centre, half = found.mean(axis=0), error * stats.t.ppf((1 + level) / 2, REPLICATES - 1)
    ends = [centre[k] + sign * half[k] for k in (0, 1) for sign in (-1, 1)]
    labels = np.repeat(names, len(listed)), np.tile([*map(domain.label, listed)], len(names))
    shares = np.clip([*centre, *ends], 0, 1).reshape(6, -1)
    table = pd.DataFrame(dict(zip(INDEX_COLUMNS, (*labels, *shares), strict=True)))
    table.attrs["warnings"] = warnings
    return domain.noted(table)


def crossed(
    model: Any,
    bounds: Bounds = None,
    distributions: Distributions = None,
    kinds: Kinds = None,
    samples: int = 16384,
    emulator_error: bool = False,
    grouped: bool | None = None,
    random_state: int | None = 0,
    executor: Executor | None = None,
    correlation: Correlation = None,
) -> tuple[Domain, Floats]:
    """The (replicates, 2 + inputs, rows, outputs) values from which indices are estimated.

    Each replicate has two samples, A and B, and then A with each input in turn from B.
    """
    model = surrogate_of(model)
    domain, seed = Domain.of(model, bounds, distributions, kinds, executor), seed_of(random_state)
    domain = domain.correlated(correlation)
    rows, parts = power_of_two(whole(samples, "samples", 64)) // REPLICATES, domain.groups
    matrices, outputs = len(parts) + 2, len(model.outputs.processes)
    size = 8 * rows * matrices * (REPLICATES * outputs + len(domain.names) * emulator_error)
    check_memory(size, f"Sobol indices from {samples:,} samples", "ask for fewer samples")
    domain.warn_beyond(model)
    _warn_if_dependent(domain)

    @lru_cache(1)
    def pair(replicate: int) -> list[Floats]:
        unit = sobol(2 * len(domain.free), rows, (seed, replicate))
        return [domain(half) for half in np.hsplit(unit, 2)]

    def block(i: int) -> Floats:
        (a, b), j = pair(i // matrices), i % matrices
        return (a, b)[j] if j < 2 else domain.moved(a, parts[j - 2], b[:, parts[j - 2]])

    if emulator_error:
        values = _draws(model, block, matrices, seed, executor)
    else:
        _warn_if_rough(model)
        values = means(model, block, REPLICATES * matrices, grouped, executor)
    return domain, values.reshape(REPLICATES, matrices, rows, outputs)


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
    model: Surrogate,
    block: Callable[[int], Floats],
    matrices: int,
    seed: int,
    executor: Executor | None,
) -> Floats:
    """Like `means`, but each replicate's blocks share one draw of the noiseless process."""
    values = []
    for replicate, own in enumerate(np.random.default_rng(seed).integers(2**31, size=REPLICATES)):
        x = np.vstack([block(replicate * matrices + j) for j in range(matrices)])
        with model.opened(executor) as predictor:
            values.append(predictor.joint(model.inputs.points(x), noise=False).sample(1, int(own)))
    return np.array(values)


def _warn_if_dependent(domain: Domain) -> None:
    remedy = "For each one's share, use shapley_effects (svecchia sensitivity --shapley)"
    tables = (table.columns for table in domain.tables if len(table.columns) > 1)
    if joined := [*domain.copula.groups, *tables]:
        warn(
            "Sobol indices need independent inputs, so those that go together count as one: "
            f"{'; '.join(map(domain.label, joined))}. {remedy}."
        )
    elif domain.apart:
        warn(
            f"{domain.apart} If they go together in use, Sobol indices may rank them wrongly. "
            f'{remedy} with correlation="runs" (--correlation runs).'
        )


def _warn_if_rough(model: Surrogate) -> None:
    if rough := list(compress(model.outputs.names, model.unexplained > _ROUGH)):
        warn(
            f"On held-out runs the emulator leaves over {_ROUGH:.0%} of the variance of "
            f"{', '.join(rough[:10])} unexplained, which these intervals ignore; add runs, or pass "
            "emulator_error=True (--emulator-error)."
        )
