"""A stand-in for the Hubble drag simulator: free-molecular flow past a faceted body.

It has the eight inputs of the runs of Sun et al. (2019), but is not their test-particle code: no
facet shades another, no molecule strikes twice, and there is no Monte Carlo noise.
"""

from collections.abc import Iterator

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.simulators.simulator import Simulator

MOLAR_MASS = {"O": 15.999, "O2": 31.998, "N": 14.007, "N2": 28.014, "He": 4.0026, "H": 1.008}
"""The mass of each species of the upper atmosphere, in grams a mole."""

SPECIES = tuple(MOLAR_MASS)
GAS_CONSTANT = 8314.462618  # mJ/(mol K), to suit masses in grams

_TUBE_SIDES = 16
_TUBE_LENGTH, _TUBE_RADIUS = 13.2, 1.8  # metres
_PANEL_AREA, _DOOR_AREA = 37.0, 7.0  # square metres
_DOOR_ANGLE = np.radians(105)


def plate_drag(
    cosine: Floats, speed_ratio: Floats, wall_ratio: Floats, sigma_n: Floats, sigma_t: Floats
) -> Floats:
    """The free-molecular drag on both faces of a flat plate, per area and dynamic pressure.

    With γ the cosine, s the speed ratio and z = sγ, the pressure and shear of Schaaf and Chambré
    (1958), Flow of Rarefied Gases, summed over the two faces and resolved along the flow, give::

        F = erf(z) z + exp(−z²) / √π
        C = (2 − σₙ) γ (2 z F + erf z) / s² + σₙ γ² √(π T_wall / T_gas) / s + 2 σₜ (1 − γ²) F / s

    Parameters
    ----------
    cosine : ndarray
        The cosine of the angle between the plate's normal and the flow.
    speed_ratio : ndarray
        The speed of the flow over the most probable thermal speed of the gas.
    wall_ratio : ndarray
        The temperature of the wall over that of the gas.
    sigma_n, sigma_t : ndarray
        Accommodation of normal and tangential momentum: 0 is a mirror and 1 is diffuse.

    Examples
    --------
    A mirror that faces a fast flow reverses its momentum:

    >>> print(plate_drag(1.0, 1e6, 1.0, 0.0, 0.0).round(6))
    4.0
    """
    from scipy.special import erf

    z = speed_ratio * cosine
    erf_z = erf(z)
    flux = z * erf_z + np.exp(-z * z) / np.sqrt(np.pi)
    impact = (2 - sigma_n) * cosine * (2 * z * flux + erf_z) / speed_ratio
    emission = sigma_n * cosine**2 * np.sqrt(np.pi * wall_ratio)
    shear = 2 * sigma_t * (1 - cosine**2) * flux
    return (impact + emission + shear) / speed_ratio


def _plates(theta: Floats, phi: Floats, panel_angle: Floats) -> Iterator[tuple[float, Floats]]:
    """The area and the cosine to the flow of each plate. Two opposite facets count as one plate."""
    # The tube lies along the first axis; the panels and the door turn about the second.
    along, across, up = np.cos(phi) * np.cos(theta), np.cos(phi) * np.sin(theta), np.sin(phi)
    step = 2 * np.pi / _TUBE_SIDES
    width = 2 * _TUBE_RADIUS * np.tan(step / 2)
    for angle in step * np.arange(_TUBE_SIDES // 2):
        yield width * _TUBE_LENGTH, across * np.cos(angle) + up * np.sin(angle)
    yield _TUBE_SIDES * width * _TUBE_RADIUS / 2, along
    for area, angle in (_PANEL_AREA, panel_angle), (_DOOR_AREA, _DOOR_ANGLE):
        yield area, along * np.cos(angle) + up * np.sin(angle)


def _drag_coefficient(molar_mass: float, *x: Floats) -> Floats:
    """The drag over the dynamic pressure and the area that the plates show to the flow."""
    Umag, Ts, Ta, alphan, sigmat, theta, phi, panang = x
    speed_ratio = Umag / np.sqrt(2 * GAS_CONSTANT * Ta / molar_mass)
    # alphan accommodates normal energy, which goes as the square of normal momentum.
    surface = Ts / Ta, 1 - np.sqrt(1 - alphan), np.ascontiguousarray(sigmat)
    force, shown = np.zeros((2, len(Umag)))
    for area, cosine in _plates(theta, phi, np.radians(panang)):
        force += area * plate_drag(cosine, speed_ratio, *surface)
        shown += area * np.abs(cosine)
    return force / shown


_BOX = (
    ("Umag", 5500, 9500),  # speed, m/s
    ("Ts", 100, 500),  # surface temperature, K
    ("Ta", 200, 2000),  # temperature of the atmosphere, K
    ("alphan", 0, 1),  # accommodation of normal energy
    ("sigmat", 0, 1),  # accommodation of tangential momentum
    ("theta", -np.pi, np.pi),  # yaw
    ("phi", -np.pi / 2, np.pi / 2),  # pitch
    ("panang", 0, 90),  # angle of the solar panels, degrees
)

DRAG = {
    species: Simulator(
        f"drag-{species}",
        f"Stand-in for the drag coefficient of the Hubble telescope in {species}",
        _drag_coefficient,
        _BOX,
        ("Cd",),
        (mass,),
    )
    for species, mass in MOLAR_MASS.items()
}
"""The stand-in simulator of each species."""
