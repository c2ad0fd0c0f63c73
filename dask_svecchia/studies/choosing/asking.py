"""How an optimisation chooses its next runs, from its state alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dask_svecchia.errors import InputError
from dask_svecchia.estimators.regressor import ScaledVecchia
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit.settings import named_categories
from dask_svecchia.studies.choosing.state import (
    DONE,
    PENDING,
    constraints_of,
    domain_of,
    history_of,
    numeric_bounds,
    objectives_of,
    outputs_of,
    rows_of,
    text_levels,
)
from dask_svecchia.studies.choosing.suggestions import suggest_runs
from dask_svecchia.studies.domain.detection import is_whole
from dask_svecchia.studies.domain.drawing import hypercube
from dask_svecchia.studies.domain.limits import linear_form
from dask_svecchia.studies.domain.request import REAL


def ask_of(
    state: dict[str, Any], runs: int, risk: float, executor: Executor | None
) -> pd.DataFrame:
    """Add so many pending runs to the state, and give the last of them.

    A model knows only the levels that were told, so one that was never run first gets a run.
    """
    history, levels = history_of(state), text_levels(state)
    if (history.status == DONE).sum() < state["initial"]:
        return _handed_out(state, _spread_out(state, runs))
    told, pending = history[history.status != PENDING], history[history.status == PENDING]
    untried = {name: [e for e in own if e not in {*history[name]}] for name, own in levels.items()}
    known = {name: [e for e in own if e in {*told[name]}] for name, own in levels.items()}
    blind = min(runs, max(map(len, untried.values()), default=0)) if all(known.values()) else runs
    if blind:
        x = _spread_out(state, blind)
        for name, new in untried.items():
            x[name] = [*new, *x[name]][:blind]
        _handed_out(state, x)
    if blind == runs:
        return x
    for name in levels:
        pending = pending[pending[name].isin(told[name])]
    logged, bounds, kinds = logged_inputs(state), numeric_bounds(state), state.get("kinds")
    x = suggest_runs(
        fitted(state, executor, logged),
        runs - blind,
        objectives=objectives_of(state),
        constraints=state.get("constraints"),
        bounds=bounds | {name: np.log(bounds[name]) for name in logged},
        kinds=kinds if kinds == REAL else (kinds or {}) | known | dict.fromkeys(logged, REAL),
        pending=in_logarithms(pending[list(state["bounds"])], logged),
        risk=risk,
        random_state=state["seed"],
        executor=executor,
    )
    return _handed_out(state, x.assign(**{n: np.exp(x[n]).clip(*bounds[n]) for n in logged}))


def logged_inputs(state: dict[str, Any]) -> list[str]:
    """Those over decades, which an emulator of few runs is better given as logarithms.

    Whole numbers and the terms of constraints would not keep their form, and stay as they are.
    """
    domain, history = domain_of(state), history_of(state)
    forms = [linear_form(key, domain.names)[:-1] for key in constraints_of(state)[1]]
    names = np.compress(domain.logged & ~np.any(forms, axis=0), domain.names).tolist()
    return [n for n in names if (history[n] > 0).all() and not is_whole(history[n].values).all()]


def in_logarithms(x: pd.DataFrame, logged: Sequence[str]) -> pd.DataFrame:
    return x.assign(**{name: np.log(x[name]) for name in logged})


def fitted(
    state: dict[str, Any], executor: Executor | None, logged: Sequence[str] = (), **changes: Any
) -> ScaledVecchia:
    """An emulator of the runs that have been told."""
    history, names = history_of(state), outputs_of(state)
    if (history.status == DONE).sum() < 2:
        raise InputError("Fewer than 2 runs have succeeded; tell more results first.")
    told = history[history.status != PENDING]
    settings = {**state["settings"], "drop_failed": True, **changes}
    if texts := text_levels(state):
        named = named_categories({"categorical": settings.get("categorical"), "fidelity": None})
        settings["categorical"] = list(dict.fromkeys([*(named or ()), *texts]))
    X, y = in_logarithms(told[list(state["bounds"])], logged), told[names]
    return ScaledVecchia(**settings).fit(X, y.squeeze(axis=1), executor=executor)


def _handed_out(state: dict[str, Any], x: pd.DataFrame) -> pd.DataFrame:
    state["runs"] += [{"x": row, "status": PENDING, "value": None} for row in rows_of(x, state)]
    return x


def _spread_out(state: dict[str, Any], runs: int) -> pd.DataFrame:
    domain = domain_of(state)
    return domain.frame(hypercube(domain, runs, (state["seed"], len(state["runs"]))))
