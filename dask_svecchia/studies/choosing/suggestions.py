"""Batches of runs that are likely to improve on the best so far."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from dask_svecchia.arguments import seed_of, whole
from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError, warn
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.execution.executor import Executor
from dask_svecchia.limits import check_memory
from dask_svecchia.predict.queries import checked
from dask_svecchia.progress import stage
from dask_svecchia.studies.choosing.acquisition import Acquisition
from dask_svecchia.studies.choosing.aims import Aims, Objectives
from dask_svecchia.studies.choosing.refining import refined
from dask_svecchia.studies.domain import Bounds, Constraints, Domain, Kinds
from dask_svecchia.studies.domain.drawing import hypercube
from dask_svecchia.studies.probing import Risk
from dask_svecchia.studies.responses import Response, Responses
from dask_svecchia.studies.spacing import APART, Spacing
from dask_svecchia.surrogate.surrogate import Surrogate, surrogate_of

MOST_BATCH = 1000

_POOL = 512  # the best candidates, which are valued again for each point of a batch
_STARTS = 6
_HOPELESS = 0.01  # a chance of keeping the limits that deserves a warning


@serial_blas()
def suggest_runs(
    model: Any,
    runs: int = 1,
    *,
    output: str | None = None,
    maximize: bool = False,
    objectives: Objectives | None = None,
    constraints: Constraints = None,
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

    With several objectives, the improvement is in the hypervolume that their Pareto front
    dominates. It is weighted by the chance of keeping any limits on outputs, and until some run is
    predicted to keep them, that chance alone counts.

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
    objectives : dict, optional
        In place of those two, up to three outputs, each with "min" or "max".
    constraints : dict, optional
        As in `optimize`. A limit on an objective also says how far the front is of interest.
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
    runs, count = whole(runs, "runs", 1, MOST_BATCH), whole(candidates, "candidates", 1)
    model, aims = _aimed(surrogate_of(model), output, maximize, objectives, constraints, executor)
    executor = model.placed(executor)
    domain = Domain.of(model, bounds, None, kinds, executor).constrained(aims.linear)
    check_memory(count * (32 * len(domain.names) + 100), f"{count:,} candidates", "ask for fewer")
    taken = np.empty((0, len(domain.names)))
    if pending is not None:
        taken = checked(model.inputs.names, model.queries(pending).load()).x
    seed = (seed_of(random_state), model.runs.size, len(taken))
    generator = np.random.default_rng((*seed, 1))

    pool = hypercube(domain, count, seed)
    danger = Risk.of(model, pool, risk, executor, aims.processes)
    pool, domain = pool[danger.safe], domain.noting(danger.notes)

    with Responses.opened(model, aims.responses, executor) as responses:
        leaders = aims.leaders(responses, domain, executor)
        worth = Acquisition(aims, responses, np.empty((0, len(aims.signs))))
        worth = worth.reaching(leaders[domain.allows(leaders)])
        unmet = not len(worth.front)
        spacing = Spacing.within(model, domain, executor, responses.selection)
        batch = _Believer(responses, worth, domain, spacing, danger, taken[:0], executor.local)
        batch = batch.believing(taken)
        pool = pool[np.argsort(-responses.map(batch.worth, pool, executor)[0], kind="stable")]
        # Random points stay in the pool, in case the best all lie in one spot, or near failures.
        pool = np.vstack([pool[: _POOL // 2], generator.permutation(pool[_POOL // 2 :])])[:_POOL]
        with stage("Choosing runs", runs) as advance:
            for _ in range(runs):
                starts = leaders[:2] if len(aims.signs) == 1 else generator.permutation(leaders)[:2]
                batch = batch.believing(batch.choose(pool, starts, generator))
                advance()
        if unmet and np.exp(responses.in_blocks(worth, batch.taken)[1].max()) < _HOPELESS:
            warn(
                f"No run has {' and '.join(map(aims.in_words, aims.limits))}, and the emulator "
                f"gives these runs under a {_HOPELESS:.0%} chance of it; check the limits, or "
                "widen the bounds."
            )
    return domain.frame(batch.taken[len(taken) :])


def _aimed(
    model: Surrogate,
    output: str | None,
    maximize: bool,
    objectives: Objectives | None,
    constraints: Constraints,
    executor: Executor | None,
) -> tuple[Surrogate, Aims]:
    """An output that alone is named gets a model of its own, which for a cell is the sharper."""
    if objectives is None:
        name = (
            model.select(None).outputs.names[0]
            if output is None
            else Response.of(model, output).name
        )
        objectives = {name: "max" if maximize else "min"}
    elif output is not None or maximize:
        raise InputError(
            "The aim is given twice; with objectives (--min, --max), leave out output and maximize."
        )
    if len((aims := Aims.of(model, objectives, constraints)).responses) > 1:
        return model, aims
    model = model.select(aims.responses[0].name, executor)
    return model, replace(aims, responses=(Response.of(model, None),))


@dataclass(frozen=True, eq=False)
class _Believer:
    """The runs that are `taken` but not yet made, and the search for one more."""

    responses: Responses  # without those
    worth: Acquisition
    domain: Domain
    spacing: Spacing
    risk: Risk
    taken: Floats
    executor: Executor

    def believing(self, x: Floats) -> "_Believer":
        """As if runs at `x` had given their predicted values."""
        taken = np.vstack([self.taken, x])
        worth = replace(self.worth.reaching(x), responses=self.responses.believing(taken))
        return replace(self, worth=worth, taken=taken)

    def merit(self, x: Floats) -> Floats:
        """The log worth, but lowest for a repeat and next lowest where runs fail."""
        squares, nearest = self.spacing.nearest(x)
        if len(self.taken):
            between = cdist(self.spacing.metric(x), self.spacing.metric(self.taken), "sqeuclidean")
            squares = np.minimum(squares, between.min(axis=1))
        # Of points with no prospects, the farthest from any run is the best.
        away = 1 + 1 / (1 + squares)
        chance = np.minimum(self.risk.chance(x), 1 - 1e-12)
        values = self.responses.map(self.worth, x, self.executor)[0] + np.log1p(-chance)
        values = np.maximum(values, -1e290 * away)
        values = np.where(np.isfinite(nearest) & (chance <= self.risk.limit), values, -1e300 * away)
        return np.where((squares < APART**2) | ~self.domain.allows(x), -np.inf, values)

    def choose(self, pool: Floats, leaders: Floats, generator: np.random.Generator) -> Floats:
        """The (1, inputs) best point that is found."""
        top = pool[np.argsort(-self.merit(pool), kind="stable")[:_STARTS]]
        x, values = refined(self.domain, np.vstack([top, leaders]), self.merit, generator)
        if values.max() == -np.inf:
            raise InputError(
                f"No point is left that is {APART:.1%} of the bounds away from every run; narrow "
                "the bounds around the best run, or ask for fewer runs."
                + "".join(f" {note}" for note in self.domain.notes)
            )
        return x[[values.argmax()]]
