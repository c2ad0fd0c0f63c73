"""Taking up a campaign's folder, whose runs are never mixed with another simulator's unasked."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from dask_svecchia.errors import StoreError
from dask_svecchia.execution.supervisor import SETTLING_SECONDS
from dask_svecchia.storage.atomic import check_destination
from dask_svecchia.studies.campaign.plan import Plan
from dask_svecchia.studies.campaign.register import (
    CHECK,
    FOLDERS,
    MODEL,
    ROUNDS,
    STORE,
    TABLE,
    WAITING,
    Register,
)
from dask_svecchia.studies.campaign.running import GAVE_UP, recover
from dask_svecchia.studies.campaign.simulators.function import Function
from dask_svecchia.studies.resuming.ledger import Ledger

_SHOWN = 6


@contextmanager
def held(ledger: Ledger, overwrite: bool) -> Iterator[Path]:
    """Keep other drivers out. Gives a token: a file without which every run ends, wherever it is.

    A killed driver's token goes with its work folder, so its workers stop before others begin.
    """
    with ledger.held(overwrite, None) as scratch:
        for name in () if ledger.path.exists() else (FOLDERS, ROUNDS, CHECK):
            if (ledger.folder / name).exists():
                raise StoreError(
                    f"{ledger.folder} has its own {name}, which a campaign would empty; choose "
                    "another folder."
                )
        (token := scratch.folder / "running").touch()
        yield token


def opened(ledger: Ledger, plan: Plan, overwrite: bool, keep_runs: bool) -> Register:
    """The register to go on with. One in which no run succeeded is not worth asking about."""
    for name in STORE, TABLE, MODEL:
        kind = "table" if name == TABLE else "runs"
        check_destination(ledger.folder / name, kind, overwrite=True, sources=plan.sources)  # type: ignore[arg-type]
    register = Register.stored(ledger) if ledger.path.exists() else None
    if register:
        time.sleep(
            SETTLING_SECONDS * register.journals.exists()
        )  # for a killed driver's runs to end
        recover(register, plan)
        changes = _changes(register, plan)
        if changes and register.succeeded and not overwrite:
            _check_kept(register, plan, changes, keep_runs)
        elif (
            changes or (register.facts.get(GAVE_UP) and not register.succeeded) or not register.size
        ):
            register.discard()
            register = None
    register = register or Register(ledger, plan.columns, plan.recipe)
    register.recipe, register.facts["writes logs"] = (
        plan.recipe,
        isinstance(plan.simulator, Function),
    )
    register.write_ledger()
    if plan.earlier and not register.size:
        x, y, layout, causes = plan.earlier
        register.begin_with(
            x, y, layout, layout.faults(y, plan.simulator.choice.gaps) | dict(causes)
        )
    return register


def _changes(register: Register, plan: Plan) -> list[str]:
    old, new = register.recipe, plan.recipe
    changes = [name for name in new | old if old.get(name) != new.get(name)]
    # Rows may be added to a design, so only those that were taken from it must stay.
    taken, design = register.x[register.designed], plan.design
    same = design is None or np.array_equal(taken, design[: len(taken)])
    return changes + ["the design"] * (not same)


def _check_kept(register: Register, plan: Plan, changes: list[str], keep_runs: bool) -> None:
    """Runs can be kept through a change in the simulator, if the user vouches for them."""
    fixed = [name for name in changes if name.startswith(("the input", "the design"))]
    fixed += [name for name in changes if name in plan.fixed_recipe or name == "the outputs"]
    if keep_runs and not fixed:
        return
    made = np.count_nonzero(register.status[register.earlier :] != WAITING)
    keep = (
        f"To build on them, choose another folder and put start: {register.folder} in the plan."
        if fixed
        else "If that leaves the finished runs valid, pass keep_runs=True (--keep-runs)."
    )
    raise StoreError(
        f"{register.folder} holds {made:,} runs from before a change in "
        f"{', '.join(changes[:_SHOWN])}; choose another folder, or pass overwrite=True "
        f"(--overwrite) to replace them. {keep}"
    )
