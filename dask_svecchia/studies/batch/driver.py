"""Run a batch: plan it, do what is not finished, and mix the species."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from dask_svecchia.arguments import whole
from dask_svecchia.errors import EmulatorWarning, InputError, StoreError, warn
from dask_svecchia.execution.executor import INLINE, Executor
from dask_svecchia.placement import check_visible, executor_for
from dask_svecchia.predict.correlation import ErrorCorrelation
from dask_svecchia.predict.queries import checked
from dask_svecchia.progress import stage
from dask_svecchia.storage.places import local_path
from dask_svecchia.storage.runs import Dataset, Piece
from dask_svecchia.storage.scratch import Scratch
from dask_svecchia.storage.writers import write_table
from dask_svecchia.studies.batch import mixture
from dask_svecchia.studies.batch.mixture import open_request
from dask_svecchia.studies.batch.species import Species, model_name, predictions_name
from dask_svecchia.studies.batch.table import write_side_by_side
from dask_svecchia.studies.resuming import sharing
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
CORRELATION_TABLE = "species-correlation.csv"
RESULTS = (MIXTURE_STORE, MIXTURE_TABLE, WHOLE_TABLE, ACCURACY_TABLE, CORRELATION_TABLE)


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
    # The `correlation` of the errors of each `species` and each `other`, by `output`, if mixed.
    correlation: pd.DataFrame = field(compare=False, repr=False)
    shared: tuple[str, ...]  # the species that took a trend which was learned with the others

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
    share: str | bool = "auto",
    joint: bool = False,
    samples: int = 0,
    noise: bool = True,
    csv: bool = False,
    text_options: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
) -> Batch:
    """Fit each species to its own runs, predict it at the queries, and mix the species.

    At each query the mixture is Σ w y, with w the amounts (times any masses) over their sum. Its
    variance is (wσ)ᵀ R (wσ), with R the correlation of the species' errors that held-out runs show.
    Under the paper's variance correction they are independent. Models and predictions are saved as
    they finish, so the same call resumes. A species that fails warns, and stops only the mixing.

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
    share : "auto" or False
        With "auto", a trend is learned from the runs of all the species, and each takes it if that
        predicts its own held-out runs better. False fits each alone, as the paper's settings,
        ``effort="quick"`` and fields always do.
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
    share, factors = sharing.shares(share), mixture.masses_of(masses, list(sources))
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
        check_visible(executor, scratch.folder.parent, (), ledger.folder)
        points, base = shared(points, executor, scratch), {**base, "work_dir": scratch.folder}
        executor.map(partial(_check, points.inputs), points.pieces)
        everyone = [
            Species(name, kind, *kind.placed(each, executor, scratch), base, ledger.folder)
            for name, each in data.items()
        ]
        if amounts is not None:
            outputs = mixture.mixed_outputs({each.name: each.runs for each in everyone})
            columns = kind.cells(everyone[0].data) * (1 + len(everyone) + samples)
            amounts = shared(amounts, executor, scratch)
            weights = mixture.weights(amounts, factors, columns, executor, scratch)
        _begin(ledger, everyone, points, request, share, overwrite, executor)
        for each in (each for each in everyone if not each.model.exists()):
            ledger.discard(predictions_name(each.name))
        reused = tuple(each.name for each in everyone if each.finished)
        offered = _offered(everyone, executor, scratch) if share else everyone
        failures = _run(offered, points, request, executor)
        ledger.write({**ledger.read(), "failures": failures})
        for name in RESULTS:  # the composition may have changed
            ledger.discard(name)
        loaded = {each.name: each.load() for each in everyone if each.name not in failures}
        made = {
            n: (ledger.folder / predictions_name(n), m.outputs.format) for n, m in loaded.items()
        }
        rows = [(name, *row) for name, model in loaded.items() for row in model.accuracy()]
        pairs = _pairs([], (), [])
        if amounts is not None and not failures:
            form = mixture.mixed_format({name: each[1] for name, each in made.items()}, outputs)
            with stage("Comparing the species' errors"):
                errors = mixture.correlations([*loaded.values()], bool(noise), executor)
            errors = _as_first_mixed(errors) if _is_earlier(ledger, everyone) else errors
            ends = np.array([model.outputs.ends for model in loaded.values()])
            bounds = np.array([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)])
            chunks = mixture.MixtureSources([*made.values()], errors, bounds, samples > 0).chunks(
                weights
            )
            pairs = _pairs([*loaded], outputs, errors)
            write_table(pairs, ledger.folder / CORRELATION_TABLE, overwrite=True)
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
    took = tuple(name for name, model in loaded.items() if model.partners)
    return Batch(ledger.folder, points.size, models, failures, reused, notes, accuracy, pairs, took)


def _is_earlier(ledger: Ledger, everyone: Sequence[Species]) -> bool:
    """Whether the batch is kept as an earlier release finished it."""
    methods = ledger.read()["methods"]
    return any(methods[model_name(each.name)] < each.settings.revision for each in everyone)


def _as_first_mixed(errors: Sequence[ErrorCorrelation]) -> list[ErrorCorrelation]:
    if any(each.groups for each in errors):
        warn(
            "The species' errors are correlated. The release that fitted them took them as "
            "independent, and so does this mixture, whose intervals may be too narrow; pass "
            "overwrite=True (--overwrite) to fit and mix them again."
        )
    return [ErrorCorrelation(np.eye(len(each.matrix))) for each in errors]


def _pairs(
    species: Sequence[str], outputs: Sequence[str], errors: Sequence[ErrorCorrelation]
) -> pd.DataFrame:
    rows = [
        (output, species[i], species[j], each.matrix[i, j])
        for output, each in zip(outputs, errors, strict=True)
        for i, j in combinations(range(len(species)), 2)
    ]
    return pd.DataFrame(rows, columns=["output", "species", "other", "correlation"])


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
    share: bool,
    overwrite: bool,
    executor: Executor,
) -> None:
    asked = {"the queries": Fingerprint.of(queries, executor).inputs, **request}
    parts, recipe = {}, dict(asked)
    prints = {each.name: Fingerprint.of(each.runs, executor) for each in everyone}
    for each in everyone:
        found, method, partners = prints[each.name], each.settings.revision, ""
        settings = found.settings(each.parameters, slice(None))
        could_share = not each.kind.alone_because(each.settings)
        if could_share and not share:
            settings["share"] = False
        elif could_share and len(everyone) > 1:
            partners = digest({name: other.outputs for name, other in prints.items()})
        model = digest(found.outputs, settings)
        parts[model_name(each.name)] = Result(f"the model of {each.name}", model, method, partners)
        parts[predictions_name(each.name)] = Result("its predictions", digest(model, asked), method)
        recipe |= {f"the species {each.name!r}": found.outputs, **settings}
    ledger.begin(parts, [*RESULTS], recipe, overwrite)


def _offered(
    everyone: Sequence[Species], executor: Executor, scratch: Scratch
) -> Sequence[Species]:
    """With the trends that those who are still to be fitted may take."""
    if any(each.kind.alone_because(each.settings) for each in everyone):
        return everyone
    parties = {each.name: sharing.Party(each.runs, each.settings) for each in everyone}
    unfitted = {each.name for each in everyone if not each.model.exists()}
    offers = sharing.offers(parties, lambda name, _: name in unfitted, executor, scratch)
    return [replace(each, offers=offers[each.name]) for each in everyone]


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
