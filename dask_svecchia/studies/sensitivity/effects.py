"""How each input matters: the main-effect curves of an emulator."""

from typing import Any

import numpy as np
import pandas as pd

from dask_svecchia.arguments import seed_of, whole
from dask_svecchia.arrays import Floats
from dask_svecchia.execution.executor import Executor
from dask_svecchia.limits import check_memory
from dask_svecchia.studies.domain import Bounds, Correlation, Distributions, Domain, Kinds
from dask_svecchia.studies.domain.drawing import power_of_two, sobol
from dask_svecchia.studies.probing import means
from dask_svecchia.surrogate.surrogate import surrogate_of

EFFECT_COLUMNS = ("output", "input", "value", "mean", "effect")


def main_effects(
    model: Any,
    *,
    bounds: Bounds = None,
    distributions: Distributions = None,
    correlation: Correlation = None,
    kinds: Kinds = None,
    points: int = 21,
    samples: int = 256,
    grouped: bool | None = None,
    random_state: int | None = 0,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Each output's mean as one input moves and the others are averaged over: E[y | xᵢ].

    Parameters
    ----------
    points : int
        Evenly spaced values of each input. An unbounded distribution is cut at 0.5% and 99.5%.
        Whole numbers may have fewer, and a list has all its values.
    samples : int
        Quasi-random values of the other inputs, the same at each point; rounded up to a power of 2.
    model, bounds, distributions, correlation, kinds, grouped, random_state, executor
        As in `sobol_indices`. Inputs that go with the one that moves follow it.

    Returns
    -------
    DataFrame
        output, input, value (of the input), mean, and effect (that mean less the overall one).
        Inputs that do not vary are left out, as are fractions that are drawn from the runs.
        Each cell of a field is an output.
    """
    model = surrogate_of(model)
    domain = Domain.of(model, bounds, distributions, kinds, executor).correlated(correlation)
    domain = domain.smoothed().noting((domain.apart,) * bool(domain.apart))
    points = whole(points, "points", 2)
    rows, free = power_of_two(whole(samples, "samples", 1)), domain.free
    names = model.outputs.labels
    size = 8 * rows * (points * len(free) * len(model.outputs.processes) + len(domain.names))
    size += 200 * points * len(free) * len(names)
    check_memory(size, f"Main effects from {samples:,} samples", "ask for fewer samples or points")
    domain.warn_beyond(model)
    base = domain(unit := sobol(len(free), rows, (seed_of(random_state),)))
    grid = [(part, values) for part in domain.parts for values in domain.grid(part, points)]

    def block(i: int) -> Floats:
        """The last block is the sample itself, for the overall mean."""
        return base if i == len(grid) else domain.given_that(base, unit, *grid[i])

    averages = means(model, block, len(grid) + 1, grouped, executor).mean(axis=1)
    averages = model.outputs.expanded(averages)
    curves, outputs = averages[:-1], len(names)
    columns = (
        np.repeat(names, len(grid)),
        # A category that is coded as flags has a row for each flag that is set.
        np.tile([domain.names[part[values.argmax()]] for part, values in grid], outputs),
        [domain.shown(part[0], values.max()) for part, values in grid] * outputs,
        curves.T.ravel(),
        (curves - averages[-1]).T.ravel(),
    )
    return domain.noted(pd.DataFrame(dict(zip(EFFECT_COLUMNS, columns, strict=True))))
