"""Arrays and frames of NumPy, pandas, xarray, Dask and Zarr, as arrays with labels.

None of those libraries but NumPy is imported here unless the caller has passed one of its objects.
"""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.storage import schema
from dask_svecchia.storage.readers.conventions import masked

_NOT_NUMBERS = {"U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations"}


class NotNumberError(InputError, TypeError):
    """A value of the wrong type. scikit-learn's conventions ask for a TypeError."""


class LabelledArray(NamedTuple):
    """An array, with the labels that it came with."""

    values: Any  # a NumPy or a Dask array
    names: tuple[str, ...] | None = None  # of the columns
    rows: Any = None  # a pandas Index


def is_a(value: object, module: str, *classes: str) -> bool:
    """`isinstance`, without the import: an object of a module means that it is loaded."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, c, ()) for c in classes))


def unpack(data: Any, argument: str) -> Any:
    """A frame, a DataArray or an array, for what else holds a table. Nothing is computed."""
    if is_a(data, "xarray", "Dataset"):
        if argument.lower() in data:
            return unpack(data[argument.lower()], argument)
        if len({array.dims for array in data.values()}) != 1:
            raise InputError(
                f"The variables of {argument} differ in their dimensions; pass vectors along one "
                f"dimension, or a matrix named {argument.lower()!r}."
            )
        return data.map(masked).to_dataarray().transpose(..., "variable")
    if is_a(data, "xarray", "DataArray"):
        return data.transpose(schema.RUN, ...) if schema.RUN in data.dims else data
    if isinstance(data, np.ndarray) and data.dtype.names:
        import pandas as pd

        return pd.DataFrame(data)
    return data.to_pandas() if hasattr(data, "to_pandas") else data  # Arrow and Polars


def column_labels(data: Any) -> tuple[str, ...] | None:
    """The names of the columns of what `unpack` gave, if every one of them is text."""
    labels: Iterable[Any]
    if is_a(data, "xarray", "DataArray") and data.ndim == 2:
        labels = data[data.dims[1]].to_numpy().tolist()
    elif is_a(data, "pandas", "DataFrame") or is_a(data, "dask.dataframe", "DataFrame"):
        labels = data.columns
    elif _is_frame(data) or is_a(data, "xarray", "DataArray"):
        labels = [data.name]
    else:
        return None
    return tuple(map(str, labels)) if all(isinstance(label, str) for label in labels) else None


def take_columns(data: Any, positions: Sequence[int]) -> Any:
    """Some columns of a frame or of a DataArray."""
    return (data.iloc if _is_frame(data) else data)[:, list(positions)]


def as_labelled(data: Any, argument: str, *, numeric: bool = True) -> LabelledArray:
    """What `unpack` and `compute_once` gave, as an array. Lazy data stay lazy."""
    if isinstance(data, LabelledArray):
        return data
    if is_a(data, "scipy.sparse", "sparray", "spmatrix"):
        raise NotNumberError(f"{argument} is sparse; pass a dense array, as .toarray() gives.")
    names, rows = column_labels(data), None
    if is_a(data, "pandas", "DataFrame", "Series"):
        data, rows = frame_values(data, argument) if numeric else data.to_numpy(), data.index
    elif is_a(data, "xarray", "DataArray"):
        data, rows = masked(data).data, data.indexes.get(data.dims[0]) if data.ndim else None
    elif is_a(data, "zarr", "Array"):
        import dask.array as da

        data = da.from_array(data, chunks=data.chunks, name=False)

    if is_a(data, "dask.array", "Array"):
        if numeric:
            check_type(data.dtype, argument)
        return LabelledArray(data, names, rows)
    return LabelledArray(
        as_floats(data, argument) if numeric else _array(data, argument), names, rows
    )


def own_tasks(arrays: Mapping[Any, Any]) -> dict[Any, Any]:
    """Slices of Dask arrays, each of which carries the whole array's graph, with only their own.

    Nothing is fused, so a task that two of them share is still run once.
    """
    import dask.array as da
    from dask.optimization import cull

    def culled(array: Any) -> Any:
        keys = list(da.core.flatten(array.__dask_keys__()))
        graph, _ = cull(dict(array.__dask_graph__().cull(set(keys))), keys)
        return da.Array(graph, array.name, array.chunks, meta=array)

    return {k: culled(a) if isinstance(a, da.Array) else a for k, a in arrays.items()}


def as_floats(values: Any, argument: str) -> Floats:
    """C-ordered doubles, which are `values` itself if it is that already. Masked cells are NaN."""
    array = _array(values, argument)
    check_type(array.dtype, argument)
    try:
        if is_a(array, "numpy.ma", "MaskedArray"):
            array = np.ma.filled(array.astype(np.float64), np.nan)
        return np.asarray(array, np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise NotNumberError(
            f"{argument} holds something that is not a number ({error}); correct it, or leave "
            f"out its column.{_if_category(argument)}"
        ) from None


def _if_category(argument: str) -> str:
    is_input = argument.split()[-1] == "X"
    return " If it is a category, name the column in categorical=[...]." * is_input


def _array(values: Any, argument: str) -> NDArray[Any]:
    try:
        return np.asanyarray(values)
    except ValueError:
        raise InputError(f"The rows of {argument} differ in length; make them equal.") from None


def check_type(dtype: Any, argument: str) -> None:
    if dtype.kind == "c":
        raise InputError(
            f"Complex data not supported: pass the real and imaginary parts of {argument} as "
            "separate columns."
        )
    if dtype.kind in _NOT_NUMBERS:
        raise NotNumberError(
            f"{argument} holds {_NOT_NUMBERS[dtype.kind]}, not numbers; convert them, or leave "
            f"them out.{_if_category(argument) * (dtype.kind in 'STU')}"
        )


def _is_frame(data: Any) -> bool:
    return any(is_a(data, module, "DataFrame", "Series") for module in ("pandas", "dask.dataframe"))


def frame_values(frame: Any, argument: str) -> Floats:
    """A pandas frame or series as doubles, with an error that names the column at fault."""
    dtypes = frame.dtypes if frame.ndim == 2 else [frame.dtype]
    if all(dtype.kind in "biuf" for dtype in dtypes):
        return frame.to_numpy(np.float64, na_value=np.nan)
    if frame.ndim == 2:
        columns = [frame_values(c, f"The column {n!r} of {argument}") for n, c in frame.items()]
        return np.column_stack(columns)
    check_type(frame.dtype, argument)
    return as_floats(np.where(frame.isna(), np.nan, frame.to_numpy(object)), argument)
