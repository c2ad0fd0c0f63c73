"""Which inputs matter, and how."""

from dask_svecchia.studies.sensitivity.effects import EFFECT_COLUMNS, main_effects
from dask_svecchia.studies.sensitivity.indices import INDEX_COLUMNS, crossed, sobol_indices

__all__ = ["EFFECT_COLUMNS", "INDEX_COLUMNS", "crossed", "main_effects", "sobol_indices"]
