"""The ordinary trend, whose coefficients are estimated with the covariance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.model.codec import stored
from dask_svecchia.model.terms.term import Effect, Frame, Term
from dask_svecchia.model.transforms import InputMap, OutputMap

NAMED = ("zero", "constant", "linear")


@stored("trend", without=("form",))
@dataclass(frozen=True, eq=False)
class Trend(Term):
    """One of `NAMED`, or a function from (n, inputs) in the user's units to (n, terms)."""

    form: str | Callable[[Floats], Any]

    @property
    def has_intercept(self) -> bool:
        """Whether the output may be centred without changing the model."""
        return self.form in ("constant", "linear")

    @property
    def is_flat(self) -> bool:
        """Whether it is the same at all inputs."""
        return self.form in ("zero", "constant")

    @property
    def is_exact(self) -> bool:
        """Whether it is known but for its coefficients, and so has no `error`."""
        return True

    def basis(self, x: Floats, inputs: InputMap) -> Floats:
        """The terms at `x`. Linear ones are of the unit box, which keeps them well conditioned."""
        return self._own(x, inputs)

    def offset(self, x: Floats) -> Floats | float:
        """The part that has no coefficient to estimate."""
        return 0.0

    def error(self, x: Floats) -> Floats | float:
        """The variance that it adds to each run."""
        return 0.0

    def mean(self, x: Floats, inputs: InputMap, beta: Floats) -> Floats:
        if self.form == "constant" and len(beta) == 1:  # and so has no other terms
            return np.full(len(x), beta[0] + self.offset(x))
        return (self.basis(x, inputs) * beta).sum(axis=1) + self.offset(x)

    def knowing(self, x: Floats) -> Self:
        """The same, but whatever is costly at these points is done only once."""
        return self

    def under(self, output: OutputMap) -> Self:
        """For a process that has this transform."""
        return self

    def uncut(self) -> Self:
        """For a process that goes on smoothly past the output's bounds."""
        return self

    def following(self, change: Callable[[Any], Any]) -> Self:
        """With any process that it rests on changed for an equal one."""
        return self

    def at(self, frame: Frame, x: Floats, place: Floats) -> Effect:
        return Effect(self.mean(x, frame.inputs, frame.beta))

    def removed(self, frame: Frame, x: Floats, values: Floats) -> Floats:
        return values - self.mean(x, frame.inputs, frame.beta)

    def gradient(self, frame: Frame, x: Floats) -> Floats:
        return self.slopes(x, frame.inputs, frame.beta)

    def slopes(self, x: Floats, inputs: InputMap, beta: Floats) -> Floats:
        """The derivatives by x of its `form`; by central differences for a user's function."""
        beta = self._own_part(beta)
        if not callable(self.form):
            slopes = beta[1:] / inputs.span if self.form == "linear" else 0.0
            return np.zeros_like(x) + slopes
        steps = 1e-6 * inputs.span
        rises = [
            (self._own(x + s, inputs) - self._own(x - s, inputs)) @ beta for s in np.diag(steps)
        ]
        return np.column_stack(rises) / (2 * steps)

    def fitted(self, x: Floats, inputs: InputMap, values: Floats) -> Floats:
        """The ordinary least-squares coefficients."""
        basis, values = self.basis(x, inputs), values - self.offset(x)
        norms = np.maximum(np.linalg.norm(basis, axis=0), 1e-300)
        return np.asarray(np.linalg.lstsq(basis / norms, values)[0] / norms, float)

    def coefficients(self, beta: Floats, inputs: InputMap, output: OutputMap) -> Floats:
        """`beta` in the user's units."""
        beta = self._own_part(beta) * output.scale
        if self.form == "linear":
            beta[1:] /= inputs.span
            beta[0] -= beta[1:] @ (inputs.low + inputs.span / 2)
        if self.has_intercept:
            beta[0] += output.centre
        return beta

    def _own(self, x: Floats, inputs: InputMap) -> Floats:
        if callable(self.form):
            return _checked(self.form(x), len(x))
        ones = np.ones((len(x), int(self.has_intercept)))
        return np.hstack([ones, inputs.unit(x) - 0.5]) if self.form == "linear" else ones

    def _own_part(self, beta: Floats) -> Floats:
        """The coefficients of its `form`."""
        return beta


def _checked(values: Any, rows: int) -> Floats:
    basis = np.asarray(values, float)
    basis = basis[:, None] if basis.ndim == 1 else basis
    if basis.ndim != 2 or len(basis) != rows:
        raise InputError(
            f"The trend returned shape {basis.shape} for {rows} runs; return a row for each run "
            "and a column for each term."
        )
    if not np.isfinite(basis).all():
        raise InputError("The trend returned NaN or infinity; keep it finite at every input.")
    return basis
