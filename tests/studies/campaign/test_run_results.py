"""What a program wrote, as a row; and the journal that keeps it."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import savemat

from dask_svecchia.studies.campaign.journal import Journal, Outcomes
from dask_svecchia.studies.campaign.results import Choice, Quantity, ResultLayout, RunFailed
from dask_svecchia.studies.campaign.simulators.result_files import read_results

ANY = Choice((), {"mass"}, None, False)
BOTH = {"lift": 1.5, "drag": -0.002}
CURVE = {"heat[t=0]": 3.0, "heat[t=0.5]": 2.0}


def cells(path, choice=ANY):
    layout, y = choice.row(read_results(path, choice, path.name == "stdout"))
    return dict(zip(layout.labels, y.tolist(), strict=True))


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("out.json", '{"lift": 1.5, "mass": 2, "note": "ok", "drag": -2e-3}', BOTH),
        ("out.json", '{"a": {"b": 1}, "c": [1, 2]}', {"a.b": 1, "c[index=0]": 1, "c[index=1]": 2}),
        ("out.csv", "mass,lift,drag\n2,1.5,-0.002\n", BOTH),
        ("out.csv", "\ufefflift;drag\r\n1,5;-0,002\r\n", BOTH),
        ("out.csv", "t,heat\n0,3\n0.5,2\n", CURVE),
        ("out.dat", "# a title\nt heat\n0 3\n0.5 2\n", CURVE),
        ("out.dat", "dt = 0.5\nt heat\n0 3\n0.5 2\n", CURVE),
        ("stdout", "3\n2\n", {"y[index=0]": 3, "y[index=1]": 2}),
        ("out.txt", "[results]\nlift = 1.5\ndrag = -0.002\n", BOTH),
        ("out.txt", "lift = 1.5\ndrag: -2.0D-03\n", BOTH),
        ("out.txt", "lift 1.5\ndrag -0.002\n", BOTH),
        ("out.txt", " 1.5D+03\n", {"y": 1500}),
        ("out.txt", "1.5 -0.002\n", {"y0": 1.5, "y1": -0.002}),
        ("stdout", 'Solving...\n{"lift": 1.5, "drag": -0.002}\n', BOTH),
        ("stdout", 'step = 3\n{"lift": 1.5, "drag": -0.002}\n', BOTH),
        ("stdout", "Solving...\nlift = 1\nlift = 1.5\ndrag = -0.002\nDone.\n", BOTH),
        ("stdout", "Solving...\n4.25\n", {"y": 4.25}),
        ("stdout", "tolerance: 1e-6\n4.25\n", {"y": 4.25}),
    ],
)
def test_text(tmp_path, name, text, expected):
    (tmp_path / name).write_text(text, encoding="utf-8", newline="")
    assert cells(tmp_path / name) == expected


def _hdf5(path):
    with h5py.File(path, "w") as file:
        file.update(BOTH)


WRITERS = {
    "out.parquet": lambda path: pd.DataFrame([BOTH]).to_parquet(path),
    "out.xlsx": lambda path: pd.DataFrame([BOTH]).to_excel(path, index=False),
    "out.csv.gz": lambda path: pd.DataFrame([BOTH]).to_csv(path, index=False),
    "out.npz": lambda path: np.savez(path, **BOTH),
    "out.mat": lambda path: savemat(path, BOTH),
    "out.h5": _hdf5,
    "out.nc": lambda path: xr.Dataset(BOTH).to_netcdf(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_other_formats(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert cells(tmp_path / name) == BOTH


def test_a_map_keeps_its_coordinates(tmp_path):
    depth = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], {"lat": [10, 20], "lon": [0.5, 1.5]})
    xr.Dataset({"depth": depth, "total": 10.0}).to_netcdf(tmp_path / "out.nc")
    found = cells(tmp_path / "out.nc")
    assert (len(found), found["depth[lat=20 lon=0.5]"], found["total"]) == (5, 3, 10)


def test_a_named_result_is_the_axis_of_a_curve(tmp_path):
    (tmp_path / "out.json").write_text('{"heat": [3, 2], "t": [0, 0.5]}')
    assert cells(tmp_path / "out.json", Choice((), (), "t", False)) == CURVE


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "out.json is empty"),
        ('{"lift": 1.', "unreadable results in out.json"),
        ('{"drag": 1}', "no result for lift"),
        ('{"lift": "diverged"}', "lift is no number"),
    ],
)
def test_a_bad_file_is_a_cause(tmp_path, text, cause):
    (tmp_path / "out.json").write_text(text)
    with pytest.raises(RunFailed, match=cause):
        cells(tmp_path / "out.json", Choice(("lift",), (), None, False))


@pytest.mark.parametrize("last", ["********", "1,5", "1.5 kN", "1.0-100", "-nan(ind)", ""])
def test_an_early_iteration_never_stands_in_for_a_bad_last_value(tmp_path, last):
    (path := tmp_path / "stdout").write_text(f"lift = 1\ndrag = 2\nlift = {last}\nDone.\n")
    assert cells(path) == {"drag": 2}
    with pytest.raises(RunFailed, match="lift is no number"):
        cells(path, Choice(("lift",), (), None, False))


def test_a_journal_cut_anywhere_gives_its_whole_records(tmp_path):
    one, two = ResultLayout((Quantity("y"),)), ResultLayout((Quantity("y"), Quantity("z")))
    journal, ends = Journal(path := tmp_path / "journal"), []
    for write in (
        lambda: journal.succeeded(0, 0.1, one, np.array([-3.0])),
        lambda: journal.failed(1, 0.1, "exit code 2", "é"),
        lambda: journal.succeeded(2, 0.1, two, np.array([0.0, 5.0])),
        lambda: journal.succeeded(3, 0.1, two, np.array([1.0, np.nan])),
    ):
        write()
        ends.append(path.stat().st_size)
    journal.close()
    content = path.read_bytes()
    for cut in range(len(content) + 1):
        path.write_bytes(content[:cut])
        found = Outcomes.read([path], False)
        # A note's padding may be missing, and it is whole all the same.
        least, most = (sum(end <= cut + slack for end in ends) for slack in (0, 7))
        assert sorted(found.runs) in ([*range(least)], [*range(most)])
    assert [each.y.tolist() for each in found.successes] == [[[-3]], [[0, 5]]]
    assert [each.cause for each in found.failures] == ["exit code 2", "NaN in z"]
