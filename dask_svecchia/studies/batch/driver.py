"""Run a batch: plan it, do what is not finished, and mix the species."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import pandas as pd

from dask_svecchia.arguments import whole
from dask_svecchia.errors import EmulatorWarning, InputError, StoreError, warn
from dask_svecchia.execution.executor import INLINE, Executor
from dask_svecchia.fit.settings import Settings
from dask_svecchia.placement import executor_for
from dask_svecchia.predict.queries import checked
from dask_svecchia.progress import stage
from dask_svecchia.storage.places import local_path
from dask_svecchia.storage.runs import Dataset, Piece
from dask_svecchia.storage.writers import write_table
from dask_svecchia.studies.batch import mixture
from dask_svecchia.studies.batch.mixture import open_request
from dask_svecchia.studies.batch.species import Species, model_name, predictions_name
from dask_svecchia.studies.batch.table import write_side_by_side
from dask_svecchia.studies.resuming.kinds import kind_of
from dask_svecchia.studies.resuming.ledger import Failure, Ledger, Result, attempt, open_predictions
from dask_svecchia.studies.resuming.sources import (
    Fingerprint,
    digest,
    named,
    shared,
)
from dask_svecchia.surrogate.surrogate import Accuracy

if TYPE_CHECKING:
    import xarray as xr

BATCH_VERSION = 1
MIXTURE_STORE, MIXTURE_TABLE = "mixture.zarr", "mixture.csv"
WHOLE_TABLE, ACCURACY_TABLE = "all-species.csv", "species-accuracy.csv"
RESULTS = (MIXTURE_STORE, MIXTURE_TABLE, WHOLE_TABLE, ACCURACY_TABLE)


@dataclass(frozen=True)
class Batch:
    """What `emulate_batch` left in `folder`."""

    folder: Path
    rows: int
    models: dict[str, Path]  # of each finished species, for `load`
    failures: dict[str, str]  # why each of the others failed
    reused: tuple[str, ...]  # the species that were found finished
    notes: tuple[str, ...]  # on how the queries were read
    # Each species' and output's verdict and scores, on runs predicted from the others.
    accuracy: pd.DataFrame = field(compare=False, repr=False)

    def predictions(self, species: str) -> "xr.Dataset":
        """One species' lazy `y_mean`, `y_std` and any `y_samples`, in the order of the queries."""
        if species not in self.models:
            raise InputError(
                f"{species!r} is not a finished species; pass one of {[*self.models]}."
            )
        return open_predictions(self.folder / predictions_name(species))

    def mixture(self) -> "xr.Dataset":
        """The same variables for the mixture."""
        if not (self.folder / MIXTURE_STORE).exists():
            raise StoreError(f"{self.folder} has no mixture; it needs mix=True and every species.")
        return open_predictions(self.folder / MIXTURE_STORE)


