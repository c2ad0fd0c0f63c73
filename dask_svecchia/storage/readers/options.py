"""What a user can say about how files are to be read."""

import io
import re
from dataclasses import dataclass

from dask_svecchia.errors import InputError


@dataclass(frozen=True)
class Options:
    """Each reader takes those that bear on its format. None means work it out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | int | None = None  # of a workbook; or a group or struct among arrays
    wanted: tuple[str, ...] = ()  # names that were asked for, which tell arrays of runs from others
    key: str | None = None  # the name of a column that must be there, and so marks the header
    totals: bool = True  # whether a last row labelled "Total" is to be taken for a summary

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
