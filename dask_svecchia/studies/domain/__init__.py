"""A study's inputs: the values that each can take, and how likely they are."""

from dask_svecchia.studies.domain.request import Bounds, Distributions, Kinds
from dask_svecchia.studies.domain.space import Domain

__all__ = ["Bounds", "Distributions", "Domain", "Kinds"]
