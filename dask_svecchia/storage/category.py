"""Inputs that take one of some levels, such as a material."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError

Level = str | float

_INVISIBLE = re.compile("[\xad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")


@dataclass(frozen=True)
class Category:
    """A run holds the position of its level if the levels are text, and else the number itself."""

    input: int
    levels: tuple[Level, ...] = ()  # none if they are not known yet
    ordered: bool = False  # its owner ranked the levels so
    found: bool = False  # nobody named it, so queries may lack it
    idle: bool = False  # it was found and has no effect, so that any level will do
    default: float | None = None  # the code for queries that lack it, if one is meant

    @property
    def is_text(self) -> bool:
        return any(isinstance(level, str) for level in self.levels)

    @property
    def codes(self) -> Floats:
        """What runs hold for each level."""
        return np.arange(len(self.levels), dtype=float) if self.is_text else np.array(self.levels)

    def shown(self, codes: Floats) -> Any:
        """The levels of some runs, as the user knows them. NaN becomes None."""
        if not self.is_text:
            return codes
        return np.array([*self.levels, None], object)[np.nan_to_num(codes, nan=-1).astype(int)]

    def code(self, level: Any, name: str) -> float:
        """Of one level of the input `name`. It is an error if there is no such level."""
        if (code := self.find(level)) is None:
            raise InputError(
                f"{name!r} has no level {label_of(level)!r} in the model's runs; choose from "
                f"{listed(self.levels)}, or add runs at that level."
            )
        return code

    def find(self, level: Any) -> float | None:
        """The code of a level: by its exact text, or else as the same number or `canonical` text.

        An earlier release may have stored two spellings as two levels, or UTF-8 as Latin-1.
        """
        labels, label = [*map(label_of, self.levels)], label_of(level)
        for each in (
            label,
            label_of(_number(level)),
            label.encode(errors="replace").decode("latin-1"),
        ):
            if each in labels:
                return float(self.codes[labels.index(each)])
        labels, label = [*map(canonical, labels)], canonical(label)
        return float(self.codes[labels.index(label)]) if label in labels else None


def canonical(label: str) -> str:
    """The one spelling of all those that look the same: composed, with plain single spaces.

    >>> canonical("be\\u0301ton\\xa0 B") == "béton B"
    True
    """
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", label)).split())


def unified(labels: Iterable[str]) -> dict[str, str]:
    """The level of each label. One that is spelled in one way only keeps that spelling."""
    plain = {label: canonical(label) for label in labels}
    counts = Counter(plain.values())
    return {label: label if counts[form] == 1 else form for label, form in plain.items()}


def label_of(level: Any) -> str:
    """A level as text.

    >>> label_of(" tin "), label_of(304.0), label_of(0.5)
    ('tin', '304', '0.5')
    """
    if isinstance(level, float | np.floating):
        return repr(float(level) + 0.0).removesuffix(".0")
    return str(level).strip()


def listed(levels: Iterable[Level], most: int = 15) -> str:
    """Some levels, for a message."""
    names = [repr(level) if isinstance(level, str) else label_of(level) for level in levels]
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def by_input(categories: Sequence[Category]) -> dict[int, Category]:
    return {category.input: category for category in categories}


def _number(level: Any) -> Any:
    try:
        return float(level)
    except (TypeError, ValueError):
        return level
