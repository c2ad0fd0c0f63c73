"""Fit and predict many species, each from its own runs, and mix them by their composition."""

from dask_svecchia.studies.batch.driver import Batch, emulate_batch

__all__ = ["Batch", "emulate_batch"]
