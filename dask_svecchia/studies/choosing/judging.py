"""Which runs of an optimisation are the best, when luck is allowed for."""

from typing import Any

import numpy as np
import pandas as pd

from dask_svecchia.errors import InputError, silenced
from dask_svecchia.studies.choosing.aims import signs_of
from dask_svecchia.studies.choosing.asking import fitted, in_logarithms, logged_inputs
from dask_svecchia.studies.choosing.pareto import undominated
from dask_svecchia.studies.choosing.state import (
    DONE,
    constraints_of,
    domain_of,
    history_of,
    objectives_of,
    outputs_of,
    text_levels,
)
from dask_svecchia.studies.domain.limits import in_words


def leading_runs(state: dict[str, Any]) -> pd.DataFrame:
    """See `Optimizer.front`."""
    history, domain = history_of(state), domain_of(state)
    runs = history[history.status == DONE].drop(columns="status")
    if runs.empty:
        raise InputError("No run has succeeded yet; tell some results first.")
    runs = runs.assign(**_steadied(state, runs))
    numbers = runs.assign(**dict.fromkeys(text_levels(state), 0))[list(domain.names)]
    kept, limits = domain.allows(numbers.to_numpy(float), rounded=True), constraints_of(state)[0]
    for name, ends in limits.items():
        kept &= runs[name].between(*ends).to_numpy()
    if not kept.any():
        words = [*(in_words(*each) for each in limits.items()), *domain.polytope.words]
        raise InputError(f"No run yet has {' and '.join(words)}; ask for more, or see history.")
    signs = signs_of(objectives_of(state))
    return runs[kept].iloc[undominated(-runs[kept][[*signs]].to_numpy() * [*signs.values()])]


def _steadied(state: dict[str, Any], runs: pd.DataFrame) -> dict[str, Any]:
    """The mean response at each run, of the outputs that are noisy."""
    noisy, names = state.get("noisy"), outputs_of(state)
    if noisy is False or len(runs) < (2 if noisy else state["initial"]):
        return {}
    with silenced():
        model = fitted(state, None, logged := logged_inputs(state))
        means = model.predict(in_logarithms(runs[list(state["bounds"])], logged))
    facts, means = model.summary().outputs, np.reshape(means, (len(runs), -1))
    return {name: means[:, k] for k, name in enumerate(names) if noisy or facts[name]["noisy"]}
