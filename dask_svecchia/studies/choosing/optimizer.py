"""An ask-and-tell optimisation whose whole state is one JSON file."""

import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dask_svecchia.arguments import seed_of, whole
from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.estimators.regressor import ScaledVecchia
from dask_svecchia.execution.executor import Executor
from dask_svecchia.execution.locks import locked
from dask_svecchia.fit.settings import named_categories
from dask_svecchia.predict.queries import checked
from dask_svecchia.storage.atomic import check_destination, replacing
from dask_svecchia.storage.category import Category, by_input
from dask_svecchia.storage.places import local_path
from dask_svecchia.storage.queries import as_queries
from dask_svecchia.studies.choosing.design import hypercube
from dask_svecchia.studies.choosing.state import (
    DONE,
    KIND,
    PENDING,
    VERSION,
    differ,
    history_of,
    numeric_bounds,
    read_state,
    results_of,
    rows_of,
    storable,
    text_levels,
)
from dask_svecchia.studies.choosing.suggestions import MOST_BATCH, suggest_runs
from dask_svecchia.studies.domain import Bounds, Domain, Kinds


class Best(NamedTuple):
    """The best run so far."""

    id: int
    x: dict[str, Any]  # numbers, or text for a level
    value: float


class Optimizer:
    """Ask for runs, make them anywhere, and tell their results, in any order.

    With a `path`, each call reads and replaces that file under a lock, so the batch jobs of one
    optimisation can each open it and tell their own results.

    Parameters
    ----------
    bounds : dict or (inputs, 2)
        By name, (low, high) or one number to hold an input at.
    path : path, optional
        A JSON file. If it exists it is resumed, and must have the same bounds and direction.
    kinds : dict or "real", optional
        As in `latin_hypercube`. Past the first runs, others are taken from the runs, as in
        `suggest_runs`. Those that are given replace any in the file. A list of text, such as
        ``{"metal": ["tin", "gold"]}``, makes an input a category, which needs no bounds.
    maximize : bool
    initial : int, optional
        Runs come from Latin hypercubes until so many have succeeded. By default it is two for each
        input that varies and two more, and at least 10.
    settings : dict, optional
        Arguments of `ScaledVecchia`: numbers, text or None.
    random_state : int or None

    Examples
    --------
    >>> search = Optimizer({"t": (0, 1)})
    >>> for size in (10, 2):
    ...     batch = search.ask(size)
    ...     search.tell(batch.index, (batch.t - 0.3) ** 2)
    >>> round(search.best.x["t"], 2)
    0.3
    """

    def __init__(
        self,
        bounds: Bounds,
        path: str | Path | None = None,
        *,
        kinds: Kinds = None,
        maximize: bool = False,
        initial: int | None = None,
        settings: Mapping[str, Any] | None = None,
        random_state: int | None = 0,
    ) -> None:
        self.path = None if path is None else local_path(path).resolve()
        # Read before a lock file is put beside something else.
        stored = read_state(self.path) if self.path is not None and self.path.exists() else None
        if kinds is None and stored and text_levels(stored):
            kinds = stored["kinds"]
        domain = Domain.given(bounds, kinds=kinds)
        levels = {domain.names[each.input]: list(each.levels) for each in domain.categories}
        if reserved := {"value", "status"} & set(domain.names):
            raise InputError(f"{reserved.pop()!r} is a column of the history; rename that input.")
        initial = max(10, 2 * len(domain.free) + 2) if initial is None else initial
        ends = zip(domain.names, domain.low.tolist(), domain.high.tolist(), strict=True)
        numeric = {name: [low, high] if low < high else low for name, low, high in ends}
        self._state: dict[str, Any] = {
            "kind": KIND,
            "version": VERSION if levels else 1,
            "bounds": numeric | dict.fromkeys(levels),
            "maximize": bool(maximize),
            "initial": whole(initial, "initial", 2),
            "settings": storable(settings or {}, domain.names),
            "seed": seed_of(random_state),
            "runs": [],
        }
        wanted = dict(self._state, seed=None) if random_state is None else self._state
        with self._editing(create=True) as state:
            for key in ("bounds", "maximize", "initial", "settings", "seed"):
                if wanted[key] is not None and differ(key, state[key], wanted[key]):
                    raise InputError(
                        f"{path} holds an optimisation with {key} {state[key]}; pass the same, use "
                        "Optimizer.open, or choose another path."
                    )
            if isinstance(kinds, Mapping):
                kinds = {name: np.asarray(kind).tolist() for name, kind in kinds.items()} | levels
            state["kinds"] = state.get("kinds") if kinds is None else kinds

    @classmethod
    def open(cls, path: str | Path) -> "Optimizer":
        """Resume the optimisation in a file."""
        self = cls.__new__(cls)
        self.path = local_path(path).resolve()
        self._state = read_state(self.path)
        return self

    def ask(
        self, runs: int = 1, *, risk: float = 0.25, executor: Executor | None = None
    ) -> pd.DataFrame:
        """The next runs, indexed by id. They are pending, and so avoided, until they are told.

        `risk` is as in `suggest_runs`.
        """
        runs = whole(runs, "runs", 1, MOST_BATCH)
        with self._editing() as state:
            history = history_of(state)
            if (history.status == DONE).sum() < state["initial"]:
                x = _spread_out(state, runs)
                _hand_out(state, x)
            else:
                x = _after_the_first(state, runs, risk, executor)
            asked = history_of(state).iloc[-runs:][list(state["bounds"])]
            asked.attrs = x.attrs
            return asked

    def tell(self, ids: ArrayLike, values: ArrayLike) -> None:
        """Give the results of runs by id. NaN or infinity marks a run that failed.

        Values go by position, unless they are a Series indexed by "id" as `ask` gives it.
        Telling the same result again changes nothing, and a failed run may succeed later.
        """
        which = np.ravel(ids).tolist()
        results = results_of(values, len(which))
        if (
            isinstance(values, pd.Series)
            and values.index.name == "id"
            and {*values.index} == {*which}
        ):
            results = results_of(values.loc[which], len(which))
        with self._editing() as state:
            for i, result in zip(which, results, strict=True):
                if type(i) is not int or not 0 <= i < len(state["runs"]):
                    raise InputError(f"There is no run {i!r}; pass ids from the index of ask().")
                run = state["runs"][i]
                if run["status"] == DONE and run["value"] != result["value"]:
                    raise InputError(
                        f"Run {i} already has the value {run['value']!r}; check the ids, or record "
                        "a repeat of it with add."
                    )
                run.update(result)

    def add(self, X: Any, values: ArrayLike) -> None:
        """Record runs that were not asked for. Named columns are matched by name."""
        x = _points(X, self._state)
        results = results_of(values, len(x))
        with self._editing() as state:
            rows = rows_of(x, state)
            state["runs"] += [{"x": row, **r} for row, r in zip(rows, results, strict=True)]

    @property
    def history(self) -> pd.DataFrame:
        """Every run by id: its inputs, `value`, and `status` of pending, done or failed."""
        return history_of(self._current())

    @property
    def best(self) -> Best:
        """The run with the best value."""
        state = self._current()
        values = history_of(state).value.dropna()
        if values.empty:
            raise InputError("No run has succeeded yet; tell some results first.")
        i = int(values.idxmax() if state["maximize"] else values.idxmin())
        run = state["runs"][i]
        return Best(i, dict(zip(state["bounds"], run["x"], strict=True)), run["value"])

    def model(self, *, executor: Executor | None = None) -> ScaledVecchia:
        """An emulator fitted to the runs that have been told."""
        return _fit(self._current(), executor)

    def _current(self) -> dict[str, Any]:
        return self._state if self.path is None else read_state(self.path)

    @contextmanager
    def _editing(self, create: bool = False) -> Iterator[dict[str, Any]]:
        """The newest state, whose changes are kept only if the block succeeds."""
        with ExitStack() as stack:
            if self.path is not None:
                check_destination(self.path, "table")
                self.path.parent.mkdir(parents=True, exist_ok=True)
                stack.enter_context(locked(self.path.parent, f".{self.path.name}."))
            fresh = self.path is None or (create and not self.path.exists())
            state = json.loads(json.dumps(self._state)) if fresh else self._current()
            before = None if fresh else json.dumps(state)
            yield state
            if self.path is not None:
                with replacing(self.path, "table") as file:
                    file.write_text(json.dumps(state))
                    if self.path.exists() and json.dumps(self._current()) != before:
                        raise StoreError(
                            f"Another process changed {self.path} while this one was held up, so "
                            "this call changed nothing; repeat it."
                        )
            self._state = state


