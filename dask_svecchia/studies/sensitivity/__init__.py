"""Which inputs matter, and how."""

from dask_svecchia.studies.sensitivity.effects import EFFECT_COLUMNS, main_effects
from dask_svecchia.studies.sensitivity.indices import INDEX_COLUMNS, crossed, sobol_indices
from dask_svecchia.studies.sensitivity.shapley import SHAPLEY_COLUMNS, shapley_effects

__all__ = [
    "EFFECT_COLUMNS",
    "INDEX_COLUMNS",
    "SHAPLEY_COLUMNS",
    "crossed",
    "main_effects",
    "shapley_effects",
    "sobol_indices",
]
