"""The command: run the parts, and write each one's tables and figures as it finishes."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import click
import pandas as pd

from dask_svecchia import EmulatorWarning, SvecchiaError, open_executor, show_progress
from pipelines.paper.parts import PARTS, Result
from pipelines.paper.sizes import SIZES, Size
from pipelines.paper.units import gather


def reproduce(size: Size, folder: Path, parts: Sequence[str], n_jobs: int = -1) -> None:
    """Write the `parts` into `folder`, and print their tables."""
    try:
        (folder / "units").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SvecchiaError(f"{folder} is not a writable folder; choose another path.") from error
    with open_executor(n_jobs=n_jobs) as executor, warnings.catch_warnings():
        warnings.simplefilter("ignore", EmulatorWarning)  # the captions count such fits
        for part in parts:
            for result in PARTS[part](size, partial(gather, folder / "units", executor)):
                click.echo(_write(result, folder))


def _write(result: Result, folder: Path) -> str:
    name, table = result.name, result.table
    table.to_csv(folder / f"{name}.csv", index=False)
    lines = [list(table.columns), ["---"] * table.shape[1], *table.map(_cell).to_numpy()]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = f"## {name.title()}\n\n{result.caption}\n\n"
    text += "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)
    if result.figure:
        result.figure.savefig(folder / f"{name}.png", dpi=110)
        text += f"\n![{name}]({name}.png)\n"
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
    return text


def _cell(value: object) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)


@click.command()
@click.option("--size", type=click.Choice(SIZES), default="quick", show_default=True)
@click.option("--out", metavar="DIR", help="The folder to write.  [default: results/paper-SIZE]")
@click.option("--only", type=click.Choice(PARTS), multiple=True, help="Run only this part.")
@click.option("--replicates", type=click.IntRange(1), help="Data sets for each experiment.")
@click.option("--n-jobs", type=click.IntRange(1), help="Threads.  [default: every core]")
def main(
    size: str, out: str | None, only: tuple[str, ...], replicates: int | None, n_jobs: int | None
) -> None:
    """Rerun the paper's sections 4.2 to 4.4. The same command resumes."""
    chosen, folder = SIZES[size], Path(out or f"results/paper-{size}")
    if replicates:
        chosen = replace(chosen, small_replicates=replicates, large_replicates=replicates)
    try:
        with show_progress():
            reproduce(chosen, folder, only or list(PARTS), n_jobs or -1)
        click.echo(f"Tables and figures are in {folder}.", err=True)
    except (SvecchiaError, OSError) as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
