"""Progress on standard error: bars on a terminal, and a few plain lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING

from dask_svecchia.notebook import Status, in_notebook
from dask_svecchia.progress import Advance, shown_on

if TYPE_CHECKING:
    from rich.progress import Progress

_SECONDS_BETWEEN_LINES = 30


def show_progress() -> AbstractContextManager[None]:
    """Within this block, long work shows its progress on standard error, as the command's does."""
    if in_notebook():
        return shown_on(Status().stage)
    return shown_on((Bars() if sys.stderr.isatty() else Lines()).stage)


class Lines:
    """Names each outermost stage once, and tells how far long work is twice a minute."""

    def __init__(self) -> None:
        self._named: set[str] = set()
        self._depth = 0
        self._last = time.monotonic()

    def say(self, line: str) -> None:
        self._last = time.monotonic()
        print(line, file=sys.stderr, flush=True)

    @contextmanager
    def stage(self, label: str, total: int | None) -> Iterator[Advance]:
        if self._depth == 0 and label not in self._named:
            self._named.add(label)
            self.say(label)
        done = 0

        def advance(steps: int = 1, words: str = "") -> None:
            nonlocal done
            done += steps
            if time.monotonic() - self._last >= _SECONDS_BETWEEN_LINES:
                self.say(f"{label}: {words or _count(done, total)}")

        self._depth += 1
        try:
            yield advance
        finally:
            self._depth -= 1


class Bars:
    """A bar for each open stage. Nothing is left on the screen once they close."""

    def __init__(self) -> None:
        from rich.console import Console

        self._console = Console(stderr=True, markup=False, emoji=False, highlight=False)
        self._bars: Progress | None = None

    def say(self, line: str) -> None:
        self._console.print(line, soft_wrap=True)

    @contextmanager
    def stage(self, label: str, total: int | None) -> Iterator[Advance]:
        with self._shown() as bars:
            task, done = bars.add_task(label, total=total, count=""), 0

            def advance(steps: int = 1, words: str = "") -> None:
                nonlocal done
                done += steps
                bars.update(task, completed=done, count=words or _count(done, total))

            try:
                yield advance
            finally:
                bars.remove_task(task)

    @contextmanager
    def _shown(self) -> Iterator["Progress"]:
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        if self._bars is not None:
            yield self._bars
            return
        self._bars = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.fields[count]}", markup=False),
            TimeElapsedColumn(),
            console=self._console,
            transient=True,
            refresh_per_second=5,
            redirect_stdout=False,
        )
        try:
            with self._bars:
                yield self._bars
        finally:
            self._bars = None


def _count(done: int, total: int | None) -> str:
    return f"step {done:,}" if total is None else f"{done:,} of {total:,}"
