"""NetCDF and Zarr: a value is missing if, and only if, the format's own library says so."""

import warnings
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from dask_svecchia import FieldEmulator, ScaledVecchia, compress
from dask_svecchia.errors import StoreError
from dask_svecchia.storage.datasets import open_runs
from dask_svecchia.storage.memory import as_runs
from dask_svecchia.storage.writers import write_runs

A = np.linspace(0, 1, 20)
PACKED = {"scale_factor": np.float32(0.01), "add_offset": np.float32(5)}

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_netcdf(dtype, attrs, version="NETCDF4", runs=20):
    """The last three runs of `y` are never written."""
    with netCDF4.Dataset("runs.nc", "w", format=version) as file:
        file.createDimension("run", runs)
        file.createVariable("a", "f8", ("run",))[:] = np.linspace(0, 1, runs)
        others = dict(attrs)
        y = file.createVariable("y", dtype, ("run",), fill_value=others.pop("_FillValue", None))
        y.setncatts(others)
        y.set_auto_maskandscale(False)
        y[:17] = np.arange(17) * 5
    with netCDF4.Dataset("runs.nc") as file:
        return np.ma.filled(file["y"][:].astype(float), np.nan)


MARKS = {
    "unwritten doubles": ("f8", {}),
    "unwritten singles": ("f4", {}),
    "unwritten integers": ("i4", {}),
    "unwritten and packed": ("i2", PACKED),
    "a fill value": ("f4", {"_FillValue": 10.0}),
    "a missing value": ("f8", {"missing_value": 15.0}),
    "a range": ("f8", {"valid_range": [5.0, 60.0]}),
    "a least value": ("f4", {"valid_min": np.float32(20)}),
    "a greatest value": ("i2", {"valid_max": np.int16(20)}),
    "a packed range": ("i2", {**PACKED, "valid_range": np.int16([5, 60])}),
    "a negative scale": ("i2", {"scale_factor": -0.5, "valid_min": np.int16(10)}),
}


