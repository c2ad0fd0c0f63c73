"""Evaluate a model at the many points that a study makes up."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import stats

from dask_svecchia.arrays import Floats, Mask, spans
from dask_svecchia.classify.failures import Failures, certain
from dask_svecchia.classify.model import chances
from dask_svecchia.errors import InputError, warn
from dask_svecchia.execution.executor import Executor
from dask_svecchia.placement import scratch_for
from dask_svecchia.storage.runs import piece_rows
from dask_svecchia.storage.scratch import MEMORY
from dask_svecchia.studies.domain import Domain
from dask_svecchia.studies.domain.drawing import sobol
from dask_svecchia.surrogate.surrogate import Surrogate

SHARING_RATIO = 8
"""With so many queries for each run, shared conditioning sets more than repay their size."""

_PROBES = 256
_LOUD = 0.05  # noise of this share of an output's spread deserves a note
_FAILING = 0.01
_FEWEST_SPARE = 4


@dataclass(frozen=True, eq=False)
class Risk:
    """The chance that a run fails, and the most of it that a study accepts."""

    chance: Callable[[Floats], Floats]
    limit: float
    safe: Mask  # of the points from which the limit was set
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls,
        model: Surrogate,
        x: Floats,
        risk: float,
        executor: Executor | None,
        processes: Sequence[int] = (),
    ) -> "Risk":
        """Accept so much `risk` beyond that of the safest of `x`, as a share of its successes.

        Failures that strike everywhere alike thus rule out nothing.
        """
        if not (isinstance(risk, numbers.Real) and 0 < risk <= 1):
            raise InputError(f"risk is {risk!r}; pass a chance above 0, or 1 to ignore failures.")
        if risk == 1 or not (failures := model.failures(executor, processes)).count:
            return cls(partial(certain, 0.0), 1.0, np.ones(len(x), bool), ())
        found = _chances(model, failures, x, executor)
        limit = 1 - (1 - risk) * (1 - (least := found.min()))
        if least > 0.5:
            warn(
                f"Within these bounds even the safest run has a {least:.0%} chance of failing; "
                "move them to where runs succeed."
            )
        note = (
            f"The study keeps out of the {np.mean(found > limit):.0%} of the range where a run has "
            f"over a {limit:.0%} chance of failing. To go there, raise risk (--risk) towards 1."
        )
        local = failures.chance(model.placed(executor).local, MEMORY)
        return cls(local, limit, found <= limit, (note,) if found.max() > limit else ())


def means(
    model: Surrogate,
    block: Callable[[int], Floats],
    count: int,
    shared: bool | None,
    executor: Executor | None,
) -> Floats:
    """The (count, rows, processes) means at `block(i)`, of which only a few exist at a time."""
    rows, width = len(block(0)), len(model.outputs.processes)
    most = max(1, piece_rows(len(model.inputs.names) + 2 * width) // rows)
    if shared is None:
        shared = min(most, count) * rows >= SHARING_RATIO * model.size
    values = np.empty((count, rows, width))
    with model.opened(executor) as predictor:
        for span in spans(count, most):
            x = np.vstack([block(i) for i in range(span.start, span.stop)])
            laws = predictor.marginals(model.inputs.points(x), False, shared, variances=False)
            found = map(model.outputs.centre, laws)
            values[span] = np.stack([each.reshape(-1, rows) for each in found], axis=-1)
    return values


def joint_draws(
    model: Surrogate, x: Floats, count: int, seed: int, executor: Executor | None
) -> tuple[Floats, Floats]:
    """The (n, processes) means at `x`, and so many simulators that the runs allow, likewise."""
    draws = model.draws(x, count, seed, executor)
    return means(model, lambda _: x, 1, False, executor)[0], draws


def error_correlations(
    model: Surrogate, weights: Mapping[int, float], x: Floats, executor: Executor
) -> Floats:
    """Of the emulator's errors at `x`, with some processes' covariances weighted and added."""
    total = np.zeros((len(x), len(x)))
    with model.opened(executor) as predictor:
        for k, weight in weights.items():
            own = replace(predictor, processes=[predictor.processes[k]])
            total += weight * own.joint(model.inputs.points(x), False)[0].linear(np.eye(len(x)))[1]
    roots = np.sqrt(np.diag(total)) + 1e-150
    total /= np.outer(roots, roots)
    np.fill_diagonal(total, 1.0)
    return total


def spare_runs(model: Surrogate) -> int:
    """Roughly, those beyond the parameters: a range and a warp an input, a mean and a variance."""
    return max(model.size - 2 * len(model.inputs.names) - 2, _FEWEST_SPARE)


def margins(shifts: Floats, level: float, spare: int) -> Floats:
    """How far down and up an answer may move, from how it does on each of `joint_draws`.

    Draws vary more than their mean does, which moves a deviation or an outer quantile one way. A
    real simulator need not, so the margins hold with that drift and without it. The size of the
    draws was estimated too, so they are widened as Student's t is, for so many `spare_runs`.
    """
    top = (1 + level) / 2
    down, drift, up = np.quantile(shifts, [1 - top, 0.5, top], axis=0)
    widening = stats.t.ppf(top, spare) / stats.norm.ppf(top)
    return np.asarray(widening * np.array([np.maximum(drift, 0) - down, up - np.minimum(drift, 0)]))


def noise_shares(model: Surrogate, domain: Domain, executor: Executor | None) -> Floats:
    """For each process, a run's noise over the runs' spread, as far as that process matters."""
    with model.opened(executor) as predictor:
        noises = predictor.noises(model.inputs.points(_probes(domain)))
    return np.sqrt(np.mean(noises**2, axis=0) * model.outputs.weights) / model.outputs.spreads


def noise_notes(shares: Floats) -> tuple[str, ...]:
    note = (
        "The runs scatter about their mean response, and that noise is counted in. To leave it "
        "out, pass noise=False (--no-noise)."
    )
    return (note,) * bool(shares.max() > _LOUD)


def failure_chances(
    model: Surrogate, x: Floats, executor: Executor | None, processes: Sequence[int] = ()
) -> Floats:
    """That a run at each point fails, if its inputs foretell that; and else 0."""
    failures = model.failures(executor, processes)
    return _chances(model, failures, x, executor) if failures.facts()["foreseen"] else 0 * x[:, 0]


def _chances(model: Surrogate, failures: Failures, x: Floats, executor: Executor | None) -> Floats:
    executor = model.placed(executor)
    with scratch_for(model.usage.work_dir, executor) as scratch:
        return chances(failures.chance(executor, scratch), model.inputs.points(x), executor)


def warn_of_failures(model: Surrogate, domain: Domain, executor: Executor | None) -> None:
    """Warn if the inputs reach where runs fail, so that there is no output to emulate."""
    if (share := np.mean(failure_chances(model, _probes(domain), executor) > 0.5)) > _FAILING:
        warn(
            f"About {share:.0%} of the inputs lie where the simulator fails. They are counted with "
            "the outputs that the emulator guesses there; if they cannot occur, narrow the bounds."
        )


def _probes(domain: Domain) -> Floats:
    return domain(sobol(len(domain.free), _PROBES, (0,)))
