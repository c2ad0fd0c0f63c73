"""The results of a fit's stages, kept as JSON so that a fit that was stopped need not redo them.

A fit depends only on its data and settings. So one that goes on takes the same path again, and
is handed each result that it finds kept.
"""

import hashlib
import json
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from dask_svecchia.model.codec import decode, encode

Value = TypeVar("Value")


@dataclass(frozen=True)
class KeptStage:
    """Where one result is kept, if anywhere. A task can carry this, and keep its own result."""

    path: Path | None = None

    def read(self) -> Any:
        """What was written, still encoded; None if that is absent or was cut short."""
        with suppress(OSError, ValueError):
            return self.path and json.loads(self.path.read_bytes())
        return None

    def write(self, entries: Any) -> None:
        """A full disk costs the chance to resume, and not the fit."""
        if self.path is None:
            return
        partial = self.path.with_name(uuid.uuid4().hex)
        with suppress(OSError):
            try:
                partial.write_text(json.dumps(encode(entries)))
                partial.replace(self.path)
            finally:
                partial.unlink(missing_ok=True)

    def __call__(self, compute: Callable[[], Value], **given: Any) -> Value:
        """The kept result, decoded with what is `given`; or else `compute()`, which is kept."""
        if written := self.read():
            return decode(written, **given)["result"]  # type: ignore[no-any-return]
        self.write({"result": (result := compute())})
        return result


@dataclass(eq=False)
class KeptStages:
    """The stages of a fit, or of one of its outputs. Without a folder it keeps nothing."""

    folder: Path | None = None
    prefix: str = ""
    _count: int = field(default=0, init=False)

    def of_output(self, name: str) -> "KeptStages":
        return KeptStages(self.folder, f"{digest(name)}-")

    def named(self, name: str) -> KeptStage:
        """A stage that comes once."""
        return KeptStage(self.folder and self.folder / f"{self.prefix}{name}.json")

    def next(self, name: str) -> KeptStage:
        """A stage that is known by its turn. So ask in one thread, and never inside another."""
        self._count += 1
        return self.named(f"{self._count}-{name}")


def digest(*values: Any) -> str:
    """A short name for whatever `encode` takes."""
    return hashlib.sha256(json.dumps(encode(values), default=repr).encode()).hexdigest()[:20]
