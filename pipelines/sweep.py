"""A sweep to copy and change: two simulators × four settings × five folds."""

import click

from dask_svecchia import ScaledVecchia, cross_validate, open_executor, write_sweep_report
from dask_svecchia.simulators import borehole, piston, simulate


@click.command()
@click.option("--out", default="results/sweep", show_default=True, help="The folder to write.")
@click.option("--runs", default=2000, show_default=True, help="Runs of each simulator.")
@click.option("--folds", default=5, show_default=True, help="How many folds.")
@click.option("--workers", type=int, help="Run on so many local processes.")
@click.option("--cluster", help="A file like those in cluster_configs/, or a Dask scheduler.")
def main(out: str, runs: int, folds: int, workers: int | None, cluster: str | None) -> None:
    """Compare smoothness and numbers of neighbours. The same command resumes."""
    with open_executor(workers=workers, cluster=cluster) as executor:
        sweep = cross_validate(
            {simulator.name: simulate(simulator, runs) for simulator in (borehole, piston)},
            out,
            estimator=ScaledVecchia(warping=None),
            folds=folds,
            grid={"nu": [2.5, 3.5], "m_predict": [30, 140]},
            executor=executor,
        )
    write_sweep_report(sweep, sweep.folder / "report.html")
    click.echo(sweep)
    if len(sweep.failures):
        raise click.ClickException(f"These units failed:\n{sweep.failures.to_string()}")


if __name__ == "__main__":
    main()
