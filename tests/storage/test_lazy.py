"""Dask collections keep their rows paired, with or without a client."""

import gc
import itertools

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from dask_svecchia import FieldEmulator, ScaledVecchia, emulate_batch
from dask_svecchia.errors import EmulatorWarning, InputError
from dask_svecchia.storage import runs
from dask_svecchia.storage.memory import as_runs
from dask_svecchia.storage.queries import as_queries

A, B = np.random.default_rng(0).random((2, 400))
TABLE = pd.DataFrame({"k": np.arange(400), "a": A, "b": B, "y": A + 2 * B})
QUICK = {"nu": 2.5, "warping": None, "m_fit": 10, "m_predict": 30}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(runs, "PIECE_BYTES", 8 * 5 * 70)


@pytest.fixture(params=["threads", "client"])
def anywhere(request):
    if request.param == "client":
        request.getfixturevalue("client")


@pytest.fixture
def client(cluster_executor):
    settings = {"dataframe.shuffle.method": "p2p", "scheduler": cluster_executor.client}
    with cluster_executor.client.as_current(), dask.config.set(settings):
        yield cluster_executor.client


def frame():
    return dd.from_pandas(TABLE, npartitions=5)


def merged():
    right = dd.from_pandas(TABLE[["k", "y"]][::-1], npartitions=3, sort=False)
    return frame()[["k", "a", "b"]].merge(right, on="k")


FRAMES = {
    "merge": merged,
    "groupby": lambda: frame().groupby("k").mean(split_out=3).reset_index(),
    "sort_values": lambda: frame().sort_values("b"),
    "drop_duplicates": lambda: dd.concat([frame(), frame()]).drop_duplicates(),
    "persisted": lambda: merged().persist(),
    "empty partitions": lambda: dd.concat([frame()[lambda f: f.a < 0], frame()]),
}


def assert_paired(loaded):
    assert_array_equal(np.sort(loaded.x[:, 0]), np.sort(A))
    assert_array_equal(loaded.y[:, 0], loaded.x[:, 0] + 2 * loaded.x[:, 1])


@pytest.mark.parametrize("kind", FRAMES)
def test_columns_of_one_frame_stay_paired(kind, anywhere):
    m = FRAMES[kind]()
    dataset = as_runs(m[["a", "b"]], m.y, noise=m.a * 3, groups=m.k)
    loaded = dataset.load()
    assert_paired(loaded)
    assert_array_equal(loaded.noise[:, 0], 3 * loaded.x[:, 0])
    assert_array_equal(A[loaded.group], loaded.x[:, 0])
    assert_array_equal(dataset.load().x, loaded.x)
    assert (dataset.inputs, dataset.outputs, dataset.in_memory) == (("a", "b"), ("y",), False)


def test_an_index_may_be_the_groups_and_a_lazy_number_the_noise():
    m = frame().groupby("k").mean(split_out=3)
    for noise in (0.25, m.a.min() * 0 + 0.25, da.ones(4, chunks=2).mean() / 4):
        loaded = as_runs(m[["a", "b"]], m.y, noise=noise, groups=m.index).load()
        assert_array_equal(A[loaded.group], loaded.x[:, 0])
        assert_array_equal(loaded.noise, np.full((400, 1), 0.25))


def test_persisted_arrays_and_datasets_are_read_by_any_worker(client, cluster_executor):
    x, y = da.from_array(np.c_[A, B], (90, 1)), da.from_array(A + 2 * B, 130)
    labelled = TABLE[["a", "b", "y"]].to_xarray().assign(s=("index", ["u"] * 400), c=1.0).chunk(90)
    matrices = xr.Dataset({"x": (("run", "input"), x), "y": (("run", "output"), y[:, None])})
    for arguments in (
        (x.persist(), y.persist()),
        (x.rechunk((400, 1)).rechunk((50, 2), method="p2p"), A + 2 * B),
        (labelled.persist(),),
        (labelled[["a", "b"]].persist(), labelled.y.persist()),
        (matrices.persist(),),
    ):
        pieces = as_runs(*arguments).pieces
        assert_paired(runs.Runs.join(cluster_executor.map(lambda piece: piece.load(), pieces)))


