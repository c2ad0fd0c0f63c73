"""NumPy's files, which are never unpickled. A .npy file is mapped, and a .npz is loaded whole."""

import zipfile
from contextlib import nullcontext

import numpy as np

from dask_svecchia.errors import InputError
from dask_svecchia.limits import check_unpacked
from dask_svecchia.storage.places import Place
from dask_svecchia.storage.readers.arrays import Array, Contents, arrays_table
from dask_svecchia.storage.readers.options import Options
from dask_svecchia.storage.readers.table import Table

_OBJECTS = "holds Python objects, which are never unpickled"


def open_npy(file: Place, _: Options) -> Table:
    """Open a vector, a matrix with a row for each run, or a vector of named records."""
    return arrays_table(str(file), lambda: nullcontext(_map(file)), Options(), ordered=True)


def open_npz(file: Place, options: Options) -> Table:
    """Open an archive of named arrays."""
    with zipfile.ZipFile(file.path) as archive:
        check_unpacked(sum(member.file_size for member in archive.infolist()), file)
    contents: dict[str, Array | str] = {}
    with np.load(file.path, allow_pickle=False) as arrays:
        for name in arrays:
            try:
                array = arrays[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                array = f"it {_OBJECTS}"
            contents[name] = "it is not an array" if isinstance(array, bytes) else array
    return arrays_table(str(file), lambda: nullcontext(contents), options, ordered=True)


def _map(file: Place) -> Contents:
    try:
        array = np.load(file.path, mmap_mode="r", allow_pickle=False)
    except ValueError:
        raise InputError(
            f"{file} is cut short, or {_OBJECTS}; save it again as an array of floats."
        ) from None
    if array.ndim not in (1, 2):
        raise InputError(
            f"{file} holds an array of shape {array.shape} that is not a table; save one with a "
            "row for each run and one number in each column."
        )
    return {"": array}
