"""Arrays and frames of every kind become the same runs."""

import pickle
import subprocess
import sys

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from dask_svecchia.errors import InputError
from dask_svecchia.storage import runs
from dask_svecchia.storage.datasets import open_runs
from dask_svecchia.storage.memory import as_runs, is_plain
from dask_svecchia.storage.queries import as_queries

X = np.random.default_rng(0).normal(size=(50, 3))
Y = np.random.default_rng(1).normal(size=(50, 2))
NAMES = ("a", "b", "c")
FRAME = pd.DataFrame(X, columns=NAMES)
NOTED = FRAME.assign(note=[f"run {k}" for k in range(len(FRAME))])


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(runs, "PIECE_BYTES", 8 * 6 * 16)


def data_array(values, names):
    return xr.DataArray(values, dims=("run", "column"), coords={"column": list(names)})


def frame(values, names):
    return pd.DataFrame(values, columns=names)


def unknown_chunks(values, _):
    lazy = da.from_array(values, chunks=(7, 2))
    return lazy[lazy[:, 0] < np.inf]


# Each kind: how to make it, whether it has names, and whether it is in memory.
KINDS = {
    "numpy": (lambda v, _: v, False, True),
    "fortran": (lambda v, _: np.asfortranarray(v), False, True),
    "objects": (lambda v, _: v.astype(object), False, True),
    "list": (lambda v, _: v.tolist(), False, True),
    "pandas": (frame, True, True),
    "pandas unnamed": (lambda v, _: pd.DataFrame(v), False, True),
    "pandas nullable": (lambda v, n: frame(v, n).astype("Float64"), True, True),
    "records": (lambda v, n: frame(v, n).to_records(index=False), True, True),
    "arrow": (lambda v, n: pa.table(frame(v, n)), True, True),
    "DataArray": (data_array, True, True),
    "DataArray transposed": (lambda v, n: data_array(v, n).T, True, True),
    "DataArray lazy": (lambda v, n: data_array(v, n).chunk(run=9), True, False),
    "Dataset": (lambda v, n: frame(v, n).to_xarray(), True, True),
    "Dataset lazy": (lambda v, n: frame(v, n).to_xarray().chunk(index=9), True, False),
    "dask": (lambda v, _: da.from_array(v, chunks=(7, 2)), False, False),
    "dask unknown chunks": (unknown_chunks, False, False),
    "dask frame": (lambda v, n: dd.from_pandas(frame(v, n), npartitions=4), True, False),
    "zarr": (lambda v, _: zarr.create_array({}, data=v, chunks=(9, 2)), False, False),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_gives_the_same_runs(kind):
    make, named, in_memory = KINDS[kind]
    dataset = as_runs(make(X, NAMES), make(Y, ("p", "q")))
    assert dataset.inputs == (NAMES if named else ("x0", "x1", "x2"))
    assert dataset.outputs == (("p", "q") if named else ("y0", "y1"))
    assert (dataset.named, dataset.in_memory) == (named, in_memory)
    assert [piece.size for piece in dataset.pieces] == [16, 16, 16, 2]
    assert len(set(dataset.pieces)) == 4
    loaded = pickle.loads(pickle.dumps(dataset)).load()
    assert_array_equal(loaded.x, X, strict=True)
    assert_array_equal(loaded.y, Y, strict=True)
    assert_array_equal(loaded.row, np.arange(50))
    assert dataset.pieces[0].load().x.flags.c_contiguous
    assert is_plain(make(X, NAMES)) == (kind in ("numpy", "fortran", "objects", "list"))


@pytest.mark.parametrize("kind", KINDS)
def test_queries_are_matched_by_name_if_they_have_names(kind):
    make, named, in_memory = KINDS[kind]
    given = make(np.c_[X[:, ::-1], Y[:, 0]], ("c", "B ", "a", "extra")) if named else make(X, NAMES)
    queries = as_queries(given, NAMES, by_name=True)
    assert (queries.inputs, queries.outputs, queries.in_memory) == (NAMES, (), in_memory)
    assert_array_equal(queries.load().x, X)
    assert queries.load().y.shape == (50, 0)


def test_queries_ignore_other_columns_and_name_a_missing_one():
    assert_array_equal(as_queries(FRAME.assign(note="x"), NAMES, by_name=True).load().x, X)
    assert_array_equal(as_queries(FRAME, ("c", "b", "a"), by_name=False).load().x, X)
    with pytest.raises(InputError, match="no column 'b'"):
        as_queries(FRAME.drop(columns="b"), NAMES, by_name=True)
    with pytest.raises(InputError, match="X has 2 features, but ScaledVecchia is expecting 3"):
        as_queries(X[:, :2], NAMES, by_name=True)
    assert as_queries(X[:0], NAMES, by_name=True).load().x.shape == (0, 3)


def test_a_data_set_of_runs_serves_as_queries():
    queries = as_queries(as_runs(FRAME, Y), ("c", "a"), by_name=True).load()
    assert_array_equal(queries.x, X[:, [2, 0]])
    assert queries.y.shape == (50, 0)


def test_pieces_of_doubles_are_views():
    for piece in as_runs(X, Y).pieces:
        assert np.shares_memory(piece.load().x, X)
        assert np.shares_memory(piece.load().y, Y)


def test_a_lazy_piece_computes_and_carries_only_its_own_rows():
    computed = []

    def watch(block, block_id=None):
        computed.append(block_id[0])
        return block

    lazy = da.from_array(X, chunks=(8, 3)).map_blocks(watch, meta=X[:0])
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("The default scheduler ran.")):
        pieces = as_runs(lazy, Y).pieces
        assert not computed
        assert_array_equal(pieces[1].load().x, X[16:32])
    assert sorted(computed) == [2, 3]

    tall = np.random.default_rng(2).normal(size=(800, 3))
    piece = as_queries(da.from_array(tall, chunks=(24, 3)), NAMES, by_name=False).pieces[3]
    assert len(pickle.dumps(piece)) < tall.nbytes / 4
    assert pickle.loads(pickle.dumps(piece)) == piece


