"""Let the data sets of a study learn from each other's runs."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dask_svecchia.arrays import Mask
from dask_svecchia.errors import InputError
from dask_svecchia.estimators.emulator import Emulator
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit.learning import pooling
from dask_svecchia.fit.settings import Settings
from dask_svecchia.model.terms.shared import Offer
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.storage.runs import Dataset, Runs
from dask_svecchia.storage.scratch import Scratch

Offers = Mapping[str, Offer]
"""To one data set, by its outputs."""


class Party(NamedTuple):
    """One data set, and which of its runs may be learned from."""

    runs: Dataset
    settings: Settings
    keep: Callable[[Runs], Mask] | None = None


def shares(share: Any) -> bool:
    """Read the argument of that name."""
    if isinstance(share, bool | np.bool_):
        return bool(share)
    if not (isinstance(share, str) and share == "auto"):
        raise InputError(f'share is {share!r}; pass "auto", or False to fit each data set alone.')
    return True


def offers(
    parties: Mapping[str, Party],
    wanted: Callable[[str, str], bool],
    executor: Executor,
    scratch: Scratch,
) -> dict[str, Offers]:
    """For each data set. Trends are trained only for a data set and output that are `wanted`."""
    found: dict[str, dict[str, Offer]] = {name: {} for name in parties}
    for places in pooling.like_outputs({name: each.runs for name, each in parties.items()}):
        outputs = {name: parties[name].runs.outputs[k] for name, k in places.items()}
        if not any(wanted(*pair) for pair in outputs.items()):
            continue
        lenders = {
            name: pooling.Lender(runs, Selection(places[name], keep), settings)
            for name, (runs, settings, keep) in parties.items()
            if name in places
        }
        for name, offer in pooling.offers(executor, lenders, scratch).items():
            found[name][outputs[name]] = offer
    return {**found}


class Borrower(Emulator):
    """An emulator that is offered shared trends. It is saved as any other is."""

    offers: Offers

    def _settings(self, runs: Dataset) -> Settings:
        return replace(super()._settings(runs), offers=self.offers)
