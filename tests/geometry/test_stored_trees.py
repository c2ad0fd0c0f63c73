"""Trees that outgrow memory are built once, and give the same neighbours from their files."""

import shutil
from collections import Counter
from functools import partial

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dask_svecchia import cross_validate
from dask_svecchia.geometry.forest import Cell, Located, search
from dask_svecchia.geometry.stored_trees import stored_in
from dask_svecchia.model.definition import Model
from dask_svecchia.studies.sweep.numbers import NumberJob
from tests.fits import plain

GENERATOR = np.random.default_rng(0)
POINTS, QUERIES = GENERATOR.random((600, 3)), GENERATOR.random((50, 3))
ROWS, ZEROS = np.arange(600.0), np.zeros(600)
PAYLOADS = {
    "points first": np.c_[POINTS, ZEROS + 2, ROWS, np.copysign(ZEROS, ROWS % 2 - 0.5)],
    "other": np.c_[ROWS, POINTS[:, ::-1]],
    "narrow": POINTS[:, :1],
    "constant": np.ones((600, 2)),
}
NEAREST = np.argsort(cdist(QUERIES, POINTS), axis=1)[:, :7]


@pytest.fixture(autouse=True)
def little_memory(monkeypatch):
    monkeypatch.setattr("dask_svecchia.execution.cache.MOST_BYTES", 1)


def forest(payload, loads):
    """Three slabs, and an empty cell."""

    def load(k):
        loads[k] += 1
        own = np.floor(3 * POINTS[:, 0]) == k
        return Located(POINTS[own], ROWS[own], payload[own])

    edges = [(np.array([k / 3, 0, 0]), np.array([(k + 1) / 3, 1, 1])) for k in range(4)]
    return [Cell(*edge, partial(load, k)) for k, edge in enumerate(edges)]


@pytest.mark.parametrize("payload", PAYLOADS.values(), ids=PAYLOADS)
def test_each_is_built_once_and_finds_the_nearest(payload, tmp_path):
    cells = forest(payload, loads := Counter())
    with stored_in(tmp_path):
        for _ in range(2):
            pool, sets, _ = search(cells, QUERIES, 7)
            assert pool[sets].tobytes() == payload[NEAREST].tobytes()
        pool, sets, _ = search(cells, QUERIES, 7, locations=True)
    np.testing.assert_array_equal(pool[sets], np.c_[POINTS, ROWS][NEAREST])
    assert [loads[k] for k in range(3)] == [1, 1, 1]


@pytest.mark.parametrize("fault", ["cut short", "emptied", "no folder", "no room"])
def test_a_fault_of_the_disk_costs_only_time(fault, tmp_path, monkeypatch):
    cells = forest(payload := PAYLOADS["points first"], Counter())
    if fault == "no room":
        full = shutil.disk_usage(tmp_path)._replace(free=1000)
        monkeypatch.setattr(shutil, "disk_usage", lambda _: full)
    with stored_in(tmp_path / "gone" if fault == "no folder" else tmp_path):
        search(cells, QUERIES, 7)
        files = [*tmp_path.iterdir()]
        assert len(files) == (0 if fault.startswith("no") else 3)
        for file in files:
            file.write_bytes(file.read_bytes()[: -8 * (fault == "cut short")])
        pool, sets, _ = search(cells, QUERIES, 7)
    np.testing.assert_array_equal(pool[sets], payload[NEAREST])


@pytest.mark.parametrize("settings", [{}, {"method": "unscaled"}])
def test_a_prediction_reads_each_cell_once_and_is_unchanged(settings, tmp_path, monkeypatch):
    y, noise = np.sin(4 * POINTS).sum(axis=1), 1e-4 * POINTS[:, 0]
    model = plain(cell_size=100, n_jobs=1, work_dir=tmp_path, **settings).fit(
        POINTS, y, noise=noise
    )
    queries = GENERATOR.random((400, 3))
    expected = model.predict(queries, return_std=True)
    loads, locate = Counter(), Model.locate
    monkeypatch.setattr(Model, "locate", lambda m, s, p: loads.update([id(p)]) or locate(m, s, p))
    monkeypatch.setattr("dask_svecchia.placement._SPILLED_ROWS", 300)
    model.fit(POINTS, y, noise=noise)
    loads.clear()
    np.testing.assert_array_equal(model.predict(queries, return_std=True), expected)
    assert len(loads) > 4 and set(loads.values()) == {1}
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_fold_builds_each_cell_once_to_be_predicted(tmp_path, monkeypatch):
    loads, build, laws = Counter(), Cell._build, NumberJob.laws

    def counted(job, model, x):
        with monkeypatch.context() as patch:
            patch.setattr(Cell, "_build", lambda cell: loads.update([cell]) or build(cell))
            return laws(job, model, x)

    monkeypatch.setattr(NumberJob, "laws", counted)
    estimator = plain(cell_size=100, n_jobs=1, work_dir=tmp_path / "work")
    runs = POINTS, np.sin(4 * POINTS).sum(axis=1)
    sweep = cross_validate(runs, tmp_path / "cv", estimator=estimator, folds=2)
    assert sweep.scores["rmse"].max() < 0.05
    assert len(loads) > 8 and set(loads.values()) == {1}
    assert not [path for path in (tmp_path / "work").rglob("*") if path.is_file()]
