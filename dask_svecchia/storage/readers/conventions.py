"""The CF conventions, where xarray applies them otherwise than the netCDF library does."""

import re
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

LIMITS = ("valid_range", "valid_min", "valid_max")
NAT = np.iinfo(np.int64).min
PACKING = ("scale_factor", "add_offset", "_Unsigned")

_TIME = re.compile(r"((nano|micro|milli)?second|minute|hour|day)s?( since .*)?", re.IGNORECASE)


def decoded(variable: Any, **options: Any) -> "xr.Variable":
    """One variable, with the conventions that its attributes name applied by xarray."""
    import xarray as xr

    return xr.decode_cf(xr.Dataset({"v": variable}), **options)["v"].variable


def marks_nat(dtype: Any, attrs: Any) -> bool:
    """Whether these are durations or dates, in which xarray writes NaT as the least integer."""
    return bool(_TIME.fullmatch(str(attrs.get("units")))) and np.dtype(dtype).str[1:] == "i8"


def masked(array: Any) -> Any:
    """A DataArray or Variable that xarray read from a file, with NaN in every missing cell."""
    if marks_nat(array.encoding.get("dtype", array.dtype), array.attrs):
        return _masked_by_netcdf(array).where(array != NAT)
    return _masked_by_netcdf(array)


def _masked_by_netcdf(array: Any) -> Any:
    """As the netCDF library masks it, if it came from such a file.

    xarray passes as data the cells that were never written, and those outside the valid range.
    """
    attrs, encoding = array.attrs, array.encoding
    from_netcdf = "dtype" in encoding and not encoding.keys() & {"compressors", "filters"}
    if not from_netcdf or array.dtype.kind not in "iuf":
        return array
    from netCDF4 import default_fillvals

    stored = np.dtype(encoding["dtype"])

    def unpacked(value: Any) -> Any:
        """A stored value as xarray would have given it, or NaN if it could not be stored."""
        with np.errstate(all="ignore"):
            raw = np.array([value]).astype(stored)
        if raw[0] != value:
            return np.nan
        packing = {key: encoding[key] for key in PACKING if key in encoding}
        return decoded(("n", raw, packing)).to_numpy()[0]

    low, high = attrs.get("valid_min"), attrs.get("valid_max")
    if np.size(attrs.get("valid_range")) == 2:
        low, high = attrs["valid_range"]
    tests = [np.less, np.greater][:: -1 if encoding.get("scale_factor", 1) < 0 else 1]
    fill = None
    if "_FillValue" not in {**attrs, **encoding} and stored.kind in "iuf":
        fill = default_fillvals.get(stored.str[1:])
    missing: Any = False
    for test, value in zip([*tests, np.equal], (low, high, fill), strict=True):
        if value is not None and not isinstance(value, str):
            missing = missing | test(array, unpacked(value))
    return array if missing is False else array.where(~missing)


def with_dates(dataset: "xr.Dataset") -> "xr.Dataset":
    """`dataset` indexed, with dates for its times. Those such as "months since" stay numbers."""
    coords = {name: array.variable.to_base_variable() for name, array in dataset.coords.items()}
    for name, variable in coords.items():
        with suppress(ValueError, OverflowError):
            coords[name] = decoded(variable).load()
    return dataset.assign_coords(coords)
