"""What a sweep is to do: its settings, its units, and all that each depends on."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from dask_svecchia.arguments import seed_of
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.placement import PLACEMENT, executor_for
from dask_svecchia.storage.runs import Dataset
from dask_svecchia.storage.scratch import Scratch
from dask_svecchia.storage.writers import write_predictions
from dask_svecchia.studies.resuming.ledger import Ledger, Result
from dask_svecchia.studies.resuming.sources import (
    Fingerprint,
    digest,
    opened,
    shared,
)
from dask_svecchia.studies.sweep import files
from dask_svecchia.studies.sweep.files import OutOfFold, Unit, UnitFile
from dask_svecchia.studies.sweep.folds import Folds
from dask_svecchia.studies.sweep.tasks import ScoreSet
from dask_svecchia.summary.facts import plain_json

Grid = Mapping[str, Any] | Sequence[Mapping[str, Any]]


def expand(grid: Grid | None, base: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Each combination of values, by its label. A list of grids gives the combinations of each.

    >>> list(expand([{"nu": [1.5, 2.5], "m_fit": [20]}, {}], {"nu": 3.5, "m_fit": 30}))
    ['nu=1.5, m_fit=20', 'nu=2.5, m_fit=20', 'default']
    """
    settings: dict[str, dict[str, Any]] = {}
    for each in [grid] if isinstance(grid, Mapping) else grid or [{}]:
        for changes in _combinations(each, base):
            label = ", ".join(f"{name}={shown(value)}" for name, value in changes.items())
            if (label := label or "default") in settings:
                raise InputError(f"The grid has the setting {label!r} twice; list each value once.")
            settings[label] = changes
    return settings


def shown(value: Any) -> float | str:
    """A setting's value as one cell of a table."""
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    value = plain_json(np.asarray(value) if np.ndim(value) else value)
    return value if isinstance(value, int | float | str) else str(value)


