"""`svecchia cluster`."""

from pathlib import Path

import click

_FILES = {
    path.stem: path
    for path in sorted((Path(__file__).parents[1] / "execution/cluster_files").iterdir())
}


@click.command()
@click.argument("name", required=False)
def command(name: str | None) -> None:
    """Print a cluster file, to save and edit.

    For example, 'svecchia cluster slurm-fixed > cluster.yaml', and then give other commands
    '--cluster cluster.yaml'. Without NAME, it lists the files.
    """
    if name is None:
        for stem, path in _FILES.items():
            comments = (
                line[2:] for line in path.read_text("utf-8").splitlines() if line[:2] == "# "
            )
            click.echo(f"{stem:<16}{' '.join(comments).partition('. ')[0]}.")
    elif (stem := Path(name).stem) in _FILES:
        click.echo(_FILES[stem].read_text("utf-8"), nl=False)
    else:
        raise click.UsageError(
            f"There is no cluster file {name!r}; choose from {', '.join(_FILES)}."
        )
