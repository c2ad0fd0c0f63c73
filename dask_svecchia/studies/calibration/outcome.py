"""What posteriors and plausible regions have in common: next runs, and how far they reach."""

import numpy as np
import pandas as pd

from dask_svecchia.arguments import whole
from dask_svecchia.arrays import Floats, whitened
from dask_svecchia.errors import InputError
from dask_svecchia.geometry.kdtree import KDTree
from dask_svecchia.predict.extrapolation import outside, shortfall
from dask_svecchia.studies.calibration.observations import Observations
from dask_svecchia.studies.calibration.prior import Prior

CANDIDATES = 8
"""Next runs are picked from so many times as many points. With more, all would lie on the rim."""

_RUNS_FOR_EACH, _MUCH = 10, 0.25


def runs_for(prior: Prior, theta: Floats, given: int | None) -> int:
    """How many next runs to choose among `theta`."""
    usual = min(_RUNS_FOR_EACH * len(prior.free), len(np.unique(theta, axis=0)))
    return usual if given is None else whole(given, "runs", 1)


def spread_runs(observed: Observations, prior: Prior, theta: Floats, runs: int) -> pd.DataFrame:
    """Rows of `theta`, each the farthest from those before it, at the observed controls in turn."""
    columns = [name for name in observed.controls if name not in prior.names]
    given = observed.table[columns].drop_duplicates().ffill().bfill().drop_duplicates()
    numbers = given.apply(lambda c: c if c.dtype.kind == "f" else pd.factorize(c)[0])
    settings = _farthest_first(numbers.to_numpy(float), len(given)) if columns else [0]
    theta = theta[np.sort(np.unique(theta, axis=0, return_index=True)[1])]
    if runs > len(theta) * len(settings):
        raise InputError(
            f"Only {len(theta) * len(settings):,} distinct runs were found there; ask for fewer, "
            "or let the parameters take more values."
        )
    theta = theta[np.random.default_rng(0).permutation(len(theta))[: CANDIDATES * runs]]
    theta, turn = theta[_farthest_first(theta, min(runs, len(theta)))], np.arange(runs)
    frame = prior.frame(theta[turn % len(theta)])
    rows = np.take(settings, (turn % len(theta) + turn // len(theta)) % len(settings))
    frame = frame.assign(**{name: given[name].to_numpy()[rows] for name in columns})
    inputs = [name for member in observed.members for name in member.surrogate.inputs.names]
    return frame[list(dict.fromkeys([*inputs, *frame]))]


def _farthest_first(x: Floats, count: int) -> list[int]:
    """In units of the points' own spread, so that a thin region is filled across as well."""
    if not np.ptp(x, axis=0).any():
        return [0]
    return list(KDTree(whitened(x)).farthest_first(np.full(len(x), np.inf), count)[0])


def extrapolated(observed: Observations, prior: Prior, theta: Floats) -> str | None:
    """Says so, if many of these values lie where a model has no runs."""
    for i, member in enumerate(observed.members):
        model, points = member.surrogate, next(s.points for s in observed.series if s.member == i)
        x = points[np.arange(len(theta)) % len(points)]
        own = [k for k, name in enumerate(model.inputs.names) if name not in observed.controls]
        x[:, own] = theta[:, [prior.names.index(model.inputs.names[k]) for k in own]]
        slack = shortfall(model.size)
        beyond = [outside(x[:, [k]], model.inputs.bounds[[k]], slack).mean() for k in own]
        if own and max(beyond) > _MUCH:
            name = model.inputs.names[own[int(np.argmax(beyond))]]
            share, where = max(beyond), f"outside the training box in {name}"
        else:
            share, where = model.far_share(x, 8), "far from every run"
        if share > _MUCH:
            return (
                f"About {share:.0%} of the values found lie {where}, so they rest on "
                "extrapolation; add runs there, or narrow the bounds."
            )
    return None
