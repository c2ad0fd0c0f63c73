"""The coordinates of the levels of categories, as parts that Fisher scoring moves."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.model.coordinates import Coordinates
from dask_svecchia.model.parameters import Limits, Parameters
from dask_svecchia.model.parts.part import Clues, Pairs, Part, Places, Values
from dask_svecchia.model.transforms import InputMap
from dask_svecchia.storage.runs import Runs

_FEW_LEVELS, _MOST_MOVED, _PLENTY = 24, 250, 100
_OWN = 0.2  # at first, the distance along a level's own axis over that between the farthest places
_APART, _PROBES = 200.0, 10_000
_RIDGE, _SWEEPS, _MOST_SLOPES = 0.3, 8, 30


def with_categories(
    parameters: Parameters, counts: Mapping[int, Floats], sample: Runs
) -> Parameters:
    """With first coordinates for the inputs whose (codes, runs) `counts` are given."""
    if not counts:
        return parameters
    inputs, found = parameters.inputs, []
    for k, (codes, runs) in counts.items():
        none = np.empty((len(codes), 0))
        costly = len(codes) > (_FEW_LEVELS if k in well_stocked(counts) else _MOST_MOVED / 2)
        found.append(Coordinates(k, codes, runs / runs.sum(), codes * 0, none, -math.inf, costly))
    parameters = replace(parameters, inputs=replace(inputs, categories=tuple(found)))
    for i, (each, likeness) in enumerate(zip(found, _likenesses(parameters, sample), strict=True)):
        found[i] = replace(each, places=likeness).idle()
        if inputs.scales[each.input] and len(each.codes) > 2:
            found[i] = replace(found[i], own=math.log(_OWN * inputs.scales[each.input]))
    return replace(parameters, inputs=replace(inputs, categories=tuple(found)))


def well_stocked(counts: Mapping[int, Floats]) -> list[int]:
    """The categories whose levels mostly have runs enough for an emulator each."""
    return [
        k for k, (codes, runs) in counts.items() if len(codes) > 1 and np.median(runs) >= _PLENTY
    ]


def set_apart(parameters: Parameters, inputs: Collection[int]) -> Parameters:
    """With the levels of these categories too far from each other to share any runs."""
    old = parameters.inputs.categories
    apart = (replace(c, own=math.log(_APART), read=True) if c.input in inputs else c for c in old)
    return _having(parameters, apart)


def estimated(inputs: InputMap) -> Places:
    """What there is to estimate. The outermost places stay, since the range does their work."""
    found: dict[str, list[int]] = {"places": [], "own": [], "further": [], "spreads": []}
    levels = entries = axes = 0
    for i, each in enumerate(inputs.categories):
        found["own"] += [i] * (0 < math.exp(each.own) < _APART / 10)
        if each.read:
            found["spreads"] += range(axes, axes + each.further.shape[1])
        elif math.isfinite(each.own):
            found["places"] += sorted(levels + np.argsort(each.places, kind="stable")[1:-1])
            found["further"] += range(entries, entries + each.further.size)
        levels, entries = levels + len(each.codes), entries + each.further.size
        axes += each.further.shape[1]
    return {name: np.array(at, int) for name, at in found.items()}


class Placing(Part):
    """Every model of a category has it."""

    name, description, label = "categories", "coordinates for the levels", "categories"
    limits = {"places": Limits(-20.0, 20.0, 0.3, 0.0), "own": Limits(-25.0, 12.0, 1.5, 0.0)}

    def start(self, parameters: Parameters, clues: Clues) -> tuple[Parameters, Places]:
        return parameters, estimated(parameters.inputs)

    def values(self, parameters: Parameters) -> Values | None:
        if not (categories := parameters.inputs.categories):
            return None
        places = np.concatenate([each.places for each in categories])
        return {"places": places, "own": np.array([each.own for each in categories])}

    def applied(self, parameters: Parameters, values: Values | None) -> Parameters:
        assert values is not None
        old = parameters.inputs.categories
        places = _cut(values["places"], [len(each.codes) for each in old])
        new = zip(old, places, values["own"].tolist(), strict=True)
        return _having(parameters, (replace(c, places=at, own=own) for c, at, own in new))

    def distances_by(
        self, parameters: Parameters, free: Places, x: Floats, w: Floats, z: Floats
    ) -> Iterable[Pairs]:
        inputs, start = parameters.inputs, 0
        pulled = inputs.pulled(z)
        for each in inputs.categories:
            levels = free.get("places", np.empty(0, int)) - start
            if len(levels := levels[(levels >= 0) & (levels < len(each.codes))]):
                along = pulled[:, [each.input]], np.zeros(len(levels), int)
                yield Pairs(along, (_members(each, x, levels), np.arange(len(levels))))
            start += len(each.codes)
        for i, (each, first) in enumerate(_columns(inputs)):
            if i in free.get("own", ()):
                axes = first + each.further.shape[1] + np.arange(each.axes.shape[1])
                yield Pairs((z, axes), (z, axes), summed=True)


class Further(Part):
    """More coordinates, for levels that differ in more than one way."""

    name, description, label = "further", "further coordinates for the levels", ""
    limits = {"further": Limits(-1e3, 1e3, 0.5, 0.1), "spreads": Limits(-25.0, 12.0, 1.5, 0.0)}

    def start(self, parameters: Parameters, clues: Clues) -> tuple[Parameters, Places]:
        """From the principal components of the levels' surfaces, as fitted so far."""
        inputs, found = parameters.inputs, []
        for each in inputs.categories:
            room = each.read or each.further.size + 2 * len(each.codes) <= _MOST_MOVED
            room &= each.further.shape[1] < len(each.codes) - 3
            if room and 0 < math.exp(each.own) < _APART / 10:
                x = np.tile(
                    clues.sample.x[: min(_PROBES // len(each.codes), 200)], (len(each.codes), 1)
                )
                x[:, each.input] = np.repeat(each.codes, len(x) // len(each.codes))
                surfaces = clues.means(x).reshape(len(each.codes), -1)
                found.append(_extended(each, surfaces, inputs.scales[each.input]))
            else:
                found.append(each)
        parameters = _having(parameters, found)
        return parameters, estimated(parameters.inputs)

    def values(self, parameters: Parameters) -> Values | None:
        if not (categories := parameters.inputs.categories):
            return None
        columns = [column for each in categories for column in each.further.T]
        spreads = np.log([column.std() + 1e-300 for column in columns])
        return {"further": np.concatenate([[], *columns]), "spreads": spreads}

    def applied(self, parameters: Parameters, values: Values | None) -> Parameters:
        """Coordinates that are `read` take only how widely they are spread."""
        assert values is not None
        old, found = parameters.inputs.categories, []
        entries = _cut(values["further"], [each.further.size for each in old])
        spreads = _cut(values["spreads"], [each.further.shape[1] for each in old])
        for each, own, logs in zip(old, entries, spreads, strict=True):
            further = own.reshape(-1, len(each.codes)).T
            if each.read:
                further = further * (np.exp(logs) / (further.std(axis=0) + 1e-300))
            found.append(replace(each, further=further))
        return _having(parameters, found)

    def distances_by(
        self, parameters: Parameters, free: Places, x: Floats, w: Floats, z: Floats
    ) -> Iterable[Pairs]:
        layout = [(each, first) for each, first in _columns(parameters.inputs) if each.further.size]
        for each, first in layout if len(free.get("further", ())) else ():
            if not each.read:
                axes, levels = np.divmod(np.arange(each.further.size), len(each.codes))
                yield Pairs((z, first + axes), (_members(each, x, np.unique(levels)), levels))
        for each, first in layout if len(free.get("spreads", ())) else ():
            if each.read:
                axes = first + np.arange(each.further.shape[1])
                yield Pairs((z, axes), (z, axes))


def _extended(category: Coordinates, surfaces: Floats, scale: float) -> Coordinates:
    """With one more coordinate. If they are `read`, with all anew, and two more."""
    surfaces = surfaces - surfaces.mean(axis=0)
    if category.read:
        scores = _components(surfaces)[:, : category.further.shape[1] + 3]
        scores /= np.ptp(scores[:, 0]) or 1.0
        places, further = scores[:, 0] - scores[:, 0].min(), scores[:, 1:] * scale
        return replace(category, places=places, further=further, own=category.own - 1)
    known = np.column_stack([np.ones(len(surfaces)), category.places, category.further])
    new = _components(surfaces - known @ np.linalg.lstsq(known, surfaces)[0])[:, 0]
    further = np.column_stack(
        [category.further, new / (new.std() or 1.0) * math.exp(category.own) / 2]
    )
    return replace(category, further=further, own=category.own - 0.5)


def _having(parameters: Parameters, categories: Iterable[Coordinates]) -> Parameters:
    return replace(parameters, inputs=replace(parameters.inputs, categories=tuple(categories)))


def _cut(array: Floats, sizes: list[int]) -> list[Floats]:
    return np.split(array, np.cumsum(sizes)[:-1])


def _members(category: Coordinates, x: Floats, levels: Integers) -> Floats:
    return (category.index(x)[:, None] == levels).astype(float)


def _columns(inputs: InputMap) -> Iterator[tuple[Coordinates, int]]:
    """Each category, and where its extra coordinates start in z."""
    first = len(inputs.axes)
    for each in inputs.categories:
        yield each, first
        first += each.further.shape[1] + each.axes.shape[1] + 1


def _likenesses(parameters: Parameters, sample: Runs) -> list[Floats]:
    """For each category, the principal component of how its levels depart from a common surface.

    A level's departure is a regression on the inputs and on that surface. All are fitted in turn.
    """
    categories, y = parameters.inputs.categories, parameters.output(sample.y[:, 0])
    u = np.delete(parameters.inputs.unit(sample.x), [each.input for each in categories], axis=1)
    u = _standardised(u[:, np.argsort(-abs((y - y.mean()) @ _standardised(u)))[:_MOST_SLOPES]])
    common, departures = (
        np.column_stack([np.ones(len(y)), u, u**2 - 1]),
        [0 * y for _ in categories],
    )
    inverse = np.linalg.inv(common.T @ common + _RIDGE * np.eye(common.shape[1]))
    members = [
        [np.flatnonzero(c.index(sample.x) == i) for i in range(len(c.codes))] for c in categories
    ]
    slopes: dict[int, Floats] = {}
    for _ in range(_SWEEPS):
        surface = common @ (inverse @ ((y - sum(departures)) @ common))
        basis = np.column_stack([np.ones(len(y)), u / 2, _standardised(surface[:, None]) / 2])
        ridge = _RIDGE * np.eye(basis.shape[1])
        for i, levels in enumerate(members):
            left = y - surface - sum(departures) + departures[i]
            fits = (
                np.linalg.solve(basis[r].T @ basis[r] + ridge, left[r] @ basis[r]) for r in levels
            )
            slopes[i] = np.array([*fits])
            slopes[i] -= slopes[i].mean(axis=0)
            departures[i] = 0 * y
            for rows, own in zip(levels, slopes[i], strict=True):
                departures[i][rows] = basis[rows] @ own
    root = np.linalg.cholesky(basis.T @ basis + ridge)
    return [_components(each @ root)[:, 0] for each in slopes.values()]


def _standardised(u: Floats) -> Floats:
    return np.asarray((u - u.mean(axis=0)) / (u.std(axis=0) + 1e-12))


def _components(points: Floats) -> Floats:
    """With signs that do not depend on the order of the points."""
    vectors, sizes, _ = np.linalg.svd(points, full_matrices=False)
    scores = vectors * sizes
    return np.asarray(scores * np.where(np.sum(scores**3, axis=0) < 0, -1, 1))
