"""Run a sweep: plan it, do the units that are not finished, and gather the results."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dask_svecchia.arguments import whole
from dask_svecchia.errors import EmulatorWarning, InputError
from dask_svecchia.estimators.classifier import VecchiaClassifier
from dask_svecchia.estimators.fields import FieldEmulator
from dask_svecchia.estimators.regressor import ScaledVecchia
from dask_svecchia.execution.executor import Executor
from dask_svecchia.placement import check_visible
from dask_svecchia.storage.atomic import replacing
from dask_svecchia.storage.scratch import Scratch
from dask_svecchia.storage.writers import write_table
from dask_svecchia.studies.resuming.ledger import Ledger
from dask_svecchia.studies.resuming.sharing import shares
from dask_svecchia.studies.resuming.sources import named
from dask_svecchia.studies.sweep import files
from dask_svecchia.studies.sweep.files import Unit, UnitFile
from dask_svecchia.studies.sweep.kinds import SUBJECTS
from dask_svecchia.studies.sweep.partners import able_to_share, offered, partnered
from dask_svecchia.studies.sweep.plan import Grid, Subject, begin, expand
from dask_svecchia.studies.sweep.result import Sweep
from dask_svecchia.studies.sweep.tasks import Job, run_jobs


def cross_validate(
    data: Any,
    out: str | Path,
    *,
    estimator: ScaledVecchia | FieldEmulator | VecchiaClassifier | None = None,
    folds: int = 10,
    grid: Grid | None = None,
    share: str | bool = False,
    title: str = "",
    overwrite: bool = False,
    executor: Executor | None = None,
) -> Sweep:
    """Cross-validate every output of some data sets under some settings, in parallel.

    Each unit (a data set, output, setting and fold) is saved as it finishes, so the same call
    resumes. A unit that fails stops no other: it gives a warning, and a row of `Sweep.failures`.

    Parameters
    ----------
    data : data set, list of paths, or dict of data sets by name
        A data set is a path, a pair (X, y), a triple (X, y, groups), an xarray Dataset or what
        `open_runs` gives. If it has groups, the runs of a group share a fold.
    out : path
        A folder, which every worker must see.
    estimator : ScaledVecchia, FieldEmulator or VecchiaClassifier, optional
        The settings that the grid does not change. Its `random_state` shuffles the folds too, and
        its `work_dir` is by default inside `out`. A `FieldEmulator` takes pairs (X, fields), finds
        its components afresh in each fold, and scores all the cells as one output. A
        `VecchiaClassifier` takes pairs (X, labels), and has scores of its own.
    folds : int
    grid : dict of lists, or a list of such dicts, optional
        Values of the estimator's parameters, or of `share`. Every combination is run on the same
        folds.
    share : False or "auto"
        With "auto" the data sets are species, which learn from each other as in `emulate_batch`.
        Each fold is then held out of all of them at once.
    title : str
        A line on the data, kept with the results.
    overwrite : bool
        Discard finished units of other data or settings, which are otherwise an error. Those that
        are still wanted are kept either way.
    executor : Executor, optional
        As in `ScaledVecchia.fit`.

    Examples
    --------
    >>> import tempfile
    >>> from dask_svecchia.simulators import piston, simulate
    >>> folder = tempfile.TemporaryDirectory()
    >>> sweep = cross_validate(
    ...     {"piston": simulate(piston, 300)},
    ...     folder.name,
    ...     estimator=ScaledVecchia(nu=3.5, warping=None),
    ...     folds=2,
    ...     grid={"m_predict": [10, 60]},
    ... )
    >>> sweep.summary()[["setting", "folds", "n_test"]]
            setting  folds  n_test
    0  m_predict=10      2     300
    1  m_predict=60      2     300
    >>> folder.cleanup()
    """
    estimator = ScaledVecchia() if estimator is None else estimator
    if (kind := SUBJECTS.get(getattr(type(estimator), "kind", ""))) is None:
        raise InputError(
            f"estimator is a {type(estimator).__name__}; pass a ScaledVecchia, a FieldEmulator or "
            "a VecchiaClassifier."
        )
    base, sources, ledger = kind.parameters(estimator), named(data), files.ledger(out)
    settings, count = expand(grid, {**base, "share": share}), whole(folds, "folds", 2)
    asked = [label for label, changes in settings.items() if shares(changes.get("share", share))]
    if asked and estimator.kind != "model":
        raise InputError("Only a ScaledVecchia shares runs; leave out share (--share).")
    plain = {
        label: {n: v for n, v in own.items() if n != "share"} for label, own in settings.items()
    }
    with ledger.held(overwrite, base["work_dir"]) as scratch:
        subjects, executor = kind.opened(sources, base, plain, count, executor, scratch)
        check_visible(executor, scratch.folder.parent, (), ledger.folder)
        subjects = partnered(subjects, shared := able_to_share(subjects, asked))
        content = {"title": title, "kind": estimator.kind}
        begin(ledger, subjects, base, settings, shared, overwrite, **content)
        _run(ledger, subjects, shared, executor, scratch)
        sweep = _gather(ledger, subjects, executor)
    if len(failures := sweep.failures):
        warnings.warn(
            f"{len(failures)} of {len(failures) + len(sweep.scores)} units failed and are listed "
            f"in .failures. The first: {failures['reason'][0]}",
            EmulatorWarning,
            stacklevel=2,
        )
    return sweep


def _run(
    ledger: Ledger,
    subjects: Mapping[str, Subject],
    shared: Sequence[str],
    executor: Executor,
    scratch: Scratch,
) -> None:
    names = list(ledger.read()["parts"])
    whole_files = executor.map(UnitFile.is_whole, [UnitFile(ledger.folder / n) for n in names])
    finished = {name for name, good in zip(names, whole_files, strict=True) if good}
    reused = sum(unit.file in finished for each in subjects.values() for unit in each.units)
    jobs: dict[Unit, Job] = {}
    for subject in subjects.values():
        # Units that differ only in name share a file, and are done once.
        wanted = {u.file: u for u in subject.units if u.file not in finished}
        finished |= wanted.keys()
        for name in wanted:
            ledger.discard(name)
        if wanted:
            units = {UnitFile(ledger.folder / name): unit for name, unit in wanted.items()}
            jobs.update(zip(wanted.values(), subject.jobs(units, executor, scratch), strict=True))
    ready = {
        unit.file: job for unit, job in offered(jobs, subjects, shared, executor, scratch).items()
    }
    failures = {name: each.reason for name, each in run_jobs(ready, executor).items() if each}
    ledger.write({**ledger.read(), "failures": failures, "reused": reused})


def _gather(ledger: Ledger, subjects: Mapping[str, Subject], executor: Executor) -> Sweep:
    sweep, folder = Sweep(ledger.folder), ledger.folder
    write_table(sweep.scores, folder / files.SCORES_TABLE, overwrite=True)
    write_table(sweep.relevance, folder / files.RELEVANCE_TABLE, overwrite=True)
    with replacing(folder / files.SCORES_DATASET, "page") as file:
        sweep.to_xarray().to_netcdf(file, engine="h5netcdf")
    for name, subject in subjects.items():
        outputs = subject.dataset.outputs
        for index, label in enumerate(subject.settings):
            units: dict[str, list[UnitFile]] = {output: [] for output in outputs}
            for unit in subject.units:
                if unit.setting == label and (folder / unit.file).exists():
                    units[unit.output].append(UnitFile(folder / unit.file))
            subject.gather(units, folder / files.predictions_name(name, index), executor)
    return sweep
