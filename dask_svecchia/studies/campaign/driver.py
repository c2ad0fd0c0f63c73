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
from dask_svecchia.studies.campaign.record import DONE, MODEL, Record, ledger_of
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
        record = opened(ledger, checked, overwrite, keep_runs)
        if retry_failed:
            own = record.status[record.earlier : record.earlier + checked.runs]
            record.reopen(record.earlier + np.flatnonzero(own > DONE))
        fitter = Fitter(record, checked, executor, scratch.folder)
        try:
            with dispatching(record, checked, executor, token) as dispatcher:
                ending = Loop(checked, dispatcher, fitter).run()
        finally:
            write_runs_table(record)
        campaign = _finished(record, checked, ending, _saved_model(fitter))
        warnings = [*(ending.standing.warnings if ending.standing else ())]
        warnings += campaign.model.as_surrogate().warnings if campaign.model else []
        write_campaign_report(campaign, checked.goal, warnings, executor.local)
    for message in dict.fromkeys(warnings):
        warn(message)
    return campaign


def _saved_model(fitter: Fitter) -> Any:
    """As it is loaded, and so free of the work folder. None if the runs allow no model."""
    record = fitter.record
    try:
        if np.sum(record.status == DONE) < 2:
            raise InputError("Fewer than 2 runs have succeeded; raise runs in the plan.")
        model = fitter.fitted(record.size)
    except InputError as error:
        warn(f"The runs are saved, but there is no model. {error}")
        record.ledger.discard(MODEL)
        return None
    if record.facts.get("model") != fitter.latest[0] or not (record.folder / MODEL).exists():
        record.facts["model"] = None
        record.write_ledger()
        in_memory = model.as_surrogate().runs.in_memory
        executor = fitter.executor.local if in_memory else fitter.executor
        model.save(record.folder / MODEL, overwrite=True, executor=executor)
        record.facts["model"] = fitter.latest[0]
        record.write_ledger()
    return load(record.folder / MODEL)


def _finished(record: Record, plan: Plan, ending: Ending, model: Any) -> Campaign:
    standing, made = ending.standing, f"{np.count_nonzero(record.status[record.earlier :]):,}"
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
    for name in record.facts.get("files", ()):
        record.ledger.discard(name)
    record.facts["files"] = [f"{name}.csv" for name in tables] + [f"{n}.html" for n in pages]
    record.write_ledger()
    for name, table in tables.items():
        write_table(table, record.folder / f"{name}.csv", overwrite=True)
    for name, write in pages.items():
        write(record.folder / f"{name}.html")
    progress = tables.get("progress", pd.DataFrame({"runs": [], "value": []}))
    return Campaign(record, model, stopped, verdict, progress, standing and standing.result)
