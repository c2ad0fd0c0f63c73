"""A study that a release left half finished keeps its work, wherever the method is unchanged."""

import json

import pytest

import dask_svecchia as sv
from dask_svecchia.fit.settings import Settings
from tests.released import later_stores, releases, stores
from tests.released.test_released_stores import assert_holds

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the training box")

RUN = {"sweep": stores.sweep, "batch": stores.batch}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def revised(monkeypatch):
    """A later release, which computes differently unless there are 20 neighbours."""
    monkeypatch.setattr(Settings, "revision", property(lambda s: 1 if s.m_predict == 20 else 99))


@pytest.mark.parametrize("method", ["plain", "paper"])
@pytest.mark.parametrize(("kind", "reused"), [("sweep", 2), ("batch", ("O",))])
def test_it_ends_as_the_release_would_have_ended_it(release, stored, kind, reused, method):
    expected = json.loads((release / "numbers.json").read_text())[name := f"{kind}-{method}"]
    (stored / name).rename(stored / "finished")
    assert RUN[kind]((stored / f"{name}-half").rename(stored / name), method).reused == reused
    assert_holds(releases.read(stored / name), expected, name, rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "named"),
    [("sweep", "runs, y, default, fold 0; runs, y, default, fold 1"), ("batch", "model of O; its")],
)
def test_results_of_two_methods_are_not_mixed_nor_lost(stored, revised, kind, named):
    before = contents(folder := stored / f"{kind}-paper-half")
    with pytest.raises(sv.SvecchiaError, match=f"compute 2 finished .*{named}.*--overwrite"):
        RUN[kind](folder, "paper")
    assert contents(folder) == before
    assert not RUN[kind](folder, "paper", overwrite=True).reused
    assert RUN[kind](folder, "paper").reused
    assert RUN[kind](stored / f"{kind}-plain-half", "plain", overwrite=True).reused


@pytest.mark.parametrize(("kind", "reused"), [("sweep", 4), ("batch", ("O", "He"))])
def test_a_finished_study_of_an_earlier_method_opens_and_says_so(stored, revised, kind, reused):
    for _ in range(2):
        with pytest.warns(sv.EmulatorWarning, match="compute 4 finished .* kept as they are"):
            assert RUN[kind](stored / f"{kind}-paper", "paper").reused == reused


def test_a_finished_mixture_is_kept_and_its_error_bars_are_doubted(tmp_path):
    folder = releases.unpacked("d49b676", "batch-default", tmp_path)
    with pytest.warns(sv.EmulatorWarning) as caught:
        assert not stores.batch(folder, "default").correlation["correlation"].any()
    assert any("took them as independent" in str(each.message) for each in caught)


@pytest.mark.parametrize(("commit", "name"), releases.holding(later_stores.SWEEPS))
def test_a_sweep_of_fields_or_of_levels_ends_as_it_would_have(commit, name, tmp_path):
    folder = releases.unpacked(commit, f"{name}-half", tmp_path).rename(tmp_path / name)
    assert later_stores.sweep(folder, name).reused == 2
    assert_holds(releases.read(folder), releases.numbers(commit)[name], name, rel=1e-3)


@pytest.mark.parametrize(("commit", "name"), releases.holding(["calibration"]))
def test_a_calibration_ends_as_it_would_have(commit, name, tmp_path):
    posterior = later_stores.calibration(releases.unpacked(commit, name, tmp_path), "half")
    found = releases.plain(later_stores.posterior_numbers(posterior))
    assert_holds(found, releases.numbers(commit)[name], name, rel=1e-3)
