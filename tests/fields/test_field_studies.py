"""Studies of a model of fields, against the same work done by hand or cell by cell."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_svecchia as sv
from dask_svecchia.errors import InputError
from dask_svecchia.fields.flat_basis import steadied
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.model.transforms import OutputMap, Warp
from dask_svecchia.storage import runs
from tests.fits import plain

pytestmark = pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")

SQUARE = {"a": (0, 1), "b": (0, 1)}
TIMES = xr.DataArray(t := np.linspace(0, 1, 12), {"t": t})


def curves(n, seed=0, ripple=0.02):
    """a t + b (1 − t) and a ripple, with the last time masked."""
    X = sv.latin_hypercube(SQUARE, n, random_state=seed)
    a, b = (xr.DataArray(X[name].to_numpy(), dims="run") for name in X)
    fields = a * TIMES + b * (1 - TIMES) + ripple * np.sin(9 * a * b * TIMES + 3 * a)
    return X, fields.where(TIMES < 1).rename("h")


def emulator(**settings):
    return sv.FieldEmulator(plain(max_iter=8, **settings), components=2)


@pytest.fixture(scope="module")
def model():
    return emulator().fit(*curves(80))


def test_a_long_tail_does_not_decide_a_component():
    lognormal = OutputMap(1, np.expm1(9.0), 1, np.expm1(9.0), Warp(np.array(9.0), np.array(0.0)))
    law = Marginals(np.array([0.5, 0.5]), np.array([0.01, 0.3]), lognormal)
    assert law.mean[1] > 5 * np.exp(4.5)
    assert steadied(law) == pytest.approx([np.exp(4.5 + 0.09**2 / 2), np.exp(4.5)])


def test_the_held_out_error_is_that_of_new_runs(model, tmp_path):
    X, truth = curves(400, seed=1)
    rmse = float(np.sqrt(((model.predict(X).h_mean - truth) ** 2).mean()))
    model.save(tmp_path / "f.zarr")
    loaded = sv.FieldEmulator.load(tmp_path / "f.zarr")
    assert loaded.summary() == model.summary()
    assert model.summary().facts["held_out"]["rmse"] == pytest.approx(rmse, rel=0.15)
    (verdict,) = sv.write_report(loaded, tmp_path / "r.html", X=X[["b", "a"]], y=truth).values()
    assert f"The RMSE is {rmse:.3g}," in verdict.accuracy.evidence
    assert "The worst run" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_indices_and_effects_of_each_cell_and_of_all():
    fitted = emulator().fit(*curves(40, ripple=0))
    request, t = {"bounds": SQUARE, "samples": 1024}, TIMES.to_numpy()[:-1]
    maps = fitted.sobol_maps(**request)
    for kind in ("first_order", "total"):
        found = maps[kind].sel(input="a").to_numpy()
        assert np.isnan(found[-1])
        np.testing.assert_allclose(found[:-1], t**2 / (t**2 + (1 - t) ** 2), atol=0.02)
    table, share = sv.sobol_indices(fitted, **request), t @ t / (t @ t + (1 - t) @ (1 - t))
    assert table.output.tolist() == ["h", "h"]
    assert table.total.tolist() == pytest.approx([share, 1 - share], abs=0.01)
    effects = sv.main_effects(fitted, bounds=SQUARE, points=2, samples=32)
    rise = effects.query("input == 'a' and value == 1")
    assert rise.output.tolist()[:2] == ["t=0", "t=0.0909091"]
    np.testing.assert_allclose(rise.effect, t / 2, atol=0.01)


def test_runs_are_added_and_chosen():
    fitted, (X, fields) = emulator().fit(*curves(12)), curves(60, seed=2)
    T, truth = curves(100, seed=3)

    def error():
        scores = fitted.basis_.transform(fitted.predict(T).h_mean)
        return float(((scores - fitted.basis_.transform(truth)) ** 2).mean())

    before = error()
    assert fitted.update(X, fields, refit=True).summary().facts["held_out"]["runs"] == 72
    assert error() < before / 4
    best = sv.suggest_runs(fitted, output="t=0.181818", bounds=SQUARE, candidates=100)
    assert best.b[0] < 0.05 and sv.next_runs(fitted, 3).shape == (3, 2)
    with pytest.warns(sv.EmulatorWarning, match="shapes that the components lack"):
        fitted.update(T[:5], truth[:5] + np.cos(20 * TIMES))
    with pytest.raises(InputError, match="not on the grid"):
        fitted.update(T, truth[:, 1:])


@pytest.mark.parametrize("joint", [False, True])
def test_tables_and_stores_agree_and_samples_have_the_stated_spread(model, joint, tmp_path):
    X = curves(3, seed=4)[0]
    for name in ("p.zarr", "p.csv"):
        model.predict_to(X, tmp_path / name, samples=400, joint=joint)
    store, table = xr.open_zarr(tmp_path / "p.zarr").load(), pd.read_csv(tmp_path / "p.csv")
    assert table.shape == (3, 11 * 402)
    np.testing.assert_allclose(table["t=0.181818_std"], store.h_std[:, 2], rtol=1e-12)
    np.testing.assert_allclose(table["t=0.181818_sample_7"], store.h_samples[:, 2, 7], rtol=1e-12)
    z = (store.h_samples - store.h_mean) / store.h_std
    np.testing.assert_allclose(z.std("sample")[:, :-1], 1, atol=0.15)


def test_a_sweep_is_a_fit_without_each_fold(executor, tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "PIECE_BYTES", 8 * 13 * 20)
    X, fields = curves(45)
    fields[7] = np.nan
    request = {"estimator": emulator(drop_failed=True), "folds": 2, "executor": executor}
    sweep = sv.cross_validate((X, fields.chunk(run=10)), tmp_path, **request)
    found, fold = sweep.predictions().load(), np.unique(sweep.sample(fold=0).row)
    others = np.setdiff1d(np.arange(45), [7, *fold])
    by_hand = emulator().fit(X.iloc[others], fields[others]).predict(X.iloc[fold].to_numpy())
    xr.testing.assert_allclose(found[["h_mean", "h_std"]].isel(run=fold), by_hand, rtol=1e-3)
    squares = (found.h_mean - fields) ** 2
    assert sweep.summary().rmse[0] == pytest.approx(float(squares.mean()) ** 0.5)
    np.testing.assert_allclose(found.h_rmse, squares.mean("run") ** 0.5)
    assert sv.cross_validate((X, fields), tmp_path, **request).reused == 2
    fields[3, 3] += 1e-9
    with pytest.raises(sv.SvecchiaError, match="--overwrite"):
        sv.cross_validate((X, fields), tmp_path, **request)
