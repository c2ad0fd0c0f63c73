"""A process's parameters, and the basis of its mean."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.errors import InputError
from dask_svecchia.model.observations.noise import NoiseLaw
from dask_svecchia.model.repeats import Sites
from dask_svecchia.model.terms.fidelity import Lower
from dask_svecchia.model.transforms import InputMap, OutputMap

NAMED = ("zero", "constant", "linear")


@dataclass(frozen=True)
class Trend:
    """One of `NAMED`, or a function from (n, inputs) in the user's units to (n, terms)."""

    form: str | Callable[[Floats], Any]
    lower: Lower | None = field(default=None, compare=False, kw_only=True)  # a further term

    @property
    def has_intercept(self) -> bool:
        """Whether the output may be centred without changing the model."""
        return self.form in ("constant", "linear")

    def basis(self, x: Floats, inputs: InputMap) -> Floats:
        """The terms at `x`. Linear ones are of the unit box, which keeps them well conditioned."""
        own = self._own(x, inputs)
        return np.column_stack([own, self.lower(x)[0]]) if self.lower and self.lower.free else own

    def offset(self, x: Floats) -> Floats | float:
        """The part of the trend that has no coefficient to estimate."""
        return self.lower.gain * self.lower(x)[0] if self.lower and not self.lower.free else 0.0

    def gain(self, beta: Floats) -> float:
        """What multiplies any cheaper level."""
        return 0.0 if not self.lower else float(beta[-1]) if self.lower.free else self.lower.gain

    def _own_part(self, beta: Floats) -> Floats:
        return beta[:-1] if self.lower and self.lower.free else beta

    def _own(self, x: Floats, inputs: InputMap) -> Floats:
        if callable(self.form):
            return _checked(self.form(x), len(x))
        ones = np.ones((len(x), int(self.has_intercept)))
        return np.hstack([ones, inputs.unit(x) - 0.5]) if self.form == "linear" else ones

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

    def gradient(self, x: Floats, inputs: InputMap, beta: Floats) -> Floats:
        """The derivatives by x of its own terms; by central differences for a user's function."""
        beta = self._own_part(beta)
        if not callable(self.form):
            slopes = beta[1:] / inputs.span if self.form == "linear" else 0.0
            return np.zeros_like(x) + slopes
        steps = 1e-6 * inputs.span
        rises = [
            (self._own(x + s, inputs) - self._own(x - s, inputs)) @ beta for s in np.diag(steps)
        ]
        return np.column_stack(rises) / (2 * steps)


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


@dataclass(frozen=True, eq=False)
class Parameters:
    """A stationary process for t = output(y) at z = inputs(x).

    Its mean is trend·beta and its covariance variance × (M(|z − z′|) + nugget × [same run]).
    """

    inputs: InputMap
    output: OutputMap
    trend: Trend
    nu: float
    variance: float
    nugget: float
    beta: Floats
    noise_law: NoiseLaw | None = None  # it multiplies the nugget

    @property
    def active(self) -> Mask:
        """The inputs that tell one site from another."""
        active = self.inputs.relevance > 0
        active[self.noise_law.inputs if self.noise_law else []] = True
        return active

    def knowing(self, x: Floats) -> "Parameters":
        """The same, but any cheaper level is predicted at `x` only once."""
        if (lower := self.trend.lower) is None:
            return self
        return replace(self, trend=replace(self.trend, lower=lower.knowing(x)))

    def mean(self, x: Floats) -> Floats:
        """The trend at `x`."""
        return (self.trend.basis(x, self.inputs) * self.beta).sum(axis=1) + self.trend.offset(x)

    def loudness(self, x: Floats) -> Floats | float:
        """The factor on the nugget."""
        return self.noise_law(self.inputs.warped(x)) if self.noise_law else 1.0

    def known_noise(self, sites: Sites) -> Floats:
        """The sites' known noise variances, in the units of t."""
        return sites.noise * self.output.slope(sites.y) ** 2 if sites.noise.any() else sites.noise

    def outside_noise(self, sites: Sites) -> Floats:
        """Those, and the variance of the error that a cheaper level brings in."""
        known, lower = self.known_noise(sites), self.trend.lower
        return known + lower.gain**2 * lower(sites.x)[1] if lower else known

    def nuggets(self, sites: Sites) -> Floats:
        """All the noise of each site, as a share of the variance."""
        nuggets = self.nugget * self.loudness(sites.x) / sites.runs
        return nuggets + self.outside_noise(sites) / self.variance


class Limits(NamedTuple):
    """How Fisher scoring treats the entries of one array of parameters."""

    low: float
    high: float
    stride: float  # the most that one moves in a step
    prior: float  # the precision of a penalty that draws it to 0
