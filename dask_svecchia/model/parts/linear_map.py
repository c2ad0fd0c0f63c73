"""A linear map of the warped inputs, for a simulator that varies along oblique directions."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.model.parameters import Limits, Parameters
from dask_svecchia.model.parts.part import Clues, Pairs, Part, Places, Values

MOST_MIXED = 12
"""Up to so many inputs get a full linear map. More get `DIRECTIONS` extra coordinates."""

DIRECTIONS = 2


class LinearMap(Part):
    name, description, label = "linear", "a linear map of the inputs", "linear map"
    limits = {"mixing": Limits(-1e3, 1e3, 1.0, 0.1)}

    def start(self, parameters: Parameters, clues: Clues) -> tuple[Parameters, Places]:
        inputs = parameters.inputs
        d, active = len(inputs.low), np.flatnonzero(inputs.scales)
        if len(active) <= MOST_MIXED:
            # A triangular map can give any metric. Each coordinate takes in less relevant inputs.
            ranked = active[np.argsort(-inputs.scales[active], kind="stable")]
            source, target = np.tril_indices(len(active), -1)
            places = ranked[source] * d + ranked[target]
            return self.applied(parameters, {"mixing": np.zeros((d, d))}), {"mixing": places}
        x = clues.sample.x[:512]
        gradients = (clues.gradients(x) / inputs.slope(x))[:, active]
        _, strengths, directions = np.linalg.svd(gradients, full_matrices=False)
        mixing, count = np.zeros((d, d + DIRECTIONS)), min(DIRECTIONS, len(strengths))
        size = strengths[:count] / max(strengths[0], 1e-300) * inputs.scales.max() * 2
        mixing[active, d : d + count] = directions[:count].T * size
        scales = np.concatenate([inputs.scales / 2, np.ones(DIRECTIONS)])
        places = (active[:, None] * (d + DIRECTIONS) + d + np.arange(DIRECTIONS)).ravel()
        inputs = replace(inputs, scales=scales, mixing=mixing)
        return replace(parameters, inputs=inputs), {"mixing": places}

    def values(self, parameters: Parameters) -> Values | None:
        return None if (mixing := parameters.inputs.mixing) is None else {"mixing": mixing}

    def applied(self, parameters: Parameters, values: Values | None) -> Parameters:
        mixing = values["mixing"] if values else None
        return replace(parameters, inputs=replace(parameters.inputs, mixing=mixing))

    def stepped(self, old: Values, new: Values) -> Values:
        """A full map goes straight in its inverse.

        The rows of that are the directions of the coordinates, and those along which the output
        hardly changes must be held to within a hair.
        """
        before, after = old["mixing"], new["mixing"]
        if before.shape[0] != before.shape[1]:
            return new
        whole = np.eye(len(before)) + before
        ahead = whole @ np.linalg.solve(whole - (after - before), whole)
        return {"mixing": ahead - np.eye(len(before))}

    def distances_by(
        self, parameters: Parameters, free: Places, x: Floats, w: Floats, z: Floats
    ) -> Iterable[Pairs]:
        inputs = parameters.inputs
        source, target = np.divmod(free["mixing"], len(inputs.scales))
        yield Pairs((z, np.searchsorted(inputs.axes, target)), (w, source), inputs.scales[target])
