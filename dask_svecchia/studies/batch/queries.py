"""The queries of a batch and their composition, from one table or from two."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from dask_svecchia.errors import InputError
from dask_svecchia.storage.datasets import open_queries
from dask_svecchia.storage.memory import as_queries
from dask_svecchia.storage.runs import Dataset
from dask_svecchia.storage.shelf import Shelf
from dask_svecchia.studies.resuming.sources import is_path


def open_request(
    queries: Any,
    composition: Any,
    datasets: Mapping[str, Dataset],
    mix: bool,
    shelf: Shelf,
    text_options: Mapping[str, Any],
) -> tuple[Dataset, Dataset | None]:
    """The inputs that any species needs, and with `mix` the amount of each species."""
    species, by_name = tuple(datasets), all(runs.named for runs in datasets.values())
    inputs = tuple(dict.fromkeys(name for runs in datasets.values() for name in runs.inputs))
    if not by_name and any(runs.inputs != inputs for runs in datasets.values()):
        raise InputError(
            "The species differ in their inputs, and some have no column names; name the columns."
        )

    def columns(table: Any, names: Sequence[str], by_name: bool) -> Dataset:
        if is_path(table):
            found = open_queries(table, names, by_name=by_name, shelf=shelf, **text_options)
        else:
            table = _frame(table) if isinstance(table, dict) else table
            found = as_queries(table, names, by_name=by_name)
        return replace(found, named=True)

    if not mix:
        return columns(queries, inputs, by_name), None
    if composition is not None:
        points, amounts = columns(queries, inputs, by_name), columns(composition, species, True)
        if amounts.size != points.size:
            raise InputError(
                f"The composition has {amounts.size:,} rows but there are {points.size:,} "
                "queries; pass one row for each."
            )
        return points, amounts
    if not by_name or set(inputs) & set(species):
        raise InputError(
            "The composition cannot be told from the inputs by name; pass it apart, as "
            "composition (--composition)."
        )
    try:
        both = columns(queries, inputs + species, True)
    except InputError as error:
        columns(queries, inputs, True)  # if an input is at fault, that is the error
        raise InputError(
            f"The queries need a column with the amount of each species, unless composition "
            f"(--composition) or mix=False (--no-mix) is passed. {error}"
        ) from None
    return columns(both, inputs, True), columns(both, species, True)


def _frame(columns: dict[str, Any]) -> Any:
    import pandas as pd

    try:
        return pd.DataFrame(columns)
    except ValueError as error:
        raise InputError(f"A dict is not a table ({error}); pass columns of one length.") from None
