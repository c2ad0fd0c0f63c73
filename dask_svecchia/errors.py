"""The errors and warnings that users are meant to read. Each names a cause and a remedy."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from traceback import walk_stack

_PACKAGE = __file__.removesuffix("errors.py")
_silent = ContextVar("silent", default=False)
_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)


class SvecchiaError(Exception):
    """Base of every error that the command prints as one line."""


class InputError(SvecchiaError, ValueError):
    """Data, settings or a request that cannot be used as given."""


class StoreError(SvecchiaError, OSError):
    """A file or store that is missing, damaged, too new, or in the way."""


class ClusterError(SvecchiaError, RuntimeError):
    """A cluster that cannot be started or has no workers."""


class SimulatorError(SvecchiaError, RuntimeError):
    """A user's simulator that does not work. `log` is the end of what a failed run printed."""

    def __init__(self, message: str, log: str = "") -> None:
        super().__init__(message)
        self.log = log

    def __str__(self) -> str:
        return self.args[0] + f"\nThe end of its log:\n{self.log}" * bool(self.log)  # type: ignore[no-any-return]


class EmulatorWarning(UserWarning):
    """A result that was computed but deserves a second look."""


def warn(message: str) -> None:
    """Give an `EmulatorWarning`, at the user's line that called into the package."""
    if (said := _heard.get()) is not None:
        said.append(message)
    if not _silent.get():
        files = (frame.f_code.co_filename for frame, _ in walk_stack(inspect.currentframe()))
        level = max(n for n, file in enumerate(files, 2) if file.startswith(_PACKAGE))
        warnings.warn(message, EmulatorWarning, stacklevel=level)


@contextmanager
def heard() -> Iterator[list[str]]:
    """Also keep this thread's warnings, for a result to carry to its report."""
    said: list[str] = []
    token = _heard.set(said)
    try:
        yield said
    finally:
        _heard.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Give no such warning. Unlike a filter, this leaves other threads alone."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)
