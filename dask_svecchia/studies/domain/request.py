"""What a user says of a study's inputs, checked and found by name."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError, warn
from dask_svecchia.storage.category import Category, by_input, label_of, listed
from dask_svecchia.storage.readers.names import position
from dask_svecchia.studies.domain.factors import Columns
from dask_svecchia.studies.domain.quantiles import with_ppf

Bounds: TypeAlias = Mapping[str, Any] | ArrayLike | None
"""By name, a (low, high) pair or one number to hold an input at; or an (inputs, 2) array."""

Distributions: TypeAlias = Mapping[str, Any] | str | pd.DataFrame | list[Any] | None
"""By name, "runs" or anything with a `ppf` method, such as ``scipy.stats.norm(0, 1)``. Alone,
"runs" gives every input that has no bounds the spread that it has in the runs. A DataFrame
holds joint draws of some inputs, and a list joins such tables with a dictionary for others."""

Kinds: TypeAlias = Mapping[str, Any] | str | None
"""By name, "real", "whole", "log" or a list of values; and for names joined by "+", their sum.
Alone, "real" says that every input is continuous and uniform, whatever the runs suggest."""

REAL, WHOLE, LOG, RUNS = "real", "whole", "log", "runs"

_TAIL = 0.005  # where an unbounded distribution is taken to end, for grids and warnings


@dataclass(frozen=True, eq=False)
class Request:
    """Each entry is keyed by the input's position."""

    names: tuple[str, ...]
    box: Floats  # (inputs, 2) what was given, and elsewhere the default
    bounded: set[int] = field(default_factory=set)
    laws: dict[int, Any] = field(default_factory=dict)
    spread: set[int] = field(default_factory=set)  # those to be drawn as the runs are
    words: dict[int, str] = field(default_factory=dict)  # REAL, WHOLE or LOG
    lists: dict[int, Floats] = field(default_factory=dict)
    sums: dict[Columns, float] = field(default_factory=dict)
    categories: dict[int, Category] = field(default_factory=dict)
    tables: dict[Columns, Floats] = field(default_factory=dict)  # joint draws

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        box: Floats,
        bounds: Bounds,
        distributions: Distributions,
        kinds: Kinds,
        categories: Sequence[Category] = (),
    ) -> "Request":
        self = cls(tuple(names), box.copy(), categories=by_input(categories))
        self._bound(bounds)
        laws, tables = laws_and_tables(distributions)
        for table in tables:
            self._tabulate(table)
        self._distribute(laws)
        for key, kind in _by_name(kinds, "kinds", REAL, self.names).items():
            self._declare(key, kind)
        for i, category in self.categories.items():
            self._restrict(i, category)
        return self

    @property
    def drawn(self) -> set[int]:
        """The inputs that are in a table."""
        return set().union(*self.tables)

    def _restrict(self, i: int, category: Category) -> None:
        """A category takes its levels, and a fidelity the best."""
        name, best = self.names[i], category.default
        if best is not None:
            if i in {*self.laws, *self.lists} or (self.box[i] != best).any():
                raise InputError(f"Studies are of the best fidelity; leave {name!r} out of theirs.")
        elif i in self.laws:
            raise InputError(
                f"{name!r} is a category, and has no distribution; list some of its levels in "
                'kinds, or pass "runs" for their shares of the runs.'
            )
        elif i not in {*self.lists, *self.drawn} and self.box[i, 0] != self.box[i, 1]:
            self.lists[i] = category.codes

    def _bound(self, bounds: Bounds) -> None:
        if bounds is not None and not isinstance(bounds, Mapping):
            if (rows := _numbers(bounds)).shape != self.box.shape:
                raise InputError(
                    f"bounds has shape {rows.shape}; pass a (low, high) pair for each of the "
                    f"{len(self.names)} inputs, or a dictionary of pairs by name."
                )
            bounds = dict(zip(self.names, rows, strict=True))
        for name, entry in (bounds or {}).items():
            i = self._fresh(name)
            if (category := self.categories.get(i)) and (category.is_text or not np.ndim(entry)):
                if np.ndim(entry):
                    raise InputError(
                        f"{name!r} is a category; give it one level, or list some in kinds."
                    )
                entry = category.code(entry, name)
            self.box[i] = _ends(name, entry, self.box[i])
            self.bounded.add(i)

    def _tabulate(self, table: pd.DataFrame) -> None:
        """A column that holds one value fixes its input."""
        varying = {}
        for name, column in of_inputs(table, self.names).items():
            values = self._coded(i := self._fresh(str(name)), column)
            self.box[i] = values.min(), values.max()
            if np.ptp(values):
                varying[i] = values
            else:
                self.bounded.add(i)
        if columns := tuple(sorted(varying)):
            self.tables[columns] = np.column_stack([varying[i] for i in columns])

    def _coded(self, i: int, column: pd.Series) -> Floats:
        name, gaps = self.names[i], column.isna().to_numpy()
        if not gaps.any() and (category := self._category(i, levels := list(column.unique()))):
            codes = {level: category.code(level, name) for level in levels}
            return np.array([codes[level] for level in column])
        values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        if (bad := gaps if gaps.any() else ~np.isfinite(values)).any():
            raise InputError(
                f"Row {bad.argmax()} of the table of draws has {column.iloc[bad.argmax()]!s} for "
                f"{name!r}; give a value of each input in every row."
            )
        return values

    def _distribute(self, distributions: Distributions) -> None:
        given = self.bounded | self.drawn
        others = [name for i, name in enumerate(self.names) if i not in given]
        for name, law in _by_name(distributions, "distributions", RUNS, others).items():
            i = self._fresh(name)
            if isinstance(law, str) and law == RUNS:
                self.spread.add(i)
            else:
                law = with_ppf(law)
                self.box[i], self.laws[i] = _extent(name, law), law

    def _fresh(self, name: str) -> int:
        if (i := position(self.names, name, "input")) in self.drawn:
            raise InputError(f"{name!r} is given twice; drop its column from the table of draws.")
        if i in {*self.bounded, *self.laws, *self.spread}:
            raise InputError(f"{name!r} is given twice; give it bounds or a distribution.")
        return i

    def _declare(self, key: str, kind: Any) -> None:
        columns = tuple(position(self.names, name, "input") for name in terms(key, self.names))
        if isinstance(kind, str) and kind in (REAL, WHOLE, LOG):
            self.words.update(dict.fromkeys(columns, kind))
        elif len(columns) == 1 and (category := self._category(columns[0], kind)):
            self.lists[columns[0]] = np.unique(
                [category.code(level, key) for level in np.ravel(kind)]
            )
        elif len(columns) == 1:
            self.lists[columns[0]] = _listed(key, kind)
        elif not (isinstance(kind, numbers.Real) and 0 < float(kind) < math.inf):
            raise InputError(f"The kind of {key!r} is {kind!r}; pass their sum, such as 1 or 100.")
        elif len({*columns}.difference(*self.sums)) < len(columns):
            raise InputError(f"A fraction of {key!r} is named twice; put each in one sum only.")
        else:
            self.sums[tuple(sorted(columns))] = float(kind)

    def _category(self, i: int, kind: Any) -> Category | None:
        """Where there are no runs, a list of text makes a category."""
        texts = np.ndim(kind) == 1 and any(isinstance(level, str) for level in kind)
        if texts and np.isnan(self.box[i]).all():
            self.categories[i] = Category(i, tuple(dict.fromkeys(map(label_of, kind))))
        return self.categories.get(i)


