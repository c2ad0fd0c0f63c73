"""The tasks of one unit: fit without a fold, predict the fold in parts, and save the result."""

import shutil
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import INLINE, Executor, task
from dask_svecchia.geometry.partition import scramble
from dask_svecchia.geometry.stored_trees import stored_in
from dask_svecchia.storage.runs import Dataset, Runs
from dask_svecchia.storage.scratch import Scratch
from dask_svecchia.storage.shuffle import Spill, buckets_of
from dask_svecchia.studies.resuming.ledger import Failure, attempt
from dask_svecchia.studies.sweep.files import CHUNK_ROWS, UnitFile, chunk_name
from dask_svecchia.studies.sweep.folds import Folds

if TYPE_CHECKING:
    from dask.delayed import Delayed

SAMPLE_RUNS, WORST_RUNS = 500, 20
"""How many of a unit's test runs are kept with their inputs: at random, and by their error."""

_TASK_ROWS = 2**15


class ScoreSet(NamedTuple):
    """The scores of one kind of model, and the columns of a sweep's tables."""

    names: tuple[str, ...]
    shown: tuple[str, ...]  # when a sweep is printed
    of_fit: tuple[str, ...]  # what is listed of each fit
    evidence: Callable[[Any, Floats], Floats]  # from the laws of some test runs, and their values
    scores: Callable[[Sequence[Floats], int], dict[str, float]]  # from that of so many runs in all
    roots: tuple[str, ...] = ()  # those that are the root of a mean over runs
    optional: tuple[str, ...] = ()  # those that are pooled over the folds that have them


