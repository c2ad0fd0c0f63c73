"""What an optimisation is for: some outputs to make small or large, and limits to keep."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.predict.extrapolation import outside
from dask_svecchia.storage.category import listed
from dask_svecchia.storage.readers.names import fold
from dask_svecchia.storage.runs import Piece
from dask_svecchia.studies.domain import Constraints, Domain
from dask_svecchia.studies.domain.limits import Ends, in_words, is_of_inputs, limits_of
from dask_svecchia.studies.responses import Limit, Response, Responses
from dask_svecchia.surrogate.surrogate import Surrogate

Objectives: TypeAlias = Mapping[str, str]
"""By an output's name, "min" or "max"."""

MOST_OBJECTIVES = 3

_SIGNS = {"min": -1.0, "minimize": -1.0, "minimise": -1.0}
_SIGNS |= {"max": 1.0, "maximize": 1.0, "maximise": 1.0}
_LEADERS, _DIRECTIONS = 32, 96


def signs_of(objectives: Any) -> dict[str, float]:
    """1 for each output that is to be large, and -1 for the others."""
    if not (isinstance(objectives, Mapping) and objectives):
        raise InputError(
            f'The objectives are {objectives!r}; pass some, such as {{"mass": "min"}}.'
        )
    if len(objectives) > MOST_OBJECTIVES:
        raise InputError(
            f"There are {len(objectives)} objectives, and a front can have {MOST_OBJECTIVES}; "
            "make constraints of the others."
        )
    for name, word in objectives.items():
        if str(word).lower() not in _SIGNS:
            raise InputError(f'The aim for {name!r} is {word!r}; pass "min" or "max".')
    return {str(name): _SIGNS[str(word).lower()] for name, word in objectives.items()}


def sorted_constraints(
    constraints: Constraints, inputs: Sequence[str], outputs: Sequence[str] = ()
) -> tuple[dict[str, Ends], dict[str, Ends]]:
    """Those on outputs, and the linear ones on inputs."""
    limits, known = limits_of(constraints), {*map(fold, outputs)} if constraints else set()
    linear = {k: v for k, v in limits.items() if is_of_inputs(k, inputs) and fold(k) not in known}
    others = {key: ends for key, ends in limits.items() if key not in linear}
    for key, (low, high) in others.items():
        if low == high:
            raise InputError(
                f"No emulator is sure that {key!r} is exactly {low:g}; pass (low, high), with None "
                "for an end that is free."
            )
    return others, linear


class Leaders(NamedTuple):
    """Some of the best runs."""

    x: Floats
    costs: Floats
    excess: Floats  # how far each is past the limits, in the outputs' spreads


@dataclass(frozen=True, eq=False)
class Aims:
    """The objectives come first among the `responses`. A cost is one, turned so as to be small."""

    responses: tuple[Response, ...]
    signs: Floats
    limits: tuple[Limit, ...]
    linear: dict[str, Ends]

    @classmethod
    def of(cls, model: Surrogate, objectives: Objectives, constraints: Constraints) -> "Aims":
        signs, outputs = signs_of(objectives), model.outputs
        bounded, linear = sorted_constraints(
            constraints, model.inputs.names, [*outputs.names, *outputs.labels]
        )
        if inputs := [name for name in signs if name in {*model.inputs.names} - {*outputs.labels}]:
            raise InputError(
                f"{inputs[0]!r} is an input; an objective is one of {listed(outputs.labels)}."
            )
        each, limits = [Response.of(model, name) for name in signs], []
        if len({response.name for response in each}) < len(each):
            raise InputError("An output is an objective twice; name each once.")
        if fields := [response.name for response in each if response.cells > 1]:
            raise InputError(
                f"{fields[0]!r} is a whole field; an objective is a cell, such as "
                f"{outputs.labels[0]!r}."
            )
        for name, ends in bounded.items():
            response, names = Response.of(model, name), [other.name for other in each]
            each += [response] * (response.name not in names)
            k = [*names, response.name].index(response.name)
            sides = zip((-1.0, 1.0), ends, strict=True)
            limits += [Limit(k, sign, end) for sign, end in sides if np.isfinite(end)]
        return cls(tuple(each), np.array([*signs.values()]), tuple(limits), linear)

    @property
    def processes(self) -> list[int]:
        return sorted({k for response in self.responses for k in response.processes})

    @property
    def spreads(self) -> Floats:
        """Of the costs."""
        return np.array([response.spread for response in self.responses[: len(self.signs)]])

    def in_words(self, limit: Limit) -> str:
        ends = (-np.inf, limit.value) if limit.sign > 0 else (limit.value, np.inf)
        return in_words(self.responses[limit.response].name, ends)

    def judged(self, values: Sequence[Floats]) -> tuple[Floats, Floats]:
        """The costs and the excess, from each response's (n, cells) values."""
        excess = np.zeros(len(values[0]))
        for limit in self.limits:
            passed = limit.farthest(values[limit.response])
            excess += np.maximum(passed, 0) / self.responses[limit.response].spread
        return -self.signs * np.hstack(values[: len(self.signs)]), excess

    def leaders(self, responses: Responses, domain: Domain, executor: Executor) -> Floats:
        """The inputs of the best runs. If none is within the domain, the best are moved there."""
        found = executor.scan(partial(self._leaders, responses, domain), responses.pieces)
        return domain.nearest(self._best(_joined(found), domain).x)

    def _leaders(self, responses: Responses, domain: Domain, piece: Piece) -> Leaders:
        seen = [Leaders(x, *self.judged(values)) for x, values in responses.observed(piece)]
        return self._best(_joined(seen), domain)

    def _best(self, runs: Leaders, domain: Domain) -> Leaders:
        """Those that lead in each of some directions, the best along the first coming first."""
        box = np.column_stack([domain.low, domain.high])
        inside: Mask = ~outside(runs.x, box) & domain.allows(runs.x, rounded=True)
        x, costs, excess = (each[inside] for each in runs) if inside.any() else runs
        if not len(x):
            return runs
        count, unit = len(self.signs), (costs - costs.min(axis=0)) / self.spreads
        ways = np.random.default_rng(0).dirichlet(
            np.full(count, 0.5), _DIRECTIONS if count > 1 else 1
        )
        depth = max(_LEADERS // len(ways), 2) if len(x) > 2 * _DIRECTIONS or count == 1 else len(x)
        ranked = [np.lexsort(((unit * way).max(axis=1), excess))[:depth] for way in ways]
        rows = list(dict.fromkeys(np.transpose(ranked).ravel().tolist()))
        return Leaders(x[rows], costs[rows], excess[rows])


def _joined(parts: Sequence[Leaders]) -> Leaders:
    return Leaders(*map(np.concatenate, zip(*parts, strict=True)))
