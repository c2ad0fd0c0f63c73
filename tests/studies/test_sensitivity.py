"""Sobol indices and main effects, against their closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dask_svecchia import EmulatorWarning, ScaledVecchia, load, main_effects, sobol_indices
from dask_svecchia.errors import InputError
from dask_svecchia.simulators import ishigami

QUICK = {"nu": 3.5, "warping": None, "m_fit": 15, "m_predict": 30}


@pytest.fixture(scope="module")
def model():
    """line = 2a + b and product = ab on the unit square; c is constant, and so is flat."""
    X = pd.DataFrame(np.random.default_rng(0).random((150, 2)), columns=["a", "b"]).assign(c=7.0)
    X.iloc[:2, :2] = [[0, 0], [1, 1]]
    y = pd.DataFrame({"line": 2 * X.a + X.b, "product": X.a * X.b, "flat": 0.3})
    return ScaledVecchia(**QUICK).fit(X, y)


def test_ishigami_indices_are_within_two_hundredths():
    X = ishigami.design(2000)
    table = sobol_indices(ScaledVecchia(**QUICK, n_fit=500).fit(X, ishigami(X)))
    one, two, both = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    total = one + two + both
    assert table.first_order.to_numpy() == pytest.approx(np.array([one, two, 0]) / total, abs=0.02)
    assert table.total.to_numpy() == pytest.approx(
        np.array([one + both, two, both]) / total, abs=0.02
    )


@pytest.mark.parametrize("grouped", [False, True])
def test_several_outputs_and_constants(model, grouped):
    table = sobol_indices(model, samples=8192, level=0.999, grouped=grouped)
    assert table.output.tolist() == ["line"] * 3 + ["product"] * 3 + ["flat"] * 3
    assert table.input.tolist() == ["a", "b", "c"] * 3
    truths = {"first_order": [0.8, 0.2, 0, 3 / 7, 3 / 7], "total": [0.8, 0.2, 0, 4 / 7, 4 / 7]}
    for name, values in truths.items():
        truth = np.pad(values, (0, 4))
        low, high = table[f"{name}_low"], table[f"{name}_high"]
        assert ((low <= truth) & (truth <= high) & (high - low < 0.06)).all()
        assert not table[name][truth == 0].any()


def test_bounds_distributions_and_fixed_inputs(model):
    def line(**request):
        return sobol_indices(model, samples=2048, **request).total[:2].tolist()

    assert line(bounds={" A": (0.25, 0.75)}) == pytest.approx([0.5, 0.5], abs=0.01)
    assert line(bounds={"a": 0.5}) == pytest.approx([0, 1], abs=0.01)
    assert line(bounds=model.bounds_) == line()
    share = 0.04 / (0.04 + 1 / 12)
    normal = {"a": stats.norm(0.5, 0.1)}
    assert line(distributions=normal) == pytest.approx([share, 1 - share], abs=0.01)


def test_one_input_in_tiny_units():
    X = np.linspace(0, 1, 30)[:, None]
    table = sobol_indices(ScaledVecchia(**QUICK).fit(X, 1e-20 * X[:, 0] ** 2), samples=1024)
    assert [*table.first_order, *table.total] == pytest.approx([1, 1], abs=0.01)


def test_main_effects(model):
    table = main_effects(model, points=5).set_index(["output", "input"]).sort_index()
    assert set(table.index.get_level_values("input")) == {"a", "b"}
    grid = np.linspace(0, 1, 5)
    assert table.loc[("line", "a"), "value"].tolist() == grid.tolist()
    assert table.loc[("line", "a"), "mean"].tolist() == pytest.approx(2 * grid + 0.5, abs=2e-3)
    assert table.loc[("product", "b"), "effect"].tolist() == pytest.approx(
        grid / 2 - 0.25, abs=2e-3
    )


def test_a_saved_warped_model_gives_the_users_units_anywhere(executor, tmp_path):
    X = np.random.default_rng(1).random((120, 2))
    fitted = ScaledVecchia(**{**QUICK, "warping": "log"}).fit(X, np.exp(3 * X[:, 0] + X[:, 1]))
    fitted.save(tmp_path / "m.zarr")
    request = {"bounds": [(0, 1), (0, 1)], "samples": 2048}
    table = sobol_indices(load(tmp_path / "m.zarr"), executor=executor, **request)
    ratios = np.array([k / 2 / np.tanh(k / 2) - 1 for k in (3, 1)])  # variance over squared mean
    assert table.first_order.tolist() == pytest.approx(ratios / (np.prod(1 + ratios) - 1), abs=0.02)
    pd.testing.assert_frame_equal(table, sobol_indices(fitted, **request), check_exact=True)


def test_a_rough_emulator_warns_or_widens_its_intervals():
    X = np.random.default_rng(2).random((14, 2))
    rough = ScaledVecchia(nu=1.5, ranges=[0.15, 0.15]).fit(X, np.sin(6 * X[:, 0]) + X[:, 1])
    with pytest.warns(EmulatorWarning, match="unexplained"):
        plain = sobol_indices(rough, samples=4096)
    wide = sobol_indices(rough, samples=4096, emulator_error=True)
    assert (wide.total_high - wide.total_low > 3 * (plain.total_high - plain.total_low)).all()


def test_extrapolation_is_named(model):
    with pytest.warns(EmulatorWarning, match="values of b, c reach outside"):
        main_effects(model, bounds={"b": (0, 2), "c": (6, 8)}, points=2, samples=4)


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        ({"bounds": {"z": (0, 1)}}, "no input 'z'; choose among a, b, c"),
        ({"bounds": {"a": (1, 0)}}, "are empty"),
        ({"bounds": {"a": (0.5, 0.5)}}, "are empty"),
        ({"bounds": {"a": (0, np.inf)}}, "two finite numbers"),
        ({"bounds": {"a": "wide"}}, "not numbers"),
        ({"bounds": [(0, 1)]}, "each of the 3 inputs"),
        ({"bounds": {"a": 0, "b": 0}}, "Every input is held fixed"),
        ({"bounds": {"a": (0, 1)}, "distributions": {"a": stats.norm()}}, "given twice"),
        ({"distributions": {"a": stats.norm(0, -1)}}, "no usable quantiles"),
        ({"distributions": {"a": "normal"}}, "no usable quantiles"),
        ({"samples": 0}, "samples is 0"),
        ({"samples": 10**12}, "would need"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_senseless_requests(model, request_, words):
    with pytest.raises(InputError, match=words):
        sobol_indices(model, **request_)
