"""What the numbers of an HDF5 data set stand for, which h5py leaves to its callers."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dask_svecchia.errors import StoreError

_MARKS = ("_FillValue", "missing_value", "FillValue", "fill_value")
_SIZES = {"scale_factor": 1, "add_offset": 1, "valid_min": 1, "valid_max": 1, "valid_range": 2}
_DEEPEST = 8  # of virtual data sets, whose sources may be virtual too


@dataclass(frozen=True)
class Decoded:
    """A data set, unpacked and with NaN in its missing cells, as the CF conventions say."""

    stored: h5py.Dataset
    path: str
    source: str
    rules: dict[str, Any]  # its attributes that bear on its values

    @classmethod
    def of(cls, stored: h5py.Dataset, path: str, source: str) -> "Decoded":
        if stored.dtype.kind not in "iuf":
            return cls(stored, path, source, {})
        rules = {key: stored.attrs[key] for key in (*_MARKS, *_SIZES) if key in stored.attrs}
        if stored.dtype.kind == "i" and "true" in str(stored.attrs.get("_Unsigned")).lower():
            rules["_Unsigned"] = True
        if stored.fillvalue != 0:  # which is the default, and far more often a value than a gap
            rules["fillvalue"] = stored.fillvalue
        return cls(stored, path, source, rules)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(float) if self.rules else self.stored.dtype

    @property
    def notes(self) -> list[str]:
        """Of how its values differ from those that were stored."""
        called = f"{self.path!r} in {self.source}"
        gaps = f"Part of {called} was never written and has no fill value, so it was read as zeros."
        unwritten = "fillvalue" not in self.rules and not _is_written(self.stored)
        applied = f"Applied the {', '.join(self.rules)} of {called}."
        return [applied] * bool(self.rules) + [gaps] * unwritten

    def __getitem__(self, key: Any) -> Any:
        if lost := _lost_source(self.stored):
            raise StoreError(
                f"{self.path!r} in {self.source} is a virtual data set whose source {lost} is "
                "missing; put that file back where it was, or beside this one."
            )
        raw = self.stored[key]
        return self._decoded(raw) if self.rules else raw

    def _decoded(self, raw: Any) -> Any:
        kind = raw.dtype
        meant = np.dtype(kind.str.replace("i", "u")) if "_Unsigned" in self.rules else kind

        def like_the_data(name: str) -> Any:
            """A mark of -999.9 is not the same number in single precision as in double."""
            numbers = self._numbers(name)
            with np.errstate(all="ignore"):
                cast = numbers.astype(kind)
            return cast.view(meant) if kind.kind == "f" or (cast == numbers).all() else numbers

        raw, missing = raw.view(meant), np.zeros(raw.shape, bool)
        for name in self.rules.keys() & {*_MARKS, "fillvalue"}:
            missing |= np.isin(raw, like_the_data(name))
        for name in self.rules.keys() & {"valid_min", "valid_range"}:
            missing |= raw < like_the_data(name)[0]
        for name in self.rules.keys() & {"valid_max", "valid_range"}:
            missing |= raw > like_the_data(name)[-1]
        values = raw.astype(float) * self._numbers("scale_factor", 1)
        return np.where(missing, np.nan, values + self._numbers("add_offset", 0))

    def _numbers(self, name: str, default: float = 0) -> Any:
        numbers = np.ravel(self.rules.get(name, default))
        try:
            numbers = numbers if numbers.dtype.kind in "iuf" else numbers.astype(float)
            if len(numbers) == _SIZES.get(name, len(numbers)):
                return numbers
        except (TypeError, ValueError):
            pass
        raise StoreError(
            f"The {name} of {self.path!r} in {self.source} is {self.rules[name]!r}, which cannot "
            "be applied; correct it, or save the values unpacked."
        )


def _is_written(stored: h5py.Dataset) -> bool:
    if stored.is_virtual:
        spaces = [each.vspace for each in stored.virtual_sources()]
        try:
            return sum(space.get_select_npoints() for space in spaces) >= stored.size
        except RuntimeError:  # a selection without end
            return True
    if stored.chunks:
        counts = (-(-n // size) for n, size in zip(stored.shape, stored.chunks, strict=True))
        return stored.id.get_num_chunks() >= math.prod(counts)
    return bool(stored.id.get_storage_size() or not stored.size)


def _lost_source(stored: h5py.Dataset, depth: int = 0) -> str | None:
    """One that the library would not find, and would replace with the fill value."""
    if not stored.is_virtual or depth > _DEEPEST:
        return None
    own = Path(stored.file.filename)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
    folders = [*filter(None, prefixes.split(os.pathsep)), str(own.parent), "."]
    for _, file, name, _ in stored.virtual_sources():
        if "%b" in file + name:  # a pattern, which takes as many sources as there are
            continue
        given = Path(file.replace("%%", "%"))
        within = given.name if given.is_absolute() else given
        places = [given] * given.is_absolute() + [Path(folder, within) for folder in folders]
        found = own if file == "." else next(filter(Path.is_file, places), None)
        if found is None:
            return f"{file}:{name}"
        with h5py.File(found) as other:
            if not isinstance(inner := other.get(name.replace("%%", "%")), h5py.Dataset):
                return f"{file}:{name}"
            if lost := _lost_source(inner, depth + 1):
                return lost
    return None
