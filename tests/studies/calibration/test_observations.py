"""Tables of observations as they come, and their faults."""

import numpy as np
import pytest

from dask_svecchia.errors import EmulatorWarning, InputError
from dask_svecchia.studies.calibration.members import members_of
from dask_svecchia.studies.calibration.observations import Observations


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
