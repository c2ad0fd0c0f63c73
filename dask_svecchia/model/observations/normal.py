"""Runs that show the process itself, with any noise."""

from dataclasses import dataclass

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.model.codec import stored
from dask_svecchia.model.parameters import Parameters
from dask_svecchia.model.repeats import Merger, Sites
from dask_svecchia.model.variance_correction import Correction, Moments
from dask_svecchia.storage.runs import Runs


@stored("normal")
@dataclass(frozen=True, eq=False)
class Observation:
    """Turns runs into normal pseudo-data, which is all that a solver knows of them."""

    known_noise: bool  # the runs came with noise variances

    def informative(self, parameters: Parameters, merger: Merger, runs: Runs) -> Runs:
        """Those that the process is conditioned on."""
        return runs

    def pseudo_data(self, parameters: Parameters, sites: Sites) -> tuple[Floats, Floats]:
        """Values of the transformed output, and their noise as a share of the variance."""
        return parameters.output(sites.y), parameters.nuggets(sites)

    def unskewed(self, correction: Correction, moments: Moments) -> Mask | bool:
        """The queries whose median serves as their mean."""
        return False
