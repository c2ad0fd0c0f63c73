"""Progress of long work, passed to whichever display the caller has installed."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial

from dask_svecchia.notebook import Status, in_notebook

Advance = Callable[..., None]
"""Counts one step; or so many, and then shows any words that follow in place of the count."""

Display = Callable[[str, int | None], AbstractContextManager[Advance]]

COMPILING = "Compiling numerical code for this processor; it is kept for next time"
"""The label of the stage that is shown while a kernel compiles."""

_display: ContextVar[Display | None] = ContextVar("display")
_status = Status()


def _current() -> Display | None:
    """Unless a display was chosen, only a notebook's own thread has one."""
    shown = in_notebook() and threading.current_thread() is threading.main_thread()
    return _display.get(_status.stage if shown else None)


@contextmanager
def shown_on(display: Display | None) -> Iterator[None]:
    """Send the stages begun inside this block to `display(label, total)`; None hides them."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


def compiling_only() -> Display:
    """The present display, for work whose own stages would be noise."""
    display = _current()
    return lambda label, total: (
        display(label, total) if display and label == COMPILING else stage(None)
    )


def thread_initializer() -> Callable[[], object]:
    """For a pool's threads, which inherit no display, so that they too tell of compiling."""
    return partial(_display.set, compiling_only())


def stage(label: str | None, total: int | None = None) -> AbstractContextManager[Advance]:
    """Begin a stage of `total` steps, and give the function to call after each."""
    display = _current()
    if display is None or label is None:
        return nullcontext(lambda *_: None)
    return display(label, total)
