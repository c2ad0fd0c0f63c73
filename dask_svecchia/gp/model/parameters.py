"""A process's parameters, and the vector of those that Fisher scoring moves."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.gp.model.repeats import Sites
from dask_svecchia.gp.model.transforms import InputMap, OutputMap
from dask_svecchia.gp.model.trend import Trend
from dask_svecchia.gp.model.warp import BEND_LIMITS, POWER_LIMITS, Warp

NU_LIMITS = (0.1, 20.0)
"""Where an estimated ν is kept."""


@dataclass(frozen=True, eq=False)
class Parameters:
    """A stationary process for t = output(y) at z = inputs(x).

    Its mean is trend·beta and its covariance variance × (M(|z − z′|) + nugget × [same run]).
    """

    inputs: InputMap
    output: OutputMap
    trend: Trend
    nu: float
    variance: float
    nugget: float
    beta: Floats

    def mean(self, x: Floats) -> Floats:
        """The trend at `x`."""
        return (self.trend.basis(x, self.inputs) * self.beta).sum(axis=1)

    def known_noise(self, sites: Sites) -> Floats:
        """The sites' known noise variances, in the units of t."""
        return sites.noise * self.output.slope(sites.y) ** 2 if sites.noise.any() else sites.noise

    def nuggets(self, sites: Sites) -> Floats:
        """All the noise of each site, as a share of the variance."""
        return self.nugget / sites.runs + self.known_noise(sites) / self.variance


class Group(NamedTuple):
    """How Fisher scoring treats one kind of parameter."""

    low: float
    high: float
    stride: float  # the most that it moves in a step
    prior: float  # the precision of a penalty that draws it to 0


GROUPS = {
    "ranges": Group(-25.0, 30.0, 1.5, 0.0),
    "mixing": Group(-1e3, 1e3, 1.0, 0.1),
    "bend": Group(*BEND_LIMITS, 1.5, 0.05),
    "nu": Group(math.log(NU_LIMITS[0]), math.log(NU_LIMITS[1]), 0.4, 0.0),
    "nugget": Group(-90.0, 14.0, 5.0, 0.0),
    "variance": Group(-70.0, 70.0, 4.0, 0.0),
    "output_bend": Group(*BEND_LIMITS, 1.0, 0.05),
    "output_power": Group(*POWER_LIMITS, 1.0, 0.5),
}
"""In the order of the vector. Ranges, ν, nugget and variance are there as logarithms."""


@dataclass(frozen=True, eq=False)
class Free:
    """Which parameters are estimated: for each of `GROUPS`, flat positions in its array."""

    places: dict[str, Integers] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Integers:
        return self.places.get(name, np.empty(0, int))

    def __contains__(self, name: str) -> bool:
        return len(self[name]) > 0

    def changed(self, **places: Integers | list[int]) -> "Free":
        """With these groups replaced."""
        return Free(self.places | {name: np.asarray(at, int) for name, at in places.items()})

    @property
    def names(self) -> list[str]:
        """The group of each entry of the vector."""
        return [name for name in GROUPS for _ in self[name]]

    @property
    def transforms(self) -> bool:
        """Whether any parameter of a warp or of the linear map is among them."""
        return any(name in self for name in ("mixing", "bend", "output_bend"))

    def treatment(self) -> Floats:
        """The fields of `Group`, each for the whole vector."""
        return np.array([GROUPS[name] for name in self.names]).reshape(-1, len(Group._fields)).T

    def pack(self, parameters: Parameters) -> Floats:
        """The vector."""
        arrays = _arrays(parameters)
        return np.concatenate([arrays[name].ravel()[self[name]] for name in GROUPS])

    def unpack(self, vector: Floats, like: Parameters) -> Parameters:
        """`like`, with the free parameters taken from `vector`."""
        arrays, start = _arrays(like), 0
        for name in GROUPS:
            arrays[name].flat[self[name]] = vector[start : start + len(self[name])]
            start += len(self[name])
        inputs, output = like.inputs, like.output
        scales = inputs.scales.copy()
        scales[self["ranges"]] = np.exp(-arrays["ranges"][self["ranges"]])
        inputs = InputMap(
            inputs.low,
            inputs.span,
            scales,
            inputs.warp and Warp(arrays["bend"], inputs.warp.power),
            None if inputs.mixing is None else arrays["mixing"],
        )
        if "output_bend" in self:
            output = replace(output, warp=Warp(arrays["output_bend"], arrays["output_power"]))
        logs = {n: math.exp(arrays[n][0]) for n in ("nu", "nugget", "variance") if n in self}
        return replace(like, inputs=inputs, output=output, **logs)  # type: ignore[arg-type]


def _arrays(parameters: Parameters) -> dict[str, Floats]:
    inputs, none = parameters.inputs, Warp(np.empty(0), np.empty(0))
    warp, output = inputs.warp or none, parameters.output.warp or none
    with np.errstate(divide="ignore"):
        return {
            "ranges": -np.log(inputs.scales),
            "mixing": np.empty(0) if inputs.mixing is None else inputs.mixing.copy(),
            "bend": warp.bend.copy(),
            "nu": np.log([parameters.nu]),
            "nugget": np.log([parameters.nugget]),
            "variance": np.log([parameters.variance]),
            "output_bend": output.bend.copy(),
            "output_power": output.power.copy(),
        }
