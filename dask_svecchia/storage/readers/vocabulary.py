"""The levels of a column of text, gathered as it is read."""

import math
from dataclasses import dataclass, field

from dask_svecchia.errors import InputError
from dask_svecchia.limits import MOST_LEVELS
from dask_svecchia.storage.readers.cells import unguard_cell

_EMPTY = ("nan", "<NA>", "NaT")  # how libraries print an empty cell; "none" can be a level


def label_in(cell: str) -> str:
    """The level that a cell names, which is "" if it is empty."""
    text = unguard_cell(cell.strip())
    return "" if text in _EMPTY else text


@dataclass(unsafe_hash=True)
class Vocabulary:
    """Numbers the levels as they come. Past the `most` it gives up, and gives NaN."""

    identity: str  # so that copies sent to a worker are equal there
    codes: dict[str, float] = field(default_factory=dict, compare=False)
    most: float = MOST_LEVELS

    @property
    def full(self) -> bool:
        return len(self.codes) > self.most

    def __call__(self, cell: str) -> float:
        return self.code(label_in(cell))

    def code(self, level: str) -> float:
        return math.nan if self.full else self.codes.setdefault(level, float(len(self.codes)))


def too_many_levels(name: str) -> InputError:
    return InputError(
        f"{name!r} has over {MOST_LEVELS:,} levels, too many for a category. If it is an id, leave "
        "it out or name it as the group (--group); if it is a quantity, give it as numbers and do "
        "not name it in categorical."
    )
