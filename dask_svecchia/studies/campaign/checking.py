"""One run, to show what a plan writes and reads before a campaign is spent on it."""

import shlex
import shutil
import textwrap
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dask_svecchia.errors import ClusterError, SimulatorError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.execution.streams import streaming
from dask_svecchia.studies.campaign.emulating import Emulation
from dask_svecchia.studies.campaign.journal import Outcomes, Successes
from dask_svecchia.studies.campaign.keys import blaming
from dask_svecchia.studies.campaign.opening import held
from dask_svecchia.studies.campaign.plan import Plan
from dask_svecchia.studies.campaign.register import CHECK, Register, ledger_of
from dask_svecchia.studies.campaign.simulators.base import LOG, folder_of, tail_of
from dask_svecchia.studies.campaign.simulators.program import Program
from dask_svecchia.studies.campaign.tasks import Lot, Maker

_SHOWN_LINES, _SHOWN_CELLS, _CANDIDATES = 30, 4, 64


class CheckedRun(NamedTuple):
    """In words, and as plain values. Any `error` is to be raised once it has been shown."""

    text: str
    facts: dict[str, Any]
    error: SimulatorError | None


def check_plan(plan: Plan, out: str | Path, executor: Executor, overwrite: bool) -> CheckedRun:
    """The run is no part of the campaign. Its folder is kept, whatever the plan says."""
    ledger, simulator = ledger_of(out), replace(plan.simulator, retries=0)
    program = replace(simulator, keep="all") if isinstance(simulator, Program) else None
    lot = Lot(CHECK, np.zeros(1, np.int64), plan.columns.given(_typical(plan)))
    with held(ledger, overwrite) as token:
        if not ledger.path.exists():
            Register(ledger, plan.columns, {}).write_ledger()
        shutil.rmtree(folder := folder_of(ledger.folder / CHECK, 0), ignore_errors=True)
        maker = Maker(program or simulator, plan.seed, token.parent, folder.parent, token)
        with closing(maker), streaming(executor, maker, simulator.cores) as stream:
            stream.submit(lot)
            while not (taken := stream.take(0.2)):
                pass
    if not isinstance(outcomes := taken[0][1], Outcomes) or not len(outcomes.runs):
        raise ClusterError("The run was ended from outside; read the workers' logs, and try again.")
    values = {name: column.tolist()[0] for name, column in maker.values(lot).items()}
    facts: dict[str, Any] = {"inputs": {name: values[name] for name in plan.columns.names}}
    parts = {"Inputs": [f"{name} = {value!r}" for name, value in facts["inputs"].items()]}
    if program:
        facts |= {"folder": folder, "command": program.arguments(values)}
        parts |= {f"Wrote {folder / name}": _head(folder / name) for name in program.templates}
        parts[f"Ran in {folder}"] = [shlex.join(facts["command"])]
        parts["It printed"] = tail_of(folder / LOG).splitlines()
        parts["The folder now holds"] = [", ".join(sorted(p.name for p in folder.iterdir()))]
    facts |= {"seconds": outcomes.seconds, "status": "done"}
    if outcomes.failures:
        _, _, facts["status"], log = outcomes.failures[0]
        error = SimulatorError(f"The run failed with: {facts['status']}.", "" if program else log)
        return CheckedRun(_sections(parts), facts, error)
    found = outcomes.successes[0]
    facts["outputs"] = {
        name: found.y[0, span].squeeze() for name, span in found.layout.spans.items()
    }
    parts["Read" + f" from {', '.join(program.results)}" if program else "Returned"] = [
        *_read(found)
    ]
    if plan.goal:
        with blaming(f"goal.{plan.goal.key}"):
            Emulation.of(found.layout, plan.goal.outputs)
    return CheckedRun(
        f"{_sections(parts)}\nThe run is done, in {outcomes.seconds:.2g} s.", facts, None
    )


def _typical(plan: Plan) -> Any:
    """The design's first run, or one near the middle, where a simulator is likeliest to work."""
    if plan.design is not None:
        return plan.design[:1]
    x = plan.hypercube(_CANDIDATES, 0)
    ranks = x.argsort(axis=0).argsort(axis=0) - _CANDIDATES / 2
    return x[[np.square(ranks).sum(axis=1).argmin()]]


def _head(path: Path) -> list[str]:
    lines = path.read_bytes().decode(errors="replace").splitlines() if path.is_file() else []
    more = [f"... and {len(lines) - _SHOWN_LINES:,} more lines"] * (len(lines) > _SHOWN_LINES)
    return [*lines[:_SHOWN_LINES], *more]


def _read(found: Successes) -> Iterator[str]:
    for name, axes in found.layout.quantities:
        values = found.y[0, found.layout.spans[name]].tolist()
        along = " by ".join(f"{len(ticks):,} along {dim}" for dim, ticks in axes)
        first = ", ".join(f"{value:.6g}" for value in values[:_SHOWN_CELLS])
        yield f"{name}, {along}: {first}, ..." if axes else f"{name} = {values[0]!r}"


def _sections(parts: dict[str, list[str]]) -> str:
    blocks = {head: textwrap.indent("\n".join(lines), "  ") for head, lines in parts.items()}
    return "\n".join(f"{head}:\n{block}" for head, block in blocks.items() if block)
