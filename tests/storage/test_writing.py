"""What is written reads back, appears whole or not at all, and replaces only its own kind."""

import csv
import errno
import pickle
import shutil
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.storage import runs, schema
from dask_svecchia.storage.atomic import replacing
from dask_svecchia.storage.chunks import read_array, write_array
from dask_svecchia.storage.datasets import open_runs
from dask_svecchia.storage.manifest import begin_store, read_manifest, write_manifest
from dask_svecchia.storage.memory import as_runs
from dask_svecchia.storage.writers import check_output, write_predictions, write_runs, write_table

RANDOM = np.random.default_rng(0)
X = pd.DataFrame(RANDOM.normal(size=(25, 2)) * [1e-200, 1e200], columns=["b", "a"])
Y = pd.DataFrame(RANDOM.normal(size=(25, 2)), columns=["lift", "drag"])
SAMPLES = RANDOM.normal(size=(25, 2, 3))

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def small_pieces_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runs, "PIECE_BYTES", 8 * 5 * 10)


@dataclass
class Predicted:
    start: int
    size: int
    failure: BaseException | None = None

    def load(self):
        if self.failure:
            raise self.failure
        rows = slice(self.start, self.start + self.size)
        return {"mean": Y.values[rows], "std": Y.values[rows] ** 2, "samples": SAMPLES[rows]}


