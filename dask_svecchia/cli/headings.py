"""Help that shows first the options that most people need, and the rest under headings."""

from collections.abc import Sequence
from typing import Any

import click

COLUMNS = "Columns"
FILES = "Reading files"
INPUTS = "What the inputs can be"
SPECIES = "Species and their mixture"
FIELDS = "Curves and maps"
FAILURES = "Failed runs and limits"
MODEL = "The model"
COST = "Speed and accuracy"
PLACEMENT = "Where it runs"
PRINTING = "What is printed"

_FIRST = "Options"
_ORDER = (
    _FIRST,
    INPUTS,
    SPECIES,
    COLUMNS,
    FILES,
    FIELDS,
    FAILURES,
    MODEL,
    COST,
    PLACEMENT,
    PRINTING,
)


class HeadedOption(click.Option):
    """An option that the help lists under a `heading`."""

    def __init__(self, *arguments: Any, heading: str, **attributes: Any) -> None:
        super().__init__(*arguments, **attributes)
        self.heading = heading


class HeadedCommand(click.Command):
    """Its help begins with the options that have no heading, and with the flags in `first`."""

    def __init__(self, *arguments: Any, first: Sequence[str], **attributes: Any) -> None:
        super().__init__(*arguments, **attributes)
        self.first = set(first)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {heading: [] for heading in _ORDER}
        for option in self.get_params(ctx):
            if isinstance(option, click.Option) and (record := option.get_help_record(ctx)):
                sections[self._heading(option)].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)

    def _heading(self, option: click.Option) -> str:
        if isinstance(option, HeadedOption) and self.first.isdisjoint(option.opts):
            return option.heading
        return _FIRST
