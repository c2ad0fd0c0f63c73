"""Stand-in trajectories for the drag simulators: a day in low Earth orbit.

The numbers are plausible for the Hubble telescope near 550 km. They are not measurements.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.simulators.drag import GAS_CONSTANT, MOLAR_MASS, SPECIES

_DAY, _ORBIT, _STEP = 86_400, 5730, 10  # seconds
_GRAVITY = 8.7  # m/s², between the base of the model atmosphere and the orbit
_HEIGHT = 350e3  # metres of the orbit above that base, which is at 200 km
_BASE_DENSITY = {"O": 4e15, "O2": 2e14, "N": 2e13, "N2": 3e15, "He": 1.3e13, "H": 1.6e11}  # 1/m³


class _Weather(NamedTuple):
    temperature: float  # K, the mean before any storm
    storm: float  # K, added at the height of a storm in the afternoon


_WEATHER = {"quiet": _Weather(750, 0), "active": _Weather(1150, 400)}
REGIMES = tuple(_WEATHER)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The inputs of the drag simulators and the make-up of the air along an orbit.

    Attributes
    ----------
    time : ndarray of shape (n,)
        Seconds from the start.
    x : ndarray of shape (n, 8)
        The inputs, in the simulators' order.
    mole_fractions : ndarray of shape (n, 6)
        The share χ of the molecules that belongs to each of `SPECIES`.
    """

    time: Floats
    x: Floats
    mole_fractions: Floats

    @property
    def weights(self) -> Floats:
        """The mass fractions ``w = χ m / Σ χ m`` (n, 6), so that the mixture has ``Cd = Σ w Cd``.

        Forces add, and each species' force is proportional to its mass density.
        """
        mass = self.mole_fractions * list(MOLAR_MASS.values())
        return mass / mass.sum(axis=1, keepdims=True)


def trajectory(regime: str) -> Trajectory:
    """A day of 8,641 points, ten seconds apart, inside the box of the drag simulators.

    Each species thins with height h as ``exp(−m g h / (R T))``, so a quiet day's cold air is rich
    in helium and an active day's is nearly all atomic oxygen.

    Parameters
    ----------
    regime : {"quiet", "active"}
        The level of solar and geomagnetic activity.

    Examples
    --------
    >>> day = trajectory("quiet")
    >>> day.x.shape, day.weights.shape
    ((8641, 8), (8641, 6))
    """
    if regime not in _WEATHER:
        raise InputError(f"There is no regime {regime!r}; choose {' or '.join(REGIMES)}.")
    weather = _WEATHER[regime]
    time = np.arange(0.0, _DAY + _STEP, _STEP)
    day, phase = time / _DAY, 2 * np.pi * time / _ORBIT
    storm = weather.storm * np.exp(-(((day - 0.6) / 0.12) ** 2))
    temperature = weather.temperature * (1 + 0.12 * np.sin(phase - 0.5)) + storm

    height = _HEIGHT + 8e3 * np.cos(phase)
    thinning = np.exp(
        -np.outer(_GRAVITY * height / (GAS_CONSTANT * temperature), list(MOLAR_MASS.values()))
    )
    density = thinning * [_BASE_DENSITY[species] for species in SPECIES]
    # Adsorbed oxygen makes a surface diffuse; a Langmuir isotherm gives the part it covers.
    oxygen = density[:, SPECIES.index("O")] * temperature
    covered = oxygen / (oxygen + 5e15)

    # The telescope holds still against the stars, so the flow circles it once an orbit.
    tilt = 0.5 + 0.4 * np.sin(2 * np.pi * day)
    columns = (
        7150 - 10 * np.cos(phase) + 40 * np.cos(2 * phase),
        290 + 45 * np.sin(phase),
        temperature,
        0.55 + 0.4 * covered,
        0.75 + 0.22 * covered,
        np.arctan2(np.sin(phase) * np.cos(tilt), np.cos(phase)),
        np.arcsin(np.sin(phase) * np.sin(tilt)),
        45 + 35 * np.cos(2 * np.pi * day),
    )
    return Trajectory(time, np.column_stack(columns), density / density.sum(axis=1, keepdims=True))
