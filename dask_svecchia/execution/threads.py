"""A map on local threads that is cheap enough for steps of a few milliseconds.

The caller works too. Maps within one another share one crew, and take on threads that fall idle.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

from dask_svecchia.execution.halting import Halted, check_wanted, heed
from dask_svecchia.progress import Advance, thread_initializer

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Crew:
    """Counts the threads that could still be started."""

    def __init__(self, threads: int) -> None:
        self.threads, self.idle, self.lock = threads, threads - 1, threading.Lock()

    def add(self, count: int) -> None:
        with self.lock:
            self.idle += count

    def take(self, most: int) -> int:
        with self.lock:
            self.idle -= (count := max(min(most, self.idle), 0))
        return count


_crew: ContextVar[_Crew | None] = ContextVar("crew", default=None)


@contextmanager
def crew(threads: int) -> Iterator[None]:
    """Let the maps inside this block share so many threads, unless an outer block has said."""
    token = _crew.set(_crew.get() or _Crew(threads))
    try:
        yield
    finally:
        _crew.reset(token)


def shared_map(
    function: Callable[[Item], Result], items: Sequence[Item], advance: Advance = lambda: None
) -> list[Result]:
    """`function` of each item, with the help of any `crew`. An error halts the other threads."""
    if len(items) > 1 and (present := _crew.get()) and present.threads > 1:
        return _Map(function, items, present, advance).run()
    results = []
    for item in items:
        check_wanted()
        results.append(function(item))
        advance()
    return results


class _Map:
    def __init__(
        self, function: Callable[[Any], Any], items: Sequence[Any], crew: _Crew, advance: Advance
    ) -> None:
        self.function, self.items, self.crew, self.advance = function, items, crew, advance
        self.results: list[Any] = [None] * len(items)
        self.errors: list[BaseException] = []
        self.helpers: list[threading.Thread] = []
        self.taken, self.lock, self.halt = 0, threading.Lock(), threading.Event()

    def run(self) -> list[Any]:
        copy_context().run(self._work, True)
        try:
            for helper in self.helpers:
                helper.join()
        except BaseException:  # an interrupt, while waiting
            self.halt.set()
            for helper in self.helpers:
                helper.join()
            raise
        finally:
            self.crew.add(-1)
        if self.errors:
            raise next((e for e in self.errors if not isinstance(e, Halted)), self.errors[0])
        return self.results

    def _work(self, leads: bool) -> None:
        try:
            if leads:  # helpers inherit this
                heed(self.halt)
                thread_initializer()()
            while (k := self._take()) < len(self.items):
                check_wanted()
                for _ in range(self.crew.take(len(self.items) - self.taken) if leads else 0):
                    helper = threading.Thread(target=copy_context().run, args=(self._work, False))
                    helper.start()
                    self.helpers.append(helper)
                self.results[k] = self.function(self.items[k])
                with self.lock:
                    self.advance()
        except BaseException as error:
            self.errors.append(error)
            self.halt.set()
        finally:
            self.crew.add(1)

    def _take(self) -> int:
        with self.lock:
            self.taken += 1
            return self.taken - 1
