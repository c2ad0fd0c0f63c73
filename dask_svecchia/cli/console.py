"""What a command says: its result on standard output, and all else on standard error."""

import json
import logging
import re
import sys
import warnings
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from typing import Any, Self

from dask_svecchia.display import Bars, Lines
from dask_svecchia.errors import EmulatorWarning
from dask_svecchia.progress import COMPILING, shown_on, stage

_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """`text` without the control characters by which a column's name could steer a terminal."""
    return _CONTROLS.sub(lambda found: repr(found[0])[1:-1], text)


def one_line(text: str) -> str:
    """`text`, printable and without line breaks."""
    return printable(" ".join(line.strip() for line in text.splitlines()))


def counted(count: int, noun: str) -> str:
    """A count in words.

    >>> counted(1, "run"), counted(2000, "run")
    ('1 run', '2,000 runs')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class Console(logging.Handler):
    """While it is open, it shows the library's progress, warnings and log."""

    def __init__(self, as_json: bool = False, quiet: bool = False) -> None:
        super().__init__()
        self.as_json, self.quiet = as_json, quiet
        self._display = Bars() if sys.stderr.isatty() and not quiet else Lines()
        self._said: set[str] = set()
        self._open = ExitStack()

    def __enter__(self) -> Self:
        enter, logger = self._open.enter_context, logging.getLogger("dask_svecchia")
        enter(shown_on(None if self.quiet else self._stage))
        enter(warnings.catch_warnings(action="always", category=EmulatorWarning))
        warnings.showwarning = self._show_warning  # type: ignore[assignment]
        self._open.callback(logger.setLevel, logger.level)
        self._open.callback(logger.removeHandler, self)
        logger.setLevel(logging.INFO)
        logger.addHandler(self)
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    def emit(self, record: logging.LogRecord) -> None:
        if not self.quiet or record.levelno >= logging.WARNING:
            self._display.say(one_line(record.getMessage()))

    def say(self, text: str) -> None:
        """A line about the work, said once. `--quiet` hides it."""
        if not self.quiet:
            self._once(text)

    def notes(self, notes: Iterable[str]) -> None:
        """Say choices that were made for the user, such as `Dataset.notes`."""
        for note in notes:
            self.say(f"Note: {note}")

    def warn(self, text: str) -> None:
        """A warning, said once, even under `--quiet`."""
        self._once(f"Warning: {text}")

    def result(self, text: str, facts: Mapping[str, Any]) -> None:
        """Print `text`, or under `--json` the `facts`, which may hold arrays, paths and NaN."""
        if self.as_json:
            from dask_svecchia.summary.facts import plain_json

            text = json.dumps(plain_json(dict(facts)), indent=2, allow_nan=False, default=str)
        print(printable(text), flush=True)

    def _show_warning(self, message: Warning | str, category: type[Warning], *_: Any) -> None:
        ours = issubclass(category, EmulatorWarning)
        self.warn(str(message) if ours else f"{message} ({category.__name__})")

    def _once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self._display.say(one_line(text))

    def _stage(self, label: str, total: int | None) -> Any:
        if label == COMPILING:
            self.say(label)
            return stage(None)
        return self._display.stage(one_line(label), total)
