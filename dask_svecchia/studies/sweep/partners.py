"""Cross-validate data sets that learn from each other's runs, with each fold out of all at once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from dask_svecchia.errors import warn
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit.learning.pooling import obstacle
from dask_svecchia.storage.scratch import Scratch
from dask_svecchia.studies.resuming import sharing
from dask_svecchia.studies.resuming.sources import digest
from dask_svecchia.studies.sweep.files import Unit
from dask_svecchia.studies.sweep.plan import Subject


def able_to_share(subjects: Mapping[str, Subject], asked: Sequence[str]) -> list[str]:
    """Those of the settings that are `asked` to which can. It warns of the others."""
    settings = next(iter(subjects.values())).settings
    lone = "there is only one data set" * (len(subjects) == 1)
    causes = {label: lone or obstacle(settings[label]) for label in asked}
    for cause in dict.fromkeys(filter(None, causes.values())):
        warn(f"No runs are shared where {cause}.")
    return [label for label, cause in causes.items() if not cause]


def partnered(subjects: Mapping[str, Subject], labels: Sequence[str]) -> dict[str, Subject]:
    """The units of these settings depend on every data set."""
    everyone = sorted((name, each.fingerprint.outputs) for name, each in subjects.items())

    def renamed(unit: Unit) -> Unit:
        file = f"units/{digest(unit.file, unit.dataset, everyone)}.npz"
        return unit._replace(file=file) if unit.setting in labels else unit

    return {
        name: replace(each, units=[*map(renamed, each.units)]) for name, each in subjects.items()
    }


def offered(
    jobs: Mapping[Unit, Any],
    subjects: Mapping[str, Subject],
    labels: Sequence[str],
    executor: Executor,
    scratch: Scratch,
) -> dict[Unit, Any]:
    """The jobs, each with any trend that was learned without its fold of any data set."""
    found, wanted = dict(jobs), {unit[:4] for unit in jobs}

    def offers(executor: Executor, which: tuple[str, int]) -> dict[str, sharing.Offers]:
        label, fold = which
        parties = {
            name: sharing.Party(s.dataset, s.settings[label], partial(s.folds.outside, fold))
            for name, s in subjects.items()
        }
        return sharing.offers(parties, lambda *pair: (*pair, *which) in wanted, executor, scratch)

    folds = sorted({(unit.setting, unit.fold) for unit in jobs if unit.setting in labels})
    made = (
        dict(zip(folds, executor.lead(offers, folds, "Sharing runs"), strict=True)) if folds else {}
    )
    for unit, job in jobs.items():
        if own := made.get((unit.setting, unit.fold)):
            found[unit] = replace(job, settings=replace(job.settings, offers=own[unit.dataset]))
    return found
