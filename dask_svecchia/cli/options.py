"""Options that commands share. Each decorator hands its whole bundle over as one argument.

Put them below ``@options.command()``::

    @options.reading     # reading: Reading
    @options.fields      # fields: OutputOptions
    @options.settings    # settings: dict, of only those that were given
    @options.placement   # placement: Placement
    @options.overwrite   # overwrite: bool
    @options.console     # console: Console
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial, wraps
from typing import Any, NamedTuple

import click
from click.core import ParameterSource

from dask_svecchia.cli import headings
from dask_svecchia.cli.console import Console
from dask_svecchia.cli.fields import outputs_of, outputs_of_each
from dask_svecchia.cli.headings import HeadedCommand, HeadedOption
from dask_svecchia.cli.placement import Placement
from dask_svecchia.cli.reading import Reading
from dask_svecchia.cli.settings import SETTINGS, flag
from dask_svecchia.cli.values import WHOLE

Callback = Callable[..., Any]
Decorator = Callable[[Callback], Callback]


def command(*first: str) -> Callable[[Callback], click.Command]:
    """A command whose help begins with its own options, and with these flags of its bundles."""
    return click.command(cls=HeadedCommand, first=first)


class _BundledOption(NamedTuple):
    name: str
    add: Decorator


def _bundle(argument: str, build: Callback, members: Sequence[_BundledOption]) -> Decorator:
    """Add `members`, and pass as `argument` what `build` makes of those that were given."""

    def decorate(callback: Callback) -> Callback:
        @wraps(callback)
        def gathered(**values: Any) -> Any:
            source = click.get_current_context().get_parameter_source
            own = {member.name: values.pop(member.name) for member in members}
            built = build(**{n: v for n, v in own.items() if source(n) != ParameterSource.DEFAULT})
            with built if isinstance(built, AbstractContextManager) else nullcontext():
                return callback(**values, **{argument: built})

        for member in reversed(members):
            member.add(gathered)
        return gathered

    return decorate


def _option(heading: str, flags: str, name: str | None = None, **attributes: Any) -> _BundledOption:
    name = name or flags.split("/")[0].lstrip("-").replace("-", "_")
    add = click.option(name, *flags.split(), cls=HeadedOption, heading=heading, **attributes)
    return _BundledOption(name, add)


_of_columns = partial(_option, headings.COLUMNS)
_of_files = partial(_option, headings.FILES)
_of_fields = partial(_option, headings.FIELDS)
_of_running = partial(_option, headings.PLACEMENT)
_of_printing = partial(_option, headings.PRINTING)


def _setting(name: str, inherited: bool) -> _BundledOption:
    return _BundledOption(name, flag(name, inherited))


def _columns(name: str, words: str) -> _BundledOption:
    return _of_columns(name, multiple=True, metavar="A,B", help=words)


def some_settings(*names: str) -> Decorator:
    """`settings`, for a command that may change these settings of a saved model."""
    return _bundle("settings", dict, [_setting(name, inherited=True) for name in names])


settings = _bundle("settings", dict, [_setting(name, inherited=False) for name in SETTINGS])

verbose = click.option("--verbose", "-v", is_flag=True, help="Also say how it was estimated.")

_COLUMNS = [
    _columns(
        "--outputs", "The output columns, such as a,b or first:last or out_*.  [default: the last]"
    ),
    _columns("--inputs", "The input columns.  [default: the other numbers and categories]"),
    _columns("--exclude", "Columns to leave out."),
]
_KNOWN_COLUMNS = [
    _columns("--outputs", "The output columns.  [default: the model's]"),
    _columns("--inputs", "The input columns.  [default: the model's]"),
]
_COMPANIONS = [
    _of_files("--outputs-from", multiple=True, metavar="FILE", help="The outputs, row for row."),
    _of_files("--outputs-sheet", metavar="NAME", help="The sheet of the outputs, row for row."),
    _columns("--noise", "Columns of known noise variances, one for each output."),
]
_GROUP = _of_columns(
    "--group", metavar="COLUMN", help="Hold out together the rows that agree in this column."
)
_TEXT = [
    _of_files("--encoding", metavar="NAME", help="The encoding of text files, such as cp1251."),
    _of_files("--delimiter", metavar="C", help="What separates cells: a character, tab or space."),
    _of_files("--decimal", metavar=".|,", help="The decimal mark."),
    _of_files("--header/--no-header", default=None, help="Whether there is a line of names."),
    _of_files(
        "--sheet", metavar="NAME", help="A workbook's sheet, or a group or struct of arrays."
    ),
]
_FILE_COLUMN = _of_files(
    "--file-column", metavar="NAME", help="Add an input that holds each file's name."
)

reading = _bundle("reading", Reading.of, [*_COLUMNS, *_COMPANIONS, _GROUP, *_TEXT, _FILE_COLUMN])
reading_more = _bundle(
    "reading", Reading.of, [*_KNOWN_COLUMNS, *_COMPANIONS, _GROUP, *_TEXT, _FILE_COLUMN]
)
"""`reading`, for runs whose columns a saved model names."""
reading_text = _bundle("reading", Reading.of, [*_TEXT, _FILE_COLUMN])
"""`reading`, for queries."""
reading_one = _bundle("reading", Reading.of, _TEXT)
"""`reading`, for observations."""

_FIELDS = [
    _of_fields("--fields", metavar="FILE", help="A curve or map for each run, as the outputs."),
    _of_fields("--variable", metavar="NAME", help="Which variable of that file holds them."),
    _of_fields(
        "--dim", metavar="NAME", help="Its dimension of the runs.  [default: run, or the first]"
    ),
]
_COMPRESSION = [
    _of_fields("--components", type=WHOLE, help="Of the fields.  [default: as --explained needs]"),
    _of_fields(
        "--explained",
        type=float,
        metavar="X",
        help="Their share of the variance.  [default: 0.9999]",
    ),
    _of_fields(
        "--standardize", is_flag=True, help="Weigh a field's cells alike, whatever their units."
    ),
    _of_fields("--mask-gaps", is_flag=True, help="Mask the cells that only some runs lack."),
]
fields = _bundle("fields", outputs_of, [*_FIELDS, *_COMPRESSION])
_EACH = _of_fields(
    "--fields", multiple=True, metavar="FILE", help="The curves or maps of each DATA, in its order."
)
fields_each = _bundle("fields", outputs_of_each, [_EACH, *_FIELDS[1:], *_COMPRESSION])
"""A list of `fields`, for several data sets."""

fields_more = _bundle("fields", outputs_of, _FIELDS)
"""`fields`, for more runs of a saved model."""

placement = _bundle(
    "placement",
    Placement,
    [
        _of_running("--n-jobs", type=int, metavar="N", help="Threads.  [default: every core]"),
        _of_running("--workers", type=int, metavar="N", help="Run on so many local processes."),
        _of_running("--memory-limit", metavar="SIZE", help="The memory of each, such as 1GB."),
        _of_running(
            "--cluster", metavar="FILE|ADDRESS", help="A cluster file, or a Dask scheduler."
        ),
        _of_running(
            "--wait", type=float, metavar="SECONDS", help="How long to wait with no worker."
        ),
        _of_running(
            "--work-dir",
            metavar="DIR",
            help="For intermediate files; workers must see it.  [default: beside the output]",
        ),
    ],
)

overwrite = click.option(
    "--overwrite", is_flag=True, help="Replace a file that is not an earlier output of this kind."
)

console = _bundle(
    "console",
    Console,
    [
        _of_printing("--json", "as_json", is_flag=True, help="Print the result as JSON."),
        _of_printing("--quiet -q", "quiet", is_flag=True, help="Show neither progress nor notes."),
    ],
)
