"""`svecchia campaign`."""

import click

from dask_svecchia.cli import options
from dask_svecchia.cli.console import Console, printable
from dask_svecchia.cli.placement import Placement
from dask_svecchia.errors import SimulatorError


@options.command()
@click.argument("plan")
@click.option("--out", required=True, metavar="DIR", help="A folder that every worker can see.")
@click.option("--check", is_flag=True, help="Make one run, and show what was written and read.")
@click.option("--retry-failed", is_flag=True, help="Make the runs that failed again.")
@click.option("--keep-runs", is_flag=True, help="Keep finished runs though the simulator changed.")
@click.option(
    "--overwrite", is_flag=True, help="Discard runs of another simulator or other inputs."
)
@options.placement
@options.console
def command(
    plan: str, out: str, check: bool, placement: Placement, console: Console, **choices: bool
) -> None:
    """Run your simulator as a plan says, until its goal or its budget is reached.

    PLAN is a YAML file of the inputs, the simulator, any goal, and the most runs to make. DIR gets
    runs.csv, model.zarr and report.html. The same command resumes after any kill.

    \b
    inputs:
      mass: [1, 5]
      metal: {values: [tin, gold]}
    simulator:
      command: [./solve, deck.in]
      templates: [deck.in]    # with {{ mass }} filled in
      results: out.json
    goal: {accuracy: 0.01}    # or optimize, match or exceedance
    runs: 400
    """
    from dask_svecchia.studies.campaign.checking import check_plan
    from dask_svecchia.studies.campaign.driver import run_campaign
    from dask_svecchia.studies.campaign.plan import Plan
    from dask_svecchia.studies.campaign.register import MODEL, REPORT, TABLE

    checked = Plan.of(plan)
    console.notes(checked.ranges.domain.notes if checked.ranges else ())
    try:
        with placement.open(out, kernels=False) as site:
            if check:
                trial = check_plan(checked, out, site.executor, choices["overwrite"])
                console.result(trial.text, trial.facts)
                if trial.error:
                    raise trial.error
                return
            campaign = run_campaign(
                checked, out, work_dir=placement.work_dir, executor=site.executor, **choices
            )
    except SimulatorError as error:
        if error.log:
            click.echo(printable(f"The end of a run's log:\n{error.log}"), err=True)
        raise SimulatorError(error.args[0]) from None
    files = [TABLE, *[MODEL] * bool(campaign.model), *campaign.files]
    facts = {"out": out, "stopped": campaign.stopped, "reached": campaign.reached}
    facts |= {"verdict": campaign.verdict, **campaign.counts, "causes": campaign.register.causes()}
    console.result(
        f"{campaign}\nWrote {', '.join(files)} and {REPORT} in {out}.",
        facts | {"progress": campaign.progress.to_dict("records")},
    )
