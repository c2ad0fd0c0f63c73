"""`svecchia simulate`."""

import click

from dask_svecchia.cli import options
from dask_svecchia.cli.console import Console, counted
from dask_svecchia.cli.placement import Placement
from dask_svecchia.cli.values import WHOLE


def _list(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted:
        from dask_svecchia.simulators import SIMULATORS

        width = max(map(len, SIMULATORS))
        for name, simulator in SIMULATORS.items():
            print(f"{name:<{width}}  {len(simulator.inputs):>2} inputs  {simulator.description}")
        context.exit()


@options.command()
@click.argument("name")
@click.argument("out")
@click.option("--runs", type=WHOLE, required=True, help="How many runs to make.")
@click.option("--seed", type=WHOLE, default=0, show_default=True, help="Seeds the design.")
@click.option(
    "--list",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_list,
    help="List the simulators and exit.",
)
@options.placement
@options.overwrite
@options.console
def command(
    name: str,
    out: str,
    runs: int,
    seed: int,
    placement: Placement,
    overwrite: bool,
    console: Console,
) -> None:
    """Run a built-in simulator on a Latin hypercube.

    NAME is borehole, robot-arm, piston or another from --list. OUT is a table such as runs.csv, or
    a store such as runs.zarr.
    """
    from dask_svecchia.simulators import get_simulator, simulate
    from dask_svecchia.storage.writers import check_output, write_runs

    simulator = get_simulator(name)
    inputs, outputs = simulator.inputs, simulator.outputs
    dataset = simulate(simulator, runs, seed)
    check_output(out, "runs", columns=(*inputs, *outputs), overwrite=overwrite)
    with placement.open(out, kernels=False) as site:
        write_runs(dataset, out, executor=site.executor, overwrite=overwrite)
    console.result(
        f"Wrote {counted(runs, 'run')} of {simulator.name} to {out}\n  {simulator.description}",
        {"path": out, "runs": runs, "inputs": inputs, "outputs": outputs},
    )
