"""Tell a text table's names from its titles, comments and units, and find its first run."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dask_svecchia.errors import InputError
from dask_svecchia.storage.readers.cells import is_missing, is_number, is_words, unguard_name
from dask_svecchia.storage.readers.dialect import SPACES, split
from dask_svecchia.storage.readers.lines import Line

DROP_LINE = "remove it, or in a text file put '# ' before it"

_UNIT = re.compile(
    r"[\[(].*[\])]|[-=_–—%1]+|.*[/^°²³].*|[nuµμmckMG]?(m|s|g|K|Pa|N|J|W|V|A|Hz|eV|mol|rad|L|bar)"
    r"|(?i:units?|deg\w*|sec|min|h|hr|days?|yr|ft|in|lbs?|psi|atm|rpm|ppm|pct|none|unitless"
    r"|dimensionless|count|text|C|F)"
)
_BRACKETED = re.compile(r"[\[(].*[\])]")
# A name, with any units and COMSOL's `@ t=0` after it.
_NAME_WITH_UNITS = re.compile(r"[^\s(\[]\S*(?:\s(?:\((?:[^()]|\([^()]*\))*\)|\[[^]]*]|@ \S+))*")
_QUANTITY = re.compile(r"\w[\w ]*[(\[]")  # as in `u (m/s)`
_TITLE_WORD = re.compile(r"(?i)the|for|from|with|study|results|runs|data|sweep|simulations?|table")
_WIDE_GAP = re.compile(r"\s{2,}|\t")


class Layout(NamedTuple):
    """Where a text table's parts are."""

    width: int
    names: list[str] | None  # an empty first name stands for row labels
    start: int  # the number of the first line that may hold a run
    notes: list[str]
    named_at: int = 0  # the number of the line of names


class _Row(NamedTuple):
    number: int
    cells: list[str]
    comment: bool

    @property
    def filled(self) -> int:
        """How many cells there are without the trailing empty ones."""
        return max((i + 1 for i, cell in enumerate(self.cells) if cell), default=0)


@dataclass(frozen=True)
class _Body:
    """What the rows of numbers look like."""

    width: int  # with trailing empty cells
    filled: int
    numeric: tuple[int, ...]

    @classmethod
    def of(cls, rows: Sequence[_Row]) -> "_Body":
        runs = [r for r in rows if any(not is_words(c) and not is_missing(c) for c in r.cells)]
        runs = runs or list(rows)
        width = Counter(len(row.cells) for row in reversed(runs)).most_common(1)[0][0]
        runs = [row for row in runs if len(row.cells) == width]
        filled = max(row.filled for row in runs)
        numeric = [i for i in range(filled) if not all(_wordy(row.cells[i]) for row in runs)]
        return cls(width, filled, tuple(numeric or range(filled)))

    def holds(self, row: _Row) -> bool:
        return len(row.cells) >= self.filled and not any(
            is_words(row.cells[i]) for i in self.numeric
        )

    def named_by(self, row: _Row) -> bool:
        return self.filled <= row.filled <= self.width

    def labelled_under(self, row: _Row) -> bool:
        """Whether `row` names every column but the first, as R's `write.table` does."""
        return row.filled == self.filled - 1 and len(row.cells) == self.width - 1


