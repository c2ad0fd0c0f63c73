"""Work out how a text table separates its cells and writes its numbers."""

import csv
import re
from collections.abc import Sequence

from dask_svecchia.errors import InputError
from dask_svecchia.storage.readers.cells import COMMA, POINT, Notation, is_number
from dask_svecchia.storage.readers.lines import Line

SPACES = " "
"""The delimiter that stands for any run of spaces and tabs."""

_DELIMITERS = ("\t", ";", ",", "|", SPACES)
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
# Fortran fills the whole of a field that overflows, so the stars touch their neighbours.
_OVERFLOW = re.compile(r"(?<=\d)\*{3,}|\*{3,}(?=-?[\d.])")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def split(text: str, delimiter: str) -> list[str]:
    """The cells of a line, without their quotes and stray spaces."""
    if delimiter == SPACES and "**" in text:
        text = _OVERFLOW.sub(r" \g<0> ", text)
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


def detect_notation(source: str, cells: Sequence[str], delimiter: str) -> Notation:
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
        f"{source} holds {doubt}, so a comma may mark decimals or thousands; name the decimal "
        "mark with decimal (--decimal)."
    )
