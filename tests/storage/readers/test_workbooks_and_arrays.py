"""Excel, MATLAB, NumPy archives and plain HDF5, as their own libraries write them."""

import datetime
from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import xlwt
from numpy.testing import assert_array_equal

from dask_svecchia import limits
from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.storage import runs
from dask_svecchia.storage.datasets import open_queries, open_runs

VALUES = np.random.default_rng(0).normal(size=(30, 3)).round(9)
X, Y = VALUES[:, :2], VALUES[:, 2]
ROWS = [["a", "b", "Cd"], *VALUES.tolist()]


@pytest.fixture(autouse=True)
def small_pieces_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runs, "PIECE_BYTES", 400)


def values_of(dataset):
    return np.c_[dataset.load()[:2]]


def save_xlsx(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save("data")


def save_xls(**sheets):
    book = xlwt.Workbook()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        sheet.visibility = name == "hidden"
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                sheet.write(i, j, cell)
    book.save("data")


LAYOUTS = {
    "plain": ROWS,
    "title": [["Drag study; run 7"], [], *ROWS],
    "details": [["Drag study"], ["Runs", 30], [], *ROWS],
    "units": [ROWS[0], ["m", "m/s", "-"], *ROWS[1:]],
    "indented": [["Drag study"], [], *([None, None, *row] for row in ROWS)],
    "numbers as text": [[str(cell) for cell in row] for row in ROWS],
    "remarks": [[*ROWS[0], "remark"], [*ROWS[1], 'a "b";\nc'], *ROWS[2:]],
}


@pytest.mark.parametrize("save", [save_xlsx, save_xls])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_one_table_of_a_workbook_is_found(save, layout):
    save(notes=[["Made in"], [2024]], runs=LAYOUTS[layout], hidden=ROWS[:5])
    dataset = open_runs("data")
    assert (dataset.inputs, dataset.outputs) == (("a", "b"), ("Cd",))
    assert_array_equal(values_of(dataset), VALUES)


@pytest.mark.parametrize("save", [save_xlsx, save_xls])
def test_a_sheet_is_chosen_and_never_guessed(save):
    save(Design=[row[:2] for row in ROWS], Results=[row[2:] for row in ROWS])
    with pytest.raises(InputError, match=r"\['Design', 'Results'\].*--sheet"):
        open_runs("data")
    with pytest.raises(InputError, match="no sheet 'other'"):
        open_runs("data", sheet="other")
    assert_array_equal(
        values_of(open_runs("data", sheet="design", outputs_sheet="Results")), VALUES
    )
    position = 2 if save is save_xlsx else 1  # openpyxl begins with an empty sheet
    assert_array_equal(open_queries("data", ["b"], sheet=position).load().x, X[:, 1:])


def test_faults_in_a_sheet_are_placed():
    save_xlsx(
        runs=[["day", "a", "y"], *([datetime.date(2024, 1, 2), 1.5, y] for y in (2, "#N/A", None))]
    )
    assert_array_equal(values_of(open_runs("data")), [[1.5, 2], [1.5, np.nan], [1.5, np.nan]])
    for row, message in (
        ([1, 2, "crashed"], "Line 32, column 'Cd' of data .sheet 'runs'."),
        ([1, 2, "=A32+B32"], "Row 32 .* never calculated"),
    ):
        save_xlsx(runs=[*ROWS, row])
        with pytest.raises(InputError, match=message):
            open_runs("data")


def save_npz(arrays):
    with Path("data").open("wb") as file:
        np.savez_compressed(file, **arrays)


def save_hdf5(arrays):
    with h5py.File("data", "w") as file:
        for name, array in arrays.items():
            text = np.asarray(array).dtype.kind == "U"
            file[f"study/{name}"] = array.astype(object) if text else array


def as_cells(arrays):
    return {
        n: a.astype(object) if np.asarray(a).dtype.kind == "U" else a for n, a in arrays.items()
    }


def save_mat_73(arrays):
    Path("data").unlink(missing_ok=True)
    hdf5storage.savemat("data", arrays, appendmat=False, store_python_metadata=False)


SAVERS = {
    "npz": save_npz,
    "HDF5": save_hdf5,
    "MATLAB 5": lambda arrays: scipy.io.savemat("data", arrays, appendmat=False),
    "MATLAB 7": lambda arrays: scipy.io.savemat(
        "data", {"s": as_cells(arrays)}, False, "5", False, True
    ),
    "MATLAB 7.3": lambda arrays: save_mat_73(as_cells(arrays)),
    "MATLAB 7.3 struct": lambda arrays: save_mat_73({"s": as_cells(arrays)}),
}
ARRAYS = {
    "X and y": ({"y": Y, "X": X, "seed": 3}, ("x0", "x1"), "y"),
    "columns": ({"X": X, "Y": Y[:, None]}, ("x0", "x1"), "Y"),
    "turned": ({"X": X.T, "y": Y[None]}, ("x0", "x1"), "y"),
    "one matrix": ({"runs": VALUES}, ("x0", "x1"), "y"),
    "matrix and vector": ({"design": X, "Cd": Y}, ("x0", "x1"), "Cd"),
    "vectors": ({"a": X[:, 0], "y": Y, "b": X[:, 1]}, ("a", "b"), "y"),
    "names": ({"X": X, "y": Y, "names": np.array(["p", "qq"])}, ("p", "qq"), "y"),
    "more": ({"X": X, "y": Y, "low": X.min(0), "high": X.max(0), "cost": Y**2}, ("x0", "x1"), "y"),
}


@pytest.mark.parametrize("form", SAVERS)
@pytest.mark.parametrize("layout", ARRAYS)
def test_named_arrays_are_runs_and_queries(form, layout):
    arrays, inputs, output = ARRAYS[layout]
    SAVERS[form](arrays)
    dataset = open_runs("data")
    assert (dataset.inputs, dataset.outputs) == (inputs, (output,))
    assert_array_equal(values_of(dataset), VALUES)
    queries = open_queries("data", inputs, outputs=[output], by_name=dataset.named)
    assert_array_equal(queries.load().x, X)


@pytest.mark.parametrize("form", SAVERS)
def test_arrays_that_could_be_read_in_two_ways_must_be_named(form):
    SAVERS[form]({"design": X, "results": VALUES, "test": X[:9], "truth": Y[:9]})
    with pytest.raises(InputError, match="--outputs"):
        open_runs("data")
    assert_array_equal(values_of(open_runs("data", outputs="results")), np.c_[X, VALUES])
    assert_array_equal(values_of(open_runs("data", outputs="truth")), VALUES[:9])
    SAVERS[form]({"X": X, "y": Y[:29]})
    with pytest.raises(InputError, match=r"Cannot use y .* 30 runs"):
        open_runs("data")
    SAVERS[form]({"X": X, "y": Y * 1j})
    with pytest.raises(InputError, match="complex"):
        open_runs("data")
    SAVERS[form]({"X": X[:1]})
    assert_array_equal(open_queries("data", ["x0", "x1"], by_name=False).load().x, X[:1])


def save_char_matrix(arrays):
    """As MATLAB's `char` pads its rows, in version 7.3."""
    save_mat_73({name: a for name, a in arrays.items() if a.dtype.kind != "U"})
    with h5py.File("data", "a") as file:
        for name in (name for name, a in arrays.items() if a.dtype.kind == "U"):
            codes = [[*map(ord, text.ljust(6))] for text in arrays[name]]
            file.create_dataset(name, data=np.uint16(codes).T).attrs["MATLAB_class"] = b"char"


@pytest.mark.parametrize("save", [*SAVERS.values(), save_char_matrix], ids=[*SAVERS, "char"])
@pytest.mark.parametrize("numbers", [{"X": X, "y": Y}, {"a": X[:, 0], "y": Y}])
def test_text_is_a_column_whatever_it_is_called(save, numbers):
    metals = np.resize(["tin", "béton"], 30)
    save({"material_name": metals, **numbers, "column_types": np.array(["p", "q", "r"])})
    dataset = open_runs("data")
    (category,) = dataset.categories
    assert dataset.inputs[category.input] == "material_name" and dataset.outputs == ("y",)
    assert "Left out 'column_types'" in dataset.notes[0]
    queries = open_queries("data", dataset.inputs, by_name=dataset.named, categories=[category])
    for each in (dataset, queries):
        assert_array_equal(category.shown(each.load().x[:, category.input]), metals)


def test_records_struct_arrays_and_groups():
    records = pd.DataFrame(VALUES, columns=ROWS[0]).to_records(index=False)
    for save in (save_npz, save_hdf5, SAVERS["MATLAB 5"]):
        save({"runs": records})
        assert_array_equal(values_of(open_runs("data", outputs="Cd")), VALUES)
    save_hdf5({"train/X": X, "train/y": Y, "test/X": X[:5], "test/y": Y[:5]})
    assert_array_equal(values_of(open_runs("data", sheet="study/test")), VALUES[:5])
    with pytest.raises(InputError, match="--outputs"):
        open_runs("data")


class Unpickled:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_an_archive_is_never_unpickled():
    save_npz({"X": X, "y": Y, "extra": np.array([Unpickled()])})
    assert "never unpickled" in open_runs("data").notes[0]
    save_npz({"X": X, "y": np.array([Unpickled()] * 30)})
    with pytest.raises(InputError, match="never unpickled"):
        open_runs("data")
    assert not Path("unpickled").exists()


@pytest.mark.parametrize("form", ["npz", "MATLAB 5", "MATLAB 7", "xlsx", "xls"])
def test_a_file_that_is_loaded_whole_has_a_limit(form, monkeypatch):
    zeros = np.zeros((5000, 3))
    if form in SAVERS:
        SAVERS[form]({"runs": zeros})
    else:
        (save_xlsx if form == "xlsx" else save_xls)(runs=zeros.tolist())
    monkeypatch.setattr(limits, "MOST_UNPACKED", 100_000)
    with pytest.raises(InputError, match="loaded whole"):
        open_runs("data")


@pytest.mark.parametrize("form", [*SAVERS, "xlsx"])
def test_a_truncated_file_is_an_error(form):
    save_xlsx(runs=ROWS) if form == "xlsx" else SAVERS[form]({"X": X, "y": Y})
    Path("data").write_bytes(Path("data").read_bytes()[:-40])
    with pytest.raises(StoreError, match="copied whole"):
        open_runs("data")
