"""A campaign's runs, as a Zarr runs store that the driver alone writes, and its ledger.

The ledger says how many rows count. Inputs are stored before it counts them, outputs before their
status, and a journal is removed only after both. So a kill at any moment loses nothing.
"""

import json
import shutil
import uuid
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.errors import StoreError, warn
from dask_svecchia.storage import schema
from dask_svecchia.storage.atomic import replacing
from dask_svecchia.storage.category import Category, listed
from dask_svecchia.storage.chunks import create_array, read_array, write_array, write_rows
from dask_svecchia.storage.manifest import begin_store, write_manifest
from dask_svecchia.storage.places import local_path
from dask_svecchia.storage.runs import piece_rows
from dask_svecchia.studies.campaign.inputs import InputColumns
from dask_svecchia.studies.campaign.journal import FailedRun, Outcomes, Successes
from dask_svecchia.studies.campaign.results import ResultLayout
from dask_svecchia.studies.campaign.simulators.base import LOG, folder_of
from dask_svecchia.studies.resuming.ledger import Ledger

WAITING, DONE = 0, 1
"""A greater status is a cause of failure."""

STORE, TABLE, MODEL, REPORT = "runs.zarr", "runs.csv", "model.zarr", "report.html"
FOLDERS, ROUNDS, CHECK = "runs", "rounds", "check"

_VERSION = 1
_CHUNK_ROWS = 2**16  # a chunk is written again whenever one of its runs ends
_WITNESSES = 8  # successes from which the outputs are told, lest the first lack one
_MOST_CAUSES, _LONGEST_CAUSE, _MOST_LOGS = 1000, 200, 100


def ledger_of(folder: str | Path) -> Ledger:
    return Ledger(local_path(folder).absolute(), "campaign", _VERSION)


