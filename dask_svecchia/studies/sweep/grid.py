"""The settings that a sweep compares."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dask_svecchia.errors import InputError
from dask_svecchia.gp.summary import plain_json
from dask_svecchia.studies.resuming.sources import PLACEMENT

Grid = Mapping[str, Any] | Sequence[Mapping[str, Any]]


def expand(grid: Grid | None, base: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Each combination of values, by its label. A list of grids gives the combinations of each.

    >>> list(expand([{"nu": [1.5, 2.5], "m_fit": [20]}, {}], {"nu": 3.5, "m_fit": 30}))
    ['nu=1.5, m_fit=20', 'nu=2.5, m_fit=20', 'default']
    """
    settings: dict[str, dict[str, Any]] = {}
    for each in [grid] if isinstance(grid, Mapping) else grid or [{}]:
        for changes in _combinations(each, base):
            label = ", ".join(f"{name}={shown(value)}" for name, value in changes.items())
            if (label := label or "default") in settings:
                raise InputError(f"The grid has the setting {label!r} twice; list each value once.")
            settings[label] = changes
    return settings


def shown(value: Any) -> float | str:
    """A setting's value as one cell of a table."""
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    value = plain_json(np.asarray(value) if np.ndim(value) else value)
    return value if isinstance(value, int | float | str) else str(value)


def _combinations(grid: Mapping[str, Any], base: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    allowed = [name for name in base if name not in (*PLACEMENT, "cell_size")]
    if not isinstance(grid, Mapping):
        raise InputError(f"The grid holds {grid!r}; pass a dict such as {{'nu': [1.5, 2.5]}}.")
    for name, values in grid.items():
        if name not in allowed:
            raise InputError(f"A grid cannot vary {name!r}; choose among {', '.join(allowed)}.")
        if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
            raise InputError(f"The grid gives {name} as {values!r}; pass a list of its values.")
    for values in itertools.product(*grid.values()):
        yield dict(zip(grid, values, strict=True))
