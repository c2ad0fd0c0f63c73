"""A process's parameters: all that the likelihood depends on."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.model.codec import stored
from dask_svecchia.model.observations.noise import EVEN, Noise
from dask_svecchia.model.repeats import Sites
from dask_svecchia.model.terms.trend import Trend
from dask_svecchia.model.transforms import InputMap, OutputMap


@stored("parameters")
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
    noise: Noise = EVEN  # it multiplies the nugget

    @property
    def active(self) -> Mask:
        """The inputs that tell one site from another."""
        active = self.inputs.relevance > 0
        active[self.noise.inputs] = True
        return active

    def knowing(self, x: Floats) -> "Parameters":
        """See `Trend.knowing`."""
        trend = self.trend.knowing(x)
        return self if trend is self.trend else replace(self, trend=trend)

    def mean(self, x: Floats) -> Floats:
        """The trend at `x`."""
        return self.trend.mean(x, self.inputs, self.beta)

    def loudness(self, x: Floats) -> Floats | float:
        """The factor on the nugget."""
        return self.noise.at(self.inputs, x)

    def known_noise(self, sites: Sites) -> Floats:
        """The sites' known noise variances, in the units of t."""
        return sites.noise * self.output.slope(sites.y) ** 2 if sites.noise.any() else sites.noise

    def outside_noise(self, sites: Sites) -> Floats:
        """Those, and the variance of the trend's own error."""
        return self.known_noise(sites) + self.trend.error(sites.x)

    def nuggets(self, sites: Sites) -> Floats:
        """All the noise of each site, as a share of the variance."""
        nuggets = self.nugget * self.loudness(sites.x) / sites.runs
        return nuggets + self.outside_noise(sites) / self.variance


class Limits(NamedTuple):
    """How Fisher scoring treats the entries of one array of parameters."""

    low: float
    high: float
    stride: float  # the most that one moves in a step
    prior: float  # the precision of a penalty that draws it to 0