def _combinations(grid: Mapping[str, Any], base: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    fixed = *PLACEMENT, "cell_size", "fidelity", "best_fidelity"
    allowed = [name for name in base if name not in fixed]
    if not isinstance(grid, Mapping):
        raise InputError(f"The grid holds {grid!r}; pass a dict such as {{'nu': [1.5, 2.5]}}.")
    for name, values in grid.items():
        if name not in allowed:
            raise InputError(f"A grid cannot vary {name!r}; choose among {', '.join(allowed)}.")
        if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
            raise InputError(f"The grid gives {name} as {values!r}; pass a list of its values.")
    for values in product(*grid.values()):
        yield dict(zip(grid, values, strict=True))


@dataclass(frozen=True, eq=False)
class Subject(ABC):
    """One data set, with its folds and units. Each kind of estimator has a subclass."""

    dataset: Dataset
    fingerprint: Fingerprint
    folds: Folds
    given: dict[str, dict[str, Any]]  # the parameters of each setting, by its label
    settings: dict[str, Any]  # the same as they are `checked`, each with a `seed` and a `revision`
    units: list[Unit]
    described: dict[str, Any]  # what else the ledger says of the data

    scoring: ClassVar[ScoreSet]

    @staticmethod
    @abstractmethod
    def checked(given: Mapping[str, Any], runs: Dataset) -> Any:
        """The settings that fitting uses, from the estimator's parameters."""

    @staticmethod
    def recipe(found: Fingerprint, given: Mapping[str, Any], outputs: int | slice, /) -> Any:
        """Those of the parameters that can change these outputs' fits, as plain values."""
        return plain_json({name: value for name, value in given.items() if name not in PLACEMENT})

    @staticmethod
    def parameters(estimator: Any) -> dict[str, Any]:
        return {**estimator.get_params(), "random_state": seed_of(estimator.random_state)}

    @staticmethod
    def read(
        source: Any, base: Mapping[str, Any], executor: Executor | None, scratch: Scratch
    ) -> tuple[Dataset, dict[str, Any]]:
        """The runs of a data set, and how they are `described`."""
        return opened(source, scratch, base), {}

    @staticmethod
    def best_fidelity(
        dataset: Dataset, settings: Any, executor: Executor
    ) -> tuple[int, float] | None:
        """The input and level of the only runs that are tested, if not all are."""
        return None

    @abstractmethod
    def jobs(
        self, units: Mapping[UnitFile, Unit], executor: Executor, scratch: Scratch
    ) -> Sequence[Any]:
        """The job of each of these units."""

    @classmethod
    def opened(
        cls,
        sources: Mapping[str, Any],
        base: Mapping[str, Any],
        grid: Mapping[str, Mapping[str, Any]],
        count: int,
        executor: Executor | None,
        scratch: Scratch,
    ) -> tuple[Mapping[str, "Subject"], Executor]:
        """A subject for each data set, and where the sweep is to run."""
        found = {name: cls.read(each, base, executor, scratch) for name, each in sources.items()}
        executor = executor or executor_for(base["n_jobs"], *(runs for runs, _ in found.values()))
        subjects = {
            name: cls.of(name, shared(runs, executor, scratch), base, grid, count, executor, said)
            for name, (runs, said) in found.items()
        }
        return subjects, executor

    @classmethod
    def of(
        cls,
        name: str,
        dataset: Dataset,
        base: Mapping[str, Any],
        grid: Mapping[str, Mapping[str, Any]],
        count: int,
        executor: Executor,
        described: dict[str, Any],
    ) -> Self:
        given = {label: {**base, **changes} for label, changes in grid.items()}
        settings = {label: cls.checked(given[label], dataset) for label in grid}
        best = cls.best_fidelity(dataset, next(iter(settings.values())), executor)
        folds = Folds.of(name, dataset, count, base["random_state"], executor, best)
        found, units = Fingerprint.of(dataset, executor), []
        for (k, output), label in product(enumerate(dataset.outputs), grid):
            plain = cls.recipe(found, {**given[label], "random_state": settings[label].seed}, k)
            causes = found.outputs[k], plain, folds.salt, count
            units += [
                Unit(name, output, label, fold, f"units/{digest(*causes, fold)}.npz")
                for fold in range(count)
            ]
        return cls(dataset, found, folds, given, settings, units, described)

    def gather(self, done: Mapping[str, list[UnitFile]], path: Path, executor: Executor) -> None:
        """Write the out-of-fold predictions of one setting, from each output's finished units."""
        chunks = OutOfFold.chunks(list(done.values()), self.dataset.size)
        write_predictions(chunks, self.dataset.outputs, path, executor=executor)

    def facts(self) -> dict[str, Any]:
        data = self.dataset
        levels = {data.inputs[c.input]: c.levels for c in data.categories if c.is_text}
        facts = {"inputs": data.inputs, "outputs": data.outputs, "runs": data.size}
        return facts | self.described | ({"levels": levels} if levels else {})


def begin(
    ledger: Ledger,
    subjects: Mapping[str, Subject],
    base: Mapping[str, Any],
    grid: Mapping[str, Mapping[str, Any]],
    shared: Sequence[str],
    overwrite: bool,
    **content: Any,
) -> None:
    """Write the plan in the ledger, unless that would discard finished units unasked.

    `shared` names the settings under which the data sets learn from each other.
    """
    units = [unit for subject in subjects.values() for unit in subject.units]
    first = next(iter(subjects.values()))
    folds = len(first.folds.edges) + 1
    settings = {
        label: {name: shown(value) for name, value in changes.items()}
        for label, changes in grid.items()
    }
    stores = [files.predictions_name(*each) for each in product(subjects, range(len(grid)))]
    tables = [files.SCORES_TABLE, files.SCORES_DATASET, files.RELEVANCE_TABLE, files.REPORT]
    recipe = {
        **{
            f"the data set {name!r} (its values, columns or groups)": subject.fingerprint.outputs
            for name, subject in subjects.items()
        },
        **first.recipe(first.fingerprint, base, slice(None)),
        "the number of folds": folds,
        "the grid": settings,
        **({"share": shared} if shared else {}),
    }
    parts = {}
    for unit in units:
        label = "{}, {}, {}, fold {}".format(*unit)
        parts[unit.file] = Result(label, unit.file, first.settings[unit.setting].revision)
    ledger.begin(
        parts,
        [*tables, *stores],
        recipe,
        overwrite,
        datasets={name: subject.facts() for name, subject in subjects.items()},
        settings=settings,
        folds=folds,
        units=units,
        **content,
    )
