"""A study's inputs: the values that each can take, and how likely they are."""

from dask_svecchia.studies.domain.copula import Correlation
from dask_svecchia.studies.domain.limits import Constraints
from dask_svecchia.studies.domain.request import Bounds, Distributions, Kinds
from dask_svecchia.studies.domain.space import Domain

__all__ = ["Bounds", "Constraints", "Correlation", "Distributions", "Domain", "Kinds"]
