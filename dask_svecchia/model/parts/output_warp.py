"""A Box–Cox transform of the output, whose shift is learned too."""

from dataclasses import replace

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.model.parameters import Limits, Parameters
from dask_svecchia.model.parts.part import Clues, Part, Places, Values
from dask_svecchia.model.transforms import BEND_LIMITS, POWER_LIMITS, Warp
from dask_svecchia.storage.runs import Runs


def margin(bend: float, power: float) -> float:
    """How far past the runs, as a share of their range, a learned warp goes on as it was going.

    A logarithm goes farthest. A power has a pole, near which a rare error would be a wild one.
    """
    return 1 / max(1.5, abs(bend) / 10, 1.6 * abs(power))


class OutputWarp(Part):
    name, description, label = "output", "a Box–Cox transform of the output", "Box–Cox output"
    limits = {
        "output_bend": Limits(*BEND_LIMITS, 1.0, 0.05),
        "output_power": Limits(*POWER_LIMITS, 1.0, 0.5),
    }
    moves_output = True

    def obstacle(self, sample: Runs) -> str | None:
        if sample.noise is None:
            return None
        return (
            "Known noise variances rule out a learned output transform; fix one, as with "
            'warping="log", or leave "output" out of warping.'
        )

    def start(self, parameters: Parameters, clues: Clues) -> tuple[Parameters, Places]:
        """From any logarithm, or an identity away from 0, where bend and power are confounded."""
        warp = parameters.output.warp or Warp(np.ones(1), np.ones(1))
        values = {"output_bend": warp.bend, "output_power": warp.power}
        return self.applied(parameters, values), dict.fromkeys(self.limits, np.zeros(1, int))

    def values(self, parameters: Parameters) -> Values | None:
        if (warp := parameters.output.warp) is None:
            return None
        return {"output_bend": warp.bend, "output_power": warp.power}

    def applied(self, parameters: Parameters, values: Values | None) -> Parameters:
        warp = None
        if values:
            bend, power = values["output_bend"], values["output_power"]
            warp = Warp(bend, power, margin=margin(bend.item(), power.item()))
        return replace(parameters, output=replace(parameters.output, warp=warp))

    def output_by(self, parameters: Parameters, y: Floats) -> tuple[Floats, Floats]:
        output = parameters.output
        assert output.warp is not None
        changes, log_slopes = output.warp.derivatives(output.unit(y))
        return changes * (output.span / output.scale), log_slopes
