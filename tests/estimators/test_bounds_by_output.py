"""Each output may have bounds of its own."""

import numpy as np
import pandas as pd
import pytest

from dask_svecchia import EmulatorWarning, ScaledVecchia, SvecchiaError, cross_validate, load
from dask_svecchia.cli.settings import parse_setting

X = np.random.default_rng(0).random((60, 2))
Y = pd.DataFrame({"kind": np.maximum(X[:, 0] - X[:, 1], 0), "free": X[:, 0] - X[:, 1] ** 2})
SETTINGS = {"nu": 2.5, "warping": None}


def test_each_output_is_as_if_fitted_alone_and_is_stored_so(tmp_path):
    ScaledVecchia(**SETTINGS, output_bounds={"kind": (0, None)}).fit(X, Y).save(tmp_path / "model")
    model, T = load(tmp_path / "model"), 0.25 + X / 2
    assert model.output_bounds == {"kind": (0, None)}
    for k, bounds in enumerate([(0, None), None]):
        alone = ScaledVecchia(**SETTINGS, output_bounds=bounds).fit(X, Y.iloc[:, k])
        np.testing.assert_array_equal(model.predict(T)[:, k], alone.predict(T))
    assert model.predict(T)[:, 0].min() >= 0 > model.predict(T)[:, 1].min()


def test_a_sweep_notices_other_bounds(tmp_path):
    def sweep(low):
        estimator = ScaledVecchia(**SETTINGS, output_bounds={"kind": (low, None)})
        return cross_validate((X, Y), tmp_path, estimator=estimator, folds=2)

    assert not sweep(0).reused and sweep(0.0).reused == 4
    with pytest.raises(SvecchiaError, match="a change in output_bounds"):
        sweep(-1)


def test_a_name_that_is_no_output_is_refused():
    with pytest.raises(SvecchiaError, match=r"names 'rate'.*'kind', 'free'"):
        ScaledVecchia(output_bounds={"rate": (0, 1)}).fit(X, Y)


def test_the_flag_takes_them():
    assert parse_setting("output_bounds", "a=0:, b=:1") == {"a": (0, None), "b": (None, 1)}


def test_a_warning_points_at_the_caller():
    with pytest.warns(EmulatorWarning, match="outside the training box") as caught:
        ScaledVecchia(**SETTINGS).fit(X, Y.free).predict(X + 1)
    assert {each.filename for each in caught} == {__file__}
