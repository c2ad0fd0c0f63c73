"""The exact likelihood of several outputs that share one correlation, on a sample of the runs."""

from dataclasses import dataclass

from dask_svecchia.arrays import Floats
from dask_svecchia.likelihood.block_sums import summarise_pooled
from dask_svecchia.likelihood.free_parameters import Free
from dask_svecchia.likelihood.log_likelihood import Likelihood, Objective, finish
from dask_svecchia.model.parameters import Parameters
from dask_svecchia.model.repeats import Sites


@dataclass(kw_only=True)
class Pooled(Objective):
    """One factor serves every output, and each has its own mean and variance.

    Its parameters must have no trend. The outputs go together, so they weigh against the penalty
    only as so many `independent` ones.
    """

    sites: Sites
    outputs: Floats  # (sites, k)
    independent: float

    def _likelihood(
        self, parameters: Parameters, free: Free, profiled: bool, expected: bool
    ) -> Likelihood:
        terms = summarise_pooled(parameters, free, self.sites, self.outputs)
        one, count = finish(parameters, free, terms, profiled), self.independent
        return one._replace(
            value=count * one.value,
            gradient=count * one.gradient,
            information=count * one.information,
            runs=round(count * one.runs),
        )
