"""The search of an emulator for its best point, or its Pareto front."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from dask_svecchia.arrays import Floats
from dask_svecchia.execution.executor import Executor
from dask_svecchia.studies.choosing.landscape import Heading, Landscape, Tried
from dask_svecchia.studies.choosing.pareto import spread_over, undominated
from dask_svecchia.studies.choosing.refining import refined
from dask_svecchia.studies.domain import Domain
from dask_svecchia.studies.domain.factors import Columns

_STARTS, _APART = 8, 0.12  # for each objective; and their least distance, over the diagonal
_NEIGHBORS, _MOST_HOPS = 8, 12
_BLENDS = 2048
_ONE_POINT = 1e-4  # a front of less extent than this, in the outputs' spreads


@dataclass(frozen=True, eq=False)
class FrontSearch:
    """Random search finds the basins, and SLSQP their floors."""

    landscape: Landscape
    generator: np.random.Generator
    executor: Executor

    def tried(self, x: Floats) -> Tried:
        return Tried(x, *self.landscape.responses.map(self.landscape.at, x, self.executor))

    def ends(self, pool: Tried) -> Tried:
        """The best point for each cost alone, or else the nearest to keeping the limits."""
        count, found = pool.costs.shape[1], []
        for origin in np.where(np.eye(count), 0.0, np.inf):
            heading = Heading(origin, np.ones(count))
            starts = self._apart(pool.x[np.argsort(-heading.merit(pool), kind="stable")])
            best = self._improved(starts, Heading(np.tile(origin, (len(starts), 1)), heading.scale))
            found.append(self._hopped(best.top(heading.merit(best)), heading))
        return found[0].joined(*found[1:])

    def front(self, seen: Tried, points: int) -> Tried:
        """From some points that keep the limits. Each round fills the gaps that the last left."""
        for count in (max(points // 3, 4), points, points):
            seen = _undominated(seen)
            if np.ptp(seen.costs, axis=0).max() < _ONE_POINT:
                return seen.top(-seen.costs.sum(axis=1))
            seen = _undominated(seen.joined(self.tried(self._blends(seen))))
            chosen = seen.take(spread_over(seen.costs, count))
            scale = np.maximum(np.ptp(seen.costs, axis=0), _ONE_POINT)
            found = self._improved(chosen.x, Heading(chosen.costs, scale))
            seen = seen.joined(found)
        return _undominated(found)

    def _apart(self, ranked: Floats) -> Floats:
        """The first few that are not near one before them."""
        domain, chosen = self.landscape.domain, list[Floats]()
        while len(ranked) and len(chosen) < _STARTS:
            chosen.append(ranked[0])
            squares = np.square(domain.even(ranked) - domain.even(ranked[0])).sum(axis=1)
            ranked = ranked[squares > _APART**2 * len(domain.free)]
        return np.array(chosen)

    def _improved(self, starts: Floats, headings: Heading) -> Tried:
        def merit(x: Floats) -> Floats:
            return headings.merit(self.tried(x))

        x, _ = refined(self.landscape.domain, starts, merit, self.generator)
        return self._descended(x, headings)

    def _descended(self, x: Floats, headings: Heading) -> Tried:
        origins = np.broadcast_to(headings.origin, (len(x), len(headings.scale)))
        starts = [(own, Heading(at, headings.scale)) for own, at in zip(x, origins, strict=True)]
        first, *rest = self.executor.map(self.landscape.descended, starts, "Descending")
        return first.joined(*rest)

    def _hopped(self, best: Tried, heading: Heading) -> Tried:
        """A step of a discrete input may pay only once the rest follow, so each gets a descent."""
        domain = self.landscape.domain
        for _ in range(_MOST_HOPS):
            moves = [
                domain.moved(best.x, part, values)
                for part in domain.parts
                if domain.grain[part[0]]
                for values in _steps(domain, part, best.x[0, list(part)])
            ]
            if not moves:
                break
            near = self.tried(np.unique(domain.nearest(np.vstack(moves)), axis=0))
            # The nearest count too, since the limits that they break may be the easiest to mend.
            distances = np.square(domain.even(near.x) - domain.even(best.x)).sum(axis=1)
            rows = np.union1d(
                *(np.argsort(each)[:_NEIGHBORS] for each in (-heading.merit(near), distances))
            )
            found = self._descended(near.x[rows], heading)
            if heading.merit(found).max() < heading.merit(best)[0] + 1e-7:
                break
            best = found.top(heading.merit(found))
        return best

    def _blends(self, front: Tried) -> Floats:
        """Points on and about the lines between points of a front, most of them neighbours."""
        domain, generator, count = self.landscape.domain, self.generator, len(front.x)
        unit = front.costs / (np.ptp(front.costs, axis=0) + 1e-300)
        first = generator.choice(spread_over(front.costs, 64), _BLENDS)
        nearest = KDTree(unit).query(unit[first], min(count, 6))[1].reshape(_BLENDS, -1)
        second = nearest[np.arange(_BLENDS), generator.integers(nearest.shape[1], size=_BLENDS)]
        second = np.where(generator.random(_BLENDS) < 0.5, second, generator.permutation(first))
        a, b = domain.even(front.x[first]), domain.even(front.x[second])
        blends = a + generator.uniform(-0.25, 1, (_BLENDS, 1)) * (b - a)
        shaken = generator.random(blends.shape) < 0.5 / len(domain.free)
        return domain.nearest(
            domain.uneven(blends + shaken * generator.normal(0, 0.1, blends.shape))
        )


def _steps(domain: Domain, part: Columns, own: Floats) -> Floats:
    """Some values of a discrete input, with those next to its `own`."""
    step, ends = domain.grain[part[0]], (domain.low[list(part)], domain.high[list(part)])
    return np.clip([*domain.grid(part, _NEIGHBORS), own - step, own + step], *ends)


def _undominated(tried: Tried) -> Tried:
    tried = tried.take(tried.excess == 0)
    return tried.take(undominated(tried.costs))
