"""Small physical models.

Formulas and ranges are the standard ones, as collected by Surjanovic and Bingham (2013), Virtual
Library of Simulation Experiments. Arguments keep the symbols used there.
"""

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.simulators.simulator import Simulator


def _borehole(*x: Floats) -> Floats:
    rw, r, Tu, Hu, Tl, Hl, L, Kw = x
    log_radii = np.log(r / rw)
    return 2 * np.pi * Tu * (Hu - Hl) / (log_radii * (1 + Tu / Tl) + 2 * L * Tu / (rw**2 * Kw))


borehole = Simulator(
    "borehole",
    "Flow of water through a borehole between two aquifers, in m³ a year",
    _borehole,
    (
        ("rw", 0.05, 0.15),
        ("r", 100, 50_000),
        ("Tu", 63_070, 115_600),
        ("Hu", 990, 1110),
        ("Tl", 63.1, 116),
        ("Hl", 700, 820),
        ("L", 1120, 1680),
        ("Kw", 9855, 12_045),
    ),
    ("flow",),
)


def _robot_arm(*x: Floats) -> Floats:
    headings, lengths = np.cumsum(x[:4], axis=0), np.array(x[4:])
    return np.abs(np.sum(lengths * np.exp(1j * headings), axis=0))


robot_arm = Simulator(
    "robot-arm",
    "Distance from the shoulder to the end of a planar arm with four segments",
    _robot_arm,
    (
        *((f"theta{i}", 0, 2 * np.pi) for i in range(1, 5)),
        *((f"L{i}", 0, 1) for i in range(1, 5)),
    ),
    ("distance",),
)


def _piston(*x: Floats) -> Floats:
    M, S, V0, k, P0, Ta, T0 = x
    gas = P0 * V0 * Ta / T0
    force = P0 * S + 19.62 * M - k * V0 / S
    volume = S / (2 * k) * (np.sqrt(force**2 + 4 * k * gas) - force)
    return 2 * np.pi * np.sqrt(M / (k + gas * (S / volume) ** 2))


piston = Simulator(
    "piston",
    "Time that a piston takes to complete a cycle, in seconds",
    _piston,
    (
        ("M", 30, 60),
        ("S", 0.005, 0.02),
        ("V0", 0.002, 0.01),
        ("k", 1000, 5000),
        ("P0", 90_000, 110_000),
        ("Ta", 290, 296),
        ("T0", 340, 360),
    ),
    ("cycle_time",),
)


def _otl_circuit(*x: Floats) -> Floats:
    Rb1, Rb2, Rf, Rc1, Rc2, beta = x
    base = 12 * Rb2 / (Rb1 + Rb2)
    load = beta * (Rc2 + 9)
    return ((base + 0.74) * load + 11.35 * Rf + 0.74 * Rf * load / Rc1) / (load + Rf)


otl_circuit = Simulator(
    "otl-circuit",
    "Midpoint voltage of a push-pull circuit with no output transformer",
    _otl_circuit,
    (
        ("Rb1", 50, 150),
        ("Rb2", 25, 70),
        ("Rf", 0.5, 3),
        ("Rc1", 1.2, 2.5),
        ("Rc2", 0.25, 1.2),
        ("beta", 50, 300),
    ),
    ("voltage",),
)


def _wing_weight(*x: Floats) -> Floats:
    Sw, Wfw, A, sweep, q, taper, tc, Nz, Wdg, Wp = x
    cosine = np.cos(np.radians(sweep))
    shape = (A / cosine**2) ** 0.6 * taper**0.04 * (100 * tc / cosine) ** -0.3
    return 0.036 * Sw**0.758 * Wfw**0.0035 * q**0.006 * shape * (Nz * Wdg) ** 0.49 + Sw * Wp


wing_weight = Simulator(
    "wing-weight",
    "Weight of a light aircraft's wing, in pounds",
    _wing_weight,
    (
        ("Sw", 150, 200),
        ("Wfw", 220, 300),
        ("A", 6, 10),
        ("sweep", -10, 10),
        ("q", 16, 45),
        ("taper", 0.5, 1),
        ("tc", 0.08, 0.18),
        ("Nz", 2.5, 6),
        ("Wdg", 1700, 2500),
        ("Wp", 0.025, 0.08),
    ),
    ("weight",),
)


def _spill(n_outputs: int, position: float, *x: Floats) -> Floats:
    M, D, L, tau = (column[:, None] for column in x)
    times = 60 * np.arange(1, n_outputs + 1) / n_outputs

    def plume(distance: Floats | float, age: Floats) -> Floats:
        # A spill that is yet to happen adds as little as one that is infinitely old.
        spread = D * np.where(age > 0, age, np.inf)
        return M / np.sqrt(spread) * np.exp(-(distance**2) / (4 * spread))

    return plume(position, times) + plume(position - L, times - tau)


def environmental_spill(n_outputs: int = 200, position: float = 2.5) -> Simulator:
    """The concentration over time of a pollutant spilled twice into a long, narrow channel.

    A mass M is spilled at place 0 and time 0, and again at place L and time τ. With
    ``c(s, t) = M / √(D t) · exp(−s² / (4 D t))`` for t > 0 and zero before, the outputs are
    ``c(s, t) + c(s − L, t − τ)`` (Bliznyuk et al. 2008, scaled by √(4π) as is usual).

    Parameters
    ----------
    n_outputs : int
        The number of equally spaced times t, of which the last is 60.
    position : float
        The place s where the concentration is measured.

    Examples
    --------
    >>> curve = environmental_spill(1000)
    >>> curve(curve.design(5)).shape
    (5, 1000)
    """
    if n_outputs < 2:
        raise InputError(f"n_outputs is {n_outputs}; a curve needs at least two.")
    return Simulator(
        "spill",
        f"Concentration of a pollutant at {n_outputs} times after a spill",
        _spill,
        (("M", 7, 13), ("D", 0.02, 0.12), ("L", 0.01, 3), ("tau", 30.01, 30.295)),
        tuple(f"c{i}" for i in range(1, n_outputs + 1)),
        (n_outputs, position),
    )


spill = environmental_spill()