@pytest.mark.parametrize("version", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("marks", MARKS)
def test_netcdf_is_masked_as_its_library_masks_it(marks, version):
    expected = write_netcdf(*MARKS[marks], version)
    assert np.isnan(expected[-3:]).all()
    assert_array_equal(open_runs("runs.nc").load().y[:, 0], expected)


@pytest.mark.parametrize("chunks", [None, 7])
@pytest.mark.parametrize("marks", MARKS)
def test_so_is_netcdf_that_the_user_opened(marks, chunks):
    expected = write_netcdf(*MARKS[marks])
    with xr.open_dataset("runs.nc", chunks=chunks) as opened:
        for arguments in ((opened,), (opened[["a"]], opened.y), (opened[["a"]], opened[["y"]])):
            assert_allclose(as_runs(*arguments).load().y[:, 0], expected, rtol=1e-6)


@pytest.mark.parametrize("runs", [20, 100_000])
def test_a_truncated_cdf5_file_is_an_error(runs):
    write_netcdf("f8", {}, "NETCDF3_64BIT_DATA", runs)
    assert open_runs("runs.nc").size == runs
    Path("runs.nc").write_bytes(Path("runs.nc").read_bytes()[:-4])
    with pytest.raises(StoreError, match="cut short"):
        open_runs("runs.nc")


def test_runs_in_a_netcdf_group_are_found():
    runs = xr.Dataset({"a": ("run", A), "label": ("run", ["u"] * 20), "y": ("run", 2 * A)})
    runs.to_netcdf("runs.nc", group="first")
    assert_array_equal(open_runs("runs.nc").load().y[:, 0], 2 * A)
    runs.assign(y=runs.y + 1).to_netcdf("runs.nc", "a", group="second")
    with pytest.raises(ValueError, match="several groups"):
        open_runs("runs.nc")
    assert_array_equal(open_runs("runs.nc", sheet="second").load().y[:, 0], 2 * A + 1)


def test_unwritten_cells_of_fields_are_masked():
    with netCDF4.Dataset("maps.nc", "w") as file:
        file.createDimension("run", 20), file.createDimension("cell", 3)
        file.createVariable("t", "f4", ("run", "cell"))[:, :2] = np.outer(A, [1, 2])
    with xr.open_dataset("maps.nc") as opened:
        for fields in ("maps.nc", opened.t):
            assert_allclose(compress(fields)[0].mean, [0.5, 1, np.nan], rtol=1e-6)


@pytest.mark.parametrize("save", ["to_netcdf", "to_zarr"])
@pytest.mark.parametrize("start", [np.timedelta64(0, "s"), np.datetime64("2020-01-01", "s")])
def test_a_missing_time_is_a_failed_run(save, start):
    times = start + np.array([0, "NaT", 2, 3], "m8[s]")
    wide = ("run", "cell"), np.c_[times, times]
    runs = xr.Dataset(
        {"a": ("run", A[:4]), "y": ("run", times), "t": wide, "grid": ("cell", [1, 2])}
    )
    getattr(runs, save)("data")
    dataset = open_runs("data", outputs=["y", "t"])
    assert_array_equal(dataset.load().y.T, [[0, np.nan, 2, 3]] * 3)
    assert "Left out 'grid'" in dataset.notes[0]
    engine = "zarr" if save == "to_zarr" else None
    with xr.open_dataset("data", engine=engine, decode_times=False, decode_timedelta=False) as raw:
        assert_array_equal(as_runs(raw[["a"]], raw.y).load().y[:, 0], [0, np.nan, 2, 3])


def write_zarr_2(values, fill_value=0, **attrs):
    group = zarr.create_group("runs.zarr", zarr_format=2, overwrite=True)
    for name, data in values.items():
        labels = {"_ARRAY_DIMENSIONS": ["run", "cell"][: data.ndim], **attrs}
        group.create_array(name, data=data, fill_value=fill_value, attributes=labels)


def test_zeros_in_zarr_2_are_data():
    y = np.arange(20) % 3
    write_zarr_2({"a": A, "y": y})
    assert_array_equal(np.c_[open_runs("runs.zarr").load()[:2]], np.c_[A, y])
    write_zarr_2({"a": A, "y": y}, missing_value=2)
    assert_array_equal(open_runs("runs.zarr").load().y[:, 0], np.where(y == 2, np.nan, y))
    write_zarr_2({"a": A, "y": y}, fill_value=1)
    assert_array_equal(open_runs("runs.zarr").load().y[:, 0], np.where(y == 1, np.nan, y))
    write_zarr_2({"t": np.outer(A, [0, 1])})
    assert_allclose(compress("runs.zarr")[0].mean, [0, 0.5])


@pytest.mark.parametrize("way", ["new encoding", "same codecs", "same chunks", "format 2"])
def test_a_runs_store_that_xarray_copied_is_not_damaged(way):
    y = np.where(A < 0.6, np.nan, A) * (np.nan if way == "same chunks" else 1)
    write_runs(as_runs(A[:, None], y, groups=(A > 0.8) * 1), "runs.zarr")
    stored = xr.open_zarr("runs.zarr").load()
    if way == "same codecs":
        for name in ("x", "y", "cv_group"):
            stored[name].encoding["chunks"] = (5, 1)[: stored[name].ndim]
    elif way != "same chunks":
        stored = stored.drop_encoding().chunk(run=5)
    with warnings.catch_warnings(action="ignore"):
        stored.to_zarr("copy.zarr", zarr_format=2 if way == "format 2" else 3)
    for found, expected in zip(
        *(open_runs(p).load() for p in ("copy.zarr", "runs.zarr")), strict=True
    ):
        assert_array_equal(found, expected)


@pytest.mark.parametrize(
    "attrs",
    [
        {"units": "days since 2000-01-01"},
        {"units": "days since 0001-01-01", "calendar": "noleap"},
        {"units": "months since 2000-01-01"},
        {"units": "years since 1850-01-01", "calendar": "noleap"},
    ],
)
def test_fields_with_any_calendar_are_fitted_saved_and_written(attrs):
    curves = xr.Dataset({"t": (("run", "time"), np.outer(A, [1, 2, 3]))}, {"time": [0.0, 1, 2]})
    curves.time.attrs = attrs
    curves.to_netcdf("curves.nc")
    model = FieldEmulator(ScaledVecchia(nu=2.5, warping=None))
    model.fit(A[:, None], "curves.nc").save("model.zarr")
    predicted = FieldEmulator.load("model.zarr").predict([[0.5]])
    xr.testing.assert_identical(predicted, model.predict([[0.5]]))
    assert_allclose(predicted.t_mean[0], [0.5, 1, 1.5], atol=0.01)
    assert (predicted.time.dtype == float) != attrs["units"].startswith("days")
    model.predict_to([[0.5]], "out.zarr")
    written = xr.open_zarr("out.zarr", decode_times=False, consolidated=False)
    assert_array_equal(written.time, [0, 1, 2])
