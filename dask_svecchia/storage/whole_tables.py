"""A table that is small enough to be one DataFrame."""

from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd

from dask_svecchia.storage.category import Category, by_input
from dask_svecchia.storage.places import Place
from dask_svecchia.storage.queries import as_queries
from dask_svecchia.storage.readers.formats import open_table
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.table import Column


def columns_in(path: Any) -> tuple[Column, ...]:
    return open_table(Place.of(path), Options()).columns


def read_frame(table: Any, names: Sequence[str], texts: Collection[str] = ()) -> pd.DataFrame:
    """These columns of a file or of any table in memory. Those among `texts` hold levels."""
    categories = [Category(k) for k, name in enumerate(names) if name in texts]
    found = as_queries(table, names, by_name=True, categories=categories)
    x, levels = found.load().x, by_input(found.categories)
    shown = (levels.get(k, Category(k)).shown(column) for k, column in enumerate(x.T))
    return pd.DataFrame(dict(zip(names, shown, strict=True)))
