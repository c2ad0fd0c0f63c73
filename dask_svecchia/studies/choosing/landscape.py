"""An emulator's costs and limits as functions to search, and the local descent on them."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.studies.choosing.aims import Aims
from dask_svecchia.studies.domain import Domain
from dask_svecchia.studies.probing import Risk
from dask_svecchia.studies.responses import Responses

_TIE = 1e-3  # the weight of every cost, beside the one that lags most
_STEP = 1e-3  # of differences; long enough to cross the small jumps where neighbours change
_INSIDE = 1e-8  # of each limit, which SLSQP meets only to within its tolerance
_MOST_STEPS = 50
_STILL, _STALLS = 1e-6, 6  # after so many steps so short, SLSQP is only following those jumps


class Tried(NamedTuple):
    """Points, with their costs and the room that they leave each limit, in the outputs' spreads."""

    x: Floats
    costs: Floats
    slack: Floats  # the outputs' limits first

    @property
    def excess(self) -> Floats:
        return np.asarray(np.maximum(-self.slack, 0).sum(axis=1))

    def take(self, rows: Mask | Integers) -> "Tried":
        return Tried(*(each[rows] for each in self))

    def top(self, merits: Floats) -> "Tried":
        """The one with the greatest."""
        return self.take(np.array([merits.argmax()]))

    def joined(self, *others: "Tried") -> "Tried":
        return Tried(*map(np.concatenate, zip(self, *others, strict=True)))


class Heading(NamedTuple):
    """One way onto a front: the cost that lags most behind `origin`, in units of `scale`.

    Arrays may have a row for each start. A cost whose origin is infinite only breaks ties.
    """

    origin: Floats
    scale: Floats

    def merit(self, tried: Tried) -> Floats:
        """Of equally many points for each start. One within the limits beats all that are not."""
        origin = np.atleast_2d(self.origin)
        costs = tried.costs.reshape(len(origin), -1, origin.shape[1])
        lag = ((costs - origin[:, None]) / self.scale).max(axis=2)
        lag += _TIE * (costs / self.scale).sum(axis=2)
        return np.where(tried.excess > 0, -1e9 * (1 + tried.excess), -lag.ravel())


@dataclass(frozen=True, eq=False)
class Landscape:
    """It is small to pickle, so that each descent can be a task."""

    aims: Aims
    responses: Responses
    domain: Domain
    risk: Risk
    reach: float  # how many deviations each output must stay within its limits
    noise: bool

    def at(self, x: Floats) -> tuple[Floats, Floats]:
        """The costs and the slack."""
        laws, aims = self.responses.laws(x, *{False, self.noise}), self.aims
        costs = np.column_stack([law.mean for law in laws[0][: len(aims.signs)]])
        slack = []
        for limit in aims.limits:
            own, law = aims.responses[limit.response], laws[-1][limit.response]
            slack.append(-limit.passed_by(law, own.cells, self.reach) / own.spread)
        polytope = self.domain.polytope
        linear = polytope.slack(x)
        # Whatever else the polytope asks, such as that an equation comes out whole.
        other = polytope.excess(x) - np.maximum(-linear, 0).sum(axis=1)
        slack += [
            self.risk.limit - self.risk.chance(x),
            *linear.T,
            np.where(other > 1e-9, -other, 1),
        ]
        return -aims.signs * costs / aims.spreads, np.column_stack(slack)

    def tried(self, x: Floats) -> Tried:
        return Tried(x, *self.responses.in_blocks(self.at, x))

    def descended(self, start: tuple[Floats, Heading]) -> Tried:
        """The best point on the path of SLSQP, which moves the continuous inputs of a start."""
        (x, heading), domain = start, self.domain
        moving = np.setdiff1d(domain.free[domain.grain[domain.free] == 0], domain.polytope.solved)
        path, count = [self.tried(x[None])], len(moving)
        if not count:
            return path[0]
        lagging, scale, places = np.isfinite(heading.origin), heading.scale, list[Floats]()
        steps = _STEP * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])

        @lru_cache(1)
        def around(place: bytes) -> tuple[Floats, Floats]:
            """The sum of the costs, each lag and each slack; and their slopes."""
            places.append(np.frombuffer(place))
            if np.sum(abs(np.diff(places, axis=0)).max(axis=1) < _STILL) > _STALLS:
                raise StopIteration
            v = np.tile(domain.even(x), (len(steps), 1))
            v[:, moving] = own = np.clip(places[-1] + steps, 0, 1)
            points = np.tile(x, (len(steps), 1))
            points[:, moving] = domain.uneven(v)[:, moving]
            tried = self.tried(domain.snapped(points))
            path.append(tried.take(np.arange(1)))
            lags = ((tried.costs - heading.origin) / scale)[:, lagging]
            values = np.column_stack(
                [_TIE * tried.costs @ (1 / scale), -lags, tried.slack - _INSIDE]
            )
            up, down = values[1 : 1 + count], values[1 + count :]
            return values[0], (up - down).T / np.diag(own[1 : 1 + count] - own[1 + count :])

        # The last variable is the greatest lag, which makes the problem smooth.
        rises = np.r_[1, np.ones(lagging.sum()), np.zeros(path[0].slack.shape[1])]

        def value(w: Floats) -> Floats:
            return np.asarray(around(w[:-1].tobytes())[0] + rises * w[-1])

        def slope(w: Floats) -> Floats:
            # SciPy's SLSQP reads a gradient as if it were contiguous.
            return np.ascontiguousarray(np.column_stack([around(w[:-1].tobytes())[1], rises]))

        first = np.clip(domain.even(x)[moving], 0, 1)
        with suppress(StopIteration):
            minimize(
                lambda w: value(w)[0],
                np.append(first, ((path[0].costs[0] - heading.origin) / scale).max()),
                jac=lambda w: slope(w)[0],
                method="SLSQP",
                bounds=[*[(0, 1)] * count, (None, None)],
                constraints={
                    "type": "ineq",
                    "fun": lambda w: value(w)[1:],
                    "jac": lambda w: slope(w)[1:],
                },
                options={"maxiter": _MOST_STEPS, "ftol": 1e-9},
            )
        # It may end just past a limit, so the way back to the best point before is tried too.
        seen = path[0].joined(*path[1:])
        best, last = seen.x[heading.merit(seen).argmax()], seen.x[-1]
        back = last + np.geomspace(1e-7, 1, 29)[:, None] * (best - last)
        seen = seen.joined(self.tried(domain.nearest(back)))
        return seen.top(heading.merit(seen))
