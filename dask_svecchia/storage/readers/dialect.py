"""Work out how a text table separates its cells and writes its numbers."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dask_svecchia.errors import InputError
from dask_svecchia.storage.readers.cells import COMMA, POINT, Notation, is_number
from dask_svecchia.storage.readers.lines import Line

SPACES = " "
"""The delimiter that stands for any run of spaces and tabs."""

_DELIMITERS = ("\t", ";", ",", "|", SPACES)
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class TextOptions:
    """What a user can say about a text file that is ambiguous. None means work it out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal is {self.decimal!r}; pass '.' or ','.")
        if self.delimiter is not None and not re.fullmatch(r"[\t -!#-~]", self.delimiter):
            raise InputError(f"delimiter is {self.delimiter!r}; pass one character, such as ';'.")
        try:
            io.TextIOWrapper(io.BytesIO(), self.encoding or "utf-8")
        except LookupError:
            raise InputError(
                f"The encoding {self.encoding!r} is unknown; pass a name such as 'cp1252'."
            ) from None


def split(text: str, delimiter: str) -> list[str]:
    """The cells of a line, without their quotes and stray spaces."""
    if '"' not in text:
        cells = text.split(None if delimiter == SPACES else delimiter)
    elif delimiter == SPACES:
        cells = [bare or quoted.replace('""', '"') for quoted, bare in _SPACED_CELL.findall(text)]
    else:
        cells = next(
            csv.reader([text.replace("\n", " ")], skipinitialspace=True, delimiter=delimiter)
        )
    return [cell.strip() for cell in cells]


def detect_delimiter(lines: Sequence[Line]) -> str:
    """The delimiter that turns the most text into numbers, then that which cuts the most lines."""
    texts = [line.text for line in lines if not line.comment][-50:]

    def merit(delimiter: str) -> tuple[int, int]:
        rows = [split(text, delimiter) for text in texts]
        # The comma in `1, 2` is no decimal mark.
        cells = (cell for row in rows for cell in row if cell == cell.strip(","))
        numeric = sum(len(cell) + 1 for cell in cells if is_number(cell))
        return numeric, sum(len(row) > 1 for row in rows)

    # Names may hold spaces, so only rows of numbers are evidence that spaces separate cells.
    best = max(_DELIMITERS, key=merit)
    lone = best == SPACES and merit(SPACES)[0] == merit("\t")[0] > 0
    return "\t" if lone else best


def detect_notation(path: Path, cells: Sequence[str], delimiter: str) -> Notation:
    """The decimal mark of `cells`, unless it could as well be separating thousands."""
    commas = [cell for cell in cells if "," in cell and COMMA.parse(cell) is not None]
    if not commas:
        return POINT
    point = next((cell for cell in cells if "." in cell and POINT.parse(cell) is not None), None)
    if point is not None:
        doubt = f"both {commas[0]!r} and {point!r}"
    elif delimiter != ";" and all(map(_MAYBE_THOUSANDS.fullmatch, commas)):
        doubt = f"numbers such as {commas[0]!r}"
    else:
        return COMMA
    raise InputError(
        f"{path} holds {doubt}, so a comma may mark decimals or thousands; name the decimal "
        "mark with decimal (--decimal)."
    )
