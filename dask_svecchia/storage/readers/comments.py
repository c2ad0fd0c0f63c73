"""Tell comments from rows whose first cell begins with `#` or `%`, as the level `#1` does."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from dask_svecchia.storage.readers.cells import is_missing, is_number, is_summary
from dask_svecchia.storage.readers.dialect import SPACES, split
from dask_svecchia.storage.readers.lines import Line

COMMENTED_OUT = "Left out as a comment"
"""How the note on rows that were commented out begins."""

_COMPARED, _SHOWN = 50, 5


@dataclass
class MarkedLines:
    """The numbers of the lines that begin with a mark and are shaped like rows."""

    read: list[int] = field(default_factory=list)
    skipped: list[int] = field(default_factory=list)

    def notes(self, source: str) -> list[str]:
        skipped = (
            f"{COMMENTED_OUT} what looks like data in {source}: {listed_lines(self.skipped)}. To "
            "keep a row, remove its # or put its first cell in quotes."
        )
        read = (
            f"Read as data what begins with # or % in {source}: {listed_lines(self.read)}. To make "
            "a comment, put '# ' before it."
        )
        return [skipped] * bool(self.skipped) + [read] * bool(self.read)


@dataclass(frozen=True)
class RowShape:
    """What the rows of a table look like."""

    delimiter: str
    width: int
    numeric: tuple[int, ...]  # the columns that hold numbers
    stems: frozenset[str]  # the text of the first column, without digits
    after: int  # the line of the names; only comments lie above it

    @classmethod
    def of(cls, top: Sequence[Line], delimiter: str) -> "RowShape":
        plain = [(x.number, split(x.text, delimiter)) for x in top if not x.comment]
        marked = [(x.number, split(x.whole, delimiter)) for x in top if x.may_be_row]
        width = len((plain or marked or [(0, [])])[-1][1])
        plain, marked = ([r for r in rs if abs(len(r[1]) - width) < 2] for rs in (plain, marked))
        names = (row for row in plain if len(row[1]) > 1 or width == 1)
        first, cells = next(names, (0, []))
        after = 0 if any(map(is_number, cells)) else first
        rows, others = ([cells for n, cells in each if n > after] for each in (plain, marked))
        compared = rows[-_COMPARED:] + others[-_COMPARED:]
        numeric = [0] * _are_numbers([cells[0] for cells in rows]) + [
            i
            for i in range(1, width)
            if _are_numbers([cells[i] for cells in compared if i < len(cells)])
        ]
        stems = frozenset(_stem(cells[0]) for cells in rows) - {""}
        return cls(delimiter, width, tuple(numeric), stems, after)

    def resolved(self, lines: Iterable[Line], marked: MarkedLines) -> Iterator[Line]:
        """The same lines, with those that only seemed to be or to end in comments made whole."""
        for line in lines:
            if line.whole and line.number > self.after:
                if self._is_row(line):
                    marked.read += [line.number] * line.comment
                    line = Line(line.number, line.whole)
                elif line.comment and self._hides_row(line):
                    marked.skipped.append(line.number)
            yield line

    def _is_row(self, line: Line) -> bool:
        if not line.comment:  # the cell `Lot 3 # 4`
            last = split(line.text, self.delimiter)[-1]
            return self.delimiter != SPACES and not (is_number(last) or is_missing(last))
        if not line.may_be_row or 0 in self.numeric or not (self.after or self.numeric):
            return False
        # `#tin` among rows of `tin`, or `#run7` after `run6`, was commented out.
        label = split(line.text, self.delimiter)[0]
        if _stem(label) in self.stems or is_summary(label):
            return False
        cells = split(line.whole, self.delimiter)
        return self._fits(cells, slack=bool(self.numeric))

    def _hides_row(self, line: Line) -> bool:
        cuts = (split(text, self.delimiter) for text in (line.text, line.whole))
        return bool(line.text) and any(self._fits(cells, slack=False) for cells in cuts)

    def _fits(self, cells: Sequence[str], slack: bool) -> bool:
        """With `slack` a cell may be lacking or spare, so that a faulty row is an error."""
        if abs(len(cells) - self.width) > slack:
            return False
        own = [cells[i] for i in self.numeric if i < len(cells)]
        numbers = sum(is_number(cell) or is_missing(cell) for cell in own)
        # Spaces cut any sentence into cells, so more of those must be numbers.
        return not self.numeric or numbers > (len(own) / 2 if self.delimiter == SPACES else 0)


def listed_lines(numbers: Sequence[int]) -> str:
    """Some lines, for a message.

    >>> listed_lines([4]), listed_lines(range(1, 9))
    ('line 4', 'lines 1, 2, 3, 4, 5 and 3 more')
    """
    rest = f" and {len(numbers) - _SHOWN:,} more" * (len(numbers) > _SHOWN)
    return f"line{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_SHOWN]))}{rest}"


def _are_numbers(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_number, filled)) > len(filled)


def _stem(label: str) -> str:
    return re.sub(r"\d+", "", label)
