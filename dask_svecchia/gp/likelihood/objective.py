"""What Fisher scoring climbs: the likelihood of some runs, with a mild penalty."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.execution.executor import Executor
from dask_svecchia.gp.likelihood.conditioning_sets import Conditioner
from dask_svecchia.gp.likelihood.free_parameters import Free
from dask_svecchia.gp.likelihood.log_likelihood import (
    LEAST_VARIANCE,
    Likelihood,
    add_up,
    finish,
    sum_of_squares,
)
from dask_svecchia.gp.model.parameters import Parameters
from dask_svecchia.gp.model.transforms import InputMap
from dask_svecchia.storage.shelf import MEMORY, Parcel, Shelf

# A smooth simulator pushes variance and ranges up together, along a ridge with no top. Past this
# many times the output's own variance, the penalty grows as the squared excess of the logarithm.
_LOG_USUAL_VARIANCE = math.log(10.0)
_VARIANCE_PRIOR = 10.0


class Point(NamedTuple):
    """The objective at some parameters. The variance is left out of the vector if profiled."""

    likelihood: Likelihood
    vector: Floats
    value: float
    gradient: Floats
    information: Floats


@dataclass
class Objective:
    """The penalised likelihood under the latest ordering."""

    conditioner: Conditioner
    scaled: bool  # order by the scaled inputs, not by the unit box
    known_noise: bool
    executor: Executor
    shelf: Shelf = MEMORY
    _ordered_by: InputMap | None = field(default=None, init=False)
    _pieces: list[tuple[Parcel, Parcel]] = field(default_factory=list, init=False)
    _section: Shelf = field(default=MEMORY, init=False)

    def reorder(self, inputs: InputMap, unless_within: float = 0.0) -> bool:
        """Order and condition for `inputs`, unless their `drift` is small. Say whether it was."""
        if self._ordered_by is not None and self.drift(inputs) <= unless_within:
            return False
        self._section.clear()
        self._section, self._pieces, self._ordered_by = self.shelf.section(), [], inputs
        self._pieces = self.conditioner(inputs.metric(self.scaled), self.executor, self._section)
        return True

    def drift(self, inputs: InputMap) -> float:
        """By what share distances have changed since the ordering, apart from a common factor."""
        if not self.scaled or inputs is self._ordered_by or self._ordered_by is None:
            return 0.0
        pairs = (
            np.random.default_rng(0).random((2, 256, len(inputs.low))) * inputs.span + inputs.low
        )
        old, new = (
            np.linalg.norm(metric(pairs[0]) - metric(pairs[1]), axis=1) + 1e-300
            for metric in (self._ordered_by, inputs)
        )
        return float(np.std(np.log(new / old)))

    def moving(self, free: Free) -> Free:
        """The parameters that take steps. The variance has a closed form unless noise is known."""
        return free if self.known_noise else free.changed(variance=[])

    def at(self, parameters: Parameters) -> Likelihood:
        """The likelihood at exactly these parameters, with no derivatives."""
        return self(parameters, Free(), slopes=False).likelihood

    def __call__(self, parameters: Parameters, free: Free, *, slopes: bool = True) -> Point:
        """Evaluate it, or without `slopes` its value alone."""
        moving, wanted = self.moving(free), free if slopes else Free()
        terms = add_up(parameters, wanted, self._pieces, self.executor)
        profiled = "variance" in free and "variance" not in moving
        if profiled:
            best = _best_variance(sum_of_squares(parameters, terms), terms.sites.runs)
            parameters = replace(parameters, variance=best)
        found = finish(parameters, wanted, terms)

        vector, prior = free.pack(parameters), free.treatment()[3]
        is_variance = np.array([name == "variance" for name in free.names], bool)
        excess = np.where(is_variance, np.maximum(vector - _LOG_USUAL_VARIANCE, 0.0), vector)
        prior = np.where(is_variance, _VARIANCE_PRIOR * (excess > 0), prior)
        value = found.value - prior @ excess**2 / 2
        kept = ~(is_variance & profiled)
        if not slopes:
            return Point(found, vector[kept], value, np.empty(0), np.empty((0, 0)))
        gradient, information = found.gradient - prior * excess, found.information + np.diag(prior)
        if profiled:
            along = information[is_variance][0]
            information = information - np.outer(along, along) / along[is_variance]
        return Point(found, vector[kept], value, gradient[kept], information[np.ix_(kept, kept)])


def _best_variance(squares: float, runs: float) -> float:
    """Where the penalised likelihood peaks: Newton's method from the peak without the penalty."""
    log = math.log(max(squares / runs, LEAST_VARIANCE))
    for _ in range(30 if log > _LOG_USUAL_VARIANCE else 0):
        fit = squares * math.exp(-log) / 2
        slope = fit - runs / 2 - _VARIANCE_PRIOR * (log - _LOG_USUAL_VARIANCE)
        log += slope / (fit + _VARIANCE_PRIOR)
    return math.exp(log)
