"""Where a model's runs fail. Its cells keep them, with NaN or a stand-in for their outputs."""

import textwrap
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.classify.labels import Failed, LabelSource, class_counts
from dask_svecchia.errors import EmulatorWarning, InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit.record import Fit
from dask_svecchia.geometry.partition import Cells
from dask_svecchia.placement import scratch_for
from dask_svecchia.storage.scratch import Scratch

if TYPE_CHECKING:  # a model with no failed runs should not wait for the classifier's imports
    from dask_svecchia.classify.model import Classifier

UNAWARE = (
    "This model knows nothing of failures; fit it to all the runs, with NaN for the outputs of "
    "failed ones, and drop_failed=True (--drop-failed)."
)
_LONE = "Only 1 run failed, which is too few to tell where runs fail; add runs near it to find out."

_FORESEEN = 0.95  # a held-out log loss above this share of a guess's foresees nothing
_STRONG, _NAMED = 0.4, 4  # the inputs that are named, as a share of the greatest relevance


@dataclass(frozen=True, eq=False)
class Failures:
    """A run has failed if it lacks any of some outputs. If none or all did, nothing is fitted."""

    cells: Cells
    rule: Failed
    count: int
    classifier: "Classifier | None"

    @classmethod
    def of(cls, fits: Sequence[Fit], executor: Executor, scratch: Scratch) -> "Failures":
        cells, rule, count = fits[0].process.cells, _rule(fits), 0
        executor = executor.local if cells.dataset.in_memory else executor
        if any(fit.failed for fit in fits):
            sources = [LabelSource(piece, rule) for piece in cells.dataset.pieces]
            count = int(executor.sum(class_counts, sources)[1])
        if count in (0, cells.dataset.size):
            return cls(cells, rule, count, None)
        from dask_svecchia.classify.fitting import ClassifierSettings, fit_classifier

        settings = ClassifierSettings(_categories(fits))
        return cls(cells, rule, count, fit_classifier(cells, rule, settings, executor, scratch))

    def asked(self, allowed: bool) -> "Failures":
        """For a user who wants chances, of a model that may not have been `allowed` failed runs."""
        if not (self.count or allowed):
            raise InputError(UNAWARE)
        if self.count == 1:
            warnings.warn(_LONE, EmulatorWarning, stacklevel=4)
        return self

    def chance(self, executor: Executor, scratch: Scratch) -> Callable[[Floats], Floats]:
        """The chance of failure as a function of points, for the tasks of `executor`."""
        if self.classifier is None:
            return partial(certain, float(self.count > 0))
        return self.classifier.placed(self.cells, self.rule, executor, scratch)

    def facts(self) -> dict[str, Any]:
        """For scripts. Runs are `foreseen` if held-out ones are told better than by the rate."""
        facts: dict[str, Any] = {"runs": self.cells.dataset.size, "failed": self.count}
        if self.classifier is None:
            return facts | {"foreseen": False}
        skill, relevance = self.classifier.skill(), self.classifier.relevance
        foreseen = self.count > 1 and skill["log_loss"] < _FORESEEN * skill["base_log_loss"]
        named = dict(zip(self.cells.dataset.inputs, relevance.tolist(), strict=True))
        return facts | skill | {"foreseen": foreseen, "relevance": named}

    def __str__(self) -> str:
        facts = self.facts()
        count = f"{self.count:,} of {facts['runs']:,} runs failed."
        if self.classifier is None:
            return count
        if self.count == 1:
            return _LONE
        if not facts["foreseen"]:
            return f"{count} Their inputs do not foretell which, so no region stands out as unsafe."
        relevance = facts["relevance"]
        ranked = sorted(relevance, key=relevance.get, reverse=True)[:_NAMED]
        strong = ", ".join(n for n in ranked if relevance[n] > _STRONG * relevance[ranked[0]])
        return (
            f"{count} That depends most on {textwrap.shorten(strong, 200)}. Of a held-out run that "
            f"failed and one that did not, the model tells which is which {facts['auc']:.1%} of "
            "the time."
        )


class KnownFailures:
    """A model's `Failures`, each learned when first needed. Those of all its outputs are stored."""

    def __init__(self, fits: Sequence[Fit], stored: Mapping[str, Any] | None) -> None:
        self.fits, self.cells = fits, fits[0].process.cells
        self._known: dict[tuple[int, ...], Failures] = {}
        if stored:
            from dask_svecchia.classify.stored import restored

            rule, found = _rule(fits), restored(stored)
            placed = found.on(self.cells, rule)
            self._known[rule.outputs] = Failures(self.cells, rule, found.positives, placed)

    def failures(
        self, outputs: Sequence[int], executor: Executor, work_dir: str | Path | None
    ) -> Failures:
        """Of runs that lack any of these outputs; if none is named, any at all."""
        every = tuple(range(len(self.fits)))
        wanted, whole = tuple(sorted({*outputs})) or every, self._known.get(every)
        if whole and any(self.fits[k].failed == whole.count for k in wanted):
            return whole
        if wanted not in self._known:
            with scratch_for(work_dir, executor, self.cells.dataset) as scratch:
                self._known[wanted] = Failures.of([self.fits[k] for k in wanted], executor, scratch)
        return self._known[wanted]


def _rule(fits: Sequence[Fit]) -> Failed:
    selections = [fit.process.selection for fit in fits]
    return Failed(tuple(each.output for each in selections), selections[0].failed_values)


def _categories(fits: Sequence[Fit]) -> tuple[int, ...]:
    """The inputs that have levels. Those of a fidelity need not fail in their order."""
    found = {c.input for f in fits for each in f.levels for c in each.parameters.inputs.categories}
    return tuple(sorted(found.union((fits[0].process.selection.level or ())[:1])))


def certain(chance: float, x: Floats) -> Floats:
    return np.full(len(x), chance)
