"""Cross-validate a model of numbers. Its runs are partitioned once, and a fold is a mask."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.execution.cache import Shelf
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit import fidelity
from dask_svecchia.fit.driver import fit_output, fit_shared, make_cells
from dask_svecchia.fit.record import Fit
from dask_svecchia.fit.settings import Settings
from dask_svecchia.fit.stages import PILOT_RUNS
from dask_svecchia.fit.survey import scan
from dask_svecchia.geometry.partition import Cells
from dask_svecchia.kernels.tree import tree_order
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.process import Process
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.predict.queries import outgrows_memory
from dask_svecchia.storage.runs import Dataset, Runs
from dask_svecchia.storage.scratch import Scratch
from dask_svecchia.studies.resuming.sources import Fingerprint
from dask_svecchia.studies.scores import ROOTS, SCORES, from_totals, totals
from dask_svecchia.studies.sweep.files import Unit, UnitFile
from dask_svecchia.studies.sweep.plan import Subject
from dask_svecchia.studies.sweep.tasks import Job, ScoreSet
from dask_svecchia.summary.facts import Summary


class NumberSubject(Subject):
    scoring = ScoreSet(
        SCORES,
        shown=("rmse", "rmspe", "coverage", "log_score", "crps"),
        of_fit=("nu", "nugget", "noise_std", "converged", "n_iter", "transforms", "notes"),
        evidence=totals,
        scores=lambda parts, size: from_totals(np.sum(parts, axis=0), size),
        roots=ROOTS,
    )
    checked, recipe = staticmethod(Settings.checked), staticmethod(Fingerprint.settings)

    @staticmethod
    def best_fidelity(
        dataset: Dataset, settings: Any, executor: Executor
    ) -> tuple[int, float] | None:
        return fidelity.levels(dataset, settings, Selection(0), executor)[-1]

    def jobs(
        self, units: Mapping[UnitFile, Unit], executor: Executor, scratch: Scratch
    ) -> Sequence[Any]:
        first, data, jobs = next(iter(units.values())), self.dataset, []
        cells = make_cells(data, self.settings[first.setting], executor, scratch)
        shelves = defaultdict[Any, Shelf](Shelf)
        for file, unit in units.items():
            k = data.outputs.index(unit.output)
            own = self.settings[unit.setting], data, cells, k, bool(self.fingerprint.finite[k])
            shelf = shelves[unit.setting, unit.fold]
            jobs.append(NumberJob(cells.dataset, self.folds, unit.fold, scratch, file, *own, shelf))
        return jobs


class _Shared(NamedTuple):
    fits: dict[int, Fit]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for fit in self.fits.values() for array in fit.held_out)


@dataclass(frozen=True, eq=False)
class NumberJob(Job):
    settings: Settings
    dataset: Dataset
    cells: Cells
    output: int
    finite: bool  # no run of this output failed
    shelf: Shelf  # of the outputs that have this setting and fold
    scoring = NumberSubject.scoring

    @property
    def streams(self) -> bool:
        large = self.dataset.size > PILOT_RUNS or len(self.cells.low) > 1
        return self.settings.n_fit is None and large

    def fit(self, executor: Executor) -> tuple[Process, dict[str, Any]]:
        if not (self.finite or self.settings.drop_failed):  # a failed test run is an error too
            scan(self.dataset, Selection(self.output), False, executor)
        given = self.dataset, self.cells, self.settings, executor, self.scratch
        keep = partial(self.folds.outside, self.fold)
        shared = self.shelf.keep("fits", lambda: _Shared(fit_shared(*given, keep))).fits
        fit = shared.get(self.output) or fit_output(*given, Selection(self.output, keep))
        (summary,) = Summary.of([fit]).outputs.values()
        return fit.process, summary

    def tested(self, model: Process, runs: Runs) -> Runs:
        runs = replace(model.selection, keep=partial(self.folds.inside, self.fold))(runs)
        return runs.take(tree_order(model.model.metric(runs.x))) if len(runs.row) else runs

    def outgrows_memory(self, model: Process) -> bool:
        return outgrows_memory(model)

    def laws(self, model: Process, x: Floats) -> Marginals:
        return model.marginals(model.predict_blocks(x))
