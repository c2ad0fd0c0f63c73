"""Preloaded in a Dask worker, this counts its tasks and its use of files in the current folder."""

import json
import os
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import psutil

counts = Counter[str]()
folder = f"{Path.cwd()}{os.sep}"


def _note(event: str, arguments: Any) -> None:
    """Each time that a file is opened to be read, one stretch of it is read."""
    named = event == "open" and isinstance(arguments[0], str | Path)
    if named and str(Path(arguments[0]).absolute()).startswith(folder):
        counts["files" if arguments[2] & (os.O_WRONLY | os.O_RDWR) else "reads"] += 1


def _gigabytes() -> dict[str, float]:
    used = psutil.Process().io_counters()
    return {"GB read": used.read_chars / 1e9, "GB written": used.write_chars / 1e9}


def dask_setup(_: Any) -> None:
    counts.subtract(_gigabytes())
    sys.addaudithook(_note)


def dask_teardown(worker: Any) -> None:
    counts.update(_gigabytes() | {"tasks": worker.state.executed_count})
    Path(folder, f"counts-{os.getpid()}.json").write_text(json.dumps(counts))
