"""An ask-and-tell optimisation whose whole state is one JSON file."""

import json
import math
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
from dask_svecchia.predict.queries import checked
from dask_svecchia.storage.atomic import check_destination, replacing
from dask_svecchia.storage.category import Category, by_input
from dask_svecchia.storage.places import local_path
from dask_svecchia.storage.queries import as_queries
from dask_svecchia.studies.choosing.aims import Objectives, signs_of
from dask_svecchia.studies.choosing.asking import ask_of, fitted
from dask_svecchia.studies.choosing.judging import leading_runs
from dask_svecchia.studies.choosing.state import (
    DONE,
    KIND,
    VERSION,
    differ,
    domain_of,
    history_of,
    objectives_of,
    outputs_of,
    read_state,
    results_of,
    rows_of,
    storable,
    text_levels,
)
from dask_svecchia.studies.choosing.suggestions import MOST_BATCH
from dask_svecchia.studies.domain import Bounds, Constraints, Domain, Kinds
from dask_svecchia.studies.domain.limits import limits_of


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
        A JSON file. If it exists it is resumed, and must have the same bounds and aims.
    kinds : dict or "real", optional
        As in `latin_hypercube`. Past the first runs, others are taken from the runs, as in
        `suggest_runs`. Those that are given replace any in the file. A list of text, such as
        ``{"metal": ["tin", "gold"]}``, makes an input a category, which needs no bounds.
    maximize : bool
        The aim for the one output, which is called "value", unless there are `objectives`.
    objectives : dict, optional
        Up to three outputs, each with "min" or "max".
    constraints : dict, optional
        As in `optimize`. A name that is no input is one more output to tell.
    noisy : bool, optional
        Whether a run that is repeated gives another result; see `best`. By default the runs decide.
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

    _judged: tuple[str, Any] = "", None  # a state, and its front

    def __init__(
        self,
        bounds: Bounds,
        path: str | Path | None = None,
        *,
        kinds: Kinds = None,
        maximize: bool = False,
        objectives: Objectives | None = None,
        constraints: Constraints = None,
        noisy: bool | None = None,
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
        aims = _aims(objectives, constraints, maximize)
        initial = max(10, 2 * len(domain.free) + 2) if initial is None else initial
        ends = zip(domain.names, domain.low.tolist(), domain.high.tolist(), strict=True)
        numeric = {name: [low, high] if low < high else low for name, low, high in ends}
        self._state: dict[str, Any] = {
            "kind": KIND,
            "version": VERSION if levels or any(aims.values()) else 1,
            "bounds": numeric | dict.fromkeys(levels),
            "maximize": bool(maximize),
            "initial": whole(initial, "initial", 2),
            "settings": storable(settings or {}, domain.names),
            "seed": seed_of(random_state),
            "runs": [],
            **{key: each for key, each in aims.items() if each},
        }
        domain_of(self._state | {"kinds": kinds})
        columns = [*domain.names, *outputs_of(self._state), "status"]
        if twice := [name for name in columns if columns.count(name) > 1]:
            raise InputError(f"{twice[0]!r} is a column of the history; rename that input.")
        wanted = self._state | aims | ({"seed": None} if random_state is None else {})
        with self._editing(create=True) as state:
            for key in ("bounds", "maximize", *aims, "initial", "settings", "seed"):
                if wanted[key] is not None and differ(key, state.get(key, {}), wanted[key]):
                    raise InputError(
                        f"{path} holds an optimisation with {key} {state.get(key)}; pass the same, "
                        "use Optimizer.open, or choose another path."
                    )
            if isinstance(kinds, Mapping):
                kinds = {name: np.asarray(kind).tolist() for name, kind in kinds.items()} | levels
            state["kinds"] = state.get("kinds") if kinds is None else kinds
            state |= {} if noisy is None else {"noisy": bool(noisy)}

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
            x = ask_of(state, runs, risk, executor)
            asked = history_of(state).iloc[-runs:][list(state["bounds"])]
            asked.attrs = x.attrs
            return asked

    def tell(self, ids: ArrayLike, values: Any) -> None:
        """Give the results of runs by id. NaN or infinity marks a run that failed.

        Values go by position, unless they are a Series or DataFrame indexed by "id" as `ask` gives
        it. Several outputs are the columns of a DataFrame, or the entries of a dictionary.
        Telling the same result again changes nothing, and a failed run may succeed later.
        """
        which = np.ravel(ids).tolist()
        labelled = isinstance(values, pd.Series | pd.DataFrame) and values.index.name == "id"
        if labelled and {*values.index} == {*which} and values.index.is_unique:
            values = values.loc[which]
        results = results_of(values, len(which), outputs_of(self._state))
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

    def add(self, X: Any, values: Any) -> None:
        """Record runs that were not asked for. Named columns are matched by name."""
        x = _points(X, self._state)
        results = results_of(values, len(x), outputs_of(self._state))
        with self._editing() as state:
            rows = rows_of(x, state)
            state["runs"] += [{"x": row, **r} for row, r in zip(rows, results, strict=True)]

    @property
    def history(self) -> pd.DataFrame:
        """Every run by id: its inputs, outputs or `value`, and `status`: pending, done, failed."""
        return history_of(self._current())

    @property
    def best(self) -> Best:
        """The best run that keeps the constraints.

        If the simulator is noisy, runs are judged by an emulator's mean and not by their luck, and
        the `value` is that mean.
        """
        objectives, front = objectives_of(state := self._current()), self.front
        if len(objectives) > 1:
            raise InputError("With several objectives no one run is the best; see front.")
        i, (name,) = int(front.index[0]), objectives
        x = dict(zip(state["bounds"], state["runs"][i]["x"], strict=True))
        return Best(i, x, float(front[name].iloc[0]))

    @property
    def front(self) -> pd.DataFrame:
        """By id, the runs that keep the constraints, and that no other betters in every objective.

        Noisy outputs are as in `best`. With one objective there is one row.
        """
        state = self._current()
        if self._judged[0] != (key := json.dumps(state)):
            self._judged = key, leading_runs(state)
        return self._judged[1].copy()

    def model(self, *, executor: Executor | None = None) -> ScaledVecchia:
        """An emulator fitted to the runs that have been told."""
        return fitted(self._current(), executor)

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


def _aims(objectives: Any, constraints: Constraints, maximize: bool) -> dict[str, dict[str, Any]]:
    """As JSON gives them back."""
    if objectives is not None and maximize:
        raise InputError("The aim is given twice; with objectives, leave out maximize.")
    signs = {} if objectives is None else signs_of(objectives)
    limits = limits_of(constraints).items()
    return {
        "objectives": {name: "max" if sign > 0 else "min" for name, sign in signs.items()},
        "constraints": {k: [end if math.isfinite(end) else None for end in v] for k, v in limits},
    }


def _points(X: Any, state: dict[str, Any]) -> pd.DataFrame:
    """The user's runs, with a column for each input."""
    names, texts = tuple(state["bounds"]), text_levels(state)
    categories = [Category(names.index(name)) for name in texts]
    queries = as_queries(X, names, by_name=True, categories=categories)
    x, found = checked(names, queries.load()).x, by_input(queries.categories)
    return pd.DataFrame(
        {name: found.get(k, Category(k)).shown(x[:, k]) for k, name in enumerate(names)}
    )
