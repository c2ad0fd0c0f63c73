"""Preloaded in a Dask worker, this counts and times its tasks, and counts its use of files."""

import json
import os
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any

import psutil

from dask_svecchia.execution.packing import Packed

counts = Counter[str]()
tasks: list[tuple[str, str, float, float, float]] = []  # map, name, when sent, end, processor time
folder = f"{Path.cwd()}{os.sep}"


def _note(event: str, arguments: Any) -> None:
    """Each time that a file is opened to be read, one stretch of it is read."""
    named = event == "open" and isinstance(arguments[0], str | Path)
    if named and str(Path(arguments[0]).absolute()).startswith(folder):
        counts["files" if arguments[2] & (os.O_WRONLY | os.O_RDWR) else "reads"] += 1


def _gigabytes() -> dict[str, float]:
    used = psutil.Process().io_counters()
    return {"GB read": used.read_chars / 1e9, "GB written": used.write_chars / 1e9}


def _timed(packed: Packed, *arguments: Any, call: Any = Packed.__call__) -> Any:
    start, used = packed.made, time.thread_time()
    try:
        return call(packed, *arguments)
    finally:
        tasks.append((packed.token, packed.__name__, start, time.time(), time.thread_time() - used))


def dask_setup(_: Any) -> None:
    Packed.__call__ = _timed  # type: ignore[method-assign, assignment]
    counts.subtract(_gigabytes())
    sys.addaudithook(_note)


def dask_teardown(worker: Any) -> None:
    counts.update(_gigabytes() | {"tasks": worker.state.executed_count})
    Path(folder, f"counts-{os.getpid()}.json").write_text(json.dumps(counts))
    Path(folder, f"tasks-{os.getpid()}.json").write_text(json.dumps(tasks))
