"""Cross-validate a model of fields. Each fold finds its own components, as a user's fit would."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats, Integers, spans
from dask_svecchia.errors import InputError, silenced
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fields.checks import Check
from dask_svecchia.fields.flat_basis import FlatBasis
from dask_svecchia.fields.modes import placed
from dask_svecchia.fields.pairs import Paired, require_complete
from dask_svecchia.fields.predictions import write_predicted
from dask_svecchia.fields.source import FieldBlock, Source
from dask_svecchia.fields.summary import major
from dask_svecchia.fields.surrogate import FieldSurrogate
from dask_svecchia.storage.runs import Runs, piece_rows
from dask_svecchia.storage.scratch import Scratch
from dask_svecchia.studies.resuming.kinds import KINDS
from dask_svecchia.studies.resuming.ledger import Failure, attempt
from dask_svecchia.studies.scores import from_totals, totals
from dask_svecchia.studies.sweep.files import Unit, UnitFile
from dask_svecchia.studies.sweep.numbers import NumberSubject
from dask_svecchia.studies.sweep.plan import Subject
from dask_svecchia.studies.sweep.tasks import SAMPLE_RUNS, shown_cases
from dask_svecchia.summary.facts import Summary

_KIND = KINDS["fields"]


@dataclass(frozen=True, eq=False)
class FieldSubject(NumberSubject):
    """Its one output is a checksum of each run's field, by which stale results are told."""

    data: Any = None  # the `Paired` runs

    @staticmethod
    def parameters(estimator: Any) -> dict[str, Any]:
        return _KIND.parameters(estimator)

    @classmethod
    def opened(
        cls,
        sources: Mapping[str, Any],
        base: Mapping[str, Any],
        grid: Mapping[str, Mapping[str, Any]],
        count: int,
        executor: Executor | None,
        scratch: Scratch,
    ) -> tuple[Mapping[str, Subject], Executor]:
        if any("standardize" in changes for changes in grid.values()):
            raise InputError("standardize changes the units of the scores; run a sweep for each.")
        pairs = {name: _KIND.opened(source, scratch, base) for name, source in sources.items()}
        executor, subjects = executor or _KIND.executor(base["n_jobs"], *pairs.values()), {}
        for name, pair in pairs.items():
            data, runs = _KIND.placed(pair, executor, scratch)
            subject = cls.of(name, runs, base, grid, count, executor.local, {})
            subjects[name] = replace(subject, data=data)
        return subjects, executor

    def jobs(
        self, units: Mapping[UnitFile, Unit], executor: Executor, scratch: Scratch
    ) -> list[Any]:
        folds = self.folds(self.dataset.load())
        return [
            _FieldJob(
                self.data,
                {**self.given[unit.setting], "work_dir": scratch.work_dir},
                folds == unit.fold,
                file,
            )
            for file, unit in units.items()
        ]

    def gather(self, done: Mapping[str, list[UnitFile]], path: Path, executor: Executor) -> None:
        """With each cell's out-of-fold NAME_rmse."""
        import dask
        import dask.array as da
        import xarray as xr

        (units,), template = done.values(), self.data.source.template
        parts = [
            da.from_delayed(
                dask.delayed(partial(_out_of_fold, units, template.size, span))(),
                (2, span.stop - span.start, template.size),
                float,
            )
            for span in spans(self.dataset.size, piece_rows(2 * template.size))
        ]
        both = da.concatenate(parts, axis=1).rechunk({0: 1, 1: parts[0].shape[1]})
        both = both.reshape(2, -1, *template.shape)
        name, dims, sums = template.name, ("run", *template.dims), np.zeros((2, template.size))
        for unit in units:
            sums[:, _array(unit, "cells").astype(int)] += _array(unit, "squares")
        rmse = np.sqrt(sums[0] / np.where(sums[1] > 0, sums[1], np.nan)).reshape(template.shape)
        arrays = {"mean": (dims, both[0]), "std": (dims, both[1]), "rmse": (dims[1:], rmse)}
        result = xr.Dataset(
            {f"{name}_{key}": each for key, each in arrays.items()}, template.coords
        )
        write_predicted(result, path, executor, False)


