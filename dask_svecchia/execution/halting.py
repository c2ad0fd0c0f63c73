"""Lets a pool's threads learn that their work is no longer wanted, since none can be killed."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

_halts: ContextVar[tuple[threading.Event, ...]] = ContextVar("halts", default=())


class Halted(BaseException):
    """Not an `Exception`, so that it is never recorded as the failure of a fit."""


def check_wanted() -> None:
    """Unwind this thread if its pool, or a pool that waits for that one, is being closed."""
    if any(halt.is_set() for halt in _halts.get()):
        raise Halted


def heed(halt: threading.Event) -> None:
    """From now on, in this context, work is unwanted once `halt` is set."""
    _halts.set((*_halts.get(), halt))


@contextmanager
def halting_pool(threads: int, initializer: Callable[[], object]) -> Iterator[ThreadPoolExecutor]:
    """Threads whose tasks end at their next `check_wanted` once the block is left."""
    halts = (*_halts.get(), threading.Event())

    def begin() -> None:
        _halts.set(halts)
        initializer()

    pool = ThreadPoolExecutor(threads, initializer=begin)
    try:
        yield pool
    finally:
        halts[-1].set()
        pool.shutdown(cancel_futures=True)
