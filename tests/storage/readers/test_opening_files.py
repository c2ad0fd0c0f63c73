"""Binary formats, several files as one, and the choice of columns."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.storage.datasets import open_outputs, open_queries, open_runs

VALUES = np.random.default_rng(0).normal(size=(30, 3))
FRAME = pd.DataFrame(VALUES, columns=["b", "a", "Cd"])
MATRICES = xr.Dataset(
    {"x": (("run", "input"), VALUES[:, :2]), "y": (("run", "output"), VALUES[:, 2:])},
    {"input": np.array(["b", "a"], object), "output": np.array(["Cd"], object)},
)
REAL = Path(__file__).parents[4] / "shared" / "data"

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_npy(path, array):
    with Path(path).open("wb") as file:
        np.save(file, array)


SAVERS = {
    "Parquet": FRAME.to_parquet,
    "Parquet with an index": FRAME.set_axis(np.arange(30) ** 2).to_parquet,
    "records": lambda path: save_npy(path, FRAME.to_records(index=False)),
    "NetCDF 3": lambda path: FRAME.to_xarray().to_netcdf(path, engine="scipy"),
    "NetCDF 4": lambda path: FRAME.to_xarray().to_netcdf(path, engine="h5netcdf"),
    "NetCDF 3 matrices": lambda path: MATRICES.to_netcdf(path, engine="scipy"),
    "Zarr vectors": FRAME.to_xarray().to_zarr,
    "Zarr 2 vectors": lambda path: FRAME.to_xarray().to_zarr(path, zarr_format=2),
    "Zarr matrices": lambda path: MATRICES.chunk(run=7).to_zarr(path, consolidated=False),
    "Zarr transposed": lambda path: MATRICES.transpose(..., "run").to_zarr(path),
}


@pytest.mark.parametrize("form", SAVERS)
def test_each_format_is_known_by_its_content(form):
    SAVERS[form]("data")
    dataset = open_runs("data", outputs="Cd")
    assert sorted(dataset.inputs) == ["a", "b"]
    assert dataset.in_memory != form.startswith("Zarr")
    assert_array_equal(dataset.load().x, FRAME[list(dataset.inputs)])
    assert_array_equal(dataset.load().y, FRAME[["Cd"]])
    assert_array_equal(open_queries("data", ["a", "b"]).load().x, FRAME[["a", "b"]])


@pytest.mark.parametrize("form", [form for form in SAVERS if not form.startswith("Zarr")])
def test_a_truncated_file_is_an_error(form):
    SAVERS[form]("data")
    content = Path("data").read_bytes()
    for length in (20, len(content) // 2, len(content) - 30):
        Path("data").write_bytes(content[:length])
        with pytest.raises((InputError, StoreError), match=r"copied whole|cut short"):
            open_runs("data")


def test_vectors_in_a_store_are_never_taken_by_position():
    FRAME.to_xarray().to_zarr("data.zarr")
    with pytest.raises(InputError, match="in no order"):
        open_runs("data.zarr")
    with pytest.raises(InputError, match="no column 'x0'"):
        open_queries("data.zarr", ["x0", "x1", "x2"], by_name=False)


def test_a_chunk_that_another_store_omits_is_failed_runs():
    MATRICES.chunk(run=10).to_zarr("data.zarr", encoding={"y": {"fill_value": np.nan}})
    Path("data.zarr/y/c/1/0").unlink()
    failed = np.isnan(open_runs("data.zarr").load().y[:, 0])
    assert_array_equal(np.flatnonzero(failed), np.arange(10, 20))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_store_without_dimensions_is_not_called_damaged(zarr_format):
    zarr.create_array("array.zarr", data=VALUES, zarr_format=zarr_format)
    zarr.create_array("group.zarr", name="x", data=VALUES, zarr_format=zarr_format)
    for path in ("array.zarr", "group.zarr"):
        with pytest.raises(StoreError, match="as an xarray Dataset"):
            open_runs(path)


def test_the_index_of_a_store_is_not_read_whole():
    frame = pd.DataFrame(np.ones((3000, 3)), columns=FRAME.columns)
    frame.to_xarray().to_zarr("data.zarr", encoding={"index": {"chunks": 1000}})
    Path("data.zarr/index/c/2").write_bytes(b"unreadable")
    assert open_runs("data.zarr", outputs="Cd").load().y.sum() == 3000


def test_an_input_is_called_constant_only_if_no_run_differs(monkeypatch):
    monkeypatch.setattr("dask_svecchia.storage.runs.PIECE_BYTES", 400)
    FRAME.assign(fixed=2.5, late=[1.5] * 29 + [2.5]).to_csv("runs.csv", index=False)
    assert open_runs("runs.csv", outputs="Cd").notes == (
        "Every run of runs.csv has the same 'fixed'.",
    )
    assert open_queries("runs.csv", ["fixed"]).notes == ()


class Unpickled:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_nothing_is_unpickled():
    np.save("objects.npy", np.array([[Unpickled(), 1]], object))
    Path("frame.pkl").write_bytes(pickle.dumps(Unpickled()))
    with pytest.raises(InputError, match="never unpickled"):
        open_runs("objects.npy")
    with pytest.raises(InputError, match="binary file"):
        open_runs("frame.pkl")
    assert not Path("unpickled").exists()


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_store_that_asks_for_a_pickle_codec_is_refused(zarr_format):
    FRAME.to_xarray().to_zarr("data.zarr", zarr_format=zarr_format, consolidated=False)
    metadata = Path("data.zarr/a", ".zarray" if zarr_format == 2 else "zarr.json")
    content = json.loads(metadata.read_text())
    if zarr_format == 2:
        content |= {"compressor": {"id": "pickle"}}
    else:
        content["codecs"][1:] = [{"name": "numcodecs.pickle", "configuration": {}}]
    metadata.write_text(json.dumps(content))
    chunk = Path("data.zarr/a", "0" if zarr_format == 2 else "c/0")
    chunk.write_bytes(pickle.dumps(Unpickled()))
    with pytest.raises(StoreError, match="pickle'"):
        open_runs("data.zarr", outputs="Cd").load()
    assert not Path("unpickled").exists()


def test_many_files_are_one_data_set_in_natural_order():
    FRAME[:10].to_csv("part2.csv", index=False)
    FRAME[10:].rename(columns=str.upper).iloc[:, ::-1].to_csv("part10.csv", sep=";")
    loaded = open_runs("part*.csv").load()
    assert_array_equal(np.c_[loaded.x, loaded.y], VALUES)
    FRAME.drop(columns="a").to_csv("part11.csv")
    with pytest.raises(InputError, match=r"part11\.csv has no column 'a'"):
        open_runs("part*.csv")
    with pytest.raises(StoreError, match="no file at"):
        open_runs("other*.csv")


def test_outputs_come_from_another_file_row_for_row():
    np.save("x.npy", VALUES[:, :2])
    FRAME[["Cd"]].to_csv("y.csv")
    dataset = open_runs("x.npy", outputs_from="y.csv")
    assert (dataset.inputs, dataset.outputs) == (("x0", "x1"), ("Cd",))
    assert_array_equal(np.c_[dataset.load().x, dataset.load().y], VALUES)
    FRAME[["Cd"]][1:].to_csv("y.csv")
    with pytest.raises(InputError, match=r"30 rows but y\.csv has 29"):
        open_runs("x.npy", outputs_from="y.csv")


def test_a_store_of_runs_lends_only_its_outputs():
    MATRICES.to_zarr("data.zarr")
    assert_array_equal(open_outputs("data.zarr").load().y, VALUES[:, 2:])


def test_an_id_that_rows_share_is_offered_as_a_group():
    FRAME.assign(run=np.arange(30) // 3, id=np.arange(30)).to_csv("runs.csv", index=False)
    (caution,) = open_runs("runs.csv").cautions
    assert "'run'" in caution and "--group" in caution
    assert not open_runs("runs.csv", group="run").cautions
    assert not open_runs("runs.csv", exclude="run").cautions


def test_text_and_ids_are_pointed_out_and_can_be_chosen():
    FRAME.assign(RunID=np.arange(30) // 2, solver="fast").to_csv("runs.csv", index=False)
    dataset = open_runs("runs.csv")
    assert (dataset.inputs, dataset.outputs) == (("b", "a"), ("Cd",))
    assert all(name in " ".join(dataset.notes) for name in ("'Cd'", "'RunID'", "'solver'"))
    assert open_runs("runs.csv", inputs=["runid", " A"]).inputs == ("RunID", "a")
    assert open_runs("runs.csv", exclude="b").inputs == ("a",)
    chosen = open_runs("runs.csv", outputs="Cd", noise="a", group="RunID").load()
    assert_array_equal(np.c_[chosen.x, chosen.noise, chosen.y], VALUES)
    assert_array_equal(chosen.group, np.arange(30) // 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": "Cdd"}, "did you mean 'Cd'"),
        ({"exclude": "nothing"}, "no column 'nothing'"),
        ({"outputs": "solver"}, "'fast', which is not a number"),
        ({"inputs": ["a", "Cd"], "outputs": "Cd"}, "chosen twice"),
        ({"outputs": ["a", "b", "Cd"]}, "no column left"),
        ({"delimiter": "ab"}, "one character"),
        ({"encoding": "zlib"}, "unknown"),
    ],
)
def test_a_bad_choice_is_refused(options, message):
    FRAME.assign(solver="fast").to_csv("runs.csv", index=False)
    with pytest.raises(InputError, match=message):
        open_runs("runs.csv", **options)


def test_queries_may_be_empty_but_not_lack_a_column():
    Path("queries.csv").write_text("a,b\n")
    assert open_queries("queries.csv", ["b", "a"]).load().x.shape == (0, 2)
    with pytest.raises(InputError, match="no column 'c'"):
        open_queries("queries.csv", ["a", "c"])


def test_queries_without_names_are_placed_only_when_that_is_certain():
    np.savetxt("queries.txt", VALUES)

    def read(inputs, outputs, by_name=False):
        return open_queries("queries.txt", inputs, outputs=outputs, by_name=by_name).load().x

    assert_array_equal(read(["a", "b"], ["Cd"], by_name=True), VALUES[:, :2])
    assert_array_equal(read(["x1", "y"], ["x0"]), VALUES[:, 1:])
    for inputs in (["x0"], ["x1", "x2"]):
        with pytest.raises(InputError, match="matched by position"):
            read(inputs, ["y"])


@pytest.mark.skipif(not REAL.is_dir(), reason="the real simulator runs are not distributed")
class TestRealRuns:
    @pytest.mark.parametrize(
        ("name", "header", "skipped"),
        [
            ("hst_H_10k.csv", 1, 0),
            ("JAG_10k.csv", 1, 0),
            ("kin40k.csv.gz", 0, 0),
            ("crash_RS12.csv", 1, 2),
        ],
    )
    def test_a_table_loads_as_it_is(self, name, header, skipped):
        dataset = open_runs(REAL / name)
        expected = np.loadtxt(REAL / name, delimiter=",", skiprows=header)[:, skipped:]
        assert_array_equal(np.c_[dataset.load().x, dataset.load().y], expected)
        assert ("'row labels', 'FileNumber'" in " ".join(dataset.notes)) == bool(skipped)

    def test_constant_inputs_are_pointed_out(self):
        frame = pd.read_csv(REAL / "crash_RS12.csv")
        constant = [repr(name) for name in frame if frame[name].nunique() == 1]
        assert len(constant) == 4
        assert f"same {', '.join(constant)}." in open_runs(REAL / "crash_RS12.csv").notes[-1]

    def test_two_files_with_different_separators(self):
        x, y = REAL / "al5083/Al.trial5.design.txt", REAL / "al5083/features_cdf104S.csv"
        loaded = open_runs(x, outputs_from=y).load()
        assert_array_equal(loaded.x, np.loadtxt(x, skiprows=1))
        assert_array_equal(loaded.y, np.loadtxt(y, skiprows=1, delimiter=","))

    def test_a_map_with_masked_cells(self):
        loaded = open_runs(REAL / "clm5_gpp.nc", inputs=(), outputs="GPP").load()
        with xr.open_dataset(REAL / "clm5_gpp.nc") as expected:
            assert_array_equal(loaded.y.reshape(100, 46, 72), expected.GPP)
