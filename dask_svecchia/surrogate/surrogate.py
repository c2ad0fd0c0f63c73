"""A fitted model, as all that uses one sees it."""

import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dask_svecchia.arguments import whole
from dask_svecchia.arrays import Floats, Integers, Mask
from dask_svecchia.classify.failures import Failures, KnownFailures
from dask_svecchia.errors import InputError, warn
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit.record import Fit
from dask_svecchia.limits import MOST_NEIGHBORS
from dask_svecchia.model.footprint import Sampled
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.process import Process
from dask_svecchia.model.terms.learned import Learned
from dask_svecchia.model.terms.remote import Remote
from dask_svecchia.model.terms.shared import offer_behind
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.model.transforms import InputMap
from dask_svecchia.placement import executor_for, scratch_for
from dask_svecchia.predict import extrapolation
from dask_svecchia.predict.correlation import ErrorCorrelation
from dask_svecchia.predict.predictor import AT_ONCE, PredictionRequest, Predictor
from dask_svecchia.predict.queries import outgrows_memory
from dask_svecchia.storage.memory import runs_like
from dask_svecchia.storage.readers.names import position
from dask_svecchia.storage.readers.objects import is_a
from dask_svecchia.storage.rows import Chunk
from dask_svecchia.storage.runs import Dataset
from dask_svecchia.storage.scratch import MEMORY, Scratch
from dask_svecchia.storage.wanted import surmises
from dask_svecchia.summary.facts import Summary
from dask_svecchia.summary.wording import graded
from dask_svecchia.surrogate.categories import averaged, processes_for
from dask_svecchia.surrogate.inputs import Inputs
from dask_svecchia.surrogate.outputs import Outputs


class Accuracy(NamedTuple):
    """Of one output or field, on runs that were each predicted from the others."""

    output: str
    runs: int
    accuracy: str  # the verdict
    rmse: float  # of the mean response, where noise is most of the error
    share_of_spread: float
    coverage: float

    @classmethod
    def of(cls, name: str, facts: dict[str, Any], spread: float) -> "Accuracy":
        """From the facts of a summary."""
        held, verdict = facts["held_out"], facts["verdict"]["accuracy"]["headline"]
        return cls(name, facts["runs"], verdict, *graded(held, spread), held["coverage"])


class HeldErrors(NamedTuple):
    """Held-out runs of one output, or of a few cells of a field, on a scale where errors add."""

    row: Integers
    x: Floats
    actual: Floats  # (runs, cells)
    mean: Floats
    std: Floats

    @property
    def standardized(self) -> Floats:
        return np.asarray((self.actual - self.mean) / (self.std + 1e-150) * (self.std > 1e-150))


class Usage(NamedTuple):
    """The estimator's settings that still count once it is fitted."""

    m_predict: int
    cell_size: int | None
    n_jobs: int | None
    work_dir: str | Path | None
    drops_failed: bool
    corrected: bool  # its variances were
    local: bool  # by the local correction, and not the paper's


