"""A process's parameters."""

from dataclasses import dataclass
from typing import NamedTuple

from dask_svecchia.arrays import Floats
from dask_svecchia.gp.model.repeats import Sites
from dask_svecchia.gp.model.transforms import InputMap, OutputMap
from dask_svecchia.gp.model.trend import Trend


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


class Limits(NamedTuple):
    """How Fisher scoring treats the entries of one array of parameters."""

    low: float
    high: float
    stride: float  # the most that one moves in a step
    prior: float  # the precision of a penalty that draws it to 0
