"""What every term of the model provides."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.model.transforms import InputMap


class Regression(Protocol):
    """The part of the trend that is linear in its coefficients."""

    def basis(self, x: Floats, inputs: InputMap) -> Floats: ...

    def slopes(self, x: Floats, inputs: InputMap, beta: Floats) -> Floats: ...


class Frame(NamedTuple):
    """What terms read of a model's parameters."""

    inputs: InputMap
    trend: Regression
    beta: Floats  # the trend's coefficients, as estimated
    net: Floats  # the same after every term's `shift`


class Effect(NamedTuple):
    """What a term adds to the transformed output at some points."""

    mean: Floats | float = 0.0
    variance: Floats | float = 0.0  # which the variance correction leaves as it is


class SharedError(NamedTuple):
    """One standard normal for each label, times each query's deviation."""

    deviation: Floats
    label: Integers | int = 0


class Inherited(NamedTuple):
    """Another process, whose errors a term passes on."""

    process: Any
    pull: Callable[[Floats], Floats]  # how far the term moves with it, where it has these values


class Term:
    """Something added to the latent process. By default it adds nothing.

    `x` is always in the user's units, and `place` is the same points warped into the unit box.
    """

    measured: ClassVar[bool] = False  # it is read from held-out runs, with the variance correction
    precautionary: ClassVar[bool] = False  # no error has shown its variance, which moves no mean

    def at(self, frame: Frame, x: Floats, place: Floats) -> Effect:
        return Effect()

    def removed(self, frame: Frame, x: Floats, values: Floats) -> Floats:
        """What it leaves of the values of some training runs."""
        return values

    def gradient(self, frame: Frame, x: Floats) -> Floats | float:
        """Of its mean, by x."""
        return 0.0

    def variance_gradient(self, frame: Frame, x: Floats, place: Floats) -> Floats | float:
        """Of its variance, by x; 0 if that is too slight to move a mean."""
        return 0.0

    def shared_errors(
        self, frame: Frame, x: Floats, place: Floats, variance: Floats
    ) -> Sequence[SharedError]:
        """For a joint law, whose queries would each have this `variance` alone."""
        return ()

    def inherited(self, frame: Frame) -> Sequence[Inherited]:
        """For a joint law too, which takes in theirs."""
        return ()

    def shift(self, beta: Floats) -> Floats | float:
        """What it adds to the trend's coefficients."""
        return 0.0

    def relevance(self, others: Floats) -> Floats:
        """Each input's, given that of the covariance and the terms before it."""
        return others

    @property
    def variance_left(self) -> float:
        """The share of the process's variance that it does not explain."""
        return 1.0

    @property
    def added_nugget(self) -> float:
        """What it adds to the nugget, as a share of the variance that is left."""
        return 0.0

    @property
    def variance_taken(self) -> float:
        """The share of each query's variance that its `shared_errors` stand in for."""
        return 0.0

    def blinded(
        self, x: Floats, row: Floats, group: Integers | None
    ) -> Sequence[tuple["Term", Integers]]:
        """Positions among some held-out runs, each with a form of the term that never saw them."""
        return [(self, np.arange(len(x)))]

    def facts(self) -> dict[str, Any]:
        """For the summary."""
        return {}