def surrogate_of(model: Any) -> "Surrogate":
    """Of whatever a user passed as a model."""
    if not hasattr(model, "as_surrogate"):
        raise InputError(
            f"The model is a {type(model).__name__}; pass a fitted ScaledVecchia or FieldEmulator."
        )
    return model.as_surrogate()  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Some processes on one set of runs, and the `outputs` that they make.

    `X` is a user's rows, of any kind. `x` is an array with the model's columns and codes.
    """

    inputs: Inputs
    outputs: Outputs
    known_failures: KnownFailures
    usage: Usage

    def as_surrogate(self) -> "Surrogate":
        return self

    # What it is

    @property
    def fits(self) -> tuple[Fit, ...]:
        return self.outputs.fits

    @property
    def runs(self) -> Dataset:
        """All of them, failed ones too."""
        return self.fits[0].process.cells.dataset

    @property
    def selection(self) -> Selection:
        """Picks those that its first process is conditioned on."""
        return self.fits[0].process.selection

    @property
    def size(self) -> int:
        """How many those are."""
        return self.fits[0].record.runs

    @property
    def repeats(self) -> int:
        """How many runs repeat an earlier one."""
        return max(fit.record.repeats for fit in self.fits)

    @property
    def sample(self) -> Floats:
        """The inputs of some random runs."""
        return self.fits[0].held_out.x

    @property
    def metrics(self) -> list[InputMap]:
        """The space in which each process is stationary."""
        return [fit.parameters.inputs for fit in self.fits]

    @property
    def misses(self) -> list[tuple[Floats, Floats, Marginals]]:
        """For each process, some runs' inputs and values, and their laws given the other runs."""
        return [(fit.held_out.x, fit.held_out.y, fit.held_out_marginals) for fit in self.fits]

    @property
    def noisy(self) -> Mask:
        """The processes of which a run that is repeated gives another value."""
        noisy = [each["noisy"] for each in Summary.of(self.fits).outputs.values()]
        return np.array(noisy) & ~np.array([_repeats_agree(x, y) for x, y, _ in self.misses])

    @property
    def unexplained(self) -> Floats:
        """For each of the outputs' `names`, the share of variance that held-out runs leave."""
        held = ((fit.held_out_marginals.mean, fit.held_out.y) for fit in self.fits)
        return np.array([np.mean((m - y) ** 2) / np.var(y) if np.ptp(y) else 0.0 for m, y in held])

    @property
    def correlation(self) -> ErrorCorrelation:
        """Of its processes' errors at one point. The paper's variance correction has none."""
        if self.usage.local:
            return self.outputs.correlation
        return ErrorCorrelation(np.eye(len(self.fits)))

    @property
    def partners(self) -> set[str]:
        """The other species whose runs it learned from."""
        offers = filter(
            None, (offer_behind(fit.levels[0].process.model.term(Learned)) for fit in self.fits)
        )
        return {name for offer in offers for name in offer.embedding.partners}

    @property
    def identity(self) -> list[Any]:
        """Plain values that change with its runs or its fit, but not by saving it."""
        fits = [
            (f.record.runs, f.record.log_likelihood, f.held_out.y[:64], f.held_out.x[:8])
            for f in self.fits
        ]
        names = self.inputs.names, self.outputs.processes
        return [*names, self.usage.m_predict, fits, self.outputs.offsets]

    @property
    def warnings(self) -> list[str]:
        return [message for fit in self.fits for message in fit.warnings]

    def accuracy(self) -> list[Accuracy]:
        outputs = Summary.of(self.fits).outputs.items()
        return [Accuracy.of(name, each, each["held_out"]["output_std"]) for name, each in outputs]

    def held_errors(self) -> HeldErrors | None:
        """Those of its first output."""
        held = self.fits[0].held_out
        columns = self.fits[0].parameters.output(held.y), held.location, held.scale
        return HeldErrors(held.row, held.x, *(each[:, None] for each in columns))

    def beside_held_errors(self, laws: Sequence[Marginals]) -> tuple[Floats, Floats]:
        """The means and deviations of its `marginals`, for the same cells and on the same scale."""
        return laws[0].location[:, None], laws[0].scale[:, None]

    def described(self, verbose: bool = False) -> tuple[str, dict[str, Any]]:
        """In words, and as the entries of a JSON result."""
        text, facts = self._summarised(verbose)
        if (failures := self.failures()).count:
            text += "\n\n" + textwrap.fill(str(failures), 98)
            facts["failures"] = failures.facts()
        return text, facts

    def select(self, output: str | None, executor: Executor | None = None) -> "Surrogate":
        """A model of one of its outputs' `labels`, which may be left out if there is no other."""
        names = self.outputs.processes
        if output is None and len(names) > 1:
            raise InputError("The model has several outputs; name one with output= (--output).")
        k = 0 if output is None else position(names, output, "output")
        return replace(self, outputs=Outputs((self.fits[k],), (names[k],), True))

    # Where it runs

    def placed(self, executor: Executor | None, *data: Dataset) -> Executor:
        """`executor`, or else where its runs and any other `data` suggest."""
        return executor or executor_for(self.usage.n_jobs, self.runs, *data)

    @contextmanager
    def opened(self, executor: Executor | None) -> Iterator[Predictor]:
        """For the points that a study makes up. The runs are sent to any workers only once."""
        executor = self.placed(executor)
        with scratch_for(self.usage.work_dir, executor) as scratch:
            yield self.predictor([fit.process for fit in self.fits], executor, scratch)

    def asked(
        self, X: Any, executor: Executor | None, joint: bool = False, warns: bool = True
    ) -> tuple[Predictor, Dataset]:
        """What answers a user's queries, and those. It `warns` of any that are extrapolated."""
        queries = self.queries(X, warns)
        processes, executor = processes_for(self.fits, queries), self.placed(executor, queries)
        _warn_of(queries)
        if warns and queries.in_memory:
            extrapolation.warn_outside(self.inputs.box, self.inputs.runs, queries)
            extrapolation.warn_far(self.footprints, queries)
        spill = joint or outgrows_memory(processes[0])
        scratch = scratch_for(self.usage.work_dir, executor, queries, spill=spill)
        return self.predictor(processes, executor, scratch), queries

    def queries(self, X: Any, warns: bool = True) -> Dataset:
        return self.inputs.queries(X, self.usage.work_dir, warns)

    def test_runs(self, X: Any, y: Any) -> Dataset:
        """Runs with its columns, which may lack what queries may."""
        return runs_like(self.runs, X, y, self.inputs.categories)

    # What it answers

    def marginals(
        self,
        X: Any,
        noise: bool = True,
        grouped: bool = False,
        executor: Executor | None = None,
        variances: bool = True,
    ) -> list[Marginals]:
        """Each process's laws. Without `variances`, only their means hold."""
        if self._is_routine(X) and not (placed := self.placed(executor)).remote:
            predictor = self.predictor([fit.process for fit in self.fits], placed, MEMORY)
            return predictor.on_the_spot(np.ascontiguousarray(X), noise, grouped, variances)
        predictor, queries = self.asked(X, executor)
        return predictor.marginals(queries, noise, grouped, variances)

    def _is_routine(self, X: Any) -> bool:
        """Whether these are a few points that need neither reading nor a warning."""
        few = type(X) is np.ndarray and 0 < X.size <= AT_ONCE * len(self.inputs.names)
        if not (few and self.inputs.holds(X)):
            return False
        return not any(np.count_nonzero(each.far(X)) for each in self.footprints)

    def gradient(self, X: Any, executor: Executor | None = None) -> Any:
        """Of the mean, shaped as the estimator gives it."""
        predictor, queries = self.asked(X, executor)
        return self.outputs.by_process([*np.moveaxis(predictor.gradients(queries), 1, 0)], 1)

    def draws(self, x: Floats, count: int, seed: int, executor: Executor | None) -> Floats:
        """(count, n, processes) the values at `x` of simulators that the runs allow."""
        with self.opened(executor) as predictor:
            draws = predictor.joint(self.inputs.points(x), noise=False).sample(count, seed)
        return np.moveaxis(draws, 2, 0)

    def failures(self, executor: Executor | None = None, processes: Sequence[int] = ()) -> Failures:
        """Of runs that lack any of these processes' outputs, or else any of its own."""
        fits = [self.fits[k] for k in processes] or self.fits
        columns = [fit.process.selection.output for fit in fits]
        return self.known_failures.failures(columns, self.placed(executor), self.usage.work_dir)

    def failure(self, X: Any, executor: Executor | None = None) -> Floats:
        """The chance that a run at each row fails."""
        from dask_svecchia.classify.model import chances

        _warn_of(queries := self.queries(X))
        executor = self.placed(executor, queries)
        with scratch_for(self.usage.work_dir, executor) as scratch:
            return chances(self.chance(queries, executor, scratch), queries, executor)

    def outside(self, X: Any) -> Mask:
        """Which rows are extrapolated."""
        queries = self.queries(X)
        found = self.unvouched(x := queries.load().x)
        rows = np.flatnonzero(~found & np.isfinite(x).all(axis=1))
        if len(rows) and any(fit.parameters.output.warp for fit in self.fits):
            some = replace(self.inputs.points(x[rows]), lacking=queries.lacking)
            predictor, queries = self.asked(some, None, warns=False)
            found[rows] = extrapolation.any_lopsided(predictor.marginals(queries))
        return found

    def unvouched(self, x: Floats) -> Mask:
        """Those that lie outside the box or far from the runs, which needs no prediction."""
        found, usable = extrapolation.outside(x, self.inputs.box), np.isfinite(x).all(axis=1)
        for fit in self.outputs.unlike:
            rows = np.flatnonzero(~found & usable)
            if fit.sampled and len(rows):
                found[rows] = extrapolation.far(x[rows], fit.sampled, fit.levels[0].process)
                found[rows] |= np.any([each.far(x[rows]) for each in fit.remotes], axis=0)
        return found

    def far_share(self, x: Floats, most: int | None = None) -> float:
        """The share of some points that lie far from the runs of any of so many processes."""
        return extrapolation.far_share(x, self.footprints[:most])

    def chunks(
        self, predictor: Predictor, queries: Dataset, request: PredictionRequest
    ) -> Sequence[Chunk]:
        """Predictions of its outputs, ready to be written."""
        return predictor.chunks(queries, request)

    def chance(
        self, queries: Dataset, executor: Executor, scratch: Scratch
    ) -> Callable[[Floats], Floats]:
        """That of failure at points like these queries, as a function for tasks."""
        failures = self.failures(executor).asked(self.usage.drops_failed)
        return averaged(failures.chance(executor, scratch), self.fits, queries)

    @property
    def footprints(self) -> list[Sampled | Remote]:
        """Where the runs of each process lie."""
        return [each for fit in self.outputs.unlike for each in (fit.sampled, *fit.remotes) if each]

    def _summarised(self, verbose: bool) -> tuple[str, dict[str, Any]]:
        summary = Summary.of(self.fits)
        return summary.details() if verbose else str(summary), {"outputs": summary.outputs}

    def predictor(
        self, processes: Sequence[Process], executor: Executor, scratch: Scratch
    ) -> Predictor:
        m = whole(self.usage.m_predict, "m_predict", 1, MOST_NEIGHBORS)
        return Predictor.of(processes, m, executor, scratch, self.usage.cell_size)


def index_of(X: Any) -> Any:
    """The labels of a DataFrame's rows, if they are simple."""
    return X.index.to_numpy() if is_a(X, "pandas", "DataFrame") and X.index.nlevels == 1 else None


def _repeats_agree(x: Floats, y: Floats) -> bool:
    """Whether some runs are repeated, and all exactly: then what looks like noise is roughness."""
    return len(np.unique(np.column_stack([x, y]), axis=0)) == len(np.unique(x, axis=0)) < len(x)


def _warn_of(queries: Dataset) -> None:
    for message in surmises(queries):
        warn(message)
