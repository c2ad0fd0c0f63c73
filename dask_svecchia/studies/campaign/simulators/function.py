"""A Python function, called with one run at a time or with a table of them."""

import hashlib
import inspect
import os
import pickle
import re
import struct
import sys
import time
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, reduce
from importlib import import_module
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.studies.campaign.journal import Journal
from dask_svecchia.studies.campaign.keys import Keys, PlanError, each, flag
from dask_svecchia.studies.campaign.results import LONE, Quantity, ResultLayout, RunFailed, named
from dask_svecchia.studies.campaign.simulators.base import (
    GIVEN,
    Orders,
    Runnable,
    content_digest,
    tail_of,
)

FUNCTION_KEYS = ("function", "vectorized", "files")

_NAME = re.compile(r"(.+?)(?:\.py)?:([\w.]+)")
_LOGGED = 10  # failures of one batch whose tracebacks are kept


@dataclass(frozen=True, kw_only=True)
class Function(Runnable):
    """Only its host imports it, so that the driver is safe from it and never holds a stale copy."""

    source: str | bytes  # "module:name", or the function pickled
    folder: Path  # where it runs
    search: tuple[str, ...]  # first on its path
    vectorized: bool
    digests: Mapping[str, Any]

    @classmethod
    def of(cls, keys: Keys, **common: Any) -> "Function":
        source, search, digest = keys.get("function", lambda given: _found(given, keys.folder))
        files = keys.get("files", each(lambda name: (name, keys.file(name))), ())
        digests = {f"the file {name}": content_digest(path) for name, path in files}
        return cls(
            source=source,
            folder=keys.folder,
            search=search,
            vectorized=keys.get("vectorized", flag, False),
            digests={"the function": digest, **digests},
            **common,
        )

    @property
    def recipe(self) -> dict[str, Any]:
        return super().recipe | dict(self.digests)

    @property
    def patience(self) -> float | None:
        return self.timeout

    @property
    def takes_tables(self) -> bool:
        return self.vectorized

    def prepare(self) -> None:
        os.chdir(self.folder)
        sys.path[:0] = self.search
        try:
            self._call  # noqa: B018
        except (Exception, SystemExit) as error:
            cause = (
                error if isinstance(error, InputError) else f"it cannot be loaded: {_said(error)}"
            )
            raise PlanError(f"In the plan, simulator.function: {cause}") from None

    def run(self, orders: Orders, journal: Journal) -> None:
        with orders.printed.open("wb") as file:
            os.dup2(file.fileno(), 1)
            os.dup2(file.fileno(), 2)
        (self._run_table if self.vectorized else self._run_each)(orders, _Blame(orders, journal))

    @cached_property
    def _call(self) -> tuple[Callable[..., Any], tuple[str, ...]]:
        """The function as one of columns or values in order, and their names."""
        sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
        if isinstance(self.source, bytes):
            function = pickle.loads(self.source)
        else:
            module, name = self.source.split(":")
            function = reduce(getattr, name.split("."), import_module(module))
        if not callable(function):
            raise InputError(f"it is a {type(function).__name__}; name a function.")
        return _adapted(function, self.inputs, self.vectorized)

    def _run_each(self, orders: Orders, blame: "_Blame") -> None:
        (function, names), journal, clock = self._call, blame.journal, time.perf_counter
        rows = zip(*(orders.values[name].tolist() for name in names), strict=True)
        like: Any = None  # the keys or the type of results that need only be packed
        pack = struct.Struct("").pack
        for run, row in zip(orders.runs.tolist(), rows, strict=True):
            start = clock()
            try:
                result = function(*row)
                seconds, keyed = clock() - start, type(result) is dict
                if (form := tuple(result) if keyed else type(result)) == like:
                    try:
                        record = pack(run + 1, seconds, *(result.values() if keyed else [result]))
                    except (struct.error, TypeError):
                        like = None
                if form != like:
                    layout, y = self.choice.row(result)
            except (Exception, SystemExit) as error:
                blame(run, clock() - start, error)
                continue
            if form == like:
                journal.append(record, seconds)
                continue
            journal.succeeded(run, seconds, layout, y)
            plain = tuple(layout.labels) == form if keyed else isinstance(result, float)
            like, pack = form if plain else None, struct.Struct(f"<{2 + layout.width}d").pack

    def _run_table(self, orders: Orders, blame: "_Blame") -> None:
        """A table that raises is halved, until the runs at fault stand alone."""
        (function, names), spans = self._call, [(0, len(orders.runs))]
        while spans:
            (first, stop), start = spans.pop(), time.perf_counter()
            try:
                result = function(*(orders.values[name][first:stop].copy() for name in names))
                seconds = (time.perf_counter() - start) / (stop - first)
                layout, y = self._rows(result, stop - first)
            except (Exception, SystemExit) as error:
                if stop - first == 1:
                    blame(int(orders.runs[first]), time.perf_counter() - start, error)
                else:
                    spans += [((first + stop) // 2, stop), (first, (first + stop) // 2)]
            else:
                blame.journal.succeeded(orders.runs[first:stop], seconds, layout, y)

    def _rows(self, result: Any, count: int) -> tuple[ResultLayout, Floats]:
        """Each result has the runs along its first axis."""
        if type(result).__name__ == "Series":
            result = {LONE if result.name in (None, *self.inputs) else result.name: result}
        found = self.choice.chosen(dict(named(result)))
        ticks = found.pop(self.choice.along) if self.choice.along else None
        quantities, columns = [], []
        for name, value in found.items():
            if (shape := np.shape(value))[:1] != (count,):
                raise RunFailed(f"{name} lacks a row for each run of the table")
            quantities.append(Quantity(name, self.choice.axes(value, shape[1:], ticks)))
            columns.append(np.asarray(value, float).reshape(count, -1))
        return ResultLayout(tuple(quantities)), np.hstack(columns)


class _Blame:
    """Records failures, the first few with what was printed and the traceback."""

    def __init__(self, orders: Orders, journal: Journal) -> None:
        self.journal, self._printed, self._count = journal, orders.printed, 0

    def __call__(self, run: int, seconds: float, error: BaseException) -> None:
        ours, log = isinstance(error, RunFailed), ""
        self._count += 1
        if self._count <= _LOGGED:
            frames = [
                f for f in traceback.extract_tb(error.__traceback__) if f.filename != __file__
            ]
            trace = "" if ours else "".join([*traceback.format_list(frames), _said(error)])
            log = f"{tail_of(self._printed)}\n{trace}".strip("\n")
        self.journal.failed(run, seconds, str(error) if ours else _said(error), log)


def _said(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split()).rstrip(":")


def _adapted(
    function: Callable[..., Any], inputs: tuple[str, ...], table: bool
) -> tuple[Callable[..., Any], tuple[str, ...]]:
    """Inputs go by name; or if no parameter has such a name, all in the first."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # it is compiled
        return function, inputs
    parameters = signature.parameters
    told = tuple(name for name in GIVEN if name in parameters and name not in inputs)
    if {*parameters} & {*inputs} or any(p.kind == p.VAR_KEYWORD for p in parameters.values()):
        names, joined = (*inputs, *told), False
    else:
        first = next(iter(parameters), None)
        names, joined = (*inputs, *(told := tuple(name for name in told if name != first))), True
    try:
        signature.bind(*[None] * joined, **dict.fromkeys(told if joined else names))
    except TypeError as error:
        raise InputError(
            f"it cannot be called with the inputs {', '.join(inputs)} ({error}); give it a "
            "parameter of each name, or one parameter for them all."
        ) from None
    if not joined:
        leading = [n for n, p in parameters.items() if p.kind == p.POSITIONAL_OR_KEYWORD]
        if {*leading[: len(names)]} == {*names}:
            return function, tuple(leading[: len(names)])
        return lambda *row: function(**dict(zip(names, row, strict=True))), names
    whole = import_module("pandas").DataFrame if table else dict

    def call(*row: Any) -> Any:
        rest = dict(zip(told, row[len(inputs) :], strict=True))
        return function(whole(dict(zip(inputs, row, strict=False))), **rest)

    return call, names


def _found(given: Any, folder: Path) -> tuple[str | bytes, tuple[str, ...], Any]:
    """How a host gets the function, where it looks, and what changes with its code."""
    if not callable(given):
        if not (isinstance(given, str) and (parts := _NAME.fullmatch(given.strip()))):
            raise InputError(f"it is {given!r}; give module:name, such as model:run.")
        place, name = folder / parts[1], parts[2]
        module, search = (
            place.name,
            (str(place.parent), *(str(Path(p).absolute()) for p in sys.path)),
        )
        file = None if module == "__main__" else _file_of(module, search)
        if file or module not in sys.modules:
            return f"{module}:{name}", search, [given, file and content_digest(file)]
        if not callable(given := getattr(sys.modules[module], name, None)):
            raise InputError(f"{module} has no function {name}; check its name.")
    import cloudpickle

    try:
        return cloudpickle.dumps(given), (str(folder), *sys.path), _code_digest(given)
    except Exception as error:
        raise InputError(
            f"it cannot be sent to another process ({_said(error)}); put it in a module, and give "
            "module:name."
        ) from None


def _file_of(module: str, search: tuple[str, ...]) -> Path | None:
    """Without importing anything."""
    places, spec = list(search), None
    PathFinder.invalidate_caches()
    for part in module.split("."):
        if (spec := PathFinder.find_spec(part, places)) is None:
            return None
        places = list(spec.submodule_search_locations or ())
    return Path(spec.origin) if spec and spec.origin else None


def _code_digest(function: Any) -> str:
    """Of its code and the plain values that it holds, which unlike its pickle never vary."""

    def parts(item: Any, depth: int) -> Any:
        if isinstance(item, bool | int | float | str | bytes | None):
            return item
        if isinstance(item, np.ndarray) and item.dtype != object:
            return hashlib.sha256(item.tobytes()).hexdigest()
        held: Any = ()
        if isinstance(item, tuple):
            held = item
        elif inspect.iscode(item):
            held = item.co_code, item.co_names, *item.co_consts
        elif inspect.isfunction(item):
            with suppress(ValueError):  # a cell is empty
                used = inspect.getclosurevars(item)
                held = *used.nonlocals.values(), *used.globals.values()
            held = item.__code__, item.__defaults__, *held
        elif hasattr(item, "func"):
            held = item.func, item.args, tuple(item.keywords.items())
        elif depth == 0:
            held = (
                getattr(item, "__func__", type(item).__call__),
                *getattr(item, "__dict__", {}).values(),
            )
        return [parts(each, depth + 1) for each in held] if depth < 6 else None

    return hashlib.sha256(repr(parts(function, 0)).encode()).hexdigest()[:20]