@dataclass(frozen=True, eq=False)
class Job(ABC):
    """All that a unit's tasks need. On a cluster it holds references and no runs."""

    runs: Dataset  # in the pieces that are tested
    folds: Folds
    fold: int
    scratch: Scratch
    file: UnitFile
    scoring: ClassVar[ScoreSet]

    @property
    @abstractmethod
    def streams(self) -> bool:
        """Whether its fit grows with the data, and so may be too long for one task."""

    @abstractmethod
    def fit(self, executor: Executor) -> tuple[Any, dict[str, Any]]:
        """A model of the runs outside the fold, and its summary."""

    @abstractmethod
    def tested(self, model: Any, runs: Runs) -> Runs:
        """Those of a piece's runs that are in the fold, in the order that tasks share them."""

    @abstractmethod
    def laws(self, model: Any, x: Floats) -> Any:
        """Predictions, with a `mean`, a `std` and `standardized`."""

    def outgrows_memory(self, model: Any) -> bool:
        """Whether the model's trees should be kept in files while the fold is predicted."""
        return False

    def lead(self, executor: Executor) -> Failure | None:
        """Do it from the driver, as many tasks."""
        fitted = attempt(_fit, self, executor)
        return executor.compute([self.graph(task(share_fit, fitted)())])[0]

    def graph(self, fitted: "Delayed") -> "Delayed":
        """The last task, which gives None or a `Failure`. Only the data decide the others."""
        # Dask tells kinds of task apart by their functions' names, so each step has its own.
        tests = []
        for cell, piece in enumerate(self.runs.pieces):
            count = -(-piece.size // (_TASK_ROWS * (len(self.folds.edges) + 1)))
            tests += [task(predict_fold, _TestShare(cell, i, count))(fitted) for i in range(count)]
        return task(save_fold)(fitted, *tests)


class _TestShare(NamedTuple):
    """One of `shares` equal shares of a cell's test runs."""

    cell: int
    share: int
    shares: int


@dataclass(frozen=True, eq=False)
class _Fitted:
    job: Job
    model: Any
    summary: dict[str, Any]
    seconds: float
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def trees(self) -> Path | None:
        """A folder for those that its tasks come back to."""
        return self.job.scratch.work_dir and self.job.scratch.work_dir / self.name


@dataclass(frozen=True, eq=False)
class _ShareScores:
    size: int
    evidence: Floats
    spill: Spill
    sample: Floats
    worst: Floats
    seconds: float


def run_jobs(jobs: Mapping[str, Any], executor: Executor) -> dict[str, Failure | None]:
    """Do some units. A fit to a sample is one task, and a fit to every run is many."""
    short = {name: job for name, job in jobs.items() if not job.streams}
    long = {name: job for name, job in jobs.items() if job.streams}
    outcomes = []
    if short:
        graphs = [job.graph(task(fit_fold, job)()) for job in short.values()]
        outcomes += executor.compute(graphs, "Cross-validating")
    if long:
        outcomes += executor.lead(_lead, list(long.values()), "Cross-validating")
    return dict(zip([*short, *long], outcomes, strict=True))


def _lead(executor: Executor, job: Job) -> Failure | None:
    return job.lead(executor)


def fit_fold(job: Job) -> _Fitted | Failure:
    return attempt(_fit, job)


def share_fit(fitted: _Fitted | Failure) -> _Fitted | Failure:
    return fitted


def predict_fold(part: _TestShare, fitted: _Fitted | Failure) -> _ShareScores | Failure | None:
    return attempt(_predict, part, fitted)


def save_fold(fitted: _Fitted | Failure, *tests: _ShareScores | Failure | None) -> Failure | None:
    if isinstance(fitted, _Fitted) and fitted.trees:
        shutil.rmtree(fitted.trees, ignore_errors=True)
    return attempt(_save, fitted, *(test for test in tests if test is not None))


def _fit(job: Job, executor: Executor = INLINE) -> _Fitted:
    began = time.perf_counter()
    return _Fitted(job, *job.fit(executor), time.perf_counter() - began)


def _predict(part: _TestShare, fitted: _Fitted) -> _ShareScores | None:
    began, job = time.perf_counter(), fitted.job
    runs = job.tested(fitted.model, job.runs.pieces[part.cell].load())
    start, stop = (len(runs.row) * i // part.shares for i in (part.share, part.share + 1))
    if start == stop:
        return None
    runs = runs.take(slice(start, stop))
    if trees := fitted.trees if job.outgrows_memory(fitted.model) else None:
        trees.mkdir(exist_ok=True)
    with stored_in(trees):
        laws, y = job.laws(fitted.model, runs.x), runs.y[:, 0]
    cases = np.column_stack([runs.row, y, laws.mean, laws.std, laws.standardized(y), runs.x])
    # Twice the share that the sample needs, so that the parts together are sure to fill it.
    share = 2 * SAMPLE_RUNS * (len(job.folds.edges) + 1) / job.folds.size
    arrays = {"row": runs.row, "mean": laws.mean, "std": laws.std}
    return _ShareScores(
        len(y),
        job.scoring.evidence(laws, y),
        Spill.of(arrays, runs.row // CHUNK_ROWS, job.scratch),
        _sample(cases[scramble(runs.row + 1) <= share * 2.0**64]),
        _worst(cases),
        time.perf_counter() - began,
    )


def _save(fitted: _Fitted, *tests: _ShareScores) -> None:
    if not tests:
        raise InputError("Every test run of this fold failed, so it has no score; use fewer folds.")
    size = sum(test.size for test in tests)
    facts = {
        "n_test": size,
        "scores": fitted.job.scoring.scores([test.evidence for test in tests], size),
        "fit": fitted.summary,
        "fit_seconds": fitted.seconds,
        "predict_seconds": sum(test.seconds for test in tests),
    }
    fitted.job.file.write(facts, _arrays(tests))


def _arrays(tests: Sequence[_ShareScores]) -> Iterator[tuple[str, Floats]]:
    yield from shown_cases([(test.sample, test.worst) for test in tests])
    for bucket in buckets_of([test.spill for test in tests]):
        rows = bucket.load(by="row")
        yield chunk_name(rows["row"][0]), np.column_stack([rows["row"], rows["mean"], rows["std"]])


def shown_cases(parts: Sequence[tuple[Floats, Floats]]) -> Iterator[tuple[str, Floats]]:
    """A unit's sampled and worst cases, from those of its parts."""
    samples, worst = map(np.concatenate, zip(*parts, strict=True))
    yield "sample", _sample(samples)
    yield "worst", _worst(worst)


def _sample(cases: Floats) -> Floats:
    return cases[np.argsort(scramble(cases[:, 0].astype(np.int64) + 1))[:SAMPLE_RUNS]]


def _worst(cases: Floats) -> Floats:
    return cases[np.lexsort((cases[:, 0], -abs(cases[:, 1] - cases[:, 2])))[:WORST_RUNS]]