def test_one_output_is_named_by_its_label():
    assert as_runs(X, Y[:, 0]).outputs == ("y",)
    series = pd.Series(Y[:, 0], name="Cd")
    for y in (series, series.to_xarray(), dd.from_pandas(series, npartitions=3)):
        assert as_runs(X, y).outputs == ("Cd",)
        assert_array_equal(as_runs(X, y).load().y, Y[:, :1])


def test_missing_values_pass_through_as_nan():
    y = np.ma.masked_array([1, 2, 3], [False, True, False])
    x = pd.DataFrame({"a": pd.array([1, None, 3], "Int64"), "b": [np.inf, pd.NA, None]})
    loaded = as_runs(x, y).load()
    assert_array_equal(loaded.x, [[1, np.inf], [np.nan, np.nan], [3, np.nan]])
    assert_array_equal(loaded.y[:, 0], [1, np.nan, 3])


@pytest.mark.parametrize("noise", [0.5, Y[:, 0] ** 2, Y**2, da.from_array(Y[:, 0] ** 2, 9)])
def test_noise_is_spread_over_runs_and_outputs(noise):
    expected = np.ones((50, 2)) * (np.asarray(noise).T * np.ones(50)).T.reshape(50, -1)
    assert_array_equal(as_runs(X, Y, noise=noise).load().noise, expected)
    assert_array_equal(as_runs(as_runs(X, Y), noise=noise).load().noise, expected)


def test_equal_group_labels_get_equal_codes_in_every_piece():
    labels = np.array(["u", "v", "w"])[np.arange(50) % 3]
    codes = as_runs(X, Y, groups=pd.Series(labels)).load().group
    assert_array_equal(codes[:, None] == codes, labels[:, None] == labels)


def test_files_stand_for_either_argument(tmp_path):
    both, x, y = (tmp_path / name for name in ("both.txt", "x.txt", "y.txt"))
    for path, values in ((both, np.c_[X, Y[:, 0]]), (x, X), (y, Y[:, 0])):
        np.savetxt(path, values)
    for arguments in ((both,), ([str(both)],), (open_runs(both),), (x, y), (X, y), (x, Y[:, 0])):
        dataset = as_runs(*arguments)
        assert (dataset.inputs, dataset.outputs) == (("x0", "x1", "x2"), ("y",))
        assert_array_equal(dataset.load().x, X)
        assert_array_equal(dataset.load().y, Y[:, :1])
    assert_array_equal(as_queries(x, NAMES, by_name=True).load().x, X)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": X[:, 0]}, "Reshape your data"),
        ({"X": X[:, :, None]}, r"shape \(50, 3, 1\)"),
        ({"X": X[:, :0]}, r"0 feature\(s\) \(shape=\(50, 0\)\) while a minimum of 1 is required."),
        ({"X": X[:0], "y": Y[:0]}, "0 sample"),
        ({"X": X + 1j}, "Complex data not supported"),
        ({"X": FRAME + 1j}, "Complex data not supported"),
        ({"X": scipy.sparse.csr_array(X)}, "sparse"),
        ({"X": X.astype(str)}, "holds text"),
        ({"X": [[1, 2], [3]]}, "differ in length"),
        ({"X": NOTED}, "column 'note' of X"),
        ({"X": dd.from_pandas(NOTED, npartitions=2)}, "column 'note' of X"),
        ({"X": FRAME.assign(day=pd.Timestamp(0))}, "column 'day' of X holds dates"),
        ({"X": FRAME.set_axis(["a", "b", "a"], axis=1)}, "called 'a'"),
        ({"y": None}, "requires y to be passed, but the target y is None"),
        ({"y": Y[:49]}, "y has 49 rows but X has 50"),
        ({"y": Y[:, :, None]}, "y has shape"),
        ({"X": FRAME, "y": pd.Series(Y[:, 0])[::-1]}, "different orders"),
        ({"X": as_runs(X, Y)}, "leave out y"),
        ({"noise": np.ones((50, 3))}, "noise has shape"),
        ({"noise": [1.0, 2.0]}, "noise has 2 rows"),
        ({"groups": [None] * 50}, "Row 0 of groups"),
    ],
)
def test_bad_data_are_refused_with_their_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        as_runs(**{"X": X, "y": Y, **arguments})


def test_an_object_that_is_no_number_is_also_a_type_error():
    cells = X.astype(object)
    cells[0, 0] = {}
    with pytest.raises(TypeError, match="argument must be a string or a real number"):
        as_runs(cells, Y)


def test_plain_arrays_need_no_heavy_library():
    code = (
        "import sys; from dask_svecchia.storage.memory import as_runs; as_runs([[1]], [1]);"
        "print({'dask', 'pandas', 'pyarrow', 'sklearn', 'xarray', 'zarr'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
