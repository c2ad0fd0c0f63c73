"""Which parameters are estimated, as the vector that Fisher scoring moves."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.model.codec import stored
from dask_svecchia.model.parameters import Limits, Parameters
from dask_svecchia.model.parts import FURTHER, PARTS, PLACING
from dask_svecchia.model.parts.part import Part, Values

_NONE = np.empty(0, int)
_RANGES = {"ranges": Limits(-25.0, 30.0, 1.5, 0.0)}
_SCALARS = {
    "nu": Limits(math.log(0.1), math.log(20.0), 0.4, 0.0),
    "nugget": Limits(-90.0, 14.0, 5.0, 0.0),
    "variance": Limits(-70.0, 70.0, 4.0, 0.0),
}


@stored("free")
@dataclass(frozen=True, eq=False)
class Free:
    """For each array of parameters, the flat positions of its estimated entries.

    The vector holds the ranges, the parts of the geometry, ν, nugget and variance, and the parts of
    the output. All but the parts are there as logarithms.
    """

    places: dict[str, Integers] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Integers:
        return self.places.get(name, _NONE)

    def __contains__(self, name: str) -> bool:
        return len(self[name]) > 0

    def changed(self, **places: Integers | list[int]) -> "Free":
        """With the places in these arrays replaced."""
        return Free(self.places | {name: np.asarray(at, int) for name, at in places.items()})

    @cached_property
    def parts(self) -> list[Part]:
        """The optional parts of which anything is estimated, in the order of the vector."""
        every = (PLACING, FURTHER, *reversed(PARTS.values()))
        return [p for p in every if any(name in self for name in p.limits)]

    @cached_property
    def limits(self) -> dict[str, Limits]:
        """Of each array in the vector, in order."""
        geometry = (part.limits for part in self.parts if not part.moves_output)
        output = (part.limits for part in self.parts if part.moves_output)
        tables = (_RANGES, *geometry, _SCALARS, *output)
        return {name: each for table in tables for name, each in table.items() if name in self}

    @cached_property
    def names(self) -> list[str]:
        """The array of each entry of the vector."""
        return [name for name in self.limits for _ in self[name]]

    def where(self, name: str) -> Mask:
        """The entries of the vector that belong to an array."""
        return np.asarray(self._names == name)

    @cached_property
    def _names(self) -> NDArray[np.str_]:
        return np.array(self.names, str)

    @cached_property
    def profiled(self) -> "Free":
        """Without the variance."""
        return self.changed(variance=[])

    @cached_property
    def treatment(self) -> Floats:
        """The fields of `Limits`, each for the whole vector."""
        rows = [each for name, each in self.limits.items() for _ in self[name]]
        return np.array(rows).reshape(-1, len(Limits._fields)).T

    def split(self, vector: Floats) -> dict[str, Floats]:
        """A vector's entries, by their array."""
        return {name: vector[self.where(name)] for name in self.limits}

    def pack(self, parameters: Parameters) -> Floats:
        """The vector."""
        with np.errstate(divide="ignore"):
            arrays = {name: np.log([getattr(parameters, name)]) for name in _SCALARS}
            arrays["ranges"] = -np.log(parameters.inputs.scales)
        for part in self.parts:
            arrays |= part.values(parameters) or {}
        return np.concatenate([[], *(arrays[name].ravel()[self[name]] for name in self.limits)])

    def stepped(self, vector: Floats, step: Floats, like: Parameters) -> Floats:
        """The end of a step from `vector`, which is that of `like`. A part may bend its way."""
        end = vector + step
        for part in self.parts:
            old = part.values(like) or {}
            for name, array in part.stepped(old, self._filled(part, old, end)).items():
                if name in part.limits:
                    end[self.where(name)] = array.ravel()[self[name]]
        return end

    def _filled(self, part: Part, values: Values, vector: Floats) -> Values:
        filled = {name: array.copy() for name, array in values.items()}
        for name in self.limits.keys() & part.limits.keys():
            filled[name].flat[self[name]] = vector[self.where(name)]
        return filled

    def unpack(self, vector: Floats, like: Parameters) -> Parameters:
        """`like`, with the free parameters taken from `vector`."""
        entries, scales = self.split(vector), like.inputs.scales.copy()
        scales[self["ranges"]] = np.exp(-entries.get("ranges", np.empty(0)))
        logs = {name: math.exp(entries[name][0]) for name in _SCALARS if name in self}
        like = replace(like, inputs=replace(like.inputs, scales=scales), **logs)  # type: ignore[arg-type]
        for part in self.parts:
            like = part.applied(like, self._filled(part, part.values(like) or {}, vector))
        return like