def find_layout(source: str, lines: Sequence[Line], delimiter: str, header: bool | None) -> Layout:
    """Read the top of a table. `header` says whether it has names, or None to work that out."""
    rows = [_Row(line.number, split(line.text, delimiter), line.comment) for line in lines]
    plain = [row for row in rows if not row.comment]
    if not plain:
        raise InputError(f"{source} holds no table, only blank lines or comments; check the path.")
    body = _Body.of(plain)
    if delimiter == SPACES:
        rows = [_regrouped(row, line.text, body) for row, line in zip(rows, lines, strict=True)]
        plain = [row for row in rows if not row.comment]
    if header is False:
        return Layout(body.filled, None, 0, [])
    after_titles = range(_padded_titles(plain, body), len(plain))
    first = next((i for i in after_titles if body.holds(plain[i])), len(plain))
    if first == 0 and (header or _numbers_the_columns(plain)):
        first = 1
    above = plain[:first]
    end = plain[first].number if first < len(plain) else math.inf
    comments = [row for row in rows if row.comment and row.number < end]
    commented = _commented_names(comments, body)
    headed = _without_titles(above, body, commented if all(map(_is_prose, above)) else None)
    names = _choose_names(source, headed, body)
    if names is None:
        _check_only_titles(source, headed, body, delimiter)
        names = commented
    elif commented and commented.number < names.number and _in_brackets(names):
        names = commented  # over a row of units
    else:
        _check_not_a_run(source, names, header)

    # What follows the names is a run unless it gives units, so a faulty run is never skipped.
    runs = [row for row in above if names and row.number > names.number and not _is_units(row)]
    runs = [row for row in runs if row.filled > 1 or not (names and names.comment)] + plain[first:]
    start = runs[0].number if runs else rows[-1].number + 1
    skipped = [str(row.number) for row in above if row is not names and row.number < start]
    notes = [f"Skipped a title or units in {source}: line {', '.join(skipped)}."] if skipped else []
    if names is None:
        notes.append(f"Found no names in {source}; if line {start} gives them, say so (--header).")
        return Layout(body.filled, None, start, notes)
    if names.comment or not any(map(is_words, names.cells)):
        notes.append(f"Took line {names.number} of {source} as the names of its columns.")
    cells = [unguard_name(cell) for cell in names.cells[: names.filled]]
    if not body.named_by(names):
        _check_row_labels(source, names, runs, body)
        cells.insert(0, "")
    elif len(names.cells) == names.filled == body.width - 1 and len(runs) > 1 and _labelled(runs):
        raise InputError(
            f"The rows of {source} end in an empty cell and have one more than line {names.number} "
            "has names, so their first cell may be a row label; add a separator at the start of "
            "that line if it is, and at its end if not."
        )
    return Layout(len(cells), cells, start, notes, names.number)


def _regrouped(row: _Row, text: str, body: _Body) -> _Row:
    """A row of words that spaces cut too often, cut into the body's columns if that is clear."""
    if len(row.cells) <= body.filled or '"' in text or not (row.comment or is_words(row.cells[0])):
        return row
    if not row.comment and any(map(is_number, row.cells)):
        return row
    cuts = [_WIDE_GAP.split(text.strip()), _NAME_WITH_UNITS.findall(text)]
    # COMSOL's comments begin with settings, such as `Nodes:   12`.
    fitting = (c for c in cuts if len(c) == body.filled > 1 and not c[0].endswith(":"))
    whole = (c for c in fitting if "".join(c).replace(" ", "") == "".join(row.cells))
    return row._replace(cells=next(whole, row.cells))


def _without_titles(above: Sequence[_Row], body: _Body, commented: _Row | None) -> Sequence[_Row]:
    """The rows from the names on, if the titles before them happen to have as many cells."""
    for row in [*above, *filter(None, [commented])]:
        before = [title for title in above if title.number < row.number and body.named_by(title)]
        named = body.named_by(row) and not _is_units(row)
        if (
            before
            and (body.named_by(row) or body.labelled_under(row))
            and not (any(map(is_number, row.cells)) or _is_prose(row))
            and all(_is_prose(title) or (named and _is_sentence(title)) for title in before)
        ):
            return [other for other in above if other.number >= row.number]
    return above


def _is_prose(row: _Row) -> bool:
    return any(cell.endswith((",", ":", ";", "!")) for cell in row.cells)


def _is_sentence(row: _Row) -> bool:
    """Whether words are more like a title than like names, over a row that may be their units."""
    words = " ".join(row.cells).split()
    capitalised = words[0].istitle() and all(word.islower() for word in words[1:])
    return capitalised or any(word.isdigit() or _TITLE_WORD.fullmatch(word) for word in words)


def _wordy(cell: str) -> bool:
    return is_missing(cell) or is_words(cell)


def _padded_titles(rows: Sequence[_Row], body: _Body) -> int:
    """How many rows precede the names. Padded by a spreadsheet, they look like failed runs."""
    full = next((i for i, row in enumerate(rows) if row.filled >= body.filled - 1), 0)
    named = not body.holds(rows[full]) and not any(map(is_number, rows[full].cells))
    return full if named else 0


