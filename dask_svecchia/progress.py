"""Progress of long work, passed to whichever display the caller has installed."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial

Advance = Callable[[], None]
Display = Callable[[str, int | None], AbstractContextManager[Advance]]

COMPILING = "Compiling kernels for this processor (first run only)"
"""The label of the stage that is shown while a kernel compiles."""

_display: ContextVar[Display | None] = ContextVar("display", default=None)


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
    display = _display.get()
    return lambda label, total: (
        display(label, total) if display and label == COMPILING else stage(None)
    )


def thread_initializer() -> Callable[[], object]:
    """For a pool's threads, which inherit no display, so that they too tell of compiling."""
    return partial(_display.set, compiling_only())


def stage(label: str | None, total: int | None = None) -> AbstractContextManager[Advance]:
    """Begin a stage of `total` steps, and give the function to call after each."""
    display = _display.get()
    if display is None or label is None:
        return nullcontext(lambda: None)
    return display(label, total)
