"""HDF5's packing, gaps, links and virtual data sets, as h5py writes them."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.storage.datasets import open_runs

A = np.linspace(0, 1, 6)
NAN = np.nan


@pytest.fixture(autouse=True)
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study").mkdir()
    with h5py.File("study/other.h5", "w") as other:
        other["results/y"] = 2 * A
    with h5py.File("study/runs.h5", "w") as file:
        file["a"] = A
        yield file


def read(file, **options):
    file.close()
    return open_runs("study/runs.h5", **options)


@pytest.mark.parametrize(
    ("kind", "attrs", "expected"),
    [
        ("i2", {"scale_factor": 0.5, "add_offset": [10.0]}, [9.5, 10, 10.5, 11, 11.5, 12]),
        ("i2", {"scale_factor": 0.5, "_FillValue": -1}, [NAN, 0, 0.5, 1, 1.5, 2]),
        ("f4", {"missing_value": [1.0, 3.0]}, [-1, 0, NAN, 2, NAN, 4]),
        ("f8", {"valid_range": [0, 3]}, [NAN, 0, 1, 2, 3, NAN]),
        ("i1", {"_Unsigned": "true", "valid_min": 1}, [255, NAN, 1, 2, 3, 4]),
        ("i4", {"_FillValue": 0.5}, [-1, 0, 1, 2, 3, 4]),
    ],
)
def test_attributes_are_applied_and_noted(file, kind, attrs, expected):
    file.create_dataset("y", data=np.arange(-1, 5).astype(kind)).attrs.update(attrs)
    dataset = read(file)
    assert_allclose(dataset.load().y[:, 0], expected)
    assert all(name in dataset.notes[0] for name in attrs)


def test_a_mark_is_matched_in_the_precision_of_the_data(file):
    file.create_dataset("y", data=np.float32([-999.9, *A[1:]])).attrs["_FillValue"] = -999.9
    assert np.isnan(read(file).load().y[:, 0]).tolist() == [True] + [False] * 5


def test_a_scale_that_cannot_be_applied_is_an_error(file):
    file.create_dataset("y", data=A).attrs["scale_factor"] = "see the manual"
    with pytest.raises(StoreError, match="scale_factor of 'y'"):
        read(file)


@pytest.mark.parametrize(("fill", "rest"), [(-999, NAN), (None, 0)])
def test_cells_that_were_never_written_are_missing_or_noted(file, fill, rest):
    file.create_dataset("y", (6,), float, chunks=(2,), fillvalue=fill)[:4] = 7
    dataset = read(file)
    assert_array_equal(dataset.load().y[:, 0], [7] * 4 + [rest] * 2)
    assert ("fillvalue" if fill else "never written") in dataset.notes[0]


@pytest.mark.parametrize("lose", ["file", "data set"])
def test_a_virtual_data_set_needs_its_sources(file, lose):
    layout = h5py.VirtualLayout((6,), float)
    layout[:] = h5py.VirtualSource("other.h5", "results/y", (6,))
    file.create_virtual_dataset("y", layout)
    assert_array_equal(read(file).load().y[:, 0], 2 * A)
    Path("study/other.h5").unlink() if lose == "file" else h5py.File("study/other.h5", "w").close()
    with pytest.raises(StoreError, match=r"source other\.h5:results/y is missing"):
        read(file)


@pytest.mark.parametrize(("name", "target"), [("y", "results/y"), ("more", "results")])
def test_a_link_to_another_file_is_followed_or_noted(file, name, target):
    file[name] = h5py.ExternalLink("other.h5", target)
    file["again"] = h5py.SoftLink("/a")
    file["b"] = h5py.ExternalLink("gone.h5", "b")
    file["loop"] = h5py.ExternalLink("runs.h5", "/")
    dataset = read(file)
    assert dataset.inputs == ("a",) and "link to gone.h5:b, which is missing" in dataset.notes[0]
    assert_array_equal(dataset.load().y[:, 0], 2 * A)
    with pytest.raises(InputError, match=r"Cannot use b .* missing"):
        read(file, outputs="b")


def test_a_group_has_the_arrays_to_which_it_links(file):
    file["train/a"], file["train/y"] = h5py.SoftLink("/a"), A**2
    assert read(file, sheet="train").inputs == ("a",)
