"""Judge the working tree's default fit beside the plain model and the releases.

PATTERNS choose cases by name, family or design, such as 'waves-*', traps or grid. Fits that the
work folder already holds are not made again.

An ENTRANT is tree, plain, a commit, settings for the working tree such as effort=quick,nu=2.5, or
both, as in d49b676:effort=quick. The rivals lightgbm, exact and network give only their error.
"""

from pathlib import Path

import click

from benchmarks.common import count, show_machine
from benchmarks.league.catalogue import chosen
from benchmarks.league.entrants import ROOT, TREE, USUAL, EntrantError, enter
from benchmarks.league.report import report
from benchmarks.league.results import Fit, Results
from benchmarks.league.runner import Stopped, run

_FOLDER = click.Path(file_okay=False, path_type=Path)
_EXISTING = click.Path(exists=True, file_okay=False, path_type=Path)


def _make(fits: list[Fit], results: Results, jobs: int) -> None:
    click.echo(f"{len(fits):,} fits to make.", err=True)
    for k, (fit, figures) in enumerate(run(fits, results, jobs), 1):
        outcome = figures.get("failure") or f"{figures['error']:.2g} in {figures['fit s']:.1f} s"
        what = f"{fit.case.name}, {fit.entrant.name}, seed {fit.seed}"
        click.echo(f"{k}/{len(fits)} {what}: {outcome}", err=True)


@click.command(help=__doc__)
@click.argument("patterns", nargs=-1)
@click.option("--short", is_flag=True, help="The part for daily use.")
@click.option("--data", type=_EXISTING, help="The folder of the real data sets.")
@click.option("--out", type=_FOLDER, help="The work folder, if not results/league.")
@click.option("--add", multiple=True, metavar="ENTRANT", help="One more entrant.")
@click.option("--only", multiple=True, metavar="ENTRANT", help="Make no other entrant's fits.")
@click.option("--judge", metavar="ENTRANT", help="Whom the report is about, if not the tree.")
@click.option("--report", "reporting", is_flag=True, help="Make no fits; report those at hand.")
@click.option("--csv", type=click.Path(dir_okay=False), help="A file for every fit's figures.")
@count("--seeds", 3)
@count("--jobs", 2, "Fits at once.")
@count("--worst", 10, "Rows in each list of worst cases.")
def main(
    patterns: tuple[str, ...],
    short: bool,
    data: Path | None,
    out: Path | None,
    add: tuple[str, ...],
    only: tuple[str, ...],
    judge: str | None,
    reporting: bool,
    csv: str | None,
    seeds: int,
    jobs: int,
    worst: int,
) -> None:
    out = out or ROOT / "results" / "league"
    try:
        cases = chosen(patterns, data, short)
    except LookupError as error:
        raise click.UsageError(str(error)) from None
    show_machine()
    try:
        entrants = enter([*USUAL, *add, *only, judge or TREE], out / "code")
        # Entrants take turns, so that a drifting machine treats all alike.
        fits = [Fit(c, e, seed) for c in cases for seed in range(seeds) for e in entrants]
        results = Results(out / "results.jsonl")
        if not reporting:
            wanted = (fit for fit in fits if not only or fit.entrant.name in only)
            _make(results.missing(wanted), results, jobs)
        table = results.table(fits)
    except (EntrantError, Stopped, FileNotFoundError) as error:
        raise click.ClickException(str(error)) from None

    present = list(table["entrant"].unique()) if len(table) else []
    if not present or (judge and judge not in present):
        raise click.ClickException(
            f"{out} holds no fits of these cases by {judge or 'these entrants'}; make them first."
        )
    click.echo(f"{len(cases)} cases, and {len(table):,} of their {len(fits):,} fits.")
    click.echo(report(table, judge or (TREE if TREE in present else present[0]), worst))
    if csv:
        table.to_csv(csv, index=False)


if __name__ == "__main__":
    main()
