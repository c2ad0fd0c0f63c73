"""Cells, chunks and workers change nothing."""

import gc
from collections import Counter

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st

from dask_svecchia import load
from dask_svecchia.storage import runs as storage
from tests.fits import plain, runs

X, Y, T = runs(1500, queries=400)
SETTINGS = {"n_fit": 300, "warping": "inputs+linear", "max_iter": 4, "calibration": "local"}

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")


@pytest.fixture(scope="module")
def whole():
    return plain(**SETTINGS).fit(X, Y)


@settings(derandomize=True, deadline=None, max_examples=6, database=None)
@given(st.integers(100, 2000), st.integers(50, 2000), st.integers(2_000, 100_000))
def test_chunks_pieces_and_cells_change_nothing(whole, cell_size, chunk, piece_bytes):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(storage, "PIECE_BYTES", piece_bytes)
        gp = plain(cell_size=cell_size, **SETTINGS).fit(
            da.from_array(X, (chunk, 2)), da.from_array(Y, chunk)
        )
        np.testing.assert_array_equal(
            gp.predict(da.from_array(T, chunk), True), whole.predict(T, True)
        )
        np.testing.assert_array_equal(gp.predict(T, grouped=True), whole.predict(T, grouped=True))


def everything(executor, folder):
    gp = plain(n_fit=None, cell_size=150, max_iter=5, work_dir=folder / "work")
    gp.fit(X, np.column_stack([Y, Y**2]), executor=executor).save(
        folder / "m.zarr", executor=executor
    )
    gp = load(folder / "m.zarr").set_params(work_dir=folder / "work")
    found = [gp.log_likelihood_, gp.ranges_]
    for joint in (False, True):
        gp.predict_to(T, folder / "p.zarr", joint=joint, samples=3, executor=executor)
        with xr.open_zarr(folder / "p.zarr") as written:
            found += [written[name].values for name in ("y_mean", "y_std", "y_samples")]
    np.testing.assert_array_equal(found[2:4], gp.predict(T, True))
    np.testing.assert_array_equal(found[7], gp.predict_joint(T).sample(3))
    return found


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return everything(None, tmp_path_factory.mktemp("alone"))


def test_the_answer_does_not_depend_on_who_computes_it(alone, executor, tmp_path):
    np.testing.assert_equal(everything(executor, tmp_path), alone)
    assert not list(tmp_path.glob("work/*"))


def test_the_partitioned_order_loses_little_likelihood(whole):
    X, y, _ = runs(20_000)
    given = {"n_fit": None, "ranges": [1.0, 1.5, 2.0], "m_fit": 30, "nugget": 0}
    exact, merged = (plain(cell_size=size, **given).fit(X, y) for size in (None, 5000))
    assert merged.fits_[0].record.estimated_from == 20_000
    assert 0 < abs(exact.log_likelihood_ - merged.log_likelihood_) < 0.02 * 20_000


def test_joint_samples_stay_correlated_across_cells_and_chunks(monkeypatch, tmp_path):
    monkeypatch.setattr(storage, "PIECE_BYTES", 200_000)
    line = np.linspace(0.4, 0.41, 300)[:, None] * np.ones(3)
    gp = plain(cell_size=40, nugget=0).fit(X[:200], Y[:200])
    gp.predict_to(line, tmp_path / "p.zarr", joint=True, samples=400)
    with xr.open_zarr(tmp_path / "p.zarr") as written:
        assert len(written.y_samples.chunks[0]) > 3
        assert np.corrcoef(written.y_samples.values[:, 0]).min() > 0.8


def test_an_active_client_is_used_for_lazy_data_alone(cluster_executor, whole):
    from distributed import get_task_stream

    client = cluster_executor.client
    with client.as_current():
        with get_task_stream(client) as idle:
            whole.predict(T)
        with get_task_stream(client) as busy:
            found = whole.predict(da.from_array(T))
    np.testing.assert_array_equal(found, whole.predict(T))
    assert not idle.data
    assert busy.data


@pytest.mark.parametrize("room", [2**15, 2**30])
def test_a_fit_passes_over_many_cells_at_most_twice(monkeypatch, room):
    """Repeats and failed runs too, which the held-out runs' surroundings must keep together."""
    monkeypatch.setattr("dask_svecchia.execution.cache.MOST_BYTES", room)
    x, y = np.vstack([X, X[:300]]), np.r_[Y, Y[:300] + 0.01]
    y[::50] = np.nan
    given = {"n_fit": 300, "drop_failed": True}
    expected = plain(**given).fit(x, y).fits_[0].held_out
    np.testing.assert_array_equal(
        plain(cell_size=100, **given).fit(x, y).fits_[0].held_out[2:], expected[2:]
    )

    loads, load = Counter(), storage.ScratchPiece.load
    monkeypatch.setattr(storage.ScratchPiece, "load", lambda p: loads.update([id(p)]) or load(p))
    cells = plain(cell_size=100, n_fit=300).fit(X, Y).fits_[0].process.cells.dataset.pieces
    assert len(cells) > 10 and max(loads[id(piece)] for piece in cells) <= 2


def test_a_model_in_memory_is_copied_for_workers_once(cluster_executor, tmp_path):
    gp = plain(cell_size=500, n_fit=200, work_dir=tmp_path).fit(X, Y)
    files = []
    for _ in range(2):
        np.testing.assert_array_equal(gp.predict(T, executor=cluster_executor), gp.predict(T))
        gc.collect()
        files.append({path for path in tmp_path.rglob("*") if path.is_file()})
    assert files[0] == files[1] and len(files[0]) == 3
    del gp
    gc.collect()
    gc.collect()
    assert not [*tmp_path.iterdir()]
