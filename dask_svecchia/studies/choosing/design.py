"""The two-stage design of Katzfuss, Guinness and Lawrence (2022)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dask_svecchia.arguments import seed_of, whole
from dask_svecchia.arrays import Floats, spans
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.kdtree import KDTree
from dask_svecchia.limits import check_memory
from dask_svecchia.model.transforms import InputMap
from dask_svecchia.storage.readers.names import among, position
from dask_svecchia.studies.domain import (
    Bounds,
    Constraints,
    Correlation,
    Distributions,
    Domain,
    Kinds,
)
from dask_svecchia.studies.domain.drawing import hypercube
from dask_svecchia.studies.probing import Risk
from dask_svecchia.studies.spacing import Spacing
from dask_svecchia.surrogate.surrogate import surrogate_of

_MOST_COUNTED = 10_000  # runs already made that add to the number of candidates
_FAINT = 1e-3  # the weight of an input that the model knows nothing of, or takes to be idle
_SAME = 1e-26  # a squared distance that is only rounding
_BLOCK, _SAMPLE = 4096, 256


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
    bounds: Bounds = None,
    distributions: Distributions = None,
    correlation: Correlation = None,
    kinds: Kinds = None,
    constraints: Constraints = None,
    outputs: Sequence[str] | str | None = None,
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
    bounds : dict or (inputs, 2), optional
        By name, (low, high) or one number to hold an input at. The default is the training box.
    distributions, correlation, kinds : optional
        As in `sobol_indices`. They shape the candidates.
    constraints : dict, optional
        As in `latin_hypercube`.
    outputs : names, optional
        The outputs to serve, by default all. Their squared distances are added, each scaled so
        that the training box has the same size.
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
    maps, cells = [model.metrics[k] for k in served], model.runs
    count = whole(oversample, "oversample", 1) * (runs + min(cells.size, _MOST_COUNTED))
    remedy = "ask for fewer runs at a time, or lower oversample"
    check_memory(count * (48 * len(domain.names) + 100), f"{count:,} candidates", remedy)
    candidates = hypercube(domain, count, (seed_of(random_state), cells.size))
    danger = Risk.of(model, candidates, risk, executor, served)
    candidates, domain = candidates[danger.safe], domain.noting(danger.notes)
    domain.warn_empty(model, "most new runs will go there", x=candidates)
    # The runs may lie where no candidate does, and the metric must see that direction too.
    sample = np.vstack([candidates[:_SAMPLE], model.sample[:_SAMPLE]])
    weights = np.sqrt(model.outputs.weights[served])
    metric = _JoinedMetric.of(maps, weights, domain, sample)
    spacing = Spacing.of(cells, metric, model.placed(executor), model.selection)
    initial, _ = spacing.nearest(candidates)
    order, squares = KDTree(metric(candidates)).farthest_first(initial, min(runs, len(initial)))
    if (distinct := np.count_nonzero(squares > _SAME)) < runs:
        raise InputError(
            f"These inputs allow only {distinct:,} new distinct runs; ask for fewer, or let the "
            f"inputs take more values. {' '.join(domain.notes)}".strip()
        )
    return domain.frame(candidates[order])


@dataclass(frozen=True, eq=False)
class _JoinedMetric:
    """The scaled spaces of some outputs side by side, turned so as to need few coordinates."""

    maps: tuple[InputMap, ...]
    rotation: Floats | None = None

    @classmethod
    def of(
        cls, maps: Sequence[InputMap], weights: Floats, domain: Domain, sample: Floats
    ) -> "_JoinedMetric":
        sizes = (np.linalg.norm(m.relevance) for m in maps)
        live = [m.stretched(w / s) for m, w, s in zip(maps, weights, sizes, strict=True) if s]
        width = domain.high - domain.low
        unseen = (width > 0) & ~np.any([m.relevance for m in maps], axis=0)
        if unseen.any():
            live.append(InputMap(domain.low, np.where(unseen, width, 1), _FAINT * unseen))
        metric = cls(tuple(live))
        if len(maps) == 1:
            return metric
        z = metric(sample)
        axes = np.linalg.svd(z - z.mean(axis=0), full_matrices=False)[2]
        # Without warps the rank is the number of inputs; warps add a little to it.
        return replace(metric, rotation=axes[: 2 * len(width)].T)

    def __call__(self, x: Floats) -> Floats:
        blocks = (np.hstack([m(x[span]) for m in self.maps]) for span in spans(len(x), _BLOCK))
        return np.vstack([z if self.rotation is None else z @ self.rotation for z in blocks])