def _points(X: Any, state: dict[str, Any]) -> pd.DataFrame:
    """The user's runs, with a column for each input."""
    names, texts = tuple(state["bounds"]), text_levels(state)
    categories = [Category(names.index(name)) for name in texts]
    queries = as_queries(X, names, by_name=True, categories=categories)
    x, found = checked(names, queries.load()).x, by_input(queries.categories)
    return pd.DataFrame(
        {name: found.get(k, Category(k)).shown(x[:, k]) for k, name in enumerate(names)}
    )


def _hand_out(state: dict[str, Any], x: pd.DataFrame) -> None:
    state["runs"] += [{"x": row, "status": PENDING, "value": None} for row in rows_of(x, state)]


def _spread_out(state: dict[str, Any], runs: int) -> pd.DataFrame:
    domain = Domain.given(numeric_bounds(state), kinds=state.get("kinds"))
    return domain.frame(hypercube(domain, runs, (state["seed"], len(state["runs"]))))


def _after_the_first(
    state: dict[str, Any], runs: int, risk: float, executor: Executor | None
) -> pd.DataFrame:
    """Hand out runs by expected improvement, and give the last of them.

    A model knows only the levels that were told, so one that was never run first gets a run.
    """
    history, levels = history_of(state), text_levels(state)
    told, pending = history[history.status != PENDING], history[history.status == PENDING]
    untried = {name: [e for e in own if e not in {*history[name]}] for name, own in levels.items()}
    known = {name: [e for e in own if e in {*told[name]}] for name, own in levels.items()}
    blind = min(runs, max(map(len, untried.values()), default=0)) if all(known.values()) else runs
    if blind:
        x = _spread_out(state, blind)
        for name, new in untried.items():
            x[name] = [*new, *x[name]][:blind]
        _hand_out(state, x)
    if blind < runs:
        for name in levels:
            pending = pending[pending[name].isin(told[name])]
        x = suggest_runs(
            _fit(state, executor),
            runs - blind,
            maximize=state["maximize"],
            bounds=numeric_bounds(state),
            kinds=state["kinds"] | known if levels else state.get("kinds"),
            pending=pending[list(state["bounds"])],
            risk=risk,
            random_state=state["seed"],
            executor=executor,
        )
        _hand_out(state, x)
    return x


def _fit(state: dict[str, Any], executor: Executor | None) -> ScaledVecchia:
    history = history_of(state)
    if (history.status == DONE).sum() < 2:
        raise InputError("Fewer than 2 runs have succeeded; tell more results first.")
    told = history[history.status != PENDING]
    settings = {**state["settings"], "drop_failed": True}
    if texts := text_levels(state):
        named = named_categories({"categorical": settings.get("categorical"), "fidelity": None})
        settings["categorical"] = list(dict.fromkeys([*(named or ()), *texts]))
    model = ScaledVecchia(**settings)
    return model.fit(told[list(state["bounds"])], told.value, executor=executor)