def emulate_batch(
    species: Any,
    queries: Any,
    out: str | Path,
    *,
    estimator: Any = None,
    composition: Any = None,
    masses: Mapping[str, float] | None = None,
    mix: bool = True,
    joint: bool = False,
    samples: int = 0,
    noise: bool = True,
    csv: bool = False,
    text_options: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
) -> Batch:
    """Fit each species to its own runs, predict it at the queries, and mix the species.

    At each query the mixture is Σ w y, with w the amounts (times any masses) over their sum. The
    species are independent, so its variance is Σ w² σ². Models and predictions are saved as they
    finish, so the same call resumes. A species that fails warns, and stops only the mixing.

    Parameters
    ----------
    species : list of paths, or dict of data sets by name
        As in `cross_validate`.
    queries : (n, inputs)
        Of any kind that `ScaledVecchia.predict` takes.
    out : path
        A folder, which every worker must see.
    estimator : ScaledVecchia or FieldEmulator, optional
        The settings of every species. Its `random_state` seeds the samples too. Fields are mixed
        cell by cell, and their variables have their own name in place of `y`.
    composition : (n, species), optional
        The amount of each species, in columns named after them or else in their order. By default
        these columns are among the queries'.
    masses : dict, optional
        By species. They turn mole fractions or number densities into shares of the mass.
    mix : bool
        False predicts the species alone, and needs no composition.
    joint, samples, noise
        As in `ScaledVecchia.predict_to`.
    csv : bool
        Write all-species.csv, with columns for each species and any mixture, and mixture.csv.
    text_options : dict, optional
        The `encoding`, `delimiter`, `decimal`, `header` or `sheet` of the queries and composition.
    overwrite : bool
        Discard models and predictions of other data or settings, which are otherwise an error.
        Those that are still wanted are kept either way, as the models are for new queries.
    executor : Executor, optional
        As in `ScaledVecchia.fit`.
    """
    kind, sources = kind_of(estimator), named(species)
    base = kind.parameters(estimator)
    request = {"joint": bool(joint), "samples": whole(samples, "samples", 0), "noise": bool(noise)}
    factors = mixture.masses_of(masses, list(sources))
    if not mix and (masses is not None or composition is not None):
        raise InputError(
            "composition and masses are for a mixture; leave them out, or leave out --no-mix."
        )
    ledger = Ledger(local_path(out).absolute(), "batch", BATCH_VERSION)
    with ledger.held(overwrite, base["work_dir"]) as scratch:
        data = {name: kind.opened(source, scratch, base) for name, source in sources.items()}
        datasets = {name: kind.inputs(each) for name, each in data.items()}
        points, amounts = open_request(
            queries, composition, datasets, mix, scratch, text_options or {}, base["fidelity"]
        )
        if not points.size:
            raise InputError("There are no queries; pass at least one row.")
        if executor is None:
            own = kind.executor(base["n_jobs"], *data.values())
            executor = own if points.in_memory else executor_for(base["n_jobs"], points)
        points, base = shared(points, executor, scratch), {**base, "work_dir": scratch.folder}
        executor.map(partial(_check, points.inputs), points.pieces)
        everyone = [
            Species(name, kind, *kind.placed(each, executor, scratch), base, ledger.folder)
            for name, each in data.items()
        ]
        if amounts is not None:
            outputs = mixture.mixed_outputs({each.name: each.runs for each in everyone})
            columns = kind.cells(everyone[0].data) * (2 + samples)
            amounts = shared(amounts, executor, scratch)
            weights = mixture.weights(amounts, factors, columns, executor, scratch)
        _begin(ledger, everyone, points, request, overwrite, executor)
        reused = tuple(each.name for each in everyone if each.finished)
        failures = _run(everyone, points, request, executor)
        ledger.write({**ledger.read(), "failures": failures})
        for name in RESULTS:  # the composition may have changed
            ledger.discard(name)
        made, rows = {}, []
        for each in (each for each in everyone if each.name not in failures):
            made[each.name] = each.predictions, (model := each.load()).outputs.format
            rows += [(each.name, *row) for row in model.accuracy()]
        if amounts is not None and not failures:
            form = mixture.mixed_format({name: each[1] for name, each in made.items()}, outputs)
            chunks = mixture.mixed([*made.values()], weights, samples > 0)
            for name in [MIXTURE_STORE, *[MIXTURE_TABLE] * csv]:
                form.write(chunks, ledger.folder / name, executor=executor)
            made["mixture"] = ledger.folder / MIXTURE_STORE, form
        if csv and made:
            write_side_by_side(made, points.size, ledger.folder / WHOLE_TABLE)
    for name, reason in failures.items():
        warn(f"The species {name!r} failed: {reason}")
    models = {each.name: each.model for each in everyone if each.name not in failures}
    notes = (*points.notes, *(amounts.notes if amounts else ()))
    accuracy = pd.DataFrame(rows, columns=["species", *Accuracy._fields])
    write_table(accuracy, ledger.folder / ACCURACY_TABLE, overwrite=True)
    return Batch(ledger.folder, points.size, models, failures, reused, notes, accuracy)


def models_in(folder: str | Path) -> dict[str, Path]:
    """The finished species of the batch in `folder`; none if it holds no batch."""
    ledger = Ledger(local_path(folder).absolute(), "batch", BATCH_VERSION)
    names = ledger.read()["parts"] if ledger.path.exists() else ()
    paths = (ledger.folder / name for name in names if name.startswith("models/"))
    return {unquote(path.stem): path for path in paths if path.exists()}


def _check(inputs: Sequence[str], piece: Piece) -> None:
    checked(inputs, piece.load())


def _begin(
    ledger: Ledger,
    everyone: Sequence[Species],
    queries: Dataset,
    request: Mapping[str, Any],
    overwrite: bool,
    executor: Executor,
) -> None:
    asked = {"the queries": Fingerprint.of(queries, executor).inputs, **request}
    parts, recipe = {}, dict(asked)
    for each in everyone:
        method = Settings.checked(each.parameters, each.runs).revision
        found = Fingerprint.of(each.runs, executor)
        settings = found.settings(each.parameters, slice(None))
        model = digest(found.outputs, settings)
        parts[model_name(each.name)] = Result(f"the model of {each.name}", model, method)
        parts[predictions_name(each.name)] = Result("its predictions", digest(model, asked), method)
        recipe |= {f"the species {each.name!r}": found.outputs, **settings}
    ledger.begin(parts, [*RESULTS], recipe, overwrite)


def _run(
    everyone: Sequence[Species], queries: Dataset, request: Mapping[str, Any], executor: Executor
) -> dict[str, str]:
    """Small fits run side by side. All else runs a species at a time, on every worker."""
    pending = [each for each in everyone if not each.finished]
    small = [each for each in pending if each.small and not each.model.exists()]
    outcomes: dict[str, Failure | None] = {}
    with warnings.catch_warnings(action="ignore", category=EmulatorWarning):  # see `predict`
        if len(small) > 1:
            fitted = executor.map(_fit_alone, small, "Fitting species")
            outcomes.update(zip((each.name for each in small), fitted, strict=True))
        for each in pending:
            if not (each.name in outcomes or each.model.exists()):
                with stage(f"Fitting {each.name}"):
                    outcomes[each.name] = attempt(each.fit, executor)
    for each in pending:
        if not outcomes.get(each.name):
            with stage(f"Predicting {each.name}"):
                outcomes[each.name] = attempt(each.predict, queries, request, executor)
    return {name: outcome.reason for name, outcome in outcomes.items() if outcome}


def _fit_alone(species: Species) -> Failure | None:
    return attempt(species.fit, INLINE)
