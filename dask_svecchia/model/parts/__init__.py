"""The optional parts of the model. To add one, write its file and put it in `PARTS`."""

from dask_svecchia.model.parameters import Parameters
from dask_svecchia.model.parts.categories import Further, Placing
from dask_svecchia.model.parts.input_warp import InputWarp
from dask_svecchia.model.parts.linear_map import LinearMap
from dask_svecchia.model.parts.output_warp import OutputWarp
from dask_svecchia.model.parts.part import Part, Values

PARTS: dict[str, Part] = {part.name: part for part in (InputWarp(), OutputWarp(), LinearMap())}
"""By name, in the order in which they are tried."""

PLACING, FURTHER = Placing(), Further()
"""These come with a category, and not by a setting."""


def parts_in(parameters: Parameters) -> dict[str, Values]:
    """The arrays of each of `PARTS` that a model has, by its name."""
    return {name: values for name, part in PARTS.items() if (values := part.values(parameters))}
