"""The spread of outputs and the chance of passing a limit, against closed forms."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dask_svecchia as sv
from dask_svecchia.errors import EmulatorWarning, InputError
from dask_svecchia.studies.probing import margins

QUICK = {"nu": 3.5, "warping": None, "m_fit": 15, "m_predict": 40, "n_jobs": 1, "effort": "quick"}
NORMALS = {"distributions": dict.fromkeys("ab", stats.norm())}
SQUARE = dict.fromkeys("ab", (0, 1))


def fitted(simulator, runs, bounds=SQUARE, **settings):
    X = sv.latin_hypercube(bounds, runs)
    return sv.ScaledVecchia(**QUICK | settings).fit(X, simulator(X))


@pytest.fixture(scope="module")
def model():
    def simulator(X):
        return pd.DataFrame({"sum": X.a + 2 * X.b, "square": X.a**2 + X.b**2, "product": X.a * X.b})

    return fitted(simulator, 150, dict.fromkeys("ab", (-7, 7)), cell_size=40)


def test_statistics_and_density(model):
    found = sv.propagate(
        model, **NORMALS, quantiles=[0.025, 0.9], outputs=["sum", "square"], samples=16384
    )
    assert list(found)[:5] == ["output", "mean", "std", "q2.5", "q90"]
    for row, law in zip(
        found.to_dict("records"), (stats.norm(0, 5**0.5), stats.chi2(2)), strict=True
    ):
        truth = [law.mean(), law.std(), *law.ppf([0.025, 0.9])]
        assert [row[name] for name in found.statistics] == pytest.approx(
            truth, abs=0.01 * law.std()
        )
        assert row["mean_low"] <= law.mean() <= row["mean_high"]
        own = found.density[found.density.output == row["output"]]
        np.testing.assert_allclose(own.density, law.pdf(own.value), atol=0.04 * own.density.max())


def test_correlations_and_tables(model):
    tied = sv.propagate(model, **NORMALS, correlation={("a", "b"): -0.5}, samples=4096)
    r = -2 * np.sin(np.pi / 12)
    assert (tied["std"][0], tied["mean"][2]) == pytest.approx(((5 + 4 * r) ** 0.5, r), rel=0.01)
    angle = np.linspace(0, 3, 64)
    ring = pd.DataFrame({"a": 2 * np.cos(angle), "b": 2 * np.sin(angle)})
    found = sv.propagate(model, distributions=ring, samples=512)
    assert found["mean"][0] == pytest.approx((ring.a + 2 * ring.b).mean(), rel=1e-3)
    assert (found["mean"][1], found["std"][1]) == pytest.approx((4, 0), abs=0.01)


def test_the_two_errors_are_told_apart():
    def wave(X):
        return np.sin(7 * X.a) * np.cos(5 * X.b)

    with pytest.warns(EmulatorWarning, match="emulator's error in the mean or deviation"):
        few = sv.propagate(fitted(wave, 20), bounds=SQUARE, samples=8192).iloc[0]
    good = fitted(wave, 200)
    many, coarse = (sv.propagate(good, bounds=SQUARE, samples=n).iloc[0] for n in (8192, 64))
    assert few.mean_emulator > 20 * max(many.mean_emulator, few.mean_sampling)
    assert coarse.mean_sampling > 20 * max(many.mean_sampling, coarse.mean_emulator)
    for each in few, many, coarse:
        assert each.mean_low < (1 - np.cos(7)) * np.sin(5) / 35 < each.mean_high


@pytest.mark.parametrize("spare", [5, 10**6])
def test_margins_hold_with_the_drift_of_the_draws_and_without_it(spare):
    shifts = stats.norm.ppf(np.linspace(0, 1, 4001)[1:-1, None]) + np.array([0, 3, -3])
    expected = 1 + np.array([[0, 0, 3], [0, 3, 0]]) / 1.96
    np.testing.assert_allclose(
        margins(shifts, 0.95, spare), stats.t.ppf(0.975, spare) * expected, rtol=0.005
    )


def test_noise_is_counted_unless_it_is_declined():
    noise = np.random.default_rng(0).normal(0, 0.5, 1000)
    noisy = fitted(lambda X: X.a + noise, 1000, {"a": (-3, 3)}, m_predict=100)
    request = {"distributions": {"a": stats.norm(0, 0.5)}, "samples": 2048}
    for heeded, std in (True, 0.5**0.5), (False, 0.5):
        found = sv.propagate(noisy, **request, noise=heeded)
        assert found["std"][0] == pytest.approx(std, rel=0.08)
        assert ("noise=False" in " ".join(found.attrs["notes"])) == heeded
        chance = sv.exceedance(noisy, above=1.3, **request, noise=heeded)
        assert chance.low < stats.norm.sf(1.3 / std) < chance.high
        assert stats.norm.isf(chance.probability) == pytest.approx(1.3 / std, rel=0.1)


@pytest.mark.parametrize("chance", [0.9, 1e-3, 1e-8])
def test_the_tail_of_a_sum(model, chance):
    limit = 5**0.5 * stats.norm.ppf(chance)
    found = sv.exceedance(model, "sum", below=limit, **NORMALS, samples=4096)
    assert found.probability == pytest.approx(chance, rel=0.05)
    assert found.low <= chance <= found.high < 1.2 * chance and not found.warnings
    assert found.drivers.input.tolist() == ["b", "a"]
    proposed = found.next_runs(3)
    np.testing.assert_allclose(proposed.a + 2 * proposed.b, limit, atol=0.1)


def test_several_regions(model):
    """The product of two normals has the density K₀(|y|) / π."""
    from scipy import integrate, special

    found = sv.exceedance(model, "product", above=12, **NORMALS, samples=4096)
    assert found.probability == pytest.approx(
        integrate.quad(special.k0, 12, 50)[0] / np.pi, rel=0.06
    )
    assert np.mean(found.passing[:, 0] > 0) == pytest.approx(0.5, abs=0.05)
    assert found.drivers.share.tolist() == pytest.approx([0.5, 0.5], abs=0.05)
    ring = sv.exceedance(model, "square", above=25, **NORMALS, samples=4096)
    assert ring.probability == pytest.approx(np.exp(-12.5), rel=0.06)


@pytest.mark.slow
def test_workers_change_nothing(model, cluster_executor):
    def answers(executor):
        request = {**NORMALS, "samples": 512, "executor": executor}
        found = sv.exceedance(model, "sum", above=4, **request)
        tables = sv.propagate(model, **request), sv.shapley_effects(model, **request)
        return pd.DataFrame([found.facts()]), found.next_runs(2, executor=executor), *tables

    for here, there in zip(answers(None), answers(cluster_executor), strict=True):
        pd.testing.assert_frame_equal(here, there, check_exact=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")
def test_next_runs_narrow_the_four_branches():
    def simulator(X):
        along, across = (X.a + X.b) / 2**0.5, X.a - X.b
        return np.minimum(3 + 0.1 * across**2 - abs(along), 6 / 2**0.5 - abs(across))

    X, widths = sv.latin_hypercube({}, 16, **NORMALS), []
    for _ in range(4):
        model = sv.ScaledVecchia(**QUICK | {"nu": 2.5, "m_predict": 80}).fit(X, simulator(X))
        found = sv.exceedance(model, below=0, **NORMALS, samples=4096)
        X = pd.concat([X, found.next_runs(16)], ignore_index=True)
        widths.append(found.high - found.low)
    assert found.probability == pytest.approx(4.457e-3, rel=0.1)
    assert found.low < 4.457e-3 < found.high and widths[-1] < widths[1] / 2


def test_a_cell_and_a_whole_field():
    X, s = sv.latin_hypercube(dict.fromkeys("ab", (-6, 6)), 60), np.linspace(0, 2 * np.pi, 61)[:-1]
    waves = np.outer(X.a, np.cos(s)) + np.outer(X.b, np.sin(s))
    fields = xr.DataArray(waves, {"s": range(60)}, ("run", "s"), name="wave")
    model = sv.FieldEmulator(sv.ScaledVecchia(**QUICK)).fit(X, fields)
    for name, chance in ("s=7", stats.norm.sf(4)), ("wave", np.exp(-8)):
        found = sv.exceedance(model, name, above=4, **NORMALS, samples=4096)
        assert found.probability == pytest.approx(chance, rel=0.05)
    np.testing.assert_allclose(sv.propagate(model, **NORMALS, samples=1024)["std"], 1, rtol=0.01)


def test_a_limit_far_beyond_every_run_or_past_a_bound():
    model = fitted(lambda X: np.maximum(X.a - 0.3, 0), 60, output_bounds=(0, None))
    with pytest.warns(EmulatorWarning, match="far beyond every run.*nearest has 0.6.*units"):
        found = sv.exceedance(model, above=300, bounds=SQUARE, samples=512)
    assert found.probability == 0 and found.high < 1e-9 and "no chance" in repr(found)
    assert len(found.next_runs(2)) == 2
    with pytest.warns(EmulatorWarning, match="beyond every run"):
        assert sv.exceedance(model, below=0, bounds=SQUARE, samples=512).probability == 0
    found = sv.exceedance(model, above=0, bounds=SQUARE, samples=1024)
    assert found.low < 0.7 < found.high < found.low + 0.1


def test_inputs_at_which_the_simulator_fails_are_announced():
    model = fitted(lambda X: (X.a + X.b).where(X.a < 0.8), 100, drop_failed=True)
    with pytest.warns(
        EmulatorWarning, match="About 2.% of the inputs lie where the simulator fails"
    ):
        sv.propagate(model, bounds=SQUARE, samples=64)
    with pytest.warns(EmulatorWarning):
        found = sv.exceedance(model, above=1.5, bounds=SQUARE, samples=2048)
    assert found.failing == pytest.approx(0.2, abs=0.05) and "failures" in found.warnings
    assert found.next_runs(8).a.max() < 0.82


def test_a_table_too_short_for_the_chance(model):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), columns=["a", "b"])
    with pytest.warns(EmulatorWarning, match="Only 0 of the 200 rows"):
        found = sv.exceedance(model, "sum", above=9, distributions=table, samples=512)
    assert found.probability == 0 and found.high >= stats.norm.sf(9 / 5**0.5)


def test_mistakes(model):
    for call, words in [
        (lambda: sv.exceedance(model, above=1), "several outputs"),
        (lambda: sv.exceedance(model, "sum"), "Give one limit"),
        (lambda: sv.exceedance(model, "sum", above=1, below=0), "Give one limit"),
        (lambda: sv.exceedance(model, "sum", above=np.nan), "finite number"),
        (lambda: sv.exceedance(model, "stress", above=1), "no output 'stress'"),
        (lambda: sv.propagate(model, quantiles=[95]), "between 0 and 1"),
        (lambda: sv.propagate(model, samples=10**12), "would need"),
    ]:
        with pytest.raises(InputError, match=words):
            call()
