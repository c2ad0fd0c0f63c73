"""Choose a factor for each input. What the user says comes first, and then what the runs show."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from textwrap import shorten

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError, warn
from dask_svecchia.studies.domain.detection import DECADES, InputSurvey, is_whole, spans_decades
from dask_svecchia.studies.domain.draws import Draws
from dask_svecchia.studies.domain.factors import (
    Columns,
    Decades,
    Factor,
    Interval,
    Law,
    Levels,
    Spread,
    Whole,
)
from dask_svecchia.studies.domain.fractions import Fractions
from dask_svecchia.studies.domain.request import LOG, REAL, WHOLE, Request

_ROUNDING = 1e-12
_PROBES = np.linspace(0.001, 0.999, 64)
_UNSEEN_DECADES = 1000.0  # the ratio of bounds that is taken in the logarithm, with no runs to see


@dataclass(frozen=True, eq=False)
class Assembly:
    """Without a `survey` there are no runs, and nothing is inferred."""

    request: Request
    survey: InputSurvey | None
    _inferred: dict[str, list[str]] = field(default_factory=dict)

    def factors(self) -> Iterator[Factor]:
        if self.survey is None and self.request.spread:
            raise InputError("There are no runs yet to draw from; give bounds or a distribution.")
        sums = self._sums()
        for columns, total in sums.items():
            yield from self._fractions(columns, total)
        for columns, values in self.request.tables.items():
            yield Draws.of(columns, values)
        for i in sorted(set(range(len(self.request.names))).difference(*sums, self.request.drawn)):
            yield self._single(i)

    def notes(self) -> tuple[str, ...]:
        """What `factors` inferred."""
        facts = "; ".join(
            f"{kind}: {shorten(', '.join(names), 300)}" for kind, names in self._inferred.items()
        )
        remedy = 'To free one, pass kinds={NAME: "real"} (--kind NAME=real).'
        source = "As in the runs" if self.survey else "Going by the bounds"
        return (f"{source}, the study keeps to {facts}. {remedy}",) if facts else ()

    def _infer(self, kind: str, name: str) -> None:
        self._inferred.setdefault(kind, []).append(name)

    def _joined(self, columns: Columns) -> str:
        return " + ".join(self.request.names[i] for i in columns)

    def _sums(self) -> dict[Columns, float]:
        request, sums = self.request, dict(self.request.sums)
        apart = {*request.laws, *request.lists, *request.drawn}
        for columns in sums:
            if apart & {*columns}:
                raise InputError(
                    f"{self._joined(columns)} have a fixed sum, so none can have a distribution "
                    "or a list of its own; give them bounds."
                )
        freed = {i for i, word in request.words.items() if word == REAL}.union(*sums)
        for columns, total in (self.survey.sums if self.survey else {}).items():
            if freed & {*columns} or request.drawn >= {*columns}:
                continue
            if apart & {*columns}:
                warn(
                    f"{self._joined(columns)} is {total:g} in the runs but not in this study, "
                    "since one has a distribution or a list; give it bounds to keep the sum."
                )
            else:
                sums[columns] = total
                self._infer("fixed sums", f"{self._joined(columns)} = {total:g}")
        return sums

    def _fractions(self, columns: Columns, total: float) -> Iterator[Factor]:
        request, rows = self.request, list(columns)
        ends = np.where(np.isnan(request.box[rows]), [0, total], request.box[rows])
        seen = self.survey is not None and self.survey.whole[rows].all()
        words = {request.words.get(i) for i in columns}
        whole = words == {WHOLE} or bool(seen and REAL not in words and total.is_integer())
        if WHOLE in words and not (whole and total.is_integer()):
            raise InputError(
                f"Only some of {self._joined(columns)} and their sum are whole numbers; make all "
                "of them whole, or none."
            )
        if whole:
            ends = np.array(
                [self._whole(i, *end).box[0] for i, end in zip(rows, ends, strict=True)]
            )
        least, most = ends.sum(axis=0)
        if not least - _ROUNDING * total <= total <= most + _ROUNDING * total:
            raise InputError(
                f"{self._joined(columns)} must be {total:g}, but their bounds allow only "
                f"{least:g} to {most:g}; widen the bounds, or give another sum in kinds (--kind)."
            )
        ends = Fractions.reachable(ends, total)
        varies = np.ptp(ends, axis=1) > _ROUNDING * total
        for i, end in zip(np.array(rows)[~varies].tolist(), ends[~varies, 0], strict=True):
            yield Interval((i,), end, end)
        moving, left = tuple(np.array(rows)[varies].tolist()), total - ends[~varies, 0].sum()
        if self.survey and request.spread & {*moving}:
            yield self._as_run(moving, self.survey.x)
        elif whole and left == 1 and not ends[varies, 0].any() and moving:
            yield Levels(moving, np.eye(len(moving)))  # a category, coded as flags
        elif moving:
            yield Fractions(moving, ends[varies], left, whole)

    def _as_run(self, columns: Columns, x: Floats) -> Factor:
        if not self.request.spread >= {*columns}:
            raise InputError(
                f"{self._joined(columns)} have a fixed sum, so they are drawn from the runs "
                "together; do so for all of them, or for none."
            )
        mixtures = x[:, columns]
        return Levels(columns, mixtures[np.lexsort(mixtures.T)])

    def _single(self, i: int) -> Factor:
        request, support = self.request, self._support(i)
        if self.survey and i in request.spread:
            return Law((i,), Spread(self.survey.x[:, i], bool(support.grain)), support)
        return Law((i,), request.laws[i], support) if i in request.laws else support

    def _support(self, i: int) -> Factor:
        """The values that one input can take."""
        request, survey = self.request, self.survey
        name, (low, high), word = request.names[i], request.box[i], request.words.get(i)
        if i in request.lists:
            values = request.lists[i]
            if i in request.bounded and not len(
                values := values[(low <= values) & (values <= high)]
            ):
                raise InputError(f"No listed value of {name!r} is within its bounds; widen them.")
            return Levels((i,), values[:, None])
        if np.isnan(low):
            raise InputError(f"{name!r} has a kind but no bounds; give it some, or check the name.")
        if i in request.laws:
            discrete = is_whole(np.append(request.laws[i].ppf(_PROBES), [low, high])).all()
            whole = word == WHOLE or discrete
            return Whole((i,), round(low), round(high)) if whole else Interval((i,), low, high)
        if word == WHOLE:
            return self._whole(i, low, high)
        # Bounds that hold no whole number say that the input need not be one.
        fits = low < high and math.ceil(low) <= math.floor(high)
        if word == LOG or (not word and self._over_decades(i, low, high)):
            return self._decades(i, low, high, bool(survey and survey.whole[i] and fits))
        if word or not (survey and survey.whole[i] and fits):
            return Interval((i,), low, high)
        if survey.signs[i] and (low, high) == (-1, 1):
            self._infer("flags", name)
            return Levels((i,), np.array([[-1.0], [1.0]]))
        self._infer("flags" if (low, high) == (0, 1) else "whole numbers", name)
        return self._whole(i, low, high)

    def _over_decades(self, i: int, low: float, high: float) -> bool:
        """Any runs decide, since a uniform input's box may well start at nearly 0."""
        if self.survey is None:
            found = 0 < _UNSEEN_DECADES * low <= high * (1 + _ROUNDING)
        else:
            found = 0 < DECADES * low <= high and spans_decades(self.survey.x[:, i])
        if found and i not in self.request.spread:
            self._infer("a logarithmic scale", self.request.names[i])
        return found

    def _decades(self, i: int, low: float, high: float, whole: bool) -> Decades:
        if low <= 0:
            raise InputError(
                f"{self.request.names[i]!r} reaches {low:g}, which has no logarithm; give it "
                'positive bounds, or the kind "real".'
            )
        if whole:
            low, high = self._whole(i, low, high).box[0]
        return Decades((i,), low, high, whole)

    def _whole(self, i: int, low: float, high: float) -> Whole:
        if math.ceil(low) > math.floor(high):
            raise InputError(
                f"No whole number lies within the bounds of {self.request.names[i]!r}, {low:g} to "
                f"{high:g}; widen them."
            )
        return Whole((i,), math.ceil(low), math.floor(high))
