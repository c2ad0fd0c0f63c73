"""The parameters of some models, shared by name, and what is believed of them beforehand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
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
from dask_svecchia.studies.calibration.table import columns_of
from dask_svecchia.studies.domain import (
    Bounds,
    Constraints,
    Correlation,
    Distributions,
    Domain,
    Kinds,
)
from dask_svecchia.studies.domain.copula import Ranks
from dask_svecchia.studies.domain.drawing import space_of
from dask_svecchia.studies.domain.draws import Draws
from dask_svecchia.studies.domain.factors import Factor
from dask_svecchia.studies.domain.request import REAL, Request, laws_and_tables, of_inputs, terms
from dask_svecchia.studies.resuming.sources import digest
from dask_svecchia.studies.sampling.target import Space

_SAMPLE = 4096


class Beliefs(NamedTuple):
    """What the user said of the parameters."""

    bounds: Bounds = None
    distributions: Distributions = None
    kinds: Kinds = None
    correlation: Correlation = None
    constraints: Constraints = None


@dataclass(frozen=True, eq=False)
class Prior:
    """A map from independent standard normals to the parameters."""

    domain: Domain  # whose categories are the parameters that are text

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
        (bounds, laws, kinds), tables = _settled(beliefs, names, waves)
        texts = texts_of(waves, names)
        drawn = Request.of(names, np.array([*boxes.values()]), None, tables, None, texts)
        factors: list[Factor] = [Draws.of(*each) for each in drawn.tables.items()]
        # The models hold the inputs of a table still, since one table may serve several.
        bounds |= {name: column.iloc[0] for table in tables for name, column in table.items()}
        kinds |= {name: REAL for table in tables for name in table}
        held, done, notes, seen = np.zeros(len(names)), set(), list[str](), Ranks()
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
            places = {model.inputs.names.index(name): names.index(name) for name in own}
            asked = Request.of(
                model.inputs.names, model.inputs.bounds, *request, model.inputs.categories
            )
            held[[*places.values()]] = asked.box[[*places], 0]
            if asked.lists or np.ptp(asked.box, axis=1).any():
                part = Domain.of(model, *request, executor)
                held[[*places.values()]] = part.low[[*places]]
                factors += [factor.renumbered(places) for factor in part.factors]
                seen |= {(places[i], places[j]): rho for (i, j), rho in part.seen.items()}
                notes += part.notes
        if not factors:
            raise InputError("Every parameter is held fixed; give bounds to at least one.")
        domain = replace(Domain.joining(names, held, factors, notes, texts), seen=seen)
        domain = domain.correlated(_latest([each.correlation for each in beliefs]))
        domain = domain.constrained(_latest([each.constraints for each in beliefs]))
        return cls(domain.smoothed().noting((domain.apart,) * bool(domain.apart)))

    def __len__(self) -> int:
        """The number of normals."""
        return len(self.domain.free)

    def __call__(self, z: Floats) -> Floats:
        """(n, parameters) values. Any columns of `z` past those needed are ignored."""
        return self.domain(ndtr(z[:, : len(self)]))

    @property
    def names(self) -> tuple[str, ...]:
        return self.domain.names

    @property
    def categories(self) -> tuple[Category, ...]:
        return self.domain.categories

    def frame(self, theta: Floats) -> pd.DataFrame:
        """Values as the user sees them."""
        levels = {self.names[c.input]: c.shown(theta[:, c.input]) for c in self.categories}
        return self.coded(theta).assign(**levels)

    def coded(self, theta: Floats) -> pd.DataFrame:
        """With the positions of the levels of text."""
        return pd.DataFrame(theta, columns=self.names)

    def rows(self, T: Any) -> Floats:
        """A user's values of the parameters, who may leave out those that are fixed."""
        fixed = np.setdiff1d(range(len(self.names)), self.free)
        constants = {self.names[k]: self.sample[0, k] for k in fixed}
        return columns_of(T, self.names, constants, self.categories)

    @property
    def notes(self) -> list[str]:
        """What was inferred from the runs."""
        return list(self.domain.notes)

    @cached_property
    def normals(self) -> Floats:
        """Evenly spread draws, to compare a result with."""
        if support := self.space.support:
            return support.normals(_SAMPLE, np.random.default_rng(0))
        return qmc.MultivariateNormalQMC(np.zeros(len(self)), rng=0).random(_SAMPLE)

    @cached_property
    def sample(self) -> Floats:
        return self(self.normals)

    @cached_property
    def free(self) -> Integers:
        """The parameters that vary."""
        return np.flatnonzero(np.ptp(self.sample, axis=0))

    @property
    def ends(self) -> Floats:
        """(parameters, 2) where each one's values stop, which may be at infinity."""
        return self.domain.ends

    @cached_property
    def space(self) -> Space:
        return space_of(self.domain)

    @property
    def fingerprint(self) -> str:
        return digest(self.names, [f"{value:.8g}" for value in self.sample[:256].ravel()])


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
) -> tuple[list[dict[str, Any]], list[pd.DataFrame]]:
    """Bounds, distributions and kinds by exact name, and tables of draws.

    What is said later of a parameter replaces the old.
    """
    controls = [name for wave in waves for name in wave.controls if name not in names]
    settled: list[dict[str, Any]] = [{}, {}, {}]
    tables: list[pd.DataFrame] = []
    for bounds, distributions, kinds, *_ in beliefs:
        if not isinstance(bounds, Mapping | None):
            bounds = _named(bounds, names, waves[0].members[0].surrogate.inputs.names)
        given, more = laws_and_tables(distributions)
        more = [of_inputs(table, names) for table in more]
        drawn = {name for table in more for name in table}
        limits = _by_name(bounds, "bounds", [], names, controls)
        rest = [name for name in names if name not in {*limits, *drawn}]
        laws = _by_name(given, "distributions", rest, names, controls)
        if twice := sorted(drawn & {*limits, *laws}):
            raise InputError(
                f"{twice[0]!r} is given twice; drop its column from the table of draws."
            )
        said = {*limits, *laws, *drawn}
        settled = [
            {name: each for name, each in settled[0].items() if name not in said} | limits,
            {name: each for name, each in settled[1].items() if name not in said} | laws,
            settled[2] | _by_name(kinds, "kinds", names, names, controls),
        ]
        older = (table.drop(columns=[*said], errors="ignore") for table in tables)
        tables = [table for table in older if table.shape[1]] + more
    return settled, tables


def _latest(given: Sequence[Any]) -> Any:
    """What the waves say, of which later entries replace the old."""
    found = None
    for each in (each for each in given if each is not None):
        both = isinstance(found, Mapping) and isinstance(each, Mapping)
        found = {**(found or {}), **each} if both else each
    return found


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