def named_inputs(bounds: Bounds, distributions: Distributions, kinds: Kinds) -> list[str]:
    """Every input that is mentioned. Those of an array are called x0, x1 and so on."""
    if bounds is not None and not isinstance(bounds, Mapping):
        return [f"x{i}" for i in range(len(np.atleast_1d(_numbers(bounds))))]
    laws, tables = laws_and_tables(distributions)
    drawn = (name for table in tables for name in table)
    names = list(dict.fromkeys([*(bounds or ()), *_by_name(laws, "distributions", RUNS), *drawn]))
    for key in _by_name(kinds, "kinds", REAL):
        names += [name for name in terms(key, names) if name not in names]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError("No inputs are named; pass bounds such as {'mass': (1, 5)}.")
    return names


def laws_and_tables(distributions: Distributions) -> tuple[Any, list[pd.DataFrame]]:
    """The laws of single inputs, apart from the tables of joint draws."""
    entries = distributions if isinstance(distributions, list) else [distributions]
    tables = [each for each in entries if isinstance(each, pd.DataFrame)]
    laws = [each for each in entries if not isinstance(each, pd.DataFrame)]
    return (laws[0] if len(laws) == 1 else laws or None), tables


def of_inputs(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The columns of a table of draws that are inputs, under their exact names."""
    found, others = dict[str, int](), []
    for k, label in enumerate(map(str, table.columns)):
        try:
            name = names[position(names, label, "input")]
        except InputError:
            others.append(label)
            continue
        if found.setdefault(name, k) != k:
            raise InputError(f"The table of draws has two columns for {name!r}; remove one.")
    if not (found and len(table)):
        raise InputError(
            f"The table of draws has {'no column that is an input' if len(table) else 'no rows'}; "
            f"give it a row for each draw, and columns among {listed(names)}."
        )
    if others:
        warn(
            f"The table of draws has columns that are no inputs, and are left out: "
            f"{listed(others)}. The inputs are {listed(names)}; check the names."
        )
    return table.iloc[:, list(found.values())].set_axis(list(found), axis=1)


def terms(key: str, names: Sequence[str]) -> list[str]:
    """The names that are joined by "+", unless an input has that very name."""
    return [key] if key in names else [name.strip() for name in str(key).split("+")]


def _by_name(given: Any, argument: str, word: str, names: Sequence[str] = ()) -> Mapping[str, Any]:
    """`word` alone stands for itself under each of `names`."""
    if isinstance(given, str) and given == word:
        return dict.fromkeys(names, word)
    if not isinstance(given, Mapping | None):
        raise InputError(
            f"{argument} is not a dictionary; pass them by the inputs' names, or {word!r} for all."
        )
    return given or {}


def _listed(name: str, kind: Any) -> Floats:
    try:
        values = np.asarray(kind, float)
        if values.ndim == 1 and len(values) and np.isfinite(values).all():
            return np.unique(values)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"The kind of {name!r} is {kind!r}; pass {REAL!r}, {WHOLE!r}, {LOG!r}, or a list of the "
        "numbers that it can be. For fractions, join their names with + and give their sum."
    )


def _numbers(values: Any) -> Floats:
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"The bounds {values!r} are not numbers; pass (low, high).") from None


def _ends(name: str, entry: Any, box: Floats) -> Floats:
    ends = _numbers(entry)
    if ends.shape not in ((), (2,)) or not np.isfinite(ends).all():
        raise InputError(
            f"The bounds of {name!r} are {ends.tolist()}; pass two finite numbers, low and high, "
            "or one to hold it fixed."
        )
    if ends.shape and ends[0] >= ends[1] and not np.array_equal(ends, box):
        raise InputError(
            f"The bounds of {name!r}, {ends[0]:g} to {ends[1]:g}, are empty; put the lower first, "
            "or pass one number to hold it fixed."
        )
    return ends


def _extent(name: str, law: Any) -> Floats:
    try:
        ends = np.asarray(law.ppf([0, _TAIL, 1 - _TAIL, 1]), float).reshape(4)
    except (AttributeError, TypeError, ValueError):
        ends = np.full(4, np.nan)
    if not (np.isfinite(ends[1:3]).all() and ends[1] < ends[2]):
        raise InputError(
            f"The distribution of {name!r} has no usable quantiles; pass one with a ppf method "
            "and valid parameters, such as scipy.stats.norm(0, 1)."
        )
    if hasattr(law, "pmf"):  # SciPy puts the 0 quantile of a discrete law below its support
        return ends[1:3]
    return np.where(np.isfinite(ends[[0, 3]]), ends[[0, 3]], ends[1:3])
