"""The parameters of some models, shared by name, and what is believed of them beforehand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr
from scipy.stats import qmc

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.storage.category import Category
from dask_svecchia.storage.readers.names import position
from dask_svecchia.studies.calibration.observations import Observations
from dask_svecchia.studies.domain import Bounds, Distributions, Domain, Kinds
from dask_svecchia.studies.domain.request import REAL, Request, terms
from dask_svecchia.studies.resuming.sources import digest
from dask_svecchia.studies.sampling.target import Space

_GRID, _MOST_STEPS = 1024, 100


class Beliefs(NamedTuple):
    """What the user said of the parameters."""

    bounds: Bounds = None
    distributions: Distributions = None
    kinds: Kinds = None


class ModelPrior(NamedTuple):
    """A model's inputs, of which those at some places give some of the parameters."""

    domain: Domain
    inputs: Integers
    parameters: Integers


@dataclass(frozen=True, eq=False)
class Prior:
    """A map from independent standard normals to the parameters."""

    names: tuple[str, ...]
    held: Floats  # the value of each that is fixed
    parts: tuple[ModelPrior, ...]
    categories: tuple[Category, ...] = ()  # the parameters that are text

    @classmethod
    def of(
        cls, waves: Sequence[Observations], beliefs: Sequence[Beliefs], executor: Executor
    ) -> "Prior":
        """By default a parameter is uniform where all the models of its first wave have runs."""
        boxes = _boxes(waves)
        if not (names := list(boxes)):
            raise InputError(
                "Every input has a column in the observations, so nothing is left to calibrate; "
                "remove the columns of the parameters."
            )
        bounds, laws, kinds = _settled(beliefs, names, waves)
        held, parts, done = np.zeros(len(names)), [], set()
        for controls, model in (
            (w.controls, member.surrogate) for w in waves for member in w.members
        ):
            own = [n for n in model.inputs.names if n not in controls and n not in done]
            done.update(own)
            boxed = dict(zip(model.inputs.names, model.inputs.bounds.tolist(), strict=True))
            others = {name: box[0] for name, box in boxed.items() if name not in own}
            for each in model.inputs.categories:
                if (name := model.inputs.names[each.input]) in others:
                    others[name] = each.shown(np.array([others[name]]))[0]
            narrowed = [n for n in own if boxes[n] != boxed[n] and n not in laws | bounds]
            request = (
                others | {n: _shared(n, *boxes[n]) for n in narrowed} | _among(bounds, own),
                _among(laws, own),
                dict.fromkeys(others, REAL) | _among(kinds, own),
            )
            inputs, parameters = (np.array([*map(of.index, own)], int) for of in ([*boxed], names))
            asked = Request.of(
                model.inputs.names, model.inputs.bounds, *request, model.inputs.categories
            )
            if asked.lists or np.ptp(asked.box, axis=1).any():
                parts.append(ModelPrior(Domain.of(model, *request, executor), inputs, parameters))
            held[parameters] = asked.box[inputs, 0]
        if not parts:
            raise InputError("Every parameter is held fixed; give bounds to at least one.")
        return cls(tuple(names), held, tuple(parts), texts_of(waves, names))

    def __len__(self) -> int:
        """The number of normals."""
        return sum(len(part.domain.free) for part in self.parts)

    def __call__(self, z: Floats) -> Floats:
        """(n, parameters) values. Any columns of `z` past those needed are ignored."""
        return self._at(ndtr(z))

    def frame(self, theta: Floats) -> pd.DataFrame:
        """Values as the user sees them."""
        levels = {self.names[c.input]: c.shown(theta[:, c.input]) for c in self.categories}
        return self.coded(theta).assign(**levels)

    def coded(self, theta: Floats) -> pd.DataFrame:
        """With the positions of the levels of text."""
        return pd.DataFrame(theta, columns=self.names)

    @property
    def notes(self) -> list[str]:
        """What was inferred from the runs."""
        return [note for part in self.parts for note in part.domain.notes]

    @cached_property
    def normals(self) -> Floats:
        """Evenly spread draws, to compare a result with."""
        return qmc.MultivariateNormalQMC(np.zeros(len(self)), rng=0).random(4 * _GRID)

    @cached_property
    def sample(self) -> Floats:
        return self(self.normals)

    @cached_property
    def free(self) -> Integers:
        """The parameters that vary."""
        return np.flatnonzero(np.ptp(self.sample, axis=0))

    @cached_property
    def ends(self) -> Floats:
        """(parameters, 2) where each one's values stop, which may be at infinity."""
        ends = np.column_stack([self.held, self.held])
        for domain, inputs, parameters in self.parts:
            for i, k in zip(inputs.tolist(), parameters, strict=True):
                law = domain.laws.get(i)
                ends[k] = domain.low[i], domain.high[i]
                if law is not None:
                    ends[k] = np.where(
                        np.isinf(tips := law.ppf(np.array([0.0, 1.0]))), tips, ends[k]
                    )
        return ends

    @cached_property
    def space(self) -> Space:
        bounded, steps = [], []
        for k in range(len(self)):
            u = np.full((_GRID, len(self)), 0.5)
            u[:, k] = (np.arange(_GRID) + 0.5) / _GRID
            changes = np.diff(self._at(u), axis=0) != 0
            edges = np.flatnonzero(changes.any(axis=1)) + 1
            steps.append(np.r_[0, edges / _GRID, 1] if len(edges) < _MOST_STEPS else np.empty(0))
            bounded.append(np.isfinite(self.ends[changes.any(axis=0)]).all())
        return Space(np.array(bounded), tuple(steps))

    @property
    def fingerprint(self) -> str:
        return digest(self.names, [f"{value:.8g}" for value in self.sample[:256].ravel()])

    def _at(self, u: Floats) -> Floats:
        theta, start = np.tile(self.held, (len(u), 1)), 0
        for domain, inputs, parameters in self.parts:
            stop = start + len(domain.free)
            theta[:, parameters], start = domain(u[:, start:stop])[:, inputs], stop
        return theta


