"""Tables of observations as they come, and their faults."""

import numpy as np
import pandas as pd
import pytest
import xlsxwriter

import dask_svecchia as sv
from dask_svecchia import limits
from dask_svecchia.errors import EmulatorWarning, InputError, StoreError
from dask_svecchia.studies.calibration.members import members_of
from dask_svecchia.studies.calibration.observations import Observations
from dask_svecchia.studies.calibration.table import Sheet


def read(model, table):
    return Observations.of(members_of(model), table)


@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        ("output", "lift", "output 'lift'.* unknown output; choose among y"),
        ("std", 0.0, "std of 0"),
        ("std", -1.0, "std of -1"),
        ("std", np.nan, "missing std"),
        ("value", np.nan, "missing value"),
        ("value", np.inf, "infinite value"),
        ("value", "3 kg", "'3 kg'; write a number"),
        ("t", None, "missing t"),
        ("discrepancy", -0.1, "negative"),
    ],
)
def test_a_faulty_cell_is_named_by_row_and_by_line(line, seen, tmp_path, column, cell, cause):
    table = seen.astype(object)
    table.loc[2, column] = cell
    table.to_csv(tmp_path / "seen.csv", index=False)
    with pytest.raises(InputError, match=f"^Row 2 .*{cause}"):
        read(line, table)
    with pytest.raises(InputError, match=f"^Row 2 .*line 4 of the file.*{cause}"):
        read(line, tmp_path / "seen.csv")


def test_doubtful_controls_get_warnings(line, seen):
    with pytest.warns(EmulatorWarning, match="Row 1 .* t=1.5, outside .* Likewise row 3"):
        read(line, seen.assign(t=[0.1, 1.5, 0.5, -2]))
    with pytest.warns(EmulatorWarning, match="column 'time' will not be used"):
        read(line, seen.rename(columns={"t": "time"}).assign(source="lab"))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.csv", lambda table, path: table.to_csv(path)),
        ("a.txt", lambda table, path: table.to_csv(path, sep=" ", index_label=False)),
        ("b.csv", lambda table, path: table.to_csv(path, sep=";", decimal=",", encoding="utf-16")),
        ("c.csv.gz", lambda table, path: table.rename(columns=str.title).to_csv(path)),
        ("a.parquet", lambda table, path: table.to_parquet(path)),
        ("a.xlsx", lambda table, path: table.to_excel(path, index=False)),
        ("a.npz", lambda table, path: np.savez(path, **{n: [*c] for n, c in table.items()})),
        ("a.nc", lambda table, path: table.set_index("t").to_xarray().to_netcdf(path)),
    ],
)
@pytest.mark.filterwarnings("error::dask_svecchia.errors.EmulatorWarning")
def test_every_format_gives_the_same(line, seen, tmp_path, name, write):
    seen = seen.round(6)
    write(seen, tmp_path / name)
    assert read(line, tmp_path / name).fingerprint == read(line, seen).fingerprint


def test_tables_that_cannot_be_matched_are_refused(line, curves, seen):
    cases = [
        ([line, line], seen, "several models have; write it as one of 1:y, 2:y"),
        ([line, line], seen.assign(output="1:y"), "No observation is of the model '2'"),
        (line, seen.drop(columns="std"), "no column called std"),
        (line, seen[:0], "no rows"),
        (line, np.ones((4, 3)), "pass a DataFrame"),
        (curves, {"value": [1.0], "std": 1}, "Row 0 .* add a column called x"),
        (curves, {"x": [0.5, 0.52], "value": 1, "std": 1}, "Row 1 .*the nearest is 0.5"),
        ("model.zarr", seen, "is a str"),
    ]
    for model, table, cause in cases:
        with pytest.raises(InputError, match=cause):
            read(model, table)


def test_a_workbook_is_read_as_one_of_runs_is(tmp_path, monkeypatch):
    rows = [
        ["Trial", "of", "May"],
        ["output", "value", "std"],
        ["None", 1.5, 0.1],
        ["total", 2, 0.1],
    ]

    def write(*more):
        with xlsxwriter.Workbook(tmp_path / "seen.xlsx") as book:
            hidden, shown = book.add_worksheet("old"), book.add_worksheet("new")
            shown.activate(), hidden.hide()
            for i, row in enumerate([*rows, *more]):
                shown.write_row(i, 0, row), hidden.write_row(i, 0, [9, 9, 9])
        return tmp_path / "seen.xlsx"

    sheet = Sheet.of(write())
    assert sheet.texts("output") == ["None", "total"] and sheet.lines == {0: 3, 1: 4}
    assert sheet.numbers("value").tolist() == [1.5, 2]
    assert "not ['old']" in sheet.notes[0] and "title" in sheet.notes[1]
    with pytest.raises(InputError, match=r"Row 5 .* never calculated"):
        Sheet.of(write(["y", "=1+1", 0.1]))
    monkeypatch.setattr(limits, "MOST_UNPACKED", 1000)
    with pytest.raises(InputError, match="loaded whole"):
        Sheet.of(write())


def test_no_observation_is_lost_to_a_comment_unannounced(tmp_path):
    (tmp_path / "seen.csv").write_text("output,value,std\n#1,1,0.1\nwall,2,0.1\n# wall,3,0.1\n")
    with pytest.warns(EmulatorWarning, match="as a comment .* line 4"):
        assert Sheet.of(tmp_path / "seen.csv").texts("output") == ["#1", "wall"]


@pytest.mark.parametrize("name", ["a.parquet", "a.xlsx", "a.nc"])
def test_a_truncated_file_gets_one_line(seen, tmp_path, name):
    writers = {"a.parquet": seen.to_parquet, "a.xlsx": seen.to_excel}
    writers.get(name, seen.to_xarray().to_netcdf)(path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(StoreError, match="copied whole"):
        Sheet.of(path)


def test_too_many_observations_are_refused_at_once(line, tmp_path, monkeypatch):
    table = pd.DataFrame({"t": np.linspace(0.1, 0.9, 100_000), "value": 0.5, "std": 0.1})
    with pytest.raises(InputError, match=r"100,000 values .* limit of 20,000"):
        sv.history_match(line, table)
    with pytest.raises(InputError, match=r"2,500 values .* limit of 2,000"):
        sv.calibrate(line, table[::40])
    assert len(read(line, table.round(1))) == 100_000
    monkeypatch.setattr("dask_svecchia.studies.calibration.table.MOST_OBSERVATIONS", 10)
    table[:11].to_csv(tmp_path / "seen.csv")
    with pytest.raises(InputError, match="over 10 rows"):
        read(line, tmp_path / "seen.csv")
