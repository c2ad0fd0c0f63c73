"""Batches of runs that are likely to improve on the best so far."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from dask_svecchia.arguments import seed_of, whole
from dask_svecchia.arrays import Floats, spans
from dask_svecchia.errors import InputError
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.execution.executor import Executor
from dask_svecchia.limits import check_memory
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.process import Process
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.model.variance_correction import Moments
from dask_svecchia.predict.extrapolation import outside
from dask_svecchia.predict.queries import checked
from dask_svecchia.progress import stage
from dask_svecchia.storage.runs import Piece, Runs
from dask_svecchia.studies.choosing.design import hypercube
from dask_svecchia.studies.choosing.improvement import log_expected_improvement
from dask_svecchia.studies.choosing.spacing import Spacing
from dask_svecchia.studies.domain import Bounds, Domain, Kinds
from dask_svecchia.studies.probing import Risk
from dask_svecchia.surrogate.surrogate import surrogate_of

MOST_BATCH = 1000
APART = 1e-3
"""The least distance from a suggestion to any other run, with the bounds as the unit box."""

_LEADERS = 32  # the best runs, among which the best prediction is sought
_POOL = 512  # the best candidates, which are valued again for each point of a batch
_STARTS, _TRIALS = 6, 24
_STEPS = np.geomspace(0.15, 0.002, 10)
_BLOCK = 256


def suggest_runs(
    model: Any,
    runs: int = 1,
    *,
    output: str | None = None,
    maximize: bool = False,
    bounds: Bounds = None,
    kinds: Kinds = None,
    pending: Any = None,
    candidates: int = 4096,
    risk: float = 0.25,
    random_state: int | None = 0,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Distinct runs that each have the greatest expected improvement, given those before it.

    The best of a Latin hypercube of candidates, and the best runs, are refined by a shrinking
    random search. Each choice, and each pending run, is then believed to return its predicted
    value, which takes away the uncertainty around it. The value to beat is the best prediction at a
    run within the bounds, so that a lucky error in a noisy run does not set it.

    If some runs failed, the improvement is weighted by the chance of success. No point is chosen
    that is riskier than `risk` or whose nearest run failed, unless all are so.

    Parameters
    ----------
    model : ScaledVecchia or FieldEmulator
        Fit it with ``drop_failed=True`` if some runs failed.
    runs : int
        The size of the batch, at most 1,000.
    output : str, optional
        Needed if the model has several. Of a field it is one cell, which is then fitted alone.
    maximize : bool
    bounds : dict or (inputs, 2), optional
        By name, (low, high) or one number to hold an input at. The default is the training box.
    kinds : optional
        As in `sobol_indices`.
    pending : (n, inputs), optional
        Runs that are under way, of any kind that `predict` takes.
    candidates : int
    risk : float
        As in `next_runs`.
    random_state : int or None
    executor : Executor, optional
        Shares the valuing of the candidates. The refinement runs on local threads.

    Returns
    -------
    DataFrame
        A column for each input, in the user's units, and notes as from `next_runs`.
    """
    runs, model = whole(runs, "runs", 1, MOST_BATCH), surrogate_of(model).select(output, executor)
    domain = Domain.of(model, bounds, None, kinds, executor)
    count = whole(candidates, "candidates", 1)
    check_memory(count * (32 * len(domain.names) + 100), f"{count:,} candidates", "ask for fewer")
    cells, taken = model.runs, np.empty((0, len(domain.names)))
    if pending is not None:
        taken = checked(model.inputs.names, model.queries(pending).load()).x
    seed = (seed_of(random_state), cells.size, len(taken))
    generator, sign = np.random.default_rng((*seed, 1)), 1.0 if maximize else -1.0

    pool = hypercube(domain, count, seed)
    danger = Risk.of(model, pool, risk, executor)
    pool, domain = pool[danger.safe], domain.noting(danger.notes)

    with serial_blas(), model.opened(executor) as predictor:
        process, executor = predictor.processes[0], predictor.executor
        found = executor.map(
            partial(_leaders, model.selection, sign, domain), process.cells.dataset.pieces
        )
        # If no run is within the bounds, the best are moved there, to set a value within reach.
        leaders = domain.nearest(_best(Runs.join(found), sign, domain).x)
        unit, width = model.metrics[0].metric(False), domain.high - domain.low
        unit = replace(unit, span=np.where(width > 0, width, unit.span))
        spacing = Spacing.of(cells, unit, executor, model.selection)
        worst = -sign * np.inf
        search = _Acquisition(
            process, domain, spacing, danger, sign, worst, taken[:0], executor.local
        )
        search = search.reaching(leaders).believing(taken)
        (law,) = predictor.marginals(model.inputs.points(pool), noise=False)
        pool = pool[np.argsort(-search.value(law), kind="stable")]
        # Random points stay in the pool, in case the best all lie in one spot, or near failures.
        pool = np.vstack([pool[: _POOL // 2], generator.permutation(pool[_POOL // 2 :])])[:_POOL]
        with stage("Choosing runs", runs) as advance:
            for _ in range(runs):
                search = search.believing(search.choose(pool, leaders[:2], generator))
                advance()
    return domain.frame(search.taken[len(taken) :])


@dataclass(frozen=True, eq=False)
class _Acquisition:
    """The expected improvement, given the runs that are `taken` but not yet made."""

    process: Process
    domain: Domain
    spacing: Spacing
    risk: Risk
    sign: float
    best: float
    taken: Floats
    executor: Executor
    believed: Floats = field(default_factory=lambda: np.empty(0))  # the values of those

    @cached_property
    def _conditioned(self) -> Process:
        return (
            self.process.condition_on(self.taken, self.believed)
            if len(self.taken)
            else self.process
        )

    def law(self, x: Floats) -> Marginals:
        parts = self.executor.map(self._conditioned.predict, [x[s] for s in spans(len(x), _BLOCK)])
        return self.process.marginals(Moments.join(parts), noise=False)

    def reaching(self, x: Floats) -> "_Acquisition":
        """With the value to beat moved on to the best prediction at `x`, if that is better."""
        values = self.sign * self.law(x).quantile(0.5)
        return replace(self, best=self.sign * max(self.sign * self.best, values.max()))

    def believing(self, x: Floats) -> "_Acquisition":
        """As if runs at `x` had given their predicted values."""
        if not len(x):
            return self
        believed = np.append(self.believed, self.law(x).quantile(0.5))
        return replace(self.reaching(x), taken=np.vstack([self.taken, x]), believed=believed)

    def value(self, law: Marginals) -> Floats:
        blocks = (
            Marginals(law.location[span], law.scale[span], law.output)
            for span in spans(len(law.scale), 16 * _BLOCK)
        )
        return np.concatenate(
            [log_expected_improvement(b, self.best, maximize=self.sign > 0) for b in blocks]
        )

    def merit(self, x: Floats) -> Floats:
        """The log improvement, but lowest for a repeat and next lowest where runs fail."""
        squares, nearest = self.spacing.nearest(x)
        if len(self.taken):
            between = cdist(self.spacing.metric(x), self.spacing.metric(self.taken), "sqeuclidean")
            squares = np.minimum(squares, between.min(axis=1))
        # Of points with no prospects, the farthest from any run is the best.
        away = 1 + 1 / (1 + squares)
        chance = np.minimum(self.risk.chance(x), 1 - 1e-12)
        values = np.maximum(self.value(self.law(x)) + np.log1p(-chance), -1e290 * away)
        values = np.where(np.isfinite(nearest) & (chance <= self.risk.limit), values, -1e300 * away)
        return np.where(squares < APART**2, -np.inf, values)

    def choose(self, pool: Floats, leaders: Floats, generator: np.random.Generator) -> Floats:
        """The (1, inputs) best point that is found."""
        width = self.domain.high - self.domain.low
        # Every other trial may reach the next whole number or level, however short the step.
        least = np.outer(np.arange(_TRIALS) % 2, self.domain.grain / 2)
        top = pool[np.argsort(-self.merit(pool), kind="stable")[:_STARTS]]
        x = np.vstack([top, leaders])
        values, each = self.merit(x), np.arange(len(x))
        for step in _STEPS:
            moves = generator.standard_normal((len(x), *least.shape))
            trials = x[:, None] + moves * np.maximum(step * width, least)
            points = self.domain.nearest(trials.reshape(-1, len(width)))
            trials, merits = points.reshape(trials.shape), self.merit(points).reshape(len(x), -1)
            winners = merits.argmax(axis=1)
            better = merits[each, winners] > values
            x[better], values[better] = trials[each, winners][better], merits[each, winners][better]
        if values.max() == -np.inf:
            raise InputError(
                f"No point is left that is {APART:.1%} of the bounds away from every run; narrow "
                "the bounds around the best run, or ask for fewer runs."
                + "".join(f" {note}" for note in self.domain.notes)
            )
        return x[[values.argmax()]]


def _leaders(selection: Selection, sign: float, domain: Domain, piece: Piece) -> Runs:
    return _best(selection(piece.load()), sign, domain)


def _best(runs: Runs, sign: float, domain: Domain) -> Runs:
    """The best few runs within the bounds, or of them all if none is."""
    inside = ~outside(runs.x, np.column_stack([domain.low, domain.high]))
    runs = runs.take(inside) if inside.any() else runs
    return runs.take(np.lexsort((runs.row, -sign * runs.y[:, 0]))[:_LEADERS])
