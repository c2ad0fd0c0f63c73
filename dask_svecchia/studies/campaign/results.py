"""What a run gave: named numbers, curves and maps, as a layout and one row of values."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats

LONE = "y"
"""The name of a result that has none."""

STATUS = "status"


class RunFailed(Exception):
    """The message is the cause, as the table of runs gives it."""


class Quantity(NamedTuple):
    """One result. A curve or a map has axes, each a name with its coordinates."""

    name: str
    axes: tuple[tuple[str, tuple[Any, ...]], ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(ticks) for _, ticks in self.axes)

    @property
    def labels(self) -> list[str]:
        """Of its cells.

        >>> Quantity("heat", (("t", (0.0, 0.5)),)).labels
        ['heat[t=0]', 'heat[t=0.5]']
        """
        if not self.axes:
            return [self.name]
        words = ([f"{dim}={word}" for word in _distinct(ticks)] for dim, ticks in self.axes)
        return [f"{self.name}[{' '.join(cell)}]" for cell in itertools.product(*words)]


def _distinct(ticks: tuple[Any, ...]) -> list[str]:
    words = [f"{tick:.12g}" if isinstance(tick, float) else str(tick) for tick in ticks]
    return words if len({*words}) == len(words) else [f"{w}#{k}" for k, w in enumerate(words)]


@dataclass(frozen=True)
class ResultLayout:
    """The quantities of a run, whose cells lie one after another in its row."""

    quantities: tuple[Quantity, ...]

    @classmethod
    def read(cls, plain: list[Any]) -> "ResultLayout":
        """From its `quantities` as JSON gives them back."""
        return cls(tuple(Quantity(n, tuple((d, tuple(t)) for d, t in axes)) for n, axes in plain))

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Where each quantity lies."""
        ends = [0, *itertools.accumulate(math.prod(each.shape) for each in self.quantities)]
        return {each.name: slice(*ends[k : k + 2]) for k, each in enumerate(self.quantities)}

    @cached_property
    def width(self) -> int:
        return sum(math.prod(each.shape) for each in self.quantities)

    @cached_property
    def labels(self) -> list[str]:
        return [label for each in self.quantities for label in each.labels]

    def faults(self, y: Floats, gaps: bool) -> dict[int, str]:
        """Why some of these rows are failures. With `gaps`, a field may lack some cells."""
        found = dict[int, str]()
        for each in () if np.isfinite(y).all() else self.quantities:
            values = y[:, self.spans[each.name]]
            empty, holed = np.isnan(values).all(axis=1), np.isnan(values).any(axis=1) & (not gaps)
            for bad, cause in (
                (np.isinf(values).any(axis=1), f"infinity in {each.name}"),
                (empty, f"NaN in {each.name}"),
                (holed, f"NaN in part of {each.name} (if that is a mask, set simulator.gaps)"),
            ):
                found = dict.fromkeys(np.flatnonzero(bad).tolist(), cause) | found
        return found


@dataclass(frozen=True)
class Choice:
    """Which of a run's results are kept."""

    outputs: tuple[str, ...]  # if none are named, all that are numbers
    echoes: Collection[str]  # what the run was given, and may repeat
    along: str | None  # the result that is the coordinate of the curves
    gaps: bool

    def row(self, result: Any) -> tuple[ResultLayout, Floats]:
        """From a number, an array, a mapping, or an object of pandas or xarray."""
        found = self.chosen(dict(named(result)))
        ticks = found.pop(self.along, None) if self.along else None
        quantities = [Quantity(n, self.axes(v, np.shape(v), ticks)) for n, v in found.items()]
        values = [np.asarray(each, float).ravel() for each in found.values()]
        return ResultLayout(tuple(quantities)), np.concatenate(values)

    def chosen(self, found: dict[str, Any]) -> dict[str, Any]:
        usable = {name: value for name, value in found.items() if _is_numeric(value)}
        if STATUS in usable and not self.outputs:
            del usable[STATUS]
        free = (name for name in usable if name not in self.echoes and name != self.along)
        names = [*(self.outputs or free)]
        for name in [*names, *filter(None, [self.along])]:
            if name not in usable:
                raise RunFailed(
                    f"{name} is no number" if name in found else f"no result for {name}"
                )
        if not names:
            raise RunFailed("no results")
        return {name: usable[name] for name in [*names, *filter(None, [self.along])]}

    def axes(self, value: Any, shape: tuple[int, ...], ticks: Any) -> tuple[Any, ...]:
        """Of one run's value, which has this shape."""
        if math.prod(shape) == 1:
            return ()
        if hasattr(value, "dims"):
            dims = value.dims[-len(shape) :]
            return tuple((str(dim), _plain(value[dim].to_numpy())) for dim in dims)
        if ticks is not None and np.shape(ticks) == shape[:1] == shape:
            return ((self.along, _plain(ticks)),)
        names = ["index"] if len(shape) == 1 else [f"axis_{k + 1}" for k in range(len(shape))]
        return tuple((dim, tuple(range(n))) for dim, n in zip(names, shape, strict=True))


def named(result: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested names are joined by dots."""
    if hasattr(result, "_asdict"):
        result = result._asdict()
    if hasattr(result, "dims") and not hasattr(result, "data_vars"):
        yield prefix or str(result.name or LONE), result
    elif hasattr(result, "items"):
        for key, value in result.items():
            name = f"{prefix}.{key}" if prefix else str(key)
            yield from named(value, name) if isinstance(value, Mapping) else [(name, value)]
    elif result is not None:
        yield prefix or LONE, result


def _is_numeric(value: Any) -> bool:
    """None is a number that is missing, and text such as "1.5" or "nan" is one too."""
    try:
        array = np.asarray(value)
        return array.dtype.kind not in "cmM" and array.astype(float).size > 0
    except (TypeError, ValueError):
        return False


def _plain(ticks: Any) -> tuple[Any, ...]:
    ticks = np.asarray(ticks)
    return tuple((ticks if ticks.dtype.kind in "iuf" else ticks.astype(str)).tolist())
