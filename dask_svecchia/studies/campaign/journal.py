"""Where a run's outcome is safe from the moment that it is known, whoever is killed next.

A journal is a file of doubles that only grows. A run that succeeded is its number plus one, its
seconds, and its values. Anything else is a note: minus its length in doubles, and that much JSON.
A note gives a failure, or the layout of the runs that follow. A torn end is ignored.
"""

import json
import os
import struct
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.studies.campaign.results import ResultLayout

_DEAR_SECONDS = 1.0  # a run that took so long is worth a wait for the disk


class Journal:
    """Appends to one file, with no buffer."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("ab", buffering=0)
        self._layout: ResultLayout | None = None

    def close(self) -> None:
        self._file.close()

    def succeeded(self, runs: Any, seconds: float, layout: ResultLayout, y: Floats) -> None:
        """One run or several, which took so long each."""
        if layout != self._layout:
            self._note(layout=layout.quantities)
            self._layout = layout
        rows = np.empty((np.size(runs), 2 + layout.width), "<f8")
        rows[:, 0], rows[:, 1], rows[:, 2:] = np.add(runs, 1), seconds, y
        self.append(rows.tobytes(), seconds * len(rows))

    def failed(self, run: int, seconds: float, cause: str, log: str = "") -> None:
        self._note(run=run, seconds=seconds, cause=cause, log=log)

    def append(self, content: bytes, seconds: float) -> None:
        """Whole records, of the latest layout."""
        written = self._file.write(content)
        while written < len(content):
            written += self._file.write(content[written:])
        if seconds > _DEAR_SECONDS:
            os.fsync(self._file.fileno())

    def _note(self, **content: Any) -> None:
        text = json.dumps(content).encode()
        text += b" " * (-len(text) % 8)
        self.append(struct.pack("<d", -len(text) // 8) + text, content.get("seconds", 0))


class Successes(NamedTuple):
    """Runs of one layout."""

    layout: ResultLayout
    runs: Integers
    seconds: Floats
    y: Floats


class FailedRun(NamedTuple):
    run: int
    seconds: float
    cause: str
    log: str = ""  # its end


@dataclass
class Outcomes:
    """Of some runs. One may have failed several times, and then succeeded."""

    successes: list[Successes] = field(default_factory=list)
    failures: list[FailedRun] = field(default_factory=list)

    @classmethod
    def read(cls, paths: Iterable[Path], gaps: bool) -> "Outcomes":
        """Values that are not finite count as failures; see `ResultLayout.faults`."""
        self = cls()
        for path in paths:
            self._parse(path.read_bytes(), gaps)
        return self

    @property
    def runs(self) -> Integers:
        """Each that has an outcome."""
        failed = np.array([each.run for each in self.failures], np.int64)
        return np.concatenate([failed, *(each.runs for each in self.successes)])

    @property
    def seconds(self) -> float:
        spent = sum(each.seconds for each in self.failures)
        return float(spent + sum(each.seconds.sum() for each in self.successes))

    def settled(self, tries: int) -> "Outcomes":
        """The successes, and the last failure of each other run that has had so many tries."""
        counts, done = Counter(each.run for each in self.failures), Outcomes(self.successes).runs
        last = {each.run: each for each in self.failures if counts[each.run] >= tries}
        lost = np.setdiff1d(np.array([*last], np.int64), done, assume_unique=True)
        return Outcomes(self.successes, [last[run] for run in lost.tolist()])

    def _parse(self, content: bytes, gaps: bool) -> None:
        words = np.frombuffer(content, "<f8", len(content) // 8).astype(float, copy=False)
        view, at, step = words.data, 0, len(words) + 1
        starts, current = dict[ResultLayout, list[int]](), list[int]()
        while at < len(view):
            if (head := view[at]) > 0 and at + step <= len(view):
                current.append(at)
                at += step
                continue
            try:
                note = json.loads(content[8 * at + 8 : 8 * (at := at + 1 - int(head))])
                if "layout" not in note:
                    self.failures.append(FailedRun(**note))
                    continue
            except (ValueError, TypeError, OverflowError):
                break
            layout = ResultLayout.read(note["layout"])
            current, step = starts.setdefault(layout, []), 2 + layout.width
        for layout, own in starts.items():
            if own:
                windows = np.lib.stride_tricks.sliding_window_view(words, 2 + layout.width)
                self._add(layout, windows[own], gaps)

    def _add(self, layout: ResultLayout, rows: Floats, gaps: bool) -> None:
        faults = layout.faults(rows[:, 2:], gaps)
        self.failures += [FailedRun(int(rows[k, 0]) - 1, rows[k, 1], c) for k, c in faults.items()]
        if len(rows := np.delete(rows, list(faults), axis=0)):
            runs = rows[:, 0].astype(np.int64) - 1
            self.successes.append(Successes(layout, runs, rows[:, 1], rows[:, 2:]))