@dataclass(eq=False)
class Register:
    """Every run that was chosen. Inputs and statuses are in memory too, and outputs are not."""

    ledger: Ledger
    columns: InputColumns
    recipe: dict[str, Any]
    name: str = field(default_factory=lambda: uuid.uuid4().hex[:12])  # new with every fresh start
    layout: ResultLayout | None = None
    statuses: list[str] = field(default_factory=lambda: ["waiting", "done"])
    earlier: int = 0  # the first so many were made elsewhere
    rounds: list[dict[str, Any]] = field(default_factory=list)  # each has the row that it `ends` at
    facts: dict[str, Any] = field(default_factory=dict)  # whatever else the driver remembers

    def __post_init__(self) -> None:
        self.x: Floats = np.empty((0, len(self.columns.names)))
        self.status, self.seconds = np.empty(0, np.int32), np.empty(0)
        self.logs = dict[int, str]()  # the ends of those of the first failures in this process
        self._unsaved = list[Successes]()
        self._changed = set[int]()  # chunks
        self._places = dict[ResultLayout, Integers | str]()

    @classmethod
    def stored(cls, ledger: Ledger) -> "Register":
        content = ledger.read()
        try:
            names, levels = tuple(content["inputs"]), content["levels"]
            categories = tuple(Category(names.index(n), tuple(each)) for n, each in levels.items())
            columns = InputColumns(names, categories, frozenset(content["whole"]))
            layout = content["layout"] and ResultLayout.read(content["layout"])
            rest = (content[key] for key in ("statuses", "earlier", "rounds", "facts"))
            self = cls(ledger, columns, content["recipe"], content["name"], layout, *rest)
            rows = slice(self.rounds[-1]["ends"] if self.rounds else 0)
        except (KeyError, TypeError, ValueError):
            raise StoreError(f"{ledger.path} is damaged; choose another folder.") from None
        if rows.stop:
            variables = schema.X, schema.STATUS, schema.SECONDS
            self.x, self.status, self.seconds = (
                read_array(self.store, each.name, rows) for each in variables
            )
        return self

    def reload(self) -> None:
        """Forget all that is not saved."""
        vars(self).update(vars(Register.stored(self.ledger)))

    @property
    def designed(self) -> Integers:
        """The runs that were taken from a given design."""
        sizes = np.diff([0, *(each["ends"] for each in self.rounds)])
        return np.flatnonzero(np.repeat([bool(each.get("design")) for each in self.rounds], sizes))

    @property
    def folder(self) -> Path:
        return self.ledger.folder

    @property
    def store(self) -> Path:
        return self.folder / STORE

    @property
    def journals(self) -> Path:
        return self.folder / f".svecchia-journals-{self.name}"

    @property
    def size(self) -> int:
        return len(self.status)

    @property
    def succeeded(self) -> bool:
        """Whether any of its own runs has."""
        return bool((self.status[self.earlier :] == DONE).any())

    @property
    def chunk_rows(self) -> int:
        return min(_CHUNK_ROWS, piece_rows(self.x.shape[1] + self._width))

    @property
    def _width(self) -> int:
        return self.layout.width if self.layout else 0

    def memo(self, index: int) -> Path:
        """A folder for what a goal must keep of one round."""
        return self.folder / ROUNDS / str(index)

    def spans(self, stop: int | None = None) -> Iterator[slice]:
        """The store's chunks."""
        stop = self.size if stop is None else stop
        return (slice(k, min(k + self.chunk_rows, stop)) for k in range(0, stop, self.chunk_rows))

    def y(self, rows: Integers) -> Floats:
        """The saved outputs of some runs, in rising order."""
        parts = [np.empty((0, self._width))]
        for span in self.spans():
            if len(own := rows[(span.start <= rows) & (rows < span.stop)]):
                parts.append(read_array(self.store, schema.Y.name, span)[own - span.start])
        return np.vstack(parts)

    def causes(self) -> dict[str, int]:
        """How many runs failed for each, the commonest first."""
        counts = np.bincount(self.status, minlength=len(self.statuses)).tolist()
        found = Counter(dict(zip(self.statuses[DONE + 1 :], counts[DONE + 1 :], strict=True)))
        return dict((+found).most_common())

    def add(self, x: Floats, **facts: Any) -> Integers:
        """A round of runs to make. Gives their numbers."""
        start = self.size
        self.x = np.vstack([self.x, x])
        self.status = np.append(self.status, np.full(len(x), WAITING, np.int32))
        self.seconds = np.append(self.seconds, np.full(len(x), np.nan))
        if start and self.layout:
            self._write_from(self.store, start)
        else:
            self._write_store()
        self.rounds.append({"ends": self.size, **facts})
        self.write_ledger()
        return np.arange(start, self.size)

    def begin_with(
        self, x: Floats, y: Floats, layout: ResultLayout, causes: Mapping[int, str]
    ) -> None:
        """Runs that were made elsewhere, as its first round."""
        self.x, self.layout, self.earlier = x, layout, len(x)
        self.status, self.seconds = np.full(len(x), DONE, np.int32), np.full(len(x), np.nan)
        for run, cause in causes.items():
            self.status[run] = self._code(cause)
        self._write_store()
        write_rows(self.store, schema.Y.name, 0, np.where(self.status[:, None] == DONE, y, np.nan))
        self.rounds.append({"ends": self.size})
        self.write_ledger()

    def take(self, outcomes: Outcomes) -> None:
        """Note what became of some waiting runs. They are safe in their journals until `save`."""
        for each in outcomes.successes:
            fresh = np.flatnonzero(self.status[each.runs] == WAITING)
            each = Successes(each.layout, each.runs[fresh], each.seconds[fresh], each.y[fresh])
            self._mark(each.runs, each.seconds, DONE)
            self._unsaved.append(each)
        for failure in outcomes.failures:
            if self.status[failure.run] == WAITING:
                self._fail(failure)
        if self.layout or sum(len(each.runs) for each in self._unsaved) >= _WITNESSES:
            self._conform()

    def reopen(self, runs: Integers) -> None:
        """Have these wait again."""
        self._mark(runs, np.nan, WAITING)
        self.save()

    @property
    def unsaved_bytes(self) -> int:
        return sum(each.y.nbytes for each in self._unsaved)

    @property
    def ready(self) -> bool:
        """Whether saving now would not settle the outputs on too few runs."""
        return bool(self.layout or not self._unsaved)

    def save(self) -> None:
        self._conform()
        if not self._changed:
            return
        self.write_ledger()
        for span in self.spans():
            if span.start // self.chunk_rows not in self._changed:
                continue
            inside = [
                (each, (span.start <= each.runs) & (each.runs < span.stop))
                for each in self._unsaved
            ]
            if any(own.any() for _, own in inside):
                y = read_array(self.store, schema.Y.name, span)
                for each, own in inside:
                    y[each.runs[own] - span.start] = each.y[own]
                write_rows(self.store, schema.Y.name, span.start, y)
            write_rows(self.store, schema.SECONDS.name, span.start, self.seconds[span])
            write_rows(self.store, schema.STATUS.name, span.start, self.status[span])
        self._unsaved, self._changed = [], set()

    def write_ledger(self, layout: bool = True) -> None:
        columns, content = self.columns, dict[str, Any](name=self.name)
        content |= {"inputs": columns.names, "levels": columns.levels}
        content["whole"] = sorted(columns.whole)
        content["layout"] = self.layout.quantities if self.layout and layout else None
        content |= {
            k: getattr(self, k) for k in ("statuses", "earlier", "rounds", "facts", "recipe")
        }
        self.ledger.write(content | {"parts": {}, "summaries": []})

    def discard(self) -> None:
        """Remove all that it has written. The ledger forgets it first."""
        Register(self.ledger, self.columns, {}).write_ledger()
        for name in STORE, FOLDERS, ROUNDS, MODEL, self.journals.name:
            shutil.rmtree(self.folder / name, ignore_errors=True)
        for name in TABLE, REPORT, *self.facts.get("files", ()):
            self.ledger.discard(name)

    def _mark(self, runs: Any, seconds: Any, status: int) -> None:
        self.status[runs], self.seconds[runs] = status, seconds
        self._changed.update(np.unique(np.asarray(runs) // self.chunk_rows).tolist())

    def _fail(self, failure: FailedRun) -> None:
        self._mark(failure.run, failure.seconds, self._code(failure.cause))
        if len(self.logs) < _MOST_LOGS:
            self.logs[failure.run] = failure.log
            # A function's run has no folder until it has something to tell.
            log = folder_of(self.folder / FOLDERS, failure.run) / LOG
            if failure.log and self.facts.get("writes logs"):
                log.parent.mkdir(parents=True, exist_ok=True)
                log.write_text(f"{failure.log}\n", encoding="utf-8", errors="replace")

    def _code(self, cause: str) -> int:
        """Once causes are very many, they lose their details."""
        cause = cause[:_LONGEST_CAUSE].encode(errors="replace").decode()
        if len(self.statuses) >= _MOST_CAUSES and cause not in self.statuses:
            cause = cause.partition(":")[0]
        cause = f"failure: {cause}" if cause in self.statuses[: DONE + 1] else cause
        if cause not in self.statuses:
            self.statuses.append(cause)
        return self.statuses.index(cause)

    def _conform(self) -> None:
        """Put all successes in the campaign's layout. One that lacks a part of it has failed."""
        if not self.layout and self._unsaved:
            self._adopt(self._unsaved)
        kept = []
        for each in self._unsaved:
            assert self.layout
            if each.layout == self.layout:
                kept.append(each)
            elif isinstance(places := self._find(each.layout), str):
                for run, seconds in zip(each.runs.tolist(), each.seconds, strict=True):
                    self._fail(FailedRun(run, seconds, places))
            else:
                kept.append(each._replace(layout=self.layout, y=each.y[:, places]))
        self._unsaved = kept

    def _adopt(self, seen: Sequence[Successes]) -> None:
        """The layout with the most quantities, and of those the commonest."""
        counts = Counter[ResultLayout]()
        for each in sorted(seen, key=lambda each: each.runs.min(initial=self.size)):
            counts[each.layout] += len(each.runs)
        self.layout = max(counts, key=lambda each: (len(each.quantities), counts[each]))
        status, self.status = self.status, np.where(self.status == DONE, WAITING, self.status)
        self._write_store()
        self.status = status
        self._changed = {span.start // self.chunk_rows for span in self.spans()}

    def _find(self, other: ResultLayout) -> Integers | str:
        """Where another layout has the campaign's cells; or the cause, if it lacks some."""
        assert self.layout
        if other not in self._places:
            places = {label: k for k, label in enumerate(other.labels)}
            lacking = [q for q in self.layout.quantities if {*q.labels} - places.keys()]
            if lacking and (name := lacking[0].name) in other.spans:
                self._places[other] = f"{name} has other coordinates than in the other runs"
            elif lacking:
                self._places[other] = f"no result for {name}"
            else:
                self._places[other] = np.array([places[label] for label in self.layout.labels])
                known = {*self.layout.labels}
                if extra := [q.name for q in other.quantities if {*q.labels} - known]:
                    warn(
                        f"Some runs give results that the first runs lack, and these are not kept: "
                        f"{listed(extra)}. Name those that you want in simulator.outputs."
                    )
        return self._places[other]

    def _write_store(self) -> None:
        """Afresh, and so with no outputs."""
        if self.rounds:  # so that no status in the store is of a cause that it lacks
            self.write_ledger(layout=False)
        labels = self.layout.labels if self.layout else []
        with replacing(self.store, "runs", overwrite=True) as store:
            begin_store(store, "runs")
            write_array(store, schema.INPUT_NAMES, list(self.columns.names))
            write_array(store, schema.OUTPUT_NAMES, labels)
            for variable, row in self._variables().items():
                create_array(store, variable, (self.chunk_rows, *row), self.chunk_rows)
            self._write_from(store, 0)

    def _variables(self) -> dict[schema.Variable, tuple[int, ...]]:
        """Each with the shape of one row."""
        rows = {schema.X: self.x.shape[1:], schema.Y: (self._width,)}
        return rows | {schema.STATUS: (), schema.SECONDS: ()}

    def _write_from(self, store: Path, start: int) -> None:
        """Make the store as long as the register, with no outputs from the row `start` on."""
        for variable, row in self._variables().items():
            zarr.open_array(str(store), path=variable.name, mode="r+").resize((self.size, *row))
        for span in self.spans():
            if span.stop > start:
                rows = slice(max(span.start, start), span.stop)
                blank = np.full((rows.stop - rows.start, self._width), np.nan)
                arrays: list[NDArray[Any]] = [
                    self.x[rows],
                    blank,
                    self.status[rows],
                    self.seconds[rows],
                ]
                for variable, values in zip(self._variables(), arrays, strict=True):
                    if values.size:
                        write_rows(store, variable.name, rows.start, values)
        levels = {"levels": json.dumps(self.columns.levels)} if self.columns.levels else {}
        write_manifest(store, "runs", schema.RUNS_VERSION, named=1, cautions="", **levels)
