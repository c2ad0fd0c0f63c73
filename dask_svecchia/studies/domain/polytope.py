"""Linear constraints on the inputs, which hold exactly."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.errors import InputError
from dask_svecchia.studies.domain.factors import Factor, Interval, Whole
from dask_svecchia.studies.domain.fractions import Fractions
from dask_svecchia.studies.domain.limits import Ends, in_words, linear_form

_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Polytope:
    """Each equation sets one input from the others, and the rest are inequalities on those.

    Rows hold the weight of each input, and then a constant.
    """

    words: tuple[str, ...]
    solved: Integers  # the inputs that equations set
    solutions: Floats
    whole: Mask  # which of those must come out whole
    rows: Floats  # each is at least 0, in units of its range over the box

    @classmethod
    def none(cls, inputs: int) -> "Polytope":
        rows = np.empty((0, inputs + 1))
        return cls((), np.empty(0, int), rows, np.empty(0, bool), rows)

    @classmethod
    def of(
        cls,
        limits: Mapping[str, Ends],
        names: Sequence[str],
        box: Floats,
        factors: Sequence[Factor],
        levelled: Collection[int],
    ) -> "Polytope":
        """`levelled` inputs are text, and so cannot be added up."""
        self, unit = cls.none(len(names)), np.eye(len(names) + 1)
        forms = {key: linear_form(key, names) for key in limits}
        for key, form in forms.items():
            if texts := [names[i] for i in levelled if form[i]]:
                raise InputError(f"{texts[0]!r} is a category; leave it out of {key!r}.")
        _check_room(forms, limits, box, factors)
        rows = []
        for key, (low, high) in limits.items():
            if low == high:
                self = self._solving(key, forms[key] - low * unit[-1], box, factors)
                continue
            ends = (end for end in ((1, low), (-1, high)) if np.isfinite(end[1]))
            rows += [sign * (forms[key] - end * unit[-1]) for sign, end in ends]
        for i in self.solved:
            rows += [unit[i] - box[i, 0] * unit[-1], box[i, 1] * unit[-1] - unit[i]]
        matrix = self._reduced(np.reshape(rows, (-1, len(unit))))
        reach, size = abs(matrix[:, :-1]) @ np.ptp(box, axis=1), abs(matrix) @ _sizes(box)
        # A sum that can move freely stays a rounding error inside, and a discrete one may touch.
        smooth = [i for factor in factors if not factor.grain for i in factor.columns]
        matrix[:, -1] += _ROUNDING * size * np.where(matrix[:, smooth].any(axis=1), -1, 1)
        live = reach > _ROUNDING * size
        words = tuple(in_words(*each) for each in limits.items())
        return replace(self, words=words, rows=matrix[live] / reach[live, None])

    def __bool__(self) -> bool:
        return bool(self.words)

    def completed(self, x: Floats) -> Floats:
        """With the inputs that equations set."""
        if len(self.solved):
            x, values = x.copy(), _values(self.solutions, x)
            near = self.whole & (abs(values - np.rint(values)) < 1e-9)
            x[:, self.solved] = np.where(near, np.rint(values) + 0.0, values)
        return x

    def slack(self, x: Floats) -> Floats:
        """(n, inequalities) negative where one is broken."""
        return _values(self.rows, x)

    def excess(self, x: Floats) -> Floats:
        """How far each point is from meeting every constraint; 0 if it does."""
        apart = abs(x - self.completed(x))[:, self.solved] / (abs(x[:, self.solved]) + 1)
        broken = abs(x - np.rint(x))[:, self.solved[self.whole]]
        return np.hstack([np.maximum(-self.slack(x), 0), apart * (apart > 1e-9), broken]).sum(
            axis=1
        )

    def pushed(self, x: Floats, box: Floats) -> Floats:
        """Moved across the inequality that each breaks most, by the inputs that have room."""
        slack = self.slack(x)
        worst, width = self.rows[slack.argmin(axis=1), :-1], np.ptp(box, axis=1)
        along = worst * width**2 * np.where(worst > 0, x < box[:, 1], x > box[:, 0])
        short = np.maximum(-slack.min(axis=1), 0)
        step = (short + 1e-12 * (short > 0)) / np.maximum(np.sum(along * worst, axis=1), 1e-12)
        return x + along * step[:, None]

    def _reduced(self, rows: Floats) -> Floats:
        """The same forms, without the inputs that equations set."""
        reduced = rows + rows[:, self.solved] @ self.solutions
        reduced[:, self.solved] = 0
        return np.where(abs(reduced) > _ROUNDING * abs(rows), reduced, 0.0)

    def _solving(self, key: str, row: Floats, box: Floats, factors: Sequence[Factor]) -> "Polytope":
        """With one more equation. A uniform input is solved for, so that no law is lost."""
        (row,) = self._reduced(row[None])
        reach = abs(row[:-1]) * np.ptp(box, axis=1)
        if not reach.any():  # the others imply it
            return self
        for kind in Interval, Whole:
            own = [f.columns[0] for f in factors if type(f) is kind and reach[f.columns[0]]]
            if own:
                i = max(own, key=lambda k: reach[k] if kind is Interval else -abs(row[k]))
                solution = np.where(np.arange(len(row)) == i, 0.0, -row / row[i])
                earlier = self.solutions + self.solutions[:, [i]] * solution
                earlier[:, i] = 0
                return replace(
                    self,
                    solved=np.append(self.solved, i),
                    solutions=np.vstack([earlier, solution]),
                    whole=np.append(self.whole, kind is Whole),
                )
        raise InputError(
            f"The equation on {key!r} must set one input from the others, but none of them is "
            'uniform between bounds; give one bounds and the kind "real", or give two limits.'
        )


def _values(rows: Floats, x: Floats) -> Floats:
    """Not by BLAS, whose rounding depends on the other points."""
    return np.asarray(np.einsum("nj,ij->ni", x, rows[:, :-1]) + rows[:, -1])


def _sizes(box: Floats) -> Floats:
    return np.append(abs(box).max(axis=1), 1.0)


def _check_room(
    forms: Mapping[str, Floats], limits: Mapping[str, Ends], box: Floats, factors: Sequence[Factor]
) -> None:
    """Raise if the bounds, the fractions and the constraints before it leave one no room."""
    low, width = box[:, 0], np.ptp(box, axis=1)
    held = [
        (np.isin(range(len(box)), each.columns) * 1.0, (each.total, each.total))
        for each in factors
        if isinstance(each, Fractions)
    ]
    for k, (key, form) in enumerate(forms.items()):
        rows, tops = [np.zeros(len(box))], [0.0]
        for weights, ends in held:
            size = abs(weights) @ width or 1.0
            for sign, end in zip((-1, 1), ends, strict=True):
                if np.isfinite(end):
                    rows.append(sign * weights * width / size)
                    tops.append(float(sign * (end - weights @ low) / size))
        slopes = form[:-1] * width
        ways = (sign * slopes / (abs(slopes).sum() or 1) for sign in (1, -1))
        found = [linprog(way, rows, tops, bounds=(0, 1)).x for way in ways]
        least, most = (form[-1] + form[:-1] @ low + slopes @ each for each in found)
        spare = _ROUNDING * abs(form) @ _sizes(box)
        if limits[key][0] > most + spare or limits[key][1] < least - spare:
            others = " and the constraints before it" * bool(k)
            raise InputError(
                f"No inputs have {in_words(key, limits[key])}: the bounds{others} allow only "
                f"{least:.6g} to {most:.6g}; loosen the limit, or widen the bounds."
            )
        held.append((form[:-1], (limits[key][0] - form[-1], limits[key][1] - form[-1])))
