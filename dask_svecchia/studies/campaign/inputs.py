"""A plan's inputs: what each can be, and how a run's values are stored and handed over."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.storage.category import Category, by_input, label_of, listed
from dask_svecchia.studies.campaign.keys import Keys, among, blaming, number
from dask_svecchia.studies.campaign.results import STATUS
from dask_svecchia.studies.domain import Domain
from dask_svecchia.studies.domain.detection import is_whole
from dask_svecchia.studies.domain.drawing import hypercube
from dask_svecchia.studies.domain.laws import law_of
from dask_svecchia.studies.domain.limits import is_of_inputs, limits_of
from dask_svecchia.studies.domain.request import LOG, REAL, WHOLE

_EXAMPLES = "[low, high], a distribution such as norm:10:2, {values: [...]}, or one number"


@dataclass(frozen=True, eq=False)
class InputColumns:
    """A stored run holds a number for each input, which for text is the place of its level."""

    names: tuple[str, ...]
    categories: tuple[Category, ...]
    whole: frozenset[str]  # the simulator is given these as integers

    @classmethod
    def of_table(cls, table: pd.DataFrame) -> "InputColumns":
        names, texts = tuple(table.columns), [t.kind not in "biuf" for t in table.dtypes]
        categories = tuple(
            Category(k, tuple(dict.fromkeys(map(label_of, table[name].dropna().unique()))))
            for k, name in enumerate(names)
            if texts[k]
        )
        numbers = (name for name, text in zip(names, texts, strict=True) if not text)
        return cls(names, categories, frozenset(n for n in numbers if _whole(table[n].to_numpy())))

    @property
    def levels(self) -> dict[str, list[Any]]:
        return {self.names[each.input]: list(each.levels) for each in self.categories}

    def coded(self, table: pd.DataFrame) -> Floats:
        """(runs, inputs), from a table with these names."""
        x, categories = np.empty((len(table), len(self.names))), by_input(self.categories)
        for k, name in enumerate(self.names):
            column = table[name]
            if category := categories.get(k):
                codes = {level: category.find(level) for level in column.dropna().unique()}
                if strange := [level for level, code in codes.items() if code is None]:
                    raise InputError(
                        f"{name} is {strange[0]!r} in some runs, but its values are "
                        f"{listed(category.levels)}; list it too, or remove those runs."
                    )
                column = column.map(codes)
            x[:, k] = column.to_numpy(float, na_value=np.nan)
            if (bad := ~np.isfinite(x[:, k])).any():
                raise InputError(f"row {bad.argmax()} (from 0) lacks {name}; fill it in.")
        return x

    def given(self, x: Floats) -> dict[str, NDArray[Any]]:
        """As the simulator and the user see them."""
        categories = by_input(self.categories)
        return {
            name: categories[k].shown(x[:, k])
            if k in categories
            else x[:, k].astype(np.int64 if name in self.whole and _whole(x[:, k]) else float)
            for k, name in enumerate(self.names)
        }

    def frame(self, x: Floats) -> pd.DataFrame:
        return pd.DataFrame(self.given(x))


def _whole(values: Floats) -> bool:
    return bool(is_whole(values.astype(float)).all() and (abs(values) < 2**53).all())


@dataclass(frozen=True, eq=False)
class Ranges:
    """The `inputs` of a plan, as studies take them."""

    names: tuple[str, ...]
    bounds: dict[str, Any] = field(default_factory=dict)
    distributions: dict[str, Any] = field(default_factory=dict)
    kinds: dict[str, Any] = field(default_factory=dict)
    correlation: dict[tuple[str, str], float] = field(default_factory=dict)
    constraints: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, plan: Keys) -> "Ranges":
        keys = plan.within("inputs")
        self = cls(tuple(keys.values))
        if not self.names:
            keys.refuse("", f"there are none; give each a name and {_EXAMPLES}.")
        for name, entry in keys.values.items():
            with blaming(keys.name(name)):
                if name == STATUS or name != name.strip() or not name:
                    raise InputError("the table of runs cannot have that name; choose another.")
                self._declare(name, entry, keys)
                parts = self.bounds, self.distributions, self.kinds
                own = [{name: part[name]} if name in part else {} for part in parts]
                Domain.given(own[0] | {f"{name} ": (0, 1)}, *own[1:])
        with blaming("inputs"):
            self.domain  # noqa: B018
        self = replace(self, correlation=plan.get("correlation", _pairs, {}))
        with blaming("correlation"):
            self.domain  # noqa: B018
        return plan.get("constraints", lambda given: self.under(read_limits(given)), self)

    def under(self, constraints: Mapping[str, Any]) -> "Ranges":
        """With more linear constraints, which must leave some room."""
        if outputs := [key for key in constraints if not is_of_inputs(key, self.names)]:
            raise InputError(f"{outputs[0]} is no sum of inputs; limits on outputs go in the goal.")
        ranges = replace(self, constraints={**self.constraints, **constraints})
        hypercube(ranges.domain, 1, (0,))
        return ranges

    @cached_property
    def domain(self) -> Domain:
        """Its inputs are in an order of its own."""
        domain = Domain.given(self.bounds, self.distributions, self.kinds)
        return domain.correlated(self.correlation or None).constrained(self.constraints)

    @cached_property
    def columns(self) -> InputColumns:
        domain = self.domain
        categories = (
            Category(self.names.index(domain.names[each.input]), each.levels)
            for each in domain.categories
        )
        x = domain(np.random.default_rng(0).random((64, len(domain.free))))
        whole = {name for name, column in zip(domain.names, x.T, strict=True) if _whole(column)}
        fixed = {n for n, entry in self.bounds.items() if isinstance(entry, float)}
        listed = {n for n, kind in self.kinds.items() if isinstance(kind, list)}
        broken = {n for n in listed if any(isinstance(v, float) for v in self.kinds[n])}
        ordered = tuple(sorted(categories, key=lambda each: each.input))
        return InputColumns(self.names, ordered, frozenset(whole - fixed - broken))

    @property
    def recipe(self) -> dict[str, Any]:
        """Plain values that change with any input."""
        laws = {name: law.ppf([0.01, 0.3, 0.9]) for name, law in self._laws.items()}
        rounded = {name: [f"{end:.9g}" for end in ends] for name, ends in laws.items()}
        return {
            f"the input {name}": [k, self.bounds.get(name), rounded.get(name), self.kinds.get(name)]
            for k, name in enumerate(self.names)
        } | {"the inputs' correlation": [*self.correlation.items()]}

    def over_decades(self, name: str) -> bool:
        """Whether an input has a distribution whose median is far nearer its low end."""
        if (law := self._laws.get(name)) is None:
            return False
        low, median, high = law.ppf([0.005, 0.5, 0.995])
        return bool(low > 0 and 4 * (median - low) < high - median)

    @property
    def _laws(self) -> dict[str, Any]:
        return {self.domain.names[k]: law for k, law in self.domain.laws.items()}

    def _declare(self, name: str, entry: Any, keys: Keys) -> None:
        if isinstance(entry, Mapping):
            own = keys.within(name, ("bounds", "kind", "values", "distribution"))
            form = own.one_of("bounds", "values", "distribution")
            if "kind" in own and form != "values":
                self.kinds[name] = own.get("kind", among(REAL, WHOLE, LOG))
            if form == "values":
                self.kinds[name] = own.get("values", _values)
                return
            entry = own.get(form)
        if isinstance(entry, list | tuple | np.ndarray):
            if len(entry) != 2 or not all(map(_is_number, entry)):
                raise InputError(
                    f"it is {entry!r:.60}; give [low, high], or for a choice {{values: [...]}}."
                )
            self.bounds[name] = [number(end) for end in entry]
        elif _is_number(entry):
            self.bounds[name] = int(entry) if isinstance(entry, int) else number(entry)
        elif isinstance(entry, str) and ":" in entry and _is_number(entry.split(":")[0]):
            self._declare(name, entry.split(":"), keys)
        elif isinstance(entry, str):
            self.distributions[name] = law_of(entry)
        elif hasattr(entry, "ppf") or hasattr(entry, "icdf"):
            self.distributions[name] = entry
        else:
            raise InputError(f"it is {entry!r:.60}; give {_EXAMPLES}.")


def read_limits(given: Any) -> dict[str, Any]:
    """By name, [low, high] with null for a free end; or the same as ":300" or {max: 300}."""
    if not isinstance(given, Mapping):
        raise InputError(f"it is {given!r:.60}; give limits by name, as {{stress: [null, 300]}}.")
    found = {}
    for key, entry in given.items():
        if isinstance(entry, Mapping) and entry.keys() <= {"min", "max"}:
            entry = [entry.get("min"), entry.get("max")]
        elif isinstance(entry, str) and ":" in entry:
            entry = [end.strip() or None for end in entry.split(":")]
        found[str(key)] = entry
    return dict(limits_of(found))


def _pairs(given: Any) -> dict[tuple[str, str], float]:
    """Rank correlations, under keys such as "load:wind"."""
    keys = [*given] if isinstance(given, Mapping) else [()]
    pairs: list[Any] = [(*map(str.strip, k.split(":")),) if isinstance(k, str) else k for k in keys]
    if any(not isinstance(pair, tuple) or len(pair) != 2 for pair in pairs):
        raise InputError(f'it is {given!r:.60}; give pairs of inputs, as {{"load:wind": 0.5}}.')
    return dict(zip(pairs, map(number, given.values()), strict=True))


def _is_number(value: Any) -> bool:
    try:
        return not isinstance(value, bool) and float(value) == float(value)
    except (TypeError, ValueError):
        return False


def _values(given: Any) -> list[Any]:
    """All are text if any is."""
    array = np.asarray(given, object)
    values = [each.item() if isinstance(each, np.generic) else each for each in array.ravel()]
    if array.ndim != 1 or not values:
        raise InputError(f"it is {given!r:.60}; give a list of numbers or of names.")
    if all(isinstance(each, Real) and not isinstance(each, bool) for each in values):
        return values
    if not all(isinstance(each, str | Real) and str(each).strip() for each in values):
        raise InputError("one is empty or is no plain value; put it in quotes.")
    return list(dict.fromkeys(map(label_of, values)))