def predict_to(path, failure=None, **options):
    chunks = [Predicted(0, 10), Predicted(10, 10), Predicted(20, 5, failure)]
    write_predictions(chunks, list(Y), path, **options)


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize("suffix", [".zarr", ".csv", ".tsv", ".csv.gz", ".parquet"])
def test_runs_read_back_exactly(suffix):
    y = Y.copy()
    y[:20] = np.nan  # whole chunks of Zarr's fill value
    written = as_runs(X, y, noise=Y**2, groups=np.arange(25) // 20)
    write_runs(written, "new/runs" + suffix, executor=Executor(2))
    dataset = open_runs("new/runs" + suffix, outputs=list(Y))
    assert (dataset.inputs, dataset.outputs) == (written.inputs, written.outputs)
    for found, expected in zip(dataset.load(), written.load(), strict=True):
        assert_array_equal(found, expected, strict=True)


def test_worker_processes_write_and_read_a_store(cluster_executor):
    write_runs(as_runs(X, Y), "runs.zarr", executor=cluster_executor)
    parts = cluster_executor.map(lambda piece: piece.load().y, open_runs("runs.zarr").pieces)
    assert len(parts) == 3
    assert_array_equal(np.concatenate(parts), Y)


def test_a_runs_store_is_read_lazily_and_remembers_made_up_names():
    write_runs(as_runs(X.values, Y.values), "runs.zarr")
    dataset = open_runs("runs.zarr")
    assert (dataset.in_memory, dataset.named, dataset.outputs) == (False, False, ("y0", "y1"))
    copy = pickle.loads(pickle.dumps(dataset.pieces[1]))
    assert {copy} == {dataset.pieces[1]}
    assert_array_equal(copy.load().x, X[10:20])


def test_the_pieces_of_a_rewritten_store_are_new():
    write_runs(as_runs(X, Y), "runs.zarr")
    earlier = open_runs("runs.zarr").pieces
    assert open_runs("runs.zarr").pieces == earlier
    write_runs(as_runs(X, 2 * Y), "runs.zarr")
    assert not set(open_runs("runs.zarr").pieces) & set(earlier)


def test_an_input_may_share_its_name_with_an_output_in_a_store():
    write_runs(as_runs(X.set_axis(["x", "y"], axis=1), Y.values[:, 0]), "runs.zarr")
    dataset = open_runs("runs.zarr")
    assert (dataset.inputs, dataset.outputs) == (("x", "y"), ("y",))
    assert_array_equal(dataset.load().x, X)


def test_stores_open_in_plain_xarray_and_convert_to_netcdf():
    write_runs(as_runs(X, Y), "runs.zarr")
    predict_to("predictions.zarr")
    stored, predicted = xr.open_zarr("runs.zarr"), xr.open_zarr("predictions.zarr")
    assert (stored.x.dims, stored.y.dims) == (("run", "input"), ("run", "output"))
    assert predicted.y_mean.dims == predicted.y_std.dims == ("run", "output")
    assert_array_equal(stored.x.sel(input="a"), X.a)
    assert_array_equal(predicted.y_std.sel(output="drag"), Y.drag**2)
    assert_array_equal(predicted.y_samples, SAMPLES)
    stored.to_netcdf("runs.nc", engine="h5netcdf")
    assert_array_equal(open_runs("runs.nc").load().y, Y)


def test_a_store_edited_with_xarray_is_read():
    write_runs(as_runs(X, Y), "runs.zarr")
    edited = xr.open_zarr("runs.zarr").isel(run=slice(12)).load()
    edited.to_zarr("edited.zarr", consolidated=False)
    assert_array_equal(open_runs("edited.zarr").load().y, Y[:12])


def test_a_table_of_predictions_has_columns_for_each_output():
    predict_to("out.csv")
    table = pd.read_csv("out.csv", dtype=str).map(float)
    assert_array_equal(table[["lift_mean", "drag_mean"]], Y)
    assert_array_equal(table[["lift_std", "drag_std"]], Y**2)
    assert_array_equal(table.drag_sample_1, SAMPLES[:, 1, 1])


def test_no_queries_give_empty_predictions():
    for path in ("out.csv", "out.parquet", "out.zarr"):
        write_predictions([], ["Cd"], path)
    assert Path("out.csv").read_text() == "Cd_mean,Cd_std\n"
    assert pd.read_parquet("out.parquet").shape == (0, 2)
    assert xr.open_zarr("out.zarr").y_mean.shape == (0, 1)


def test_names_and_text_never_become_formulas():
    names = ("=1+1", "@a", "-b", "+c", "#d", 'e,"f"', "400")
    write_runs(
        replace(as_runs(np.eye(6), np.ones(6)), inputs=names[:6], outputs=names[6:]), "a.csv"
    )
    dataset = open_runs("a.csv")
    assert dataset.inputs + dataset.outputs == names
    write_table(pd.DataFrame({"input": names, "value": -1.5}), "b.csv")
    header = next(csv.reader(Path("a.csv").read_text().splitlines()))
    table = pd.read_csv("b.csv")
    assert not any(cell.startswith(tuple("=+-@")) for cell in [*header, *table.input])
    assert (table.value == -1.5).all()


@pytest.mark.parametrize("path", ["out.zarr", "out.csv", "out.parquet"])
@pytest.mark.parametrize(
    ("failure", "reported"),
    [
        (OSError(errno.ENOSPC, "No space left"), StoreError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failed_write_leaves_the_earlier_output(path, failure, reported):
    predict_to(path)
    before = everything()
    with pytest.raises(reported):
        predict_to(path, failure)
    assert everything() == before


def test_an_interrupt_between_the_two_moves_restores_the_earlier_store(monkeypatch):
    predict_to("out.zarr")
    before = everything()

    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), replacing("out.zarr", "predictions") as new:
        new.mkdir()
        monkeypatch.setattr(Path, "replace", interrupt)
    assert everything() == before


def test_a_write_that_the_system_refuses_leaves_the_earlier_output():
    pytest.importorskip("resource", reason="file sizes can be limited only on Unix")
    paths = ["runs.zarr", "runs.csv", "runs.csv.gz", "runs.parquet"]
    for path in paths:
        write_runs(as_runs(X.values, Y.values), path)
    before = everything()
    code = f"""
import resource, numpy
from dask_svecchia.errors import StoreError
from dask_svecchia.storage import memory, writers
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
for path in {paths}:
    try:
        writers.write_runs(memory.as_runs(*numpy.random.default_rng(0).random((2, 5000, 2))), path)
    except StoreError as error:
        print(error)
"""
    printed = subprocess.check_output([sys.executable, "-B", "-c", code], text=True)
    assert printed.count("make room") == len(paths)
    assert everything() == before


@pytest.mark.parametrize("path", ["runs.csv", "runs.zarr", "file.zarr"])
def test_something_else_is_replaced_only_when_asked(path):
    if path == "file.zarr":
        Path(path).write_text("notes")
    else:
        write_runs(as_runs(X, Y), path)
    before = everything()
    for attempt in (lambda: check_output(path, "predictions"), lambda: predict_to(path)):
        with pytest.raises(StoreError, match="--overwrite"):
            attempt()
    assert everything() == before
    predict_to(path, overwrite=True)
    predict_to(path)
    assert list(Path().iterdir()) == [Path(path)]


@pytest.mark.parametrize("path", ["theirs.zarr", "theirs.csv"])
def test_a_folder_that_we_did_not_write_is_never_replaced(path):
    Y.to_xarray().to_zarr(path, consolidated=False)
    before = everything()
    with pytest.raises(StoreError, match="never replaced"):
        predict_to(path, overwrite=True)
    assert everything() == before


def test_an_impossible_destination_is_refused_beforehand():
    write_runs(as_runs(X, Y), "runs.zarr")
    Path("file").touch()
    for path in ("runs.zarr", "runs.zarr/out.csv"):
        with pytest.raises(StoreError, match="which is an input"):
            check_output(path, "runs", overwrite=True, sources=["runs.zarr"])
    with pytest.raises(StoreError, match="not a writable folder"):
        check_output("file/out.csv", "predictions")
    with pytest.raises(InputError, match="end it with"):
        check_output("out.xlsx", "predictions")


DAMAGE = {
    "missing": Path.unlink,
    "empty": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "altered": lambda path: path.write_bytes(
        path.read_bytes()[:20] + b"?" + path.read_bytes()[21:]
    ),
    "whole array lost": lambda path: shutil.rmtree(Path(*path.parts[:2])),
}


@pytest.mark.parametrize("chunk", ["y/c/1/0", "input/c/0"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_chunk_is_an_error(damage, chunk):
    write_runs(as_runs(X, Y), "runs.zarr")
    DAMAGE[damage](Path("runs.zarr", chunk))
    with pytest.raises(StoreError, match="is damaged"):
        open_runs("runs.zarr").load()
    with pytest.raises(StoreError, match="is damaged"):
        read_array("runs.zarr", chunk.split("/")[0])


def test_a_store_is_read_only_if_complete_of_the_right_kind_and_not_newer():
    begin_store("runs.zarr", "runs")
    write_array("runs.zarr", schema.X, X)
    with pytest.raises(StoreError, match="incomplete"):
        open_runs("runs.zarr")
    write_manifest("runs.zarr", "runs", schema.RUNS_VERSION + 1, extra={"a": [None, 1.5]})
    with pytest.raises(StoreError, match="upgrade"):
        open_runs("runs.zarr")
    with pytest.raises(StoreError, match="not a model store"):
        read_manifest("runs.zarr", "model", 9)
    assert read_manifest("runs.zarr", "runs", 9)["extra"] == {"a": [None, 1.5]}
    Path("runs.zarr/zarr.json").write_text('{"attri')
    with pytest.raises(StoreError, match="lost its manifest"):
        read_manifest("runs.zarr", "runs", 9)
