"""Cross-validate a classifier. A run's value is 1 for the second class, and its mean the chance."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.classify.fitting import ClassifierSettings
from dask_svecchia.classify.model import auc
from dask_svecchia.classify.training import Trained, as_classes, checked_settings, numbered, train
from dask_svecchia.execution.executor import Executor
from dask_svecchia.geometry.partition import cell_rows
from dask_svecchia.placement import executor_for
from dask_svecchia.storage.deferred import Deferred
from dask_svecchia.storage.runs import Dataset, Piece, Runs
from dask_svecchia.storage.scratch import Scratch
from dask_svecchia.studies.resuming.sources import opened
from dask_svecchia.studies.sweep.files import Unit, UnitFile
from dask_svecchia.studies.sweep.folds import Folds
from dask_svecchia.studies.sweep.plan import Subject
from dask_svecchia.studies.sweep.tasks import Job, ScoreSet

_SCORES = ("error_rate", "expected_error_rate", "log_score", "brier_score", "auc")


class _Bernoulli(NamedTuple):
    mean: Floats

    @property
    def std(self) -> Floats:
        return np.sqrt(self.mean * (1 - self.mean))

    def standardized(self, y: Floats) -> Floats:
        return (y - self.mean) / self.std


def _scores(parts: Sequence[Floats], size: int) -> dict[str, float]:
    chance, y = np.hstack(parts)
    given = np.where(y == 1, chance, 1 - chance)
    terms = (chance > 0.5) != y, np.minimum(chance, 1 - chance), -np.log(given), (1 - given) ** 2
    ranked = auc(chance, y == 1) if np.ptp(y) else math.nan
    return dict(zip(_SCORES, [*(float(term.mean()) for term in terms), ranked], strict=True))


class ClassSubject(Subject):
    scoring = ScoreSet(
        _SCORES,
        shown=_SCORES,
        of_fit=("knots",),
        evidence=lambda laws, y: np.stack([laws.mean, y]),
        scores=_scores,
        optional=("auc",),
    )
    checked = staticmethod(checked_settings)

    @staticmethod
    def read(
        source: Any, base: Mapping[str, Any], executor: Executor | None, scratch: Scratch
    ) -> tuple[Dataset, dict[str, Any]]:
        names = None
        if isinstance(source, tuple) and len(source) > 1:
            names, codes = numbered(source[1])
            source = source[0], codes, *source[2:]
        runs = opened(source, scratch, {**base, "fidelity": None})
        checked_settings(base, runs)  # so that several outputs are not taken for labels
        runs, labels, counts = as_classes(
            runs, names, executor or executor_for(base["n_jobs"], runs)
        )
        labels = labels.astype(str) if labels.dtype.kind in "mM" else labels
        return runs, {"classes": labels.tolist(), "counts": counts.astype(int).tolist()}

    def jobs(
        self, units: Mapping[UnitFile, Unit], executor: Executor, scratch: Scratch
    ) -> Sequence[Any]:
        shared, classes = (self.dataset, self.folds), np.array(self.described["classes"])
        return [
            _ClassJob(*shared, unit.fold, scratch, file, self.settings[unit.setting], classes)
            for file, unit in units.items()
        ]


@dataclass(frozen=True, eq=False)
class _ClassJob(Job):
    settings: ClassifierSettings
    classes: Any
    scoring = ClassSubject.scoring

    @property
    def streams(self) -> bool:
        return self.runs.size > cell_rows(len(self.runs.inputs) + 1, self.settings.cell_size)

    def fit(self, executor: Executor) -> tuple[Trained, dict[str, Any]]:
        """The other runs are numbered afresh, so that it draws those that a user's fit would."""
        others = partial(_outside, self.folds, self.fold)
        sizes = executor.map(partial(_count, others), self.runs.pieces)
        places = zip(self.runs.pieces, sizes, accumulate(sizes, initial=0), strict=False)
        pieces = (Deferred(size, others, (piece, first)) for piece, size, first in places if size)
        runs = as_classes(replace(self.runs, pieces=tuple(pieces)), self.classes, executor)[0]
        trained = train(runs, self.settings, executor, self.scratch.work_dir)
        found = trained.classifier
        relevance = dict(zip(runs.inputs, found.relevance.tolist(), strict=True))
        facts = {"runs": runs.size, "knots": len(found.surface.mean), "relevance": relevance}
        return trained, facts | {"warnings": []}

    def tested(self, model: Trained, runs: Runs) -> Runs:
        return runs.take(self.folds.inside(self.fold, runs))

    def laws(self, model: Trained, x: Floats) -> _Bernoulli:
        return _Bernoulli(model.classifier(x))


def _outside(folds: Folds, fold: int, piece: Piece, first_row: int) -> Runs:
    runs = piece.load()
    runs = runs.take(folds.outside(fold, runs))
    return runs._replace(row=first_row + np.arange(len(runs.row)))


def _count(others: Any, piece: Piece) -> int:
    return len(others(piece, 0).row)
