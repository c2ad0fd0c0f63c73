"""What a cell of text means: a number, a missing value, or words."""

import math
import re
from dataclasses import dataclass

MISSING = frozenset(("", "na", "n/a", "<na>", "nan", "null", "none", "#n/a"))
SPREADSHEET_ERROR = re.compile(
    r"#(n/a|n/d|nv|getting_data|¡?div/0!|[¡¿]?[^\W\d_]{3,}[!?])|err:5\d\d", re.IGNORECASE
)
"""Such as #DIV/0!, #SPILL! and LibreOffice's Err:502, in any language."""

_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(MISSING, math.nan)
_FLOAT = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity|nan)")
# Fortran writes D for E, and drops the letter from a three-digit exponent.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])d(?=[-+]?\d+$)|(?<=\.\d)(\d*)(?=[-+]\d{3}$)")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_SWAP_MARKS = str.maketrans(",.", ".,")
_DRESSED = re.compile(r"[-+−(<>~≈$€£¥ ]*[.,]?\d[\d.,'’\s]*([eEdD][-+−]?\d+)?[^\d]{0,8}")
# How C libraries print what is not a number, and Fortran a number too long for its field.
_NOT_A_NUMBER = re.compile(
    r"[-+]?(1[.,]#(ind|[qs]nan|[qs]\w?|r)\d*(e[-+]\d+)?|nan[qs]|[qs]nan|nan\(\w*\))|\*+"
)
_INFINITE = re.compile(r"([-+]?)1[.,]#(inf|io|j)\d*(e[-+]\d+)?")
_SUMMARY = re.compile(r"[#% ]*((grand |sub)?totals?|sum|mean|average|avg):?", re.IGNORECASE)
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True)
class Notation:
    """How numbers are written: the decimal mark, and whether the other may group thousands."""

    decimal: str = "."
    grouped: bool = False

    def parse(self, cell: str) -> float | None:
        """The number in `cell`, NaN if it marks a missing value, and otherwise None.

        >>> Notation().parse("1.5D+03"), Notation(",").parse("1,5"), Notation().parse("1,5")
        (1500.0, 1.5, None)
        """
        text = cell.strip().lower().replace("−", "-")
        if text in _WORDS:
            return _WORDS[text]
        if _NOT_A_NUMBER.fullmatch(text) or SPREADSHEET_ERROR.fullmatch(text):
            return math.nan
        if infinite := _INFINITE.fullmatch(text):
            return float(infinite[1] + "inf")
        if self.decimal == ",":
            text = text.translate(_SWAP_MARKS)
        if self.grouped and _THOUSANDS.fullmatch(text):
            text = text.replace(",", "")
        if not _FLOAT.fullmatch(text):
            text = _FORTRAN_EXPONENT.sub(r"\1e", text)
        return float(text) if _FLOAT.fullmatch(text) else None


POINT, COMMA = Notation("."), Notation(",")


def is_missing(cell: str) -> bool:
    """Whether `cell` marks a missing value."""
    text = cell.strip().lower()
    return text in MISSING or bool(
        _NOT_A_NUMBER.fullmatch(text) or SPREADSHEET_ERROR.fullmatch(text)
    )


def is_number(cell: str) -> bool:
    """Whether `cell` is a number, with either decimal mark."""
    return not is_missing(cell) and (POINT.parse(cell) is not None or COMMA.parse(cell) is not None)


def is_words(cell: str) -> bool:
    """Whether `cell` is plainly text, and not even a number dressed up as `12%` or `3 kg` is."""
    return not (is_missing(cell) or is_number(cell) or _DRESSED.fullmatch(cell.strip()))


def is_summary(label: str) -> bool:
    """Whether a row with this label may sum up those above it."""
    return bool(_SUMMARY.fullmatch(label))


def guard_cell(text: str) -> str:
    """`text`, behind an apostrophe if a spreadsheet would run it as a formula."""
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA) and not is_number(text) else text


def unguard_cell(text: str) -> str:
    """The cell that `guard_cell` turned into `text`."""
    return text[1:] if text.startswith("'") and guard_cell(text[1:]) == text else text


def guard_name(name: str) -> str:
    """`name`, behind an apostrophe if it could pass for a formula, a comment or a value.

    >>> guard_name("=1+1"), guard_name("400"), guard_name("Cd")
    ("'=1+1", "'400", 'Cd')
    """
    bare = name.lstrip("' ")
    return f"'{name}" if bare.startswith((*_FORMULA, "#", "%")) or not is_words(bare) else name


def unguard_name(text: str) -> str:
    """The name that `guard_name` turned into `text`."""
    return text[1:] if guard_name(text[1:]) == text else text
