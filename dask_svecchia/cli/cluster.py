"""`svecchia cluster`."""

from pathlib import Path

import click

_PACKAGE = Path(__file__).parents[1]


def _files() -> dict[str, Path]:
    """A wheel has them inside the package, and a checkout beside it."""
    inside, beside = _PACKAGE / "cluster_configs", _PACKAGE.parent / "cluster_configs"
    return {path.stem: path for path in sorted((inside if inside.is_dir() else beside).iterdir())}


@click.command()
@click.argument("name", required=False)
def command(name: str | None) -> None:
    """Print a cluster file, to save and edit.

    For example, 'svecchia cluster slurm-fixed > cluster.yaml', and then give other commands
    '--cluster cluster.yaml'. Without NAME, it lists the files.
    """
    files = _files()
    if name is None:
        for stem, path in files.items():
            comments = (
                line[2:] for line in path.read_text("utf-8").splitlines() if line[:2] == "# "
            )
            click.echo(f"{stem:<16}{' '.join(comments).partition('. ')[0]}.")
    elif (stem := Path(name).stem) in files:
        click.echo(files[stem].read_text("utf-8"), nl=False)
    else:
        raise click.UsageError(
            f"There is no cluster file {name!r}; choose from {', '.join(files)}."
        )