def test_a_delayed_simulator_runs_once():
    calls = itertools.count()

    @dask.delayed(pure=False)
    def simulate():
        a = np.random.default_rng(next(calls)).random(100)
        return np.c_[a, 2 * a]

    both = da.concatenate([da.from_delayed(simulate(), (100, 2), float) for _ in range(3)])
    dataset = as_runs(both[:, :1], both[:, 1])
    assert_array_equal(dataset.load().y, 2 * dataset.load().x)
    assert next(calls) == 3


def test_a_random_task_that_stays_lazy_is_shared_by_inputs_and_outputs():
    both = da.zeros((300, 2), chunks=(80, 2)).map_blocks(
        lambda block: np.random.default_rng().random((len(block), 1)) * [1, 2], dtype=float
    )
    labelled = xr.Dataset({"a": ("run", both[:, 0]), "y": ("run", both[:, 1])})
    for loaded in (as_runs(both[:, :1], both[:, 1]).load(), as_runs(labelled).load()):
        assert_array_equal(loaded.y, 2 * loaded.x)


def test_arguments_that_no_one_shuffle_orders_are_refused(anywhere):
    m = merged()
    for X, y in (
        (m[["a", "b"]], TABLE.y),
        (m[["a", "b"]], frame().y),
        (m[["a"]].values, m.y.values),
    ):
        with pytest.raises(InputError, match="cannot be paired"):
            as_runs(X, y)
    with pytest.warns(EmulatorWarning, match="tie in the sort"):
        assert_paired(
            as_runs(frame().sort_values("b")[["a", "b"]], TABLE.sort_values("b").y).load()
        )


def test_frames_with_their_labels_in_different_orders_are_refused():
    with pytest.raises(InputError, match="different orders"):
        as_runs(frame()[["a", "b"]], dd.from_pandas(TABLE.y[::-1], npartitions=2, sort=False))


def test_the_work_folder_lasts_as_long_as_the_data_set(tmp_path):
    dataset = as_queries(frame(), ["b", "a"], by_name=True, work_dir=tmp_path)
    gc.collect()
    assert_array_equal(dataset.load().x, np.c_[B, A])
    assert list(tmp_path.iterdir())
    del dataset
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_predictions_at_shuffled_queries_can_be_matched(anywhere, tmp_path):
    m = merged()
    model = ScaledVecchia(**QUICK).fit(m[["a", "b"]], m.y)
    with pytest.warns(EmulatorWarning, match="persist"):
        model.predict(m)
    kept = m.persist()
    assert_allclose(model.predict(kept), kept.y.compute(), atol=0.01)
    for _ in range(2):
        model.predict_to(m, tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv")
    assert_allclose(table.y_mean, table.a_query + 2 * table.b_query, atol=0.01)
    model.predict_to(m, tmp_path / "out.zarr")
    stored = xr.open_zarr(tmp_path / "out.zarr")
    assert_allclose(stored.y_mean[:, 0], stored.x.values @ [1, 2], atol=0.01)


@pytest.mark.filterwarnings("ignore:The queries come from a Dask shuffle")
def test_a_composition_is_not_paired_with_shuffled_queries(tmp_path):
    m, species = merged(), {"y": (TABLE[["a", "b"]], TABLE.y)}
    with pytest.raises(InputError, match="cannot be paired"):
        emulate_batch(species, m[["a", "b"]], tmp_path / "out", composition=m[["y"]])


def test_persisted_fields_are_fitted(client):
    fields = xr.DataArray(np.outer(A + B, [1, 2, 3]), dims=("run", "t")).chunk(run=150).persist()
    model = FieldEmulator(ScaledVecchia(**QUICK)).fit(frame()[["a", "b"]].persist(), fields)
    (mean, _) = model.predict(TABLE[:5]).values()
    assert_allclose(mean, fields[:5], atol=0.01)