def _is_units(row: _Row) -> bool:
    cells = [cell for cell in row.cells if cell]
    if any(is_number(cell) and cell != "1" for cell in cells):
        return False
    units = [cell for cell in cells if _UNIT.fullmatch(cell) and not _QUANTITY.match(cell)]
    return 2 * len(units) >= len(cells)


def _numbers_the_columns(rows: Sequence[_Row]) -> bool:
    """Whether the first row is the 0, 1, 2... that pandas writes for unnamed columns."""
    first = rows[0].cells
    indexed = first[0] == ""
    counted = first[indexed:] == [str(i) for i in range(len(first) - indexed)]
    below = [row.cells for row in rows[1:] if len(row.cells) == len(first)]
    # In a grid or a column of integers, the same row would be a run.
    fractional = not any(cell.isdigit() for cells in below for cell in cells)
    return counted and bool(below) and (indexed or (len(first) > 1 and fractional))


def _choose_names(source: str, above: Sequence[_Row], body: _Body) -> _Row | None:
    fitting = [row for row in above if body.named_by(row)]
    labelling = [row for row in above if body.labelled_under(row)]
    if labelling and any(row.number > labelling[-1].number for row in fitting[:1] if _mixed(row)):
        return labelling[-1]  # above a first run with a faulty cell
    if not fitting or (labelling and all(map(_is_units, fitting)) and body.filled > 2):
        return labelling[-1] if labelling else None
    rivals = [row for row in fitting[1:] if not _is_units(row)]
    if rival := next((row for row in rivals if not any(map(is_number, row.cells))), None):
        raise InputError(
            f"Lines {fitting[0].number} and {rival.number} of {source} could each be the names of "
            f"its columns; find the one that is not, and {DROP_LINE}."
        )
    return fitting[0]


def _commented_names(comments: Sequence[_Row], body: _Body) -> _Row | None:
    """The names that `numpy.savetxt` and many simulators write in the last comment."""
    fitting = [
        row
        for row in comments[-2:]
        if body.named_by(row) and not any(is_number(c) or c.endswith(":") for c in row.cells)
    ]
    if not comments or not _is_units(comments[-1]):
        return fitting[-1] if fitting and fitting[-1] is comments[-1] else None
    if fitting and not _is_units(fitting[0]):
        return fitting[0]
    # Names such as `L V T` could be units, but there are no others.
    wordy = (row for row in fitting if any(cell[:1].isalpha() for cell in row.cells))
    return next(wordy, None)


def _in_brackets(row: _Row) -> bool:
    return all(_BRACKETED.fullmatch(cell) for cell in row.cells if cell)


def _mixed(row: _Row) -> bool:
    return 0 < sum(map(is_words, row.cells)) <= sum(map(is_number, row.cells))


def _check_not_a_run(source: str, names: _Row, header: bool | None) -> None:
    if header is None and _mixed(names):
        raise InputError(
            f"Line {names.number} of {source} mixes numbers and text, so it may be names or a run; "
            "say which with header (--header or --no-header)."
        )


def _check_only_titles(source: str, above: Sequence[_Row], body: _Body, delimiter: str) -> None:
    for row in above:
        if row.filled > 1 or is_number(row.cells[0]) or delimiter == SPACES:
            raise _mismatch(source, row, body)


def _labelled(runs: Sequence[_Row]) -> bool:
    """Whether the first cells could be R's row labels."""
    labels = {row.cells[0] for row in runs}
    return len(labels) == len(runs) and all(cell.isdigit() or is_words(cell) for cell in labels)


def _check_row_labels(source: str, names: _Row, runs: Sequence[_Row], body: _Body) -> None:
    # One name over `1,5` is as likely a decimal comma as a label and a value.
    halves = body.filled == 2 and all(cell.isdigit() for row in runs for cell in row.cells[1:])
    if halves or not _labelled(runs):
        raise _mismatch(source, names, body)


def _mismatch(source: str, row: _Row, body: _Body) -> InputError:
    return InputError(
        f"Line {row.number} of {source} has {row.filled} cells but the rows below have "
        f"{body.filled}; give each column one name (quoted if it has spaces), or name the "
        f"delimiter (--delimiter). If it is a title, {DROP_LINE}."
    )