@dataclass(frozen=True, eq=False)
class _FieldJob:
    data: Paired
    given: Mapping[str, Any]
    tested: Any  # which runs are in the fold
    file: UnitFile
    streams = True

    def lead(self, executor: Executor) -> Failure | None:
        return attempt(self._run, executor)

    def _run(self, executor: Executor) -> None:
        began, data, runs = time.perf_counter(), self.data, self.data.runs.load()
        require_complete(runs.y, self.given["drop_failed"])
        model = _KIND.estimator(self.given, {})
        with silenced():
            model.fit(data.take(runs, np.flatnonzero(~self.tested)), executor=executor)
        fitted, found = time.perf_counter(), model.as_surrogate()
        bounds, gaps = found.outputs.bounds, found.usage.drops_failed

        test = runs.take(self.tested & np.isfinite(np.hstack([runs.x, runs.y])).all(axis=1))
        if not len(test.row):
            raise InputError(
                "Every test run of this fold failed, so it has no score; use fewer folds."
            )
        flat, moments = found.moments(
            *found.asked(found.inputs.points(test.x), executor, warns=False)
        )
        source: Source = data.source.take(test.row)
        edges = source.edges
        parts = [
            (block, test.take(slice(a, b)), moments[:, a:b])
            for block, a, b in zip(source.blocks, edges, edges[1:], strict=False)
        ]
        share = SAMPLE_RUNS / len(test.row)
        sums, squares, cases = zip(
            *placed(source, executor).map(partial(_test, flat, bounds, gaps, share), parts),
            strict=True,
        )
        *scores, count = np.sum(sums, axis=0)
        facts = {
            "n_test": len(test.row),
            "scores": from_totals(np.array(scores), count),
            "fit": _fit_facts(found),
            "fit_seconds": fitted - began,
            "predict_seconds": time.perf_counter() - fitted,
        }
        arrays = {key: getattr(flat, key) for key in ("cells", "mean", "modes", "truncation")}
        arrays |= {
            "rows": test.row,
            "moments": moments,
            "bounds": np.array(bounds),
            "squares": np.sum(squares, axis=0),
        }
        self.file.write(facts, [*shown_cases(cases), *arrays.items()])


def _test(
    flat: FlatBasis,
    bounds: tuple[float, float],
    gaps: bool,
    share: float,
    part: tuple[FieldBlock, Runs, Floats],
) -> tuple[Floats, Floats, tuple[Floats, Floats]]:
    """The scores' totals and each cell's squared errors, both with their counts; and cases."""
    block, runs, (mean, std) = part
    values = block.load()[:, flat.cells]
    check = Check.of(flat, runs.row, runs.x, values, flat(mean), flat.std(std)).within(bounds)
    check = check if gaps else check.without_gaps()
    actual, squares = check.counted(check.actual), (check.actual - check.mean) ** 2
    counted = np.stack([squares.sum(axis=0), check.seen.sum(axis=0)])
    sums = np.append(totals(check.laws, actual), len(actual))
    return sums, counted, check.cases(max(1, round(share * block.size)))


def _fit_facts(model: FieldSurrogate) -> dict[str, Any]:
    """Those of the first component, but for what describes the whole field."""
    fits, whole = model.fits, model.summary().facts
    (first,) = Summary.of(fits[:1]).outputs.values()
    own = {key: whole[key] for key in ("relevance", "notes", "warnings")}
    return first | own | {"held_out": {}, "doubts": major(fits, model.outputs.cells, "doubts")}


def _array(unit: UnitFile, name: str) -> Any:
    return unit.array(name)


def _out_of_fold(units: Sequence[UnitFile], cells: int, span: slice) -> Floats:
    found = np.full((2, span.stop - span.start, cells), np.nan)
    for unit in units:
        places: Integers = _array(unit, "rows") - span.start
        here = (places >= 0) & (places < found.shape[1])
        (mean, std), modes = _array(unit, "moments")[:, here], _array(unit, "modes")
        at = np.ix_(places[here], _array(unit, "cells"))
        bounds = (-np.inf, np.inf) if (own := unit.array("bounds")) is None else own
        found[0][at] = np.clip(_array(unit, "mean") + mean @ modes, *bounds)
        found[1][at] = np.sqrt(std**2 @ modes**2 + _array(unit, "truncation"))
    return found
