"""The best design that an emulator knows of."""

import numbers
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from dask_svecchia.arguments import seed_of, whole
from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError, heard, warn
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.execution.executor import Executor
from dask_svecchia.limits import check_memory
from dask_svecchia.predict.extrapolation import outside, shortfall
from dask_svecchia.studies.choosing.aims import Aims, Objectives
from dask_svecchia.studies.choosing.fronts import FrontSearch
from dask_svecchia.studies.choosing.landscape import Landscape, Tried
from dask_svecchia.studies.domain import Bounds, Constraints, Domain, Kinds
from dask_svecchia.studies.domain.drawing import hypercube
from dask_svecchia.studies.probing import Risk, means
from dask_svecchia.studies.responses import Responses
from dask_svecchia.surrogate.surrogate import Surrogate, surrogate_of

_MOST_POINTS = 1000
_UNSURE = 0.25  # half an objective's interval, over its spread, that deserves a warning
_CONFIRM = "make the runs that suggest_runs (svecchia suggest) gives for the same aims"


@serial_blas()
def optimize(
    model: Any,
    objectives: Objectives,
    *,
    constraints: Constraints = None,
    probability: float = 0.95,
    bounds: Bounds = None,
    kinds: Kinds = None,
    noise: bool = False,
    points: int = 50,
    candidates: int = 4096,
    risk: float = 0.25,
    random_state: int | None = 0,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """The point with the best predicted mean, or the Pareto front of two or three outputs.

    No run is made or proposed; `suggest_runs` does that. The best of a hypercube and of the runs
    are improved by random search and then by SLSQP, from several starts.

    Parameters
    ----------
    model : ScaledVecchia or FieldEmulator
    objectives : dict
        By output or cell, "min" or "max".
    constraints : dict, optional
        (low, high), with None for an end that is free: by output, by cell, or by a field's name for
        all its cells. A key such as "a + 2*b" is a sum of inputs, and holds exactly; it may be
        given one number, which it then equals.
    probability : float
        With which each limit on an output holds, given the emulator's error.
    bounds, kinds : optional
        As in `sobol_indices`.
    noise : bool
        Whether single runs of a noisy simulator must keep the limits, or only its mean response.
    points : int
        The most on a front.
    candidates : int
        The size of the hypercube. More find narrower optima.
    risk : float
        As in `next_runs`.
    random_state : int or None
    executor : Executor, optional

    Returns
    -------
    DataFrame
        A row for each point, from the best in the first objective: the inputs; the predicted
        outputs; 95% intervals of those that were named, as NAME_low and NAME_high; and under limits
        the `probability` of the least sure. A whole field is given by its cell nearest the limit.
        ``attrs`` has the "notes" and "warnings".

    Examples
    --------
    >>> import dask_svecchia as sv
    >>> runs = sv.latin_hypercube({"a": (0, 2), "b": (0, 2)}, 40)
    >>> made = pd.DataFrame({"cost": runs.a + 4 * runs.b, "area": runs.a * runs.b})
    >>> gp = sv.ScaledVecchia(warping=None).fit(runs, made)
    >>> best = optimize(gp, {"cost": "min"}, constraints={"area": (0.25, None)})
    >>> best[["a", "b", "cost"]].round(2).to_numpy().tolist()
    [[1.0, 0.25, 2.0]]
    """
    if not (isinstance(probability, numbers.Real) and 0 < probability < 1):
        raise InputError(f"probability is {probability!r}; pass a number between 0 and 1.")
    model, seed = surrogate_of(model), seed_of(random_state)
    points, count = whole(points, "points", 2, _MOST_POINTS), whole(candidates, "candidates", 1)
    aims, executor = Aims.of(model, objectives, constraints), model.placed(executor)
    check_memory(
        count * (64 * len(model.inputs.names) + 200), f"{count:,} candidates", "ask for fewer"
    )
    with heard() as warnings, Responses.opened(model, aims.responses, executor) as responses:
        domain = Domain.of(model, bounds, None, kinds, executor).constrained(aims.linear)
        pool = hypercube(domain, count, (seed,))
        danger = Risk.of(model, pool, risk, executor, aims.processes)
        landscape = Landscape(aims, responses, domain, danger, ndtri(probability), bool(noise))
        search = FrontSearch(landscape, np.random.default_rng((seed, 1)), executor)
        seen = search.tried(np.vstack([aims.leaders(responses, domain, executor), pool]))
        found = search.ends(seen)
        if found.excess.min() > 0:
            raise InputError(_why_not(landscape, seen.joined(found), probability))
        if len(aims.signs) > 1:
            found = search.front(seen.joined(found), points)
        table = _table(model, landscape, found.x, executor)
        _warn_if_unsure(model, aims, found.x, table)
    table.attrs = {"notes": [*domain.notes, *danger.notes], "warnings": warnings}
    table.attrs["named"] = names = [each.name for each in aims.responses]
    words = np.where(aims.signs > 0, "max", "min").tolist()
    table.attrs["objectives"] = dict(zip(names, words, strict=False))
    table.attrs["limits"] = [*map(aims.in_words, aims.limits)]
    table.attrs |= {"linear": list(domain.polytope.words), "inputs": list(domain.names)}
    table.attrs["bounds"] = {
        domain.names[i]: [float(domain.low[i]), float(domain.high[i]), bool(domain.logged[i])]
        for i in domain.free
        if not domain.grain[i]
    }
    return table


def _table(model: Surrogate, landscape: Landscape, x: Floats, executor: Executor) -> pd.DataFrame:
    aims, outputs = landscape.aims, model.outputs
    *named, chance = landscape.responses.in_blocks(partial(_described, landscape), x)
    columns = {each.name: own[:, 0] for each, own in zip(aims.responses, named, strict=True)}
    if outputs.labels == outputs.processes:
        every = means(model, lambda _: x, 1, False, executor)[0]
        columns = dict(zip(outputs.labels, every.T, strict=True)) | columns
    for each, own in zip(aims.responses, named, strict=True):
        columns |= {f"{each.name}_low": own[:, 1], f"{each.name}_high": own[:, 2]}
    table = landscape.domain.frame(x)
    for name, values in [*columns.items(), *[("probability", chance)] * bool(aims.limits)]:
        while name in table:
            name += "_"
        table = pd.concat([table, pd.Series(values, name=name)], axis=1)
    return table


def _described(landscape: Landscape, x: Floats) -> tuple[Floats, ...]:
    """Each response's (n, 3) mean and interval; and the chance of the least sure limit."""
    aims, (laws,) = landscape.aims, landscape.responses.laws(x, landscape.noise)
    found, deviates = [], [np.full(len(x), np.inf)]
    for k, (response, law) in enumerate(zip(aims.responses, laws, strict=True)):
        own = [limit for limit in aims.limits if limit.response == k]
        values = np.stack([law.mean, *law.interval()], axis=-1).reshape(len(x), -1, 3)
        passed = [np.full(values.shape[:2], -np.inf)]
        passed += [limit.sign * (values[..., 0] - limit.value) for limit in own]
        found.append(values[np.arange(len(x)), np.max(passed, axis=0).argmax(axis=1)])
        deviates += [limit.deviate(law, response.cells) for limit in own]
    return *found, ndtr(np.min(deviates, axis=0))


def _why_not(landscape: Landscape, seen: Tried, probability: float) -> str:
    """Names the limits that the nearest point breaks, with what is predicted there."""
    aims, nearest = landscape.aims, seen.top(-seen.excess)
    *named, chance = _described(landscape, nearest.x)
    tight = [own for own, room in zip(aims.limits, nearest.slack[0], strict=False) if room < 1e-3]
    if not tight:
        return (
            "No point was found that meets the constraints on the inputs and is safe from failing; "
            "loosen them, or raise risk (--risk)."
        )
    there = {aims.responses[own.response].name: named[own.response][0] for own in tight}
    values = (
        f"{name} {mean:.4g} ({low:.4g} to {high:.4g})" for name, (mean, low, high) in there.items()
    )
    remedy = "loosen the limits, or widen the bounds"
    if chance[0] > 0.01:
        remedy = (
            f"its chance is {chance[0]:.0%}, so lower probability (--probability), loosen the "
            f"limits, or {_CONFIRM}"
        )
    return (
        f"No point was found that has {' and '.join(map(aims.in_words, tight))} with a probability "
        f"of {probability:g}. The nearest has {' and '.join(values)}; {remedy}."
    )


def _warn_if_unsure(model: Surrogate, aims: Aims, x: Floats, table: pd.DataFrame) -> None:
    beyond = outside(x, model.inputs.box, shortfall(model.inputs.runs)).mean()
    what = "The best point lies" if len(x) == 1 else "Much of the front lies"
    if max(beyond, model.far_share(x, 8)) > 0.25:
        where = "outside the training box" if beyond > 0.25 else "far from every run"
        warn(f"{what} {where}, so it rests on extrapolation; narrow the bounds, or {_CONFIRM}.")
    for each in aims.responses[: len(aims.signs)]:
        half = np.median(table[f"{each.name}_high"] - table[f"{each.name}_low"]) / 2
        if half > _UNSURE * each.spread:
            warn(
                f"{what} where {each.name} is only known to within ±{half:.2g}, so the true "
                f"optimum may be elsewhere; {_CONFIRM}."
            )
