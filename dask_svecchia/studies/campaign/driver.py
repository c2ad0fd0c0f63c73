"""`run_campaign`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dask_svecchia.errors import InputError, warn
from dask_svecchia.estimators.loading import load
from dask_svecchia.execution.executor import Executor, active_client
from dask_svecchia.storage.scratch import DiskScratch
from dask_svecchia.storage.writers import write_table
from dask_svecchia.studies.campaign.loop import Ending, Fitter, Loop
from dask_svecchia.studies.campaign.opening import held, opened
from dask_svecchia.studies.campaign.outcome import Campaign
from dask_svecchia.studies.campaign.plan import Plan
from dask_svecchia.studies.campaign.register import DONE, MODEL, Register, ledger_of
from dask_svecchia.studies.campaign.report import write_campaign_report
from dask_svecchia.studies.campaign.running import dispatching
from dask_svecchia.studies.campaign.tables import write_runs_table


def run_campaign(
    plan: str | Path | Mapping[str, Any] | Plan,
    out: str | Path,
    *,
    retry_failed: bool = False,
    keep_runs: bool = False,
    overwrite: bool = False,
    work_dir: str | Path | None = None,
    executor: Executor | None = None,
) -> Campaign:
    """Run a simulator as a plan says, until its goal or its budget is reached.

    The same call resumes after any kill, and repeats no finished run. With a larger budget or
    another goal it goes on from the runs that it has.

    Parameters
    ----------
    plan : path or dict
        A YAML file, whose paths are taken from its own folder; or the same as a dictionary, in
        which a function and tables may be given as themselves.
    out : path
        A folder that every worker can see. It gets runs.csv, runs.zarr, model.zarr and report.html.
    retry_failed : bool
        Make the runs that failed again.
    keep_runs : bool
        If the simulator has changed, keep the finished runs all the same.
    overwrite : bool
        If the simulator or the inputs have changed, discard them. It also allows a folder that
        holds other files.
    work_dir : path, optional
        For intermediate files. Every worker must see it.
    executor : Executor, optional
        By default an active `distributed.Client`, and otherwise a run on each core.

    Returns
    -------
    Campaign
        With `runs`, `model`, `reached`, `verdict`, `progress` and `result`.

    Examples
    --------
    >>> import tempfile
    >>> plan = {"inputs": {"t": [0, 3]}, "simulator": {"function": lambda t: t**2}, "runs": 12}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     run_campaign(plan, folder).model.predict(pd.DataFrame({"t": [2.0]})).round(2)
    array([4.])
    """
    checked, ledger = Plan.of(plan), ledger_of(out)
    executor = executor or Executor.for_jobs(-1, active_client())
    with held(ledger, overwrite) as token, DiskScratch(work_dir or token.parent) as scratch:
        register = opened(ledger, checked, overwrite, keep_runs)
        if retry_failed:
            own = register.status[register.earlier : register.earlier + checked.runs]
            register.reopen(register.earlier + np.flatnonzero(own > DONE))
        fitter = Fitter(register, checked, executor, scratch.folder)
        try:
            with dispatching(register, checked, executor, token) as dispatcher:
                ending = Loop(checked, dispatcher, fitter).run()
        finally:
            write_runs_table(register)
        campaign = _finished(register, checked, ending, _saved_model(fitter))
        warnings = [*(ending.standing.warnings if ending.standing else ())]
        warnings += campaign.model.as_surrogate().warnings if campaign.model else []
        write_campaign_report(campaign, checked.goal, warnings, executor.local)
    for message in dict.fromkeys(warnings):
        warn(message)
    return campaign


def _saved_model(fitter: Fitter) -> Any:
    """As it is loaded, and so free of the work folder. None if the runs allow no model."""
    register = fitter.register
    try:
        if np.sum(register.status == DONE) < 2:
            raise InputError("Fewer than 2 runs have succeeded; raise runs in the plan.")
        model = fitter.fitted(register.size)
    except InputError as error:
        warn(f"The runs are saved, but there is no model. {error}")
        register.ledger.discard(MODEL)
        return None
    if register.facts.get("model") != fitter.latest[0] or not (register.folder / MODEL).exists():
        register.facts["model"] = None
        register.write_ledger()
        in_memory = model.as_surrogate().runs.in_memory
        executor = fitter.executor.local if in_memory else fitter.executor
        model.save(register.folder / MODEL, overwrite=True, executor=executor)
        register.facts["model"] = fitter.latest[0]
        register.write_ledger()
    return load(register.folder / MODEL)


def _finished(register: Register, plan: Plan, ending: Ending, model: Any) -> Campaign:
    standing, made = ending.standing, f"{np.count_nonzero(register.status[register.earlier :]):,}"
    if standing and standing.reached:
        stopped, verdict = "goal", f"The goal is reached after {made} runs: {standing.reached}."
    elif standing and (why := standing.hopeless or ending.exhausted):
        stopped = "stuck"
        verdict = f"Stopped short of the goal after {made} runs: {standing.words}. {why}"
    elif plan.goal:
        words = standing.words if standing else "too few have succeeded to judge it"
        stopped = "budget"
        verdict = f"The budget of {plan.runs:,} runs is spent before the goal: {words}. "
        verdict += "To go on, raise runs in the plan."
    else:
        stopped, verdict = "budget", f"The budget is spent: all {made} runs are made."
    tables = dict(standing.tables if standing else {})
    tables |= {"progress": pd.DataFrame(ending.progress)} if ending.progress else {}
    pages = standing.pages if standing else {}
    for name in register.facts.get("files", ()):
        register.ledger.discard(name)
    register.facts["files"] = [f"{name}.csv" for name in tables] + [f"{n}.html" for n in pages]
    register.write_ledger()
    for name, table in tables.items():
        write_table(table, register.folder / f"{name}.csv", overwrite=True)
    for name, write in pages.items():
        write(register.folder / f"{name}.html")
    progress = tables.get("progress", pd.DataFrame({"runs": [], "value": []}))
    return Campaign(register, model, stopped, verdict, progress, standing and standing.result)
