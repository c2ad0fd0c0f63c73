"""Built-in simulators: standard test functions, and a stand-in for satellite drag."""

import re

from dask_svecchia.errors import InputError
from dask_svecchia.simulators.drag import DRAG, MOLAR_MASS, SPECIES
from dask_svecchia.simulators.orbit import REGIMES, Trajectory, trajectory
from dask_svecchia.simulators.physical import (
    borehole,
    environmental_spill,
    otl_circuit,
    piston,
    robot_arm,
    spill,
    wing_weight,
)
from dask_svecchia.simulators.simulator import Simulator, simulate
from dask_svecchia.simulators.synthetic import friedman, hartmann6, ishigami, sobol_g, welch

__all__ = [
    "DRAG",
    "MOLAR_MASS",
    "REGIMES",
    "SIMULATORS",
    "SPECIES",
    "Simulator",
    "Trajectory",
    "borehole",
    "environmental_spill",
    "friedman",
    "get_simulator",
    "hartmann6",
    "ishigami",
    "otl_circuit",
    "piston",
    "robot_arm",
    "simulate",
    "sobol_g",
    "spill",
    "trajectory",
    "welch",
    "wing_weight",
]

SIMULATORS = {
    simulator.name: simulator
    for simulator in (
        *(borehole, robot_arm, piston, otl_circuit, wing_weight, spill),
        *(hartmann6, ishigami, friedman, sobol_g, welch),
        *DRAG.values(),
    )
}
"""Every built-in simulator, by name."""


def get_simulator(name: str) -> Simulator:
    """The built-in simulator called `name`, whatever its letter case, hyphens and underscores.

    Examples
    --------
    >>> get_simulator("robot_arm").name
    'robot-arm'
    """
    for simulator in SIMULATORS.values():
        if _plain(simulator.name) == _plain(name):
            return simulator
    raise InputError(f"There is no simulator {name!r}; choose one of {', '.join(SIMULATORS)}.")


def _plain(name: str) -> str:
    return re.sub(r"[-_ ]", "", name).lower()
