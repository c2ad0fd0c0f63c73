"""The tasks of one unit: fit without a fold, predict the fold in parts, and save the result."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, spans
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import INLINE, Executor, task
from dask_svecchia.fit.driver import fit_output
from dask_svecchia.fit.settings import Settings
from dask_svecchia.fit.stages import PILOT_RUNS
from dask_svecchia.fit.survey import scan
from dask_svecchia.geometry.partition import Cells, scramble
from dask_svecchia.kernels.tree import tree_order
from dask_svecchia.model.process import Process
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.model.variance_correction import Moments
from dask_svecchia.storage.runs import Dataset
from dask_svecchia.storage.scratch import Scratch
from dask_svecchia.storage.shuffle import Spill, buckets_of
from dask_svecchia.studies.resuming.ledger import Failure, attempt
from dask_svecchia.studies.scores import from_totals, totals
from dask_svecchia.studies.sweep.files import CHUNK_ROWS, UnitFile, chunk_name
from dask_svecchia.studies.sweep.folds import Folds
from dask_svecchia.summary.facts import Summary

if TYPE_CHECKING:
    from dask.delayed import Delayed

SAMPLE_RUNS, WORST_RUNS = 500, 20
"""How many of a unit's test runs are kept with their inputs: at random, and by their error."""

_TASK_ROWS = 2**15


@dataclass(frozen=True, eq=False)
class Job:
    """All that a unit's tasks need. On a cluster it holds references and no runs."""

    dataset: Dataset
    cells: Cells
    settings: Settings
    output: int
    folds: Folds
    fold: int
    finite: bool  # no run of this output failed
    scratch: Scratch
    file: UnitFile

    @property
    def streams(self) -> bool:
        """Whether its fit grows with the data, and so may be too long for one task."""
        large = self.dataset.size > PILOT_RUNS or len(self.cells.low) > 1
        return self.settings.n_fit is None and large

    def lead(self, executor: Executor) -> Failure | None:
        """Do it from the driver, as many tasks."""
        fitted = attempt(_fit, self, executor)
        return executor.compute([self.graph(task(share_fit, fitted)())])[0]

    def graph(self, fitted: "Delayed") -> "Delayed":
        """The last task, which gives None or a `Failure`. Only the data decide the others."""
        # Dask tells kinds of task apart by their functions' names, so each step has its own.
        tests = []
        for cell, piece in enumerate(self.cells.dataset.pieces):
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
    process: Process
    summary: dict[str, Any]
    seconds: float


@dataclass(frozen=True, eq=False)
class _ShareScores:
    size: int
    totals: Floats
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
    return attempt(_save, fitted, *(test for test in tests if test is not None))


def _fit(job: Job, executor: Executor = INLINE) -> _Fitted:
    began = time.perf_counter()
    if not (job.finite or job.settings.drop_failed):  # a failed test run is an error too
        scan(job.dataset, Selection(job.output), False, executor)
    training = Selection(job.output, partial(job.folds.outside, job.fold))
    fit = fit_output(job.dataset, job.cells, job.settings, executor, job.scratch, training)
    (summary,) = Summary.of([fit]).outputs.values()
    return _Fitted(job, fit.process, summary, time.perf_counter() - began)


def _predict(part: _TestShare, fitted: _Fitted) -> _ShareScores | None:
    began, job, process = time.perf_counter(), fitted.job, fitted.process
    test = replace(process.selection, keep=partial(job.folds.inside, job.fold))
    runs = test(job.cells.dataset.pieces[part.cell].load())
    start, stop = (len(runs.row) * i // part.shares for i in (part.share, part.share + 1))
    if start == stop:
        return None
    runs = runs.take(tree_order(process.model.metric(runs.x))[start:stop])
    blocks = spans(stop - start, process.block_rows)
    laws = process.marginals(Moments.join([process.predict(runs.x[rows]) for rows in blocks]))
    y = runs.y[:, 0]
    cases = np.column_stack([runs.row, y, laws.mean, laws.std, laws.standardized(y), runs.x])
    # Twice the share that the sample needs, so that the parts together are sure to fill it.
    share = 2 * SAMPLE_RUNS * (len(job.folds.edges) + 1) / job.folds.size
    arrays = {"row": runs.row, "mean": laws.mean, "std": laws.std}
    return _ShareScores(
        len(y),
        totals(laws, y),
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
        "scores": from_totals(np.sum([test.totals for test in tests], axis=0), size),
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
