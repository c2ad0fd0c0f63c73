"""`predict` writes what the estimator gives, in the caller's order."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

QUERIES = pd.DataFrame(
    {"label": list("abcd"), "angle": [0.9, 0.2, 0.5, 0.5], "speed": [0.3, 1.7, 0.5, 0.5001]}
)


@pytest.fixture
def model(lift_files):
    QUERIES.to_csv("queries.csv", index=False)
    return lift_files


def written(path="out.csv"):
    return pd.read_csv(path, dtype=object).map(float)


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [("", {}), ("--no-noise", {"noise": False}), ("--grouped", {"grouped": True})],
)
@pytest.mark.filterwarnings("ignore:1 of 4 queries")
def test_rows_keep_their_order_and_those_outside_are_counted(shell, model, flags, arguments):
    facts = json.loads(shell(f"predict model.zarr queries.csv out.csv --json {flags}").stdout)
    assert (facts["rows"], facts["outside"]) == (4, 1)
    assert list(written()) == ["lift_mean", "lift_std"]
    expected = model.predict(QUERIES[["speed", "angle"]].to_numpy(), True, **arguments)
    np.testing.assert_array_equal(written().T, expected)


def test_m_predict_changes_the_neighbours(shell, model):
    assert "1 row" in shell("predict model.zarr queries.csv out.csv").stdout
    shell("predict model.zarr queries.csv few.csv --m-predict 1")
    assert (written("few.csv").lift_std > written().lift_std).all()


def test_joint_samples_are_correlated_and_seeded(shell, model):
    def samples(flags):
        result = shell(f"predict model.zarr queries.csv out.zarr --samples 200 --no-noise {flags}")
        assert ("independent" in result.stderr) == ("--joint" not in flags)
        return xr.open_zarr("out.zarr", consolidated=False).y_samples.sel(output="lift").values

    joint = samples("--joint")
    assert np.corrcoef(joint)[2, 3] > 0.99 and abs(np.corrcoef(samples(""))[2, 3]) < 0.3
    np.testing.assert_array_equal(samples("--joint --seed 0"), joint)
    assert (samples("--joint --seed 1") != joint).all()


def test_no_queries_give_an_empty_table(shell, model):
    Path("queries.csv").write_text("speed,angle\n")
    assert "0 predictions" in shell("predict model.zarr queries.csv out.csv").stdout
    assert written().shape == (0, 2)


def test_workers_give_the_same_file(shell, model, cluster_executor):
    line = "predict model.zarr runs.csv {} --joint --samples 2 {}"
    shell(line.format("here.csv", ""))
    shell(line.format("there.csv", f"--cluster {cluster_executor.client.scheduler.address}"))
    assert Path("here.csv").read_bytes() == Path("there.csv").read_bytes()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("model.zarr queries.csv queries.csv --overwrite", "is an input"),
        ("model.zarr queries.csv model.zarr --overwrite", "is an input"),
        ("model.zarr queries.csv runs.csv", "--overwrite"),
        ("model.zarr queries.csv out.xlsx", ".parquet"),
        ("model.zarr partial.csv out.csv", "no column 'angle'"),
        ("model.zarr gap.csv out.csv", "Row 1"),
        ("queries.csv model.zarr out.csv", "model"),
        ("model.zarr queries.csv out.csv --joint --grouped", "leave out"),
        ("model.zarr queries.csv out.csv --samples -1", "at least 0"),
    ],
)
def test_bad_requests_change_no_file(shell, model, line, cause):
    Path("partial.csv").write_text("speed,mass\n0.5,1\n")
    Path("gap.csv").write_text("speed,angle\n0.5,0.5\n0.4,\n")
    Path("out.csv").write_text("lift_mean,lift_std\n1,2\n")
    before = {path: path.read_bytes() for path in Path().glob("*.csv")}
    assert cause in shell.error(f"predict {line}")
    assert {path: path.read_bytes() for path in Path().glob("*.csv")} == before


def test_slips_in_the_queries_are_named(shell, lift_files):
    Path("far.csv").write_text("speed,angle\n0.5,0.5\n0.5,90\n")
    assert "1 row, in angle" in shell("predict model.zarr far.csv out.csv").stdout
    assert "give MODEL DATA... OUT" in shell.error("predict model.zarr far.csv", status=2)
    Path("typo.csv").write_text("mach,angel\n0.5,0.5\n")
    error = shell.error("predict model.zarr typo.csv out.csv")
    assert "no column 'speed', 'angle'" in error and "rename 'angel' to 'angle'" in error


LOTS = {
    "padded": ["007", "7", "1.10", "1.1"],
    "powers": ["1E5", "100000", "nan", "None"],
    "long": ["9007199254740992", "9007199254740993", "1", "2"],
    "longer": ["12345678901234567890123", "1", "", "2"],
    "fixed": ["0.50", "0.25", "1.00", "2.00"],
}


@pytest.mark.parametrize("source", ["q.csv", "q.xlsx", "q.parquet", "q.nc"])
def test_kept_columns_are_the_text_that_came(shell, model, source):
    frame = QUERIES.assign(speed=0.5, cost=[0.1, 2.0, np.nan, 1e-7], **LOTS)
    savers = {"csv": frame.to_csv, "xlsx": frame.to_excel, "parquet": frame.to_parquet}
    savers.get(source[2:], frame.to_xarray().to_netcdf)(source)
    for out in ("p.csv", "p.parquet"):
        shell(f"predict model.zarr {source} {out} --keep {','.join(LOTS)},cost,speed")
    text, typed = pd.read_csv("p.csv", dtype=str, na_filter=False), pd.read_parquet("p.parquet")
    assert text[[*LOTS]].to_dict("list") == typed[[*LOTS]].astype(str).to_dict("list") == LOTS
    pd.testing.assert_frame_equal(typed[["cost", "speed"]], frame[["cost", "speed"]])


@pytest.mark.filterwarnings("ignore:1 of 4 queries")
def test_long_whole_numbers_with_gaps_are_kept_exactly(model):
    frame = QUERIES.assign(lot=pd.array([2**53 + 1, None, 2**62 + 1, 3], "Int64"))
    frame.to_parquet("q.parquet")
    QUERIES.assign(lot=frame.lot.fillna(0).astype(int)).to_xarray().to_netcdf("q.nc")
    for queries in (frame, "q.parquet", "q.nc"):
        model.predict_to(queries, "p.csv", keep="lot")
        assert pd.read_csv("p.csv", dtype=str).lot[::2].tolist() == [f"{2**53 + 1}", f"{2**62 + 1}"]


def test_there_is_a_prediction_for_each_query(shell, model):
    QUERIES.assign(label=["#1", "#2", "plain", "#SPILL!"]).to_csv("q.csv", index=False)
    shell("predict model.zarr q.csv p.csv --keep label")
    assert pd.read_csv("p.csv").label.tolist() == ["#1", "#2", "plain", "#SPILL!"]
