"""The lines of a text file, whatever its compression, encoding and line ends."""

import codecs
import gzip
import io
import re
from collections.abc import Generator, Iterable
from pathlib import Path
from typing import IO, NamedTuple, cast

from dask_svecchia.errors import InputError
from dask_svecchia.storage.places import Place
from dask_svecchia.storage.readers.cells import SPREADSHEET_ERROR

GUESSED_ENCODING = "cp1252"

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it is tried first
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8"),
)
_BLANK = ' \t\n,;|"\xa0\x1a'  # with the end-of-file character of DOS
_QUOTED_CELL = re.compile(r'(?:^|(?<=[,;|\s]))"(?:[^"]|"")*+("?)')
_CELL_END = re.compile(r"$|\s*[,;|\t]|\s+[-+.\d#]")
_END_COMMENT = re.compile(r'(?<=[\d.])\s+#\s[^"]*$')
# A per cent sign may also be a unit, or begin names such as `%Cr,%Ni` and `%C,Mn`.
_PER_CENT = re.compile(r'%\s*[,;|]|%\t|.*[,;|\t]\s*"?% ?\w|%\w.* %\w|%\w[^ ,;|\t]*[,;|\t]\S')
_MOST_LINES_IN_A_CELL, _LONGEST_LINE = 100, 2**24
_GZIP, _BYTEWISE = b"\x1f\x8b", ("utf-8", "ascii", "cp1252", "iso8859-1")


class Line(NamedTuple):
    """One row of a table. It spans lines of the file if a quoted cell does."""

    number: int
    text: str
    comment: bool = False
    whole: str = ""  # the line as written, if a mark or a closing comment was taken from `text`

    @property
    def may_be_row(self) -> bool:
        """Whether it is a comment whose mark could as well begin a cell, as in `#1`."""
        return self.comment and bool(self.whole[1:2].strip())


def detect_encoding(path: Place) -> str:
    """The encoding that the file's first bytes show, or else Windows' western code page."""
    with _open(path) as file:
        head = file.read(2**16)
    for marks, encoding in _MARKS:
        if head.startswith(marks):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.02 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    if re.search(rb"[\x00-\x08]", head):
        raise InputError(
            f"{path} is a binary file of an unknown format; save it as CSV, Excel, Parquet, "
            "NumPy, MATLAB, HDF5, NetCDF or Zarr."
        )
    # A code page hardly ever spells valid UTF-8, so a stray byte does not outvote what does.
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    invalid = text.count("\ufffd")
    valid = sum(not character.isascii() for character in text) - invalid
    return "utf-8" if valid >= invalid else GUESSED_ENCODING


def read_lines(path: Place, encoding: str) -> Generator[Line, None, None]:
    """The `lines_of` a file."""
    # An undecodable byte stays visible: in a number it is an error, and labels stay distinct.
    with io.TextIOWrapper(_open(path), encoding, errors="backslashreplace") as file:
        yield from lines_of(file, str(path))


def lines_of(file: Iterable[str], source: str) -> Generator[Line, None, None]:
    """Every line that is not blank. Comments come without their `#` or `%`."""
    numbered = enumerate(file, 1)
    for number, raw in numbered:
        text = raw.lstrip("\ufeff").rstrip("\n\x1a")
        if not text.strip(_BLANK):
            continue
        if "#" in text or "%" in text:
            bare = text.lstrip()
            error = SPREADSHEET_ERROR.match(bare)
            hashed = bare.startswith("#") and not (error and _CELL_END.match(bare, error.end()))
            if hashed or (bare.startswith("%") and not _PER_CENT.match(bare)):
                yield Line(number, bare.lstrip(f"{bare[0]} "), True, bare)
                continue
            if (cut := _END_COMMENT.sub("", text)) != text and not _opens_quote(cut):
                yield Line(number, cut, False, text)
                continue
        while _opens_quote(text):
            _, more = next(numbered, (0, None))
            if more is None or text.count("\n") > _MOST_LINES_IN_A_CELL:
                raise InputError(f"Line {number} of {source} opens a quote; close or remove it.")
            text += "\n" + more.rstrip("\n")
        yield Line(number, text)


def _opens_quote(text: str) -> bool:
    return bool(text.count('"') % 2) and "" in _QUOTED_CELL.findall(text)


def can_be_cut(path: Place, encoding: str) -> bool:
    """Whether a line can be found from any byte of the file."""
    return not _is_compressed(path) and codecs.lookup(encoding).name in _BYTEWISE


def stretch_of(path: Path, size: int, start: int, stop: int) -> bytes:
    """The lines that begin within some bytes of a file of this `size`."""
    with path.open("rb") as file:
        if file.seek(0, io.SEEK_END) != size:
            raise OSError(f"{path} is not the file that was opened")
        ends = []
        for place in (start, stop):
            file.seek(max(place - 1, 0))
            if 0 < place < size and len(file.readline(_LONGEST_LINE)) == _LONGEST_LINE:
                raise OSError(f"{path} has no line feeds")
            ends.append(file.tell() if place < size else size)
        file.seek(ends[0])
        return file.read(ends[1] - ends[0])


def _is_compressed(path: Place) -> bool:
    with path.path.open("rb") as file:
        return file.read(2) == _GZIP


def _open(path: Place) -> IO[bytes]:
    return cast("IO[bytes]", gzip.open(path.path)) if _is_compressed(path) else path.path.open("rb")
