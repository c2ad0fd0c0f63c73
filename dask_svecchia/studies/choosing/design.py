"""The two-stage design of Katzfuss, Guinness and Lawrence (2022)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dask_svecchia.arguments import seed_of, whole
from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.kdtree import KDTree
from dask_svecchia.limits import check_memory
from dask_svecchia.predict.queries import checked
from dask_svecchia.storage.readers.names import among, position
from dask_svecchia.studies.choosing.error_map import ErrorMap
from dask_svecchia.studies.choosing.metric import SAME
from dask_svecchia.studies.choosing.sharpening import points_for, sharpening_runs
from dask_svecchia.studies.domain import (
    Bounds,
    Constraints,
    Correlation,
    Distributions,
    Domain,
    Kinds,
)
from dask_svecchia.studies.domain.drawing import hypercube
from dask_svecchia.surrogate.surrogate import surrogate_of

_MOST_COUNTED = 10_000  # runs already made that add to the number of candidates


def latin_hypercube(
    bounds: Bounds,
    runs: int,
    *,
    distributions: Distributions = None,
    correlation: Correlation = None,
    kinds: Kinds = None,
    constraints: Constraints = None,
    random_state: int | None = 0,
) -> pd.DataFrame:
    """The first stage: each of `runs` equally likely strata of each input holds one run.

    Parameters
    ----------
    bounds : dict or (inputs, 2)
        By name, (low, high) or one number to hold an input at.
    runs : int
        The paper spends a tenth of its budget here.
    distributions, correlation : optional
        Of further inputs, as in `sobol_indices`.
    kinds : dict, optional
        By name, "whole", "log", "real" or a list of values; and for fractions, their sum, as
        ``{"a+b+c": 1}``. A list may be of text. Lists and fractions need no bounds. Positive bounds
        that are 1,000 times apart or more make an input "log", unless it is declared.
    constraints : dict, optional
        Linear ones, as ``{"a + 2*b": (None, 1)}``. With these or with correlations, strata hold
        one run only on average.
    random_state : int or None

    Examples
    --------
    >>> sorted(latin_hypercube({"mass": (0, 4), "angle": (0, 90)}, 4).mass.astype(int))
    [0, 1, 2, 3]
    """
    domain, runs = Domain.given(bounds, distributions, kinds), whole(runs, "runs", 1)
    domain = domain.correlated(correlation).constrained(constraints)
    check_memory(32 * runs * len(domain.names), f"{runs:,} runs", "ask for fewer at a time")
    return domain.frame(hypercube(domain, runs, (seed_of(random_state),)))


def next_runs(
    model: Any,
    runs: int,
    *,
    by: str = "distance",
    bounds: Bounds = None,
    distributions: Distributions = None,
    correlation: Correlation = None,
    kinds: Kinds = None,
    constraints: Constraints = None,
    outputs: Sequence[str] | str | None = None,
    pending: Any = None,
    oversample: int = 20,
    risk: float = 0.25,
    random_state: int | None = 0,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """The second stage: runs that fill the gaps, most densely along the inputs that matter.

    From a large Latin hypercube of candidates, each run is the farthest in the model's scaled
    space from the model's runs, failed ones included, and from those chosen before it.

    Parameters
    ----------
    model : ScaledVecchia or FieldEmulator
        The components of a field count by their shares of its variance.
    runs : int
    by : {"distance", "error"}
        With "error", each run is instead the one that would most lower the mean squared error. It
        crowds runs about ridges, peaks and edges, and allows for noise.
    bounds : dict or (inputs, 2), optional
        By name, (low, high) or one number to hold an input at. The default is the training box.
    distributions, correlation, kinds : optional
        As in `sobol_indices`. They shape the candidates.
    constraints : dict, optional
        As in `latin_hypercube`.
    outputs : names, optional
        The outputs to serve, by default all. Their squared distances are added, each scaled so
        that the training box has the same size.
    pending : (n, inputs), optional
        Runs that are under way, of any kind that `predict` takes.
    oversample : int
        Candidates for each new run, and for each of up to 10,000 runs already made.
    risk : float
        If some runs failed, the greatest chance of failure to accept, beyond what no choice of
        inputs avoids. 1 ignores where runs fail.
    random_state : int or None
    executor : Executor, optional
        Shares the search for each candidate's nearest run.

    Returns
    -------
    DataFrame
        A column for each input, in the user's units. Any leading rows are a design too.
        ``attrs["notes"]`` says what was taken from the runs.
    """
    model = surrogate_of(model)
    domain, runs = Domain.of(model, bounds, distributions, kinds, executor), whole(runs, "runs", 1)
    domain, names = domain.correlated(correlation).constrained(constraints), model.outputs.processes
    chosen = names if outputs is None else among(names, outputs)
    if not len(chosen):
        raise InputError("outputs is empty; name some, or leave it out to serve them all.")
    served = [position(names, name, "output") for name in chosen]
    if by not in ("distance", "error"):
        raise InputError(f'by is {by!r}; pass "distance" or "error".')
    count = whole(oversample, "oversample", 1) * (runs + min(model.runs.size, _MOST_COUNTED))
    count = max(count, points_for(runs) * (by == "error"))
    remedy = "ask for fewer runs at a time, or lower oversample"
    check_memory(count * (48 * len(domain.names) + 100), f"{count:,} candidates", remedy)
    errors = ErrorMap.of(
        model, domain, served, count, risk, seed := seed_of(random_state), executor
    )
    domain = errors.domain
    domain.warn_empty(model, "most new runs will go there", x=errors.x)
    taken = errors.x[:0]
    if pending is not None:
        taken = checked(model.inputs.names, model.queries(pending).load()).x
    x = sharpening_runs(errors, runs, taken, seed) if by == "error" else _far(errors, runs, taken)
    if len(x) < runs:
        raise InputError(
            f"These inputs allow only {len(x):,} new distinct runs; ask for fewer, or let the "
            f"inputs take more values. {' '.join(domain.notes)}".strip()
        )
    return domain.frame(x)


def _far(errors: ErrorMap, runs: int, pending: Floats) -> Floats:
    """Up to so many candidates, each the farthest from the runs and from those before it."""
    z, (initial, _) = errors.metric(errors.x), errors.nearest
    if len(pending):
        initial = np.minimum(initial, KDTree(errors.metric(pending)).nearest(z, 1)[1][:, 0])
    order, squares = KDTree(z).farthest_first(initial, min(runs, len(initial)))
    return errors.x[order[squares > SAME]]
