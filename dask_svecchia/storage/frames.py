"""Text and pandas categories in the inputs that Python users pass, as codes."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.limits import MOST_LEVELS
from dask_svecchia.storage.category import Category, canonical, label_of, unified
from dask_svecchia.storage.coding import level_order
from dask_svecchia.storage.readers.cells import POINT
from dask_svecchia.storage.readers.objects import NotNumberError, is_a
from dask_svecchia.storage.readers.table import decoded_text, describe
from dask_svecchia.storage.readers.vocabulary import too_many_levels


def encoded(
    X: Any, named: Collection[Any] | None, queries: bool = False
) -> tuple[Any, tuple[Category, ...]]:
    """`X` with numbers in place of text, and its categories.

    Text in the columns that are `named`, by label or position, is taken however it looks. With
    None, no column is a category. In `queries` every spelling is kept, for the model to match.
    """
    frame = None if named is None else _as_frame(X)
    if frame is None or named is None:
        return X, ()
    categories = []
    for k, (name, dtype) in enumerate(frame.dtypes.items()):
        if dtype.kind in "OSTU":
            category = _category(k, frame.iloc[:, k], k in named or name in named, queries)
            categories += [category] if category else []
    texts = [category for category in categories if category.is_text]
    if not texts:
        return X, tuple(categories)
    code = partial(_coded, texts)
    lazy = is_a(frame, "dask.dataframe", "DataFrame")
    return frame.map_partitions(code) if lazy else code(frame), tuple(categories)


def _as_frame(X: Any) -> Any:
    """A frame, if `X` may hold text."""
    if is_a(X, "pandas", "DataFrame") or is_a(X, "dask.dataframe", "DataFrame"):
        return X if any(dtype.kind in "OSTU" for dtype in X.dtypes) else None
    if is_a(X, "xarray", "Dataset") and any(v.dtype.kind in "OSTU" for v in X.values()):
        return X.to_dataframe()[[*X]] if len(X.dims) == 1 else None
    if isinstance(X, list | tuple) and X and isinstance(X[0], list | tuple):
        X = np.array(X, object) if any(isinstance(cell, str) for cell in X[0]) else None
    if not (isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "OSTU"):
        return None
    import pandas as pd

    return pd.DataFrame(X.astype(object))


def _category(k: int, column: Any, asked: bool, queries: bool) -> Category | None:
    """None if the column holds numbers after all, or what cannot be a level."""
    import pandas as pd

    declared = isinstance(column.dtype, pd.CategoricalDtype)
    try:
        distinct = column.drop_duplicates()
    except TypeError:
        return None
    distinct = distinct.compute() if hasattr(distinct, "compute") else distinct
    ordered = declared and bool(distinct.dtype.ordered)
    labels = list(dict.fromkeys(_labels(distinct.sort_values() if ordered else distinct)))
    labels = labels if queries else [*dict.fromkeys(unified(labels).values())]
    numbers = [POINT.parse(label) for label in labels]
    if None not in numbers and not any(map(str.isalpha, labels)):
        return Category(k) if declared else None
    if not (asked or declared):
        kind = describe("", np.array(labels, object)).kind
        if kind not in ("text", "category") or not all(
            isinstance(cell, str | bytes) for cell in distinct.dropna()
        ):
            return None
        if len(labels) > min(max(len(column) / 2, 2), MOST_LEVELS):
            raise NotNumberError(
                f"The column {column.name!r} of X holds text, such as {labels[0][:40]!r}, that "
                "seldom recurs. If it is an id, drop it; if it is a category, name it in "
                "categorical."
            )
    if len(labels) > MOST_LEVELS:
        raise too_many_levels(str(column.name))
    return Category(
        k, tuple(labels if ordered else sorted(labels, key=level_order)), ordered, found=not asked
    )


def _labels(column: Any) -> list[str]:
    cells = zip(column.to_numpy(object), column.isna(), strict=True)
    return [
        "" if gap else label_of(decoded_text(c) if isinstance(c, bytes) else c) for c, gap in cells
    ]


def _coded(categories: list[Category], frame: Any) -> Any:
    import pandas as pd

    frame = frame.copy(deep=False)
    for category in categories:
        which, distinct = pd.factorize(frame.iloc[:, category.input], use_na_sentinel=False)
        codes = dict(zip(category.levels, category.codes, strict=True))
        labels = _labels(pd.Series(distinct))
        table: Floats = np.array(
            [codes.get(each, codes.get(canonical(each))) for each in labels], float
        )
        frame.isetitem(category.input, table[which].astype(float))
    return frame
