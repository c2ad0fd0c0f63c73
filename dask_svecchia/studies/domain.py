"""A study's inputs: each is uniform between bounds, held fixed, or has a distribution."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.errors import EmulatorWarning, InputError
from dask_svecchia.gp.predict.extrapolation import MUCH, far_share, shortfall

if TYPE_CHECKING:
    from dask_svecchia.emulator import ScaledVecchia

Bounds: TypeAlias = Mapping[str, Any] | ArrayLike | None
"""By name, a (low, high) pair or one number to hold an input at; or an (inputs, 2) array."""

Distributions: TypeAlias = Mapping[str, Any] | None
"""By name, anything with a `ppf` method, such as ``scipy.stats.norm(0, 1)``."""

_TAIL = 0.005  # where an unbounded distribution is taken to end, for grids and warnings
_LEAST_PROBABILITY = 1e-12


@dataclass(frozen=True, eq=False)
class Domain:
    """Independent inputs, as a map from the unit cube of those that vary to the user's units."""

    names: tuple[str, ...]
    low: Floats
    high: Floats
    laws: Mapping[int, Any]  # the distributions, by position

    @classmethod
    def of(
        cls, model: "ScaledVecchia", bounds: Bounds = None, distributions: Distributions = None
    ) -> "Domain":
        """A model's training box, but for what is given."""
        if not hasattr(model, "fits_"):
            raise InputError("The model is not a fitted ScaledVecchia; call fit or load first.")
        return cls._from_box(model.inputs_, model.bounds_.copy(), bounds, distributions)

    @classmethod
    def given(cls, bounds: Bounds, distributions: Distributions = None) -> "Domain":
        """Exactly the inputs that are given. Those of an array are called x0, x1 and so on."""
        if bounds is None or isinstance(bounds, Mapping):
            names = list(dict.fromkeys([*(bounds or ()), *(distributions or ())]))
        else:
            names = [f"x{i}" for i in range(len(np.atleast_1d(_numbers(bounds))))]
        if not names or not all(isinstance(name, str) for name in names):
            raise InputError("No inputs are named; pass bounds such as {'mass': (1, 5)}.")
        return cls._from_box(names, np.full((len(names), 2), np.nan), bounds, distributions)

    @classmethod
    def _from_box(
        cls, names: Sequence[str], box: Floats, bounds: Bounds, distributions: Distributions
    ) -> "Domain":
        if bounds is not None and not isinstance(bounds, Mapping):
            if (rows := _numbers(bounds)).shape != box.shape:
                raise InputError(
                    f"bounds has shape {rows.shape}; pass a (low, high) pair for each of the "
                    f"{len(names)} inputs, or a dictionary of pairs by name."
                )
            bounds = dict(zip(names, rows, strict=True))
        if not isinstance(distributions, Mapping | None):
            raise InputError("distributions is not a dictionary; pass them by the inputs' names.")
        laws, seen = {}, set()
        for is_law, entries in ((False, bounds), (True, distributions)):
            for name, entry in (entries or {}).items():
                if (i := position(names, name, "input")) in seen:
                    raise InputError(f"{name!r} is given twice; give it bounds or a distribution.")
                seen.add(i)
                box[i] = _extent(name, entry) if is_law else _ends(name, entry, box[i])
                if is_law:
                    laws[i] = entry
        domain = cls(tuple(names), box[:, 0], box[:, 1], laws)
        if not len(domain.free):
            raise InputError("Every input is held fixed; give bounds to at least one.")
        return domain

    @property
    def free(self) -> Integers:
        """The positions of the inputs that vary."""
        return np.flatnonzero(self.low < self.high)

    def __call__(self, unit: Floats) -> Floats:
        """(n, inputs) values from (n, free) probabilities."""
        x = np.tile(self.low, (len(unit), 1))
        for i, u in zip(self.free.tolist(), unit.T, strict=True):
            if i in self.laws:
                x[:, i] = self.laws[i].ppf(np.clip(u, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY))
            else:
                x[:, i] = np.minimum(self.low[i] + u * (self.high[i] - self.low[i]), self.high[i])
        return x

    def warn_beyond(self, model: "ScaledVecchia") -> None:
        """Warn of inputs that reach farther past the runs than a design stops short of its box."""
        low, high = model.bounds_.T
        slack = shortfall(model.fits_[0].record.runs) * (high - low)
        if (beyond := (self.low < low - slack) | (self.high > high + slack)).any():
            warnings.warn(
                f"The values of {', '.join(np.array(self.names)[beyond])} reach outside the "
                "training box, where the emulator extrapolates; narrow them, or add runs there.",
                EmulatorWarning,
                stacklevel=3,
            )
        else:
            self.warn_empty(model, "the results are extrapolated", stacklevel=4)

    def warn_empty(self, model: "ScaledVecchia", outcome: str, stacklevel: int = 3) -> None:
        """Warn if much of the mass lies in parts of the training box that hold no runs."""
        x = self(np.random.default_rng(0).random((256, len(self.free))))
        if (share := far_share(x, model._samples())) > MUCH:
            warnings.warn(
                f"About {share:.0%} of the inputs' joint range lies far from every run, so "
                f"{outcome}. The inputs are taken as independent; if the runs obey a constraint, "
                "or have a few far outliers, narrow the bounds or use inputs that are free of it.",
                EmulatorWarning,
                stacklevel=stacklevel,
            )


def position(names: Sequence[str], name: str, kind: str) -> int:
    """Where `name` is: exactly, or else but for letter case and stray spaces."""
    if name in names:
        return names.index(name)
    plain = [each.strip().casefold() for each in names]
    if plain.count(wanted := str(name).strip().casefold()) != 1:
        shown = ", ".join(names[:20]) + ", ..." * (len(names) > 20)
        raise InputError(f"There is no {kind} {name!r}; choose among {shown}.")
    return plain.index(wanted)


def _numbers(values: Any) -> Floats:
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"The bounds {values!r} are not numbers; pass (low, high).") from None


def _ends(name: str, entry: Any, box: Floats) -> Floats:
    ends = _numbers(entry)
    if ends.shape not in ((), (2,)) or not np.isfinite(ends).all():
        raise InputError(
            f"The bounds of {name!r} are {ends.tolist()}; pass two finite numbers, low and high, "
            "or one to hold it fixed."
        )
    if ends.shape and ends[0] >= ends[1] and not np.array_equal(ends, box):
        raise InputError(
            f"The bounds of {name!r}, {ends[0]:g} to {ends[1]:g}, are empty; put the lower first, "
            "or pass one number to hold it fixed."
        )
    return ends


def _extent(name: str, law: Any) -> Floats:
    try:
        ends = np.asarray(law.ppf([0, _TAIL, 1 - _TAIL, 1]), float).reshape(4)
    except (AttributeError, TypeError, ValueError):
        ends = np.full(4, np.nan)
    if not (np.isfinite(ends[1:3]).all() and ends[1] < ends[2]):
        raise InputError(
            f"The distribution of {name!r} has no usable quantiles; pass one with a ppf method "
            "and valid parameters, such as scipy.stats.norm(0, 1)."
        )
    if hasattr(law, "pmf"):  # SciPy puts the 0 quantile of a discrete law below its support
        return ends[1:3]
    return np.where(np.isfinite(ends[[0, 3]]), ends[[0, 3]], ends[1:3])
