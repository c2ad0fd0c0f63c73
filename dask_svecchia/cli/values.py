"""From an option's text to its value. A parser raises `InputError` for what it cannot read."""

import csv
from collections.abc import Callable, Iterable
from typing import Any

import click

from dask_svecchia.errors import InputError

Parser = Callable[[str], Any]


class ParsedOption(click.ParamType):
    """The type of an option whose text `parser` reads. `name` stands for its value in the help."""

    def __init__(self, parser: Parser, name: str) -> None:
        self.parser, self.name = parser, name

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self.parser(value) if isinstance(value, str) else value
        except InputError as error:
            self.fail(str(error), param, ctx)


def whole(text: str) -> int:
    """A whole number, perhaps in scientific notation.

    >>> whole("30"), whole("2e6")
    (30, 2000000)
    """
    try:
        return int(text)
    except ValueError:
        pass
    try:
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise InputError(f"{text!r} is not a whole number.")


def number(text: str) -> float:
    """A number, which may be ``inf``."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{text!r} is not a number.") from None


def numbers(text: str) -> tuple[float, ...]:
    """Numbers between commas."""
    return tuple(map(number, text.split(",")))


def ends(text: str) -> tuple[float | None, ...]:
    """Two numbers about a colon, of which either may be left out.

    >>> ends("0:1"), ends("0:")
    ((0.0, 1.0), (0.0, None))
    """
    if text.count(":") != 1:
        raise InputError(f"{text!r} is not LOW:HIGH.")
    return tuple(number(end) if end.strip() else None for end in text.split(":"))


def either(parser: Parser | None, **words: Any) -> Parser:
    """A parser that gives the value of one of `words`, and leaves other text to `parser`.

    >>> either(whole, all=None)("ALL") is None
    True
    """

    def parse(text: str) -> Any:
        if (word := text.strip().lower()) in words:
            return words[word]
        listed = " or ".join(map(repr, words))
        if parser is None:
            raise InputError(f"{text!r} is not {listed}.")
        try:
            return parser(text)
        except InputError as error:
            raise InputError(f"{str(error).rstrip('.')}, nor {listed}.") from None

    return parse


def names(texts: Iterable[str]) -> list[str]:
    """The names in lists between commas. One that holds a comma is in double quotes.

    >>> names(['mass, "drag, total"', "lift"])
    ['mass', 'drag, total', 'lift']
    """
    rows = csv.reader((" ".join(text.splitlines()) for text in texts), skipinitialspace=True)
    return [name for row in rows for name in row if name.strip()]


WHOLE = ParsedOption(whole, "N")
