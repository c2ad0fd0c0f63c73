"""A campaign's plan, checked before anything runs."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError, warn
from dask_svecchia.limits import check_memory
from dask_svecchia.storage.category import listed
from dask_svecchia.storage.places import local_path
from dask_svecchia.studies.campaign.emulating import read_settings
from dask_svecchia.studies.campaign.given_runs import (
    EarlierRuns,
    checksum,
    read_design,
    read_earlier,
)
from dask_svecchia.studies.campaign.goals.goal import Goal
from dask_svecchia.studies.campaign.goals.kinds import GOALS
from dask_svecchia.studies.campaign.inputs import InputColumns, Ranges
from dask_svecchia.studies.campaign.keys import (
    Keys,
    at_least,
    blaming,
    duration,
    each,
    flag,
    read_yaml,
    text,
)
from dask_svecchia.studies.campaign.results import STATUS, Choice
from dask_svecchia.studies.campaign.simulators.base import GIVEN, Runnable
from dask_svecchia.studies.campaign.simulators.function import FUNCTION_KEYS, Function
from dask_svecchia.studies.campaign.simulators.program import PROGRAM_KEYS, Program
from dask_svecchia.studies.campaign.tasks import started
from dask_svecchia.studies.domain.drawing import hypercube

_KEYS = (
    *("inputs", "simulator", "runs", "goal", "design", "start", "constraints", "correlation"),
    *("initial", "batch", "overlap", "model", "seed"),
)
_OF_ANY_SIMULATOR = (
    *("timeout", "retries", "cores", "outputs", "along", "gaps", "environment", "abort_after"),
)


@dataclass(frozen=True, eq=False)
class Plan:
    """docs/campaigns.md describes the keys."""

    columns: InputColumns
    ranges: Ranges | None  # a design needs none
    simulator: Runnable
    abort_after: int
    runs: int
    goal: Goal | None
    design: Floats | None
    earlier: EarlierRuns | None
    initial: int | None
    batch: int | None
    overlap: bool
    settings: Mapping[str, Any]
    seed: int
    sources: tuple[Path, ...]  # files that must not be written over

    @classmethod
    def of(cls, given: Any) -> "Plan":
        """From a YAML file, or a dictionary whose paths are taken from the current folder."""
        if isinstance(given, Plan):
            return given
        path = local_path(given).absolute() if isinstance(given, str | os.PathLike) else None
        folder = path.parent if path else Path.cwd()
        keys = Keys.of(read_yaml(path) if path else given, "", folder, _KEYS)
        alone = "design" in keys and "goal" not in keys
        ranges = None if alone and "inputs" not in keys else Ranges.of(keys)
        goal = _goal(keys, ranges) if ranges else None
        if goal and ranges and goal.constraints:
            with blaming("goal.constraints"):
                ranges = ranges.under(goal.constraints)
        for key in () if ranges else ("constraints", "correlation"):
            if key in keys:
                keys.refuse(key, "a design is run as it is; leave this out.")
        if "design" in keys:
            columns, design = read_design(keys, ranges.columns if ranges else None)
        else:
            assert ranges
            columns, design = ranges.columns, None
        rows = len(design) if alone and design is not None and "runs" not in keys else None
        runs = rows or keys.get("runs", at_least(1))
        with blaming("runs"):
            check_memory(48 * runs * len(columns.names), f"{runs:,} runs", "split the campaign")
        example = _hypercube(ranges, 1, (0,)) if design is None else design[:1]
        own = keys.within("simulator", (*PROGRAM_KEYS, *FUNCTION_KEYS[:2], *_OF_ANY_SIMULATOR))
        simulator = _simulator(own, columns, example)
        for key in "initial", "batch", "overlap":
            if key in keys and not goal:
                keys.refuse(key, "only a goal has rounds; give one, or leave this out.")
        if (overlap := keys.get("overlap", flag, False)) and goal and not goal.overlaps:
            keys.refuse("overlap", "each wave needs all the runs before it; leave this out.")
        tables = [
            *(keys.values.get(key) for key in ("design", "start")),
            *(goal.sources if goal else ()),
        ]
        return cls(
            columns,
            ranges,
            simulator,
            own.get("abort_after", at_least(1), 10),
            min(runs, len(design)) if alone and design is not None else runs,
            goal,
            design,
            read_earlier(keys, columns, simulator.choice.outputs) if "start" in keys else None,
            keys.get("initial", at_least(2), None),
            keys.get("batch", at_least(1), None),
            overlap,
            read_settings(keys, columns),
            keys.get("seed", at_least(0), 0),
            tuple(keys.file(each) for each in tables if isinstance(each, str | os.PathLike)),
        )

    @property
    def fixed_recipe(self) -> dict[str, Any]:
        """By their descriptions, the things that say which runs it has."""
        found = {"the inputs": [self.columns.names, self.columns.levels], "the seed": self.seed}
        found |= self.ranges.recipe if self.ranges else {}
        found["the runs that it starts from"] = self.earlier and checksum(*self.earlier[:2])
        return dict(json.loads(json.dumps(found)))

    @property
    def recipe(self) -> dict[str, Any]:
        """With those that say what its runs give."""
        return self.fixed_recipe | dict(json.loads(json.dumps(self.simulator.recipe)))

    def hypercube(self, runs: int, made: int) -> Floats:
        """One that is unlike those of any other number of runs `made`."""
        return _hypercube(self.ranges, runs, (self.seed, made) if made else (self.seed,))


def _hypercube(ranges: Ranges | None, runs: int, seed: tuple[int, ...]) -> Floats:
    assert ranges
    return ranges.columns.coded(ranges.domain.frame(hypercube(ranges.domain, runs, seed)))


def _goal(plan: Keys, ranges: Ranges) -> Goal | None:
    if "goal" not in plan:
        return None
    keys = plan.within("goal")
    if not GOALS.keys() & keys.values.keys():
        plan.within("goal", [*GOALS])
    return GOALS[keys.one_of(*GOALS)](keys, ranges)


def _simulator(keys: Keys, columns: InputColumns, example: Floats) -> Runnable:
    kind = keys.one_of("command", "function")
    for key in {*PROGRAM_KEYS} ^ {*FUNCTION_KEYS}:
        if key in keys and (key in PROGRAM_KEYS) != (kind == "command"):
            keys.refuse(key, f"a {kind} has no use for it; leave it out.")
    outputs = keys.get("outputs", each(text), ())
    if clash := [name for name in outputs if name in (*columns.names, STATUS)]:
        keys.refuse("outputs", f"the table of runs has another {clash[0]}; rename one of them.")
    along, gaps = keys.get("along", text, None), keys.get("gaps", flag, False)
    kept = tuple(name for name in dict.fromkeys(outputs) if name != along)
    common = {
        "inputs": columns.names,
        "choice": Choice(kept, frozenset([*columns.names, *GIVEN]), along, gaps),
        "timeout": keys.get("timeout", duration, None),
        "retries": keys.get("retries", at_least(0), 0),
        "cores": keys.get("cores", at_least(1), 1),
        "variables": keys.get("environment", _variables, {}),
    }
    if kind == "function":
        function = Function.of(keys, **common)
        started(function, keys.folder).close()
        return function
    examples = {name: column.tolist()[0] for name, column in columns.given(example).items()}
    program = Program.of(keys, examples | {n: 1 for n in GIVEN if n not in examples}, **common)
    if program.unused:
        warn(
            f"Neither the command nor a template uses {listed(program.unused)}; put "
            f"{{{{ {program.unused[0]} }}}} in one, unless the program reads inputs.json."
        )
    return program


def _variables(given: Any) -> dict[str, str]:
    if not isinstance(given, Mapping) or any("=" in str(name) for name in given):
        raise InputError(f"it is {given!r:.60}; give each variable's name with its value.")
    return {text(name): "" if value in (None, "") else text(value) for name, value in given.items()}
