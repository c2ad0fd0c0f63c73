"""The options by which a study's inputs get bounds, distributions or kinds."""

from collections.abc import Callable
from typing import Any

import click

from dask_svecchia.cli.values import WHOLE, either, number
from dask_svecchia.errors import InputError


def _by_name(parser: Callable[[str], Any], alone: str | None = None) -> Callable[..., Any]:
    """A callback that reads every NAME=VALUE, or one word `alone`. Commas may join entries."""

    def read(_: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> Any:
        if [text.strip().lower() for text in texts] == [alone]:
            return alone
        found = {}
        for text in texts:
            for entry in text.split(",") if text.count("=") > 1 else [text]:
                name, _equals, value = (part.strip() for part in entry.rpartition("="))
                try:
                    if not name or name in found:
                        raise InputError("It needs the name of an input, and each only once.")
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
    from scipy import stats

    if text.lower() == "runs":
        return "runs"
    name, *parameters = text.split(":")
    family = getattr(stats, name.strip().lower(), None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise InputError(f"scipy.stats has no distribution {name!r}; try norm or loguniform.")
    try:
        return family(*map(number, parameters))
    except TypeError:
        wanted = [family.shapes, "[loc]", "[scale]" * isinstance(family, stats.rv_continuous)]
        raise InputError(f"{name} takes {', '.join(filter(None, wanted))}.") from None


bounds = click.option(
    "--bounds",
    multiple=True,
    metavar="NAME=LOW:HIGH",
    callback=_by_name(_ends),
    help="An input's bounds, or NAME=VALUE to hold it fixed. Repeat it for others.  "
    "[default: the training box]",
)
distributions = click.option(
    "--distribution",
    "distributions",
    multiple=True,
    metavar="NAME=LAW:A:B",
    callback=_by_name(_distribution, "runs"),
    help="An input's distribution in scipy.stats, such as mass=norm:10:2; or mass=runs for its "
    "spread in the runs; or just 'runs' for that of every input.  [default: uniform]",
)
kinds = click.option(
    "--kind",
    "kinds",
    multiple=True,
    metavar="NAME=KIND",
    callback=_by_name(either(_ends, real="real", whole="whole"), "real"),
    help="What an input can be: real, whole, or values such as 1:2:5 or tin:gold. For fractions, "
    "a+b+c=1. Just 'real' frees every input.  [default: as in the runs]",
)
risk = click.option(
    "--risk",
    default=0.25,
    show_default=True,
    metavar="P",
    help="If some runs failed, the greatest chance of failure to accept; 1 accepts any.",
)
seed = click.option("--seed", type=WHOLE, default=0, show_default=True, help="Fixes the result.")