def texts_of(waves: Sequence[Observations], names: Sequence[str]) -> tuple[Category, ...]:
    """Those of `names` that are text. Models that share one must share its levels."""
    found: dict[str, Category] = {}
    for model in (member.surrogate for wave in waves for member in wave.members):
        for each in model.inputs.categories:
            if (name := model.inputs.names[each.input]) in names and each.is_text:
                own = Category(names.index(name), each.levels, default=each.default)
                if found.setdefault(name, own) != own:
                    raise InputError(
                        f"The models differ in the levels of {name!r}; fit each to runs at all of "
                        "them, or give the levels numbers."
                    )
    return tuple(found.values())


def _boxes(waves: Sequence[Observations]) -> dict[str, list[float]]:
    boxes: dict[str, list[float]] = {}
    for wave in reversed(waves):
        found: dict[str, list[float]] = {}
        for model in (member.surrogate for member in wave.members):
            for name, (low, high) in zip(
                model.inputs.names, model.inputs.bounds.tolist(), strict=True
            ):
                if name not in wave.controls:
                    before = found.get(name, [low, high])
                    found[name] = [max(low, before[0]), min(high, before[1])]
        boxes = found | {name: box for name, box in boxes.items() if name not in found}
    return boxes


def _settled(
    beliefs: Sequence[Beliefs], names: list[str], waves: Sequence[Observations]
) -> list[dict[str, Any]]:
    """Bounds, distributions and kinds by exact name. What is said later of one replaces the old."""
    controls = [name for wave in waves for name in wave.controls if name not in names]
    settled: list[dict[str, Any]] = [{}, {}, {}]
    for bounds, distributions, kinds in beliefs:
        if not isinstance(bounds, Mapping | None):
            bounds = _named(bounds, names, waves[0].members[0].surrogate.inputs.names)
        limits = _by_name(bounds, "bounds", [], names, controls)
        rest = [name for name in names if name not in limits]
        laws = _by_name(distributions, "distributions", rest, names, controls)
        settled = [
            {name: each for name, each in settled[0].items() if name not in laws} | limits,
            {name: each for name, each in settled[1].items() if name not in limits} | laws,
            settled[2] | _by_name(kinds, "kinds", names, names, controls),
        ]
    return settled


def _named(bounds: Any, names: Sequence[str], inputs: Sequence[str]) -> dict[str, Any]:
    """An array has a row for each parameter, or for each input of a lone model."""
    rows = np.asarray(bounds, object)
    for among in (names, inputs):
        if rows.shape == (len(among), 2) and {*names} <= {*among}:
            return {n: row.tolist() for n, row in zip(among, rows, strict=True) if n in names}
    raise InputError(
        f"bounds has shape {rows.shape}; pass a (low, high) pair for each of the {len(names)} "
        "parameters, or a dictionary of pairs by name."
    )


def _by_name(
    given: Any, what: str, rest: list[str], names: list[str], controls: list[str]
) -> dict[str, Any]:
    """One word stands for itself under each of `rest`."""
    given = dict.fromkeys(rest, given) if isinstance(given, str) else given
    if not isinstance(given, Mapping | None):
        raise InputError(f"{what} is not a dictionary; pass them by the parameters' names.")
    every, found = [*names, *controls], {}
    for key, entry in (given or {}).items():
        meant = [every[position(every, name, "input")] for name in terms(key, every)]
        if clash := [name for name in meant if name in controls]:
            raise InputError(
                f"{clash[0]!r} is a control, since the observations have a column for it; remove "
                f"the column, or leave it out of {what}."
            )
        found["+".join(meant)] = entry
    return found


def _among(given: dict[str, Any], own: list[str]) -> dict[str, Any]:
    return {key: entry for key, entry in given.items() if {*terms(key, own)} & {*own}}


def _shared(name: str, low: float, high: float) -> Any:
    if low > high:
        raise InputError(
            f"The models' runs have no values of {name!r} in common; check its units, give it "
            "bounds, or rename it if it is not one parameter."
        )
    return low if low == high else (low, high)
