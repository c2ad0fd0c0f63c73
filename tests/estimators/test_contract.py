"""What the interface promises."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from dask_svecchia import ScaledVecchia, load
from dask_svecchia.errors import InputError
from tests.fits import plain, runs
from tests.oracles import rmse, smooth


@pytest.fixture(scope="module")
def warped():
    X, y, T = runs(600, queries=700)
    return plain(warping="inputs+output+linear", calibration="local").fit(X, np.exp(y)), T


@pytest.mark.parametrize("grouped", [False, True])
def test_a_row_does_not_depend_on_its_batch(warped, grouped):
    gp, T = warped
    together = np.array(gp.predict(T, True, grouped=grouped))
    for rows in (slice(5, 6), slice(None, None, -7), slice(300)):
        np.testing.assert_array_equal(gp.predict(T[rows], True, grouped=grouped), together[:, rows])


def test_grouped_predictions_are_about_as_good():
    X, y, T = runs(500, queries=20_000)
    gp = plain().fit(X, y)
    (own, own_std), (mean, std) = gp.predict(T, True), gp.predict(T, True, grouped=True)
    np.testing.assert_allclose(gp.predict(T, grouped=True), mean, atol=1e-8)
    assert rmse(mean, smooth(T)) < 1.05 * rmse(own, smooth(T))
    assert np.median(std / own_std) == pytest.approx(1, abs=0.2)


def test_each_output_is_its_own_fit():
    X, y, T = runs(200)
    Y = np.column_stack([y, np.exp(X[:, 2] * y)])
    gp = ScaledVecchia(m_fit=10, m_predict=20).fit(X, Y)
    path = gp.predict_joint(T)
    assert gp.ranges_.shape == (2, 3)
    assert path.sample(5).shape == (60, 2, 5)
    assert [part.shape for part in path.linear(np.ones((4, 60)))] == [(4, 2), (4, 4, 2)]
    assert abs(np.corrcoef(path.sample(2000)[0])[0, 1]) < 0.1
    for k in range(2):
        alone = ScaledVecchia(m_fit=10, m_predict=20).fit(X, Y[:, k])
        np.testing.assert_array_equal(np.array(gp.predict(T, True))[..., k], alone.predict(T, True))
        np.testing.assert_array_equal(path.mean[:, k], alone.predict_joint(T).mean)
    assert plain().fit(X, Y[:, :1]).predict(T).shape == (60, 1)


def test_outputs_that_cannot_be_fitted_can_be_skipped(tmp_path):
    X, y, T = runs()
    Y = np.column_stack([np.where(np.arange(300) == 4, np.nan, y), y, -y])
    gp = plain().fit(X, Y, skip_failed=True)
    gp.save(tmp_path / "m")
    assert gp.outputs_ == ("y1", "y2")
    assert "Row 4" in gp.failures_["y0"]
    np.testing.assert_array_equal(
        load(tmp_path / "m").predict(T), plain().fit(X, Y[:, 1:]).predict(T)
    )


@pytest.mark.parametrize("calibration", [None, "global", "local"])
def test_the_summary_names_the_correction(calibration):
    X, y, _ = runs()
    summary = plain(calibration=calibration).fit(X, np.exp(3 * y)).summary()
    assert summary.outputs["y"]["calibration"] == calibration


def test_fixed_ranges_switch_automatic_warping_off():
    X, y, _ = runs()
    gp = ScaledVecchia(ranges=[1, 2, 3]).fit(X, np.exp(2 * y))
    assert gp.summary().outputs["y"]["transforms"] == []
    np.testing.assert_allclose(gp.ranges_, [1, 2, 3])


def test_the_model_keeps_its_own_copy_of_the_runs():
    X, y, T = runs()
    gp, twin = plain().fit(X, y), plain().fit(X.copy(), y.copy())
    X[:], y[:] = 0, 0
    assert gp.fits_[0].process.cells.dataset.load().x.any()
    np.testing.assert_array_equal(gp.predict(T), twin.predict(T))


def fit_and_predict(gp, T):
    return gp.predict(T), plain(n_jobs=2).fit(T, smooth(T)).predict(T[:300])


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", ["threads", "fork", "spawn"])
def test_it_works_from_threads_and_pools(warped, method):
    gp, T = warped
    expected = fit_and_predict(gp, T)
    if method == "threads":
        pool = ThreadPoolExecutor(3)
    else:
        pool = ProcessPoolExecutor(1, multiprocessing.get_context(method))
    with pool:
        for found in pool.map(fit_and_predict, [gp] * 3, [T] * 3, timeout=300):
            np.testing.assert_equal(found, expected)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"nu": 0}, "nu is 0"),
        ({"nu": "smooth"}, '"estimate" or "auto"'),
        ({"nugget": -1}, "0 or more"),
        ({"nugget": None}, "'estimate'"),
        ({"variance": 0}, "above 0"),
        ({"ranges": [1, 2]}, "each of the 3 inputs"),
        ({"ranges": [1, np.nan, 2]}, "above 0"),
        ({"trend": "cubic"}, "'linear'"),
        ({"trend": lambda x: x[:2]}, "a row for each run"),
        ({"warping": "log+output"}, "parts joined by"),
        ({"warping": "log"}, "must be positive"),
        ({"calibration": "none"}, "None"),
        ({"m_fit": 2.5}, "whole number"),
        ({"m_predict": 10**6}, r"limit of 2,000 and would need 32,000.0 GB"),
        ({"n_fit": 1}, "at least 2"),
        ({"n_jobs": 0}, "every core"),
    ],
)
def test_a_bad_setting_is_explained(settings, message):
    X, y, _ = runs()
    with pytest.raises(InputError, match=message):
        plain(**settings).fit(X, y - 1)


def test_requests_that_cannot_fit_are_refused_at_once(warped):
    gp, T = warped
    path = gp.predict_joint(T)
    with pytest.raises(InputError, match=r"would need .* GB, over the limit of"):
        path.sample(10**10)
    with pytest.raises(InputError, match=r"would need .* GB, over the limit of"):
        path.linear(np.broadcast_to(1.0, (10**6, len(T))))
    with pytest.raises(InputError, match="limit of 1,000"):
        plain().fit(np.zeros((3, 1001)), np.zeros(3))
