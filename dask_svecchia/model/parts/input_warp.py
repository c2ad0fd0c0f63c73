"""A shifted logarithm, or its mirror image, of each relevant input."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.model.parameters import Limits, Parameters
from dask_svecchia.model.parts.part import Clues, Pairs, Part, Places, Values
from dask_svecchia.model.transforms import BEND_LIMITS, Warp

_MOST_WARPED = 20  # only the most relevant inputs are warped


class InputWarp(Part):
    name, description, label = "inputs", "warps of the inputs", "warped inputs"
    limits = {"bend": Limits(*BEND_LIMITS, 1.5, 0.05)}

    def start(self, parameters: Parameters, clues: Clues) -> tuple[Parameters, Places]:
        """An input needs more than two values."""
        relevance, u = parameters.inputs.relevance, parameters.inputs.unit(clues.sample.x)
        usable = (relevance > 0) & (np.count_nonzero(np.diff(np.sort(u, 0), axis=0), 0) > 1)
        usable &= parameters.inputs.continuous
        chosen = np.argsort(-relevance * usable, kind="stable")[: min(usable.sum(), _MOST_WARPED)]
        bend = np.zeros(len(usable))
        bend[chosen] = _evening(u[:, chosen])
        if (logs := parameters.inputs.warp) is not None:
            bend = np.where(logs.bend != 0, logs.bend, bend)
        return self.applied(parameters, {"bend": bend}), {"bend": np.sort(chosen)}

    def values(self, parameters: Parameters) -> Values | None:
        return None if (warp := parameters.inputs.warp) is None else {"bend": warp.bend}

    def applied(self, parameters: Parameters, values: Values | None) -> Parameters:
        warp = Warp.of_inputs(values["bend"]) if values else None
        return replace(parameters, inputs=replace(parameters.inputs, warp=warp))

    def distances_by(
        self, parameters: Parameters, free: Places, x: Floats, w: Floats, z: Floats
    ) -> Iterable[Pairs]:
        inputs, bent = parameters.inputs, free["bend"]
        assert inputs.warp is not None
        changes = inputs.warp.by_bend(inputs.unit(x))[:, bent]
        yield Pairs((inputs.pulled(z), bent), (changes, np.arange(len(bent))))


def _evening(u: Floats) -> Floats:
    """For each column, the bend of the shifted logarithm that takes a lopsided median to 1/2."""
    median = np.clip(np.median(u, axis=0), 1e-8, 1 - 1e-3)
    lopsided = (abs(median - 0.5) > 0.2) & (((u > 0) & (u < 1)).mean(axis=0) > 0.5)
    return np.where(lopsided, 2 * np.log(1 / median - 1), 0.0)
