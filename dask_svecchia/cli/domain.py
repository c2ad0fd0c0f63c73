"""The options by which a study's inputs get bounds, distributions or kinds."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import click

from dask_svecchia.cli.headings import INPUTS, HeadedOption
from dask_svecchia.cli.values import WHOLE, either, ends, number
from dask_svecchia.errors import InputError


def _by_name(
    parser: Callable[[str], Any], alone: str | None = None, joined: bool = True
) -> Callable[..., Any]:
    """A callback that reads every NAME=VALUE, or one word `alone`. Commas may join entries.

    They are not `joined` so where names may be a field's cells, which hold both marks.
    """

    def read(_: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> Any:
        if [text.strip().lower() for text in texts] == [alone]:
            return alone
        found = {}
        for text in texts:
            for entry in text.split(",") if text.count("=") > 1 and joined else [text]:
                name, _equals, value = (part.strip() for part in entry.rpartition("="))
                try:
                    if not name or name in found:
                        raise InputError("Give the name of an input or output, each only once.")
                    found[name] = parser(value)
                except InputError as error:
                    message = f"{entry!r} cannot be read as {option.metavar}. {error}"
                    raise click.BadParameter(message) from None
        return found

    return read


def _ends(text: str) -> Any:
    """Numbers, or the levels of a category."""
    from dask_svecchia.storage.readers.cells import is_words

    ends = [part.strip() if is_words(part) else number(part) for part in text.split(":")]
    return ends[0] if len(ends) == 1 else ends


def _distribution(text: str) -> Any:
    from dask_svecchia.studies.domain.laws import law_of

    return "runs" if text.lower() == "runs" else law_of(text)


def _correlation(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> Any:
    found = _by_name(number, "runs")(context, option, texts)
    if not isinstance(found, dict):
        return found
    if wrong := [key for key in found if key.count(":") != 1]:
        raise click.BadParameter(f"{wrong[0]!r} is not two names about a colon, as in a:b=0.5.")
    return {tuple(map(str.strip, key.split(":"))): rho for key, rho in found.items()} or None


def _limits(text: str) -> Any:
    return ends(text) if ":" in text else number(text)


def _draws(path: str) -> Any:
    """Every column of a table but its ids, as a DataFrame."""
    from dask_svecchia.storage.whole_tables import columns_in, read_frame

    columns = [each for each in columns_in(path) if each.fittable or each.kind == "category"]
    return read_frame(path, [c.name for c in columns], [c.name for c in columns if not c.fittable])


def distributions(callback: Callable[..., Any]) -> Callable[..., Any]:
    """`distributions`, with any tables of draws among them, and `correlation`."""

    @wraps(callback)
    def gathered(joint_draws: tuple[str, ...], distributions: Any, **values: Any) -> Any:
        laws = [distributions, *map(_draws, joint_draws)] if joint_draws else distributions
        return callback(distributions=laws, **values)

    return _laws(_correlations(_tables(gathered)))


def objectives(callback: Callable[..., Any]) -> Callable[..., Any]:
    """`objectives`, which is None if neither --min nor --max is given."""

    @wraps(callback)
    def gathered(least: tuple[str, ...], most: tuple[str, ...], **values: Any) -> Any:
        aims = dict.fromkeys(least, "min") | dict.fromkeys(most, "max")
        if both := sorted({*least} & {*most}):
            raise click.UsageError(f"{both[0]!r} is in both --min and --max.")
        return callback(objectives=aims or None, **values)

    for flag, name, size in ("--max", "most", "large"), ("--min", "least", "small"):
        words = f"An output, or a field's cell, to make {size}. Up to three in all give a front."
        click.option(flag, name, multiple=True, metavar="NAME", help=words)(gathered)
    return gathered


def bounded(default: str) -> Callable[..., Any]:
    """`bounds`, whose help ends with the `default`."""
    words = "An input's bounds, or NAME=VALUE to hold it fixed. Repeat it for others."
    return click.option(
        "--bounds",
        multiple=True,
        metavar="NAME=LOW:HIGH",
        callback=_by_name(_ends),
        help=words + f"  [default: {default}]" * bool(default),
    )


def _constraints(words: str) -> Callable[..., Any]:
    return click.option(
        "--constraint",
        "constraints",
        multiple=True,
        metavar="WHAT=LOW:HIGH",
        callback=_by_name(_limits, joined=False),
        help=f"Limits on {words}. Either end may be left out, and a sum may equal one number.",
    )


constraints = _constraints("an output, as stress=:300, or on a sum of inputs, as 'a+2*b=:1'")
linear_constraints = _constraints("a sum of inputs, such as 'a+2*b=:1'")
bounds = bounded("the training box")
by_number = _by_name(number, joined=False)
"""A callback that reads every NAME=NUMBER."""

_of_inputs = partial(click.option, cls=HeadedOption, heading=INPUTS)
_correlations = _of_inputs(
    "--correlation",
    multiple=True,
    metavar="A:B=R",
    callback=_correlation,
    help="The rank correlation of two inputs, such as load:wind=0.5; or just 'runs' for those in "
    "the runs.  [default: 0]",
)
_tables = _of_inputs(
    "--joint-draws",
    multiple=True,
    metavar="FILE",
    help="A table of equally likely values of some inputs, such as a calibration's draws.csv.",
)
_laws = _of_inputs(
    "--distribution",
    "distributions",
    multiple=True,
    metavar="NAME=LAW:A:B",
    callback=_by_name(_distribution, "runs"),
    help="An input's distribution in scipy.stats, such as mass=norm:10:2; or mass=runs for its "
    "spread in the runs; or just 'runs' for that of every input.  [default: uniform]",
)
kinds = _of_inputs(
    "--kind",
    "kinds",
    multiple=True,
    metavar="NAME=KIND",
    callback=_by_name(either(_ends, real="real", whole="whole", log="log"), "real"),
    help="What an input can be: real, whole, log, or values such as 1:2:5 or tin:gold. For "
    "fractions, a+b+c=1. Just 'real' frees every input.  [default: as in the runs]",
)
risk = click.option(
    "--risk",
    default=0.25,
    show_default=True,
    metavar="P",
    help="If some runs failed, the greatest chance of failure to accept; 1 accepts any.",
)
seed = click.option("--seed", type=WHOLE, default=0, show_default=True, help="Fixes the result.")
