"""A copy, as all that uses a model sees it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from dask_svecchia.arrays import Floats, Mask
from dask_svecchia.classify.failures import UNAWARE
from dask_svecchia.distilled.losses import in_words
from dask_svecchia.distilled.processes import CopiedPredictor, CopiedProcess, check_known
from dask_svecchia.distilled.record import CopiedChance, CopyRecord
from dask_svecchia.errors import InputError, warn
from dask_svecchia.execution.executor import Executor
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.placement import scratch_for
from dask_svecchia.predict import extrapolation
from dask_svecchia.predict.correlation import ErrorCorrelation
from dask_svecchia.storage.category import listed
from dask_svecchia.storage.runs import Dataset, Runs
from dask_svecchia.storage.scratch import MEMORY, Scratch
from dask_svecchia.surrogate.inputs import Inputs
from dask_svecchia.surrogate.outputs import Outputs
from dask_svecchia.surrogate.surrogate import Surrogate, Usage


def refuse_unfitted(*_: Any, **__: Any) -> NoReturn:
    raise InputError(
        "This is a distilled copy, which keeps neither the fit nor all the runs of its emulator; "
        "use the emulator that it was copied from."
    )


def usage_of(n_jobs: int | None = -1, work_dir: Any = None) -> Usage:
    """Only where it runs still counts."""
    return Usage._make([None] * len(Usage._fields))._replace(n_jobs=n_jobs, work_dir=work_dir)


@dataclass(frozen=True, eq=False)
class CopiedOutputs(Outputs):
    """They have no fits, and remember what those said."""

    record: CopyRecord

    @property
    def ends(self) -> Floats:
        return np.transpose([(law.floor, law.ceiling) for law in self.record.laws.each])

    @property
    def centres(self) -> Floats:
        return self.record.centres

    @property
    def spreads(self) -> Floats:
        return self.record.spreads


@dataclass(frozen=True, eq=False)
class CopiedFailures:
    """What a study uses of `Failures`. A run has failed if it lacks any output."""

    inputs: Inputs
    copied: CopiedChance

    @property
    def count(self) -> int:
        return self.copied.failed

    def chance(self, *_: Any) -> Callable[[Floats], Floats]:
        return self._at

    def facts(self) -> dict[str, Any]:
        return {"failed": self.count, "foreseen": self.copied.foreseen}

    def _at(self, x: Floats) -> Floats:
        if np.isnan(found := self.copied(x)).any() and self.copied.laws:
            check_known(self.inputs, self.copied.laws, Runs(x, x[:, :0], np.arange(len(x))))
        return found


@dataclass(frozen=True, eq=False)
class CopiedSurrogate(Surrogate):
    """Whatever needs the fits or a joint law is refused."""

    outputs: CopiedOutputs

    fits = property(refuse_unfitted)
    select = refuse_unfitted

    @classmethod
    def of(cls, record: CopyRecord, usage: Usage) -> "CopiedSurrogate":
        outputs = CopiedOutputs((), record.processes, record.flat, record)
        return cls(record.inputs, outputs, None, usage)  # type: ignore[arg-type]

    @property
    def record(self) -> CopyRecord:
        return self.outputs.record

    @property
    def runs(self) -> Dataset:
        """The few that it keeps."""
        return self.record.cells.dataset

    @property
    def selection(self) -> Selection:
        return Selection(0)

    @property
    def size(self) -> int:
        return self.record.runs

    @property
    def unexplained(self) -> Floats:
        lost = [(loss.distance / loss.spread) ** 2 for loss in self.record.losses]
        return self.record.unexplained + lost

    @property
    def correlation(self) -> ErrorCorrelation:
        return ErrorCorrelation(self.record.correlation)

    @property
    def identity(self) -> list[Any]:
        record = self.record
        return [record.names, record.processes, record.laws.tables.ends, record.losses]

    @property
    def warnings(self) -> list[str]:
        return list(self.record.warnings)

    @property
    def footprints(self) -> list[Any]:
        return [self.record.sampled] if self.record.sampled else []

    def described(self, verbose: bool = False) -> tuple[str, dict[str, Any]]:
        record, failure = self.record, self.record.failure
        distance = failure.distance if failure and failure.laws else None
        each = [
            loss._asdict() | {"error": loss.error, "ratio": loss.ratio} for loss in record.losses
        ]
        text = f"A distilled copy of an emulator of {record.runs:,} runs.\n"
        facts = {"losses": each, "failure_distance": distance, "warnings": self.warnings}
        return text + in_words(record.losses, distance), facts

    @contextmanager
    def opened(self, executor: Executor | None) -> Iterator[Any]:
        yield CopiedPredictor(self._processes, self.placed(executor), MEMORY)

    def _is_routine(self, X: Any) -> bool:
        """It has no fits to answer on the spot."""
        return False

    def asked(
        self, X: Any, executor: Executor | None, joint: bool = False, warns: bool = True
    ) -> tuple[Any, Dataset]:
        queries = self.queries(X, warns)
        for message in queries.surmises:
            warn(message)
        if warns and queries.in_memory:
            extrapolation.warn_outside(self.inputs.box, self.inputs.runs, queries)
        executor = self.placed(executor, queries)
        scratch = scratch_for(self.usage.work_dir, executor, queries)
        return CopiedPredictor(self._processes, executor, scratch), queries

    def queries(self, X: Any, warns: bool = True) -> Dataset:
        queries = super().queries(X, warns)
        idle = {each.input for each in self.inputs.categories if each.idle}
        if lacking := [self.inputs.names[k] for k in queries.lacking if k not in idle]:
            raise InputError(
                f"The queries lack the category {listed(lacking)}, and a distilled copy does not "
                "average over levels; add that column."
            )
        return replace(queries, lacking=()) if queries.lacking else queries

    def failures(self, executor: Executor | None = None, processes: Sequence[int] = ()) -> Any:
        return CopiedFailures(self.inputs, self.record.failure or CopiedChance(None, 0.0, 0, False))

    def chance(
        self, queries: Dataset, executor: Executor, scratch: Scratch
    ) -> Callable[[Floats], Floats]:
        if self.record.failure is None:
            raise InputError(UNAWARE)
        return self.failures().chance()  # type: ignore[no-any-return]

    def outside(self, X: Any) -> Mask:
        return self.unvouched(self.queries(X).load().x)

    def unvouched(self, x: Floats) -> Mask:
        """As in its exports, these are the rows beyond its box."""
        return extrapolation.outside(x, self.inputs.bounds) | self.record.laws.unknown(x).any(
            axis=1
        )

    def draws(self, x: Floats, count: int, seed: int, executor: Executor | None) -> Floats:
        """With no joint law, each error is a plane in the inputs and in the process's own mean.

        Such errors do not average out, as the emulator's do. So a study's intervals are cautious.
        """
        generator, found = np.random.default_rng(seed), []
        spans = np.ptp(self.record.kept.x, axis=0)
        u = (x - x.mean(axis=0))[:, spans > 0] / spans[spans > 0] * np.sqrt(12 / len(spans))
        for process, spread in zip(self._processes, self.outputs.spreads, strict=True):
            law = process.marginals(x, False)
            planes = np.column_stack([np.ones(len(x)), (law.mean - law.mean.mean()) / spread, u])
            planes /= np.linalg.norm(planes, axis=1, keepdims=True)
            found.append(law.at(generator.standard_normal((count, planes.shape[1])) @ planes.T))
        return np.stack(found, axis=-1)

    @cached_property
    def _processes(self) -> list[CopiedProcess]:
        laws, cells = self.record.laws, self.record.cells
        each = range(len(laws.each))
        return [CopiedProcess(laws.take([k]), self.inputs, cells, Selection(k)) for k in each]
