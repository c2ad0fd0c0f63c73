"""Files that tasks read in parts give what one stream gives."""

import numpy as np
import pandas as pd
import pytest

from dask_svecchia import open_runs
from dask_svecchia.errors import InputError
from dask_svecchia.storage import datasets, parts, runs
from dask_svecchia.storage.readers import parquet, text
from dask_svecchia.storage.scratch import DiskScratch

GENERATOR = np.random.default_rng(0)
NUMBERS = pd.DataFrame(GENERATOR.normal(size=(900, 3)) * [1, 1e-9, 1e12], columns=["a", "b", "y"])
METALS = np.array(["tin", "zinc", "'lead", "copper"])[np.sort(GENERATOR.integers(4, size=900))]


@pytest.fixture
def shared(monkeypatch):
    """Makes small files count as large, and lists whether each was read in parts."""
    found, parsed = [], parts.parsed
    monkeypatch.setattr(parts, "LARGE_BYTES", 1)
    monkeypatch.setattr(text, "PART_BYTES", 4000)
    monkeypatch.setattr(parquet, "PIECE_BYTES", 4000)
    monkeypatch.setattr(runs, "PIECE_BYTES", 10_000)
    monkeypatch.setattr(datasets, "parsed", lambda *a: found.append(parsed(*a)) or found[-1])
    return found


def assert_read_as(frame, dataset):
    loaded = dataset.load()
    np.testing.assert_array_equal(loaded.row, np.arange(len(frame)))
    found = pd.DataFrame(np.c_[loaded.x, loaded.y], columns=[*dataset.inputs, *dataset.outputs])
    for category in dataset.categories:
        found[dataset.inputs[category.input]] = category.shown(loaded.x[:, category.input])
    pd.testing.assert_frame_equal(found, frame[found.columns], check_exact=True, check_dtype=False)
    assert len({piece.size for piece in dataset.pieces[:-1]}) == 1


@pytest.mark.parametrize(
    "options",
    [{}, {"lineterminator": "\r\n"}, {"sep": ";", "decimal": ","}, {"sep": " "}, {"quoting": 1}],
    ids=["plain", "windows", "commas", "spaces", "quoted"],
)
def test_numbers(shared, tmp_path, options):
    frame = NUMBERS.assign(y=NUMBERS.y.mask(NUMBERS.index % 301 == 300))
    frame.to_csv(tmp_path / "runs.csv", index=False, na_rep="NA", **options)
    assert_read_as(frame, open_runs(tmp_path / "runs.csv"))
    assert shared[0] is not None


@pytest.mark.parametrize("name", ["runs.csv", "runs.parquet", "folder"])
def test_levels_that_each_part_meets_in_another_order(shared, tmp_path, executor, name):
    frame = NUMBERS.assign(metal=METALS)[["metal", "a", "b", "y"]]
    if name == "runs.csv":
        frame.to_csv(tmp_path / name, index=False)
    elif name == "runs.parquet":
        frame.to_parquet(tmp_path / name, row_group_size=70)
    else:
        frame = frame.sort_values("metal", kind="stable").reset_index(drop=True)
        frame.to_parquet(tmp_path / name, partition_cols=["metal"], index=False)
    scratch = DiskScratch(tmp_path)
    dataset = open_runs(tmp_path / name, categorical=["metal"], shelf=scratch, executor=executor)
    assert_read_as(frame, dataset)
    assert shared[0] is not None


def test_cells_that_span_lines_are_left_to_the_stream(shared, tmp_path):
    remark = "\n".join(["1,2,3,4"] * 20)
    frame = NUMBERS.assign(comment=remark)[["comment", "a", "b", "y"]]
    frame.to_csv(tmp_path / "runs.csv", index=False)
    assert_read_as(frame, open_runs(tmp_path / "runs.csv", exclude=["comment"]))
    assert shared == [None]


@pytest.mark.parametrize(
    ("line", "words"),
    [("1,2", "Line 902 of .* has 2 cells"), ("1,2,3e", "Line 902, column 'y'")],
)
def test_an_error_names_its_line_in_the_whole_file(shared, tmp_path, monkeypatch, line, words):
    monkeypatch.setattr(text, "SAMPLE_ROWS", 50)
    (tmp_path / "runs.csv").write_text(NUMBERS.to_csv(index=False) + line + "\n")
    with pytest.raises(InputError, match=words):
        open_runs(tmp_path / "runs.csv")
    assert shared == [None]
