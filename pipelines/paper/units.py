"""Run units of work side by side, and keep each finished one so that a run resumes."""

import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from dask_svecchia import Executor, __version__
from pipelines.paper.experiments import Rows


def gather(
    folder: Path, executor: Executor, experiment: Callable[..., Rows], cases: Sequence[tuple]
) -> pd.DataFrame:
    """The rows of `experiment(*case)` for every case, computing only those not yet in `folder`."""
    parts = executor.map(partial(_rows, folder, experiment), cases, experiment.__name__.title())
    return pd.DataFrame([row for part in parts for row in part])


def _rows(folder: Path, experiment: Callable[..., Rows], case: tuple[Any, ...]) -> Rows:
    # The name holds every argument, so results of other sizes are never mixed in.
    words = ("+".join(map(str, each)) if isinstance(each, tuple) else str(each) for each in case)
    path = folder / f"{'_'.join([experiment.__name__, *words, __version__])}.json"
    if not path.exists():
        text = json.dumps(experiment(*case), default=lambda array: array.tolist())
        path.with_suffix(".partial").write_text(text)
        path.with_suffix(".partial").replace(path)  # so that a killed run leaves no half of one
    return json.loads(path.read_text())
