"""Folders, URLs, `~`, and several files as one."""

import functools
import http.server
import threading
import uuid
import zipfile
from pathlib import Path

import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import dask_svecchia as sv
from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.storage.datasets import open_queries, open_runs
from dask_svecchia.storage.memory import as_runs

A, B = np.random.default_rng(0).random((2, 60)).round(9)
FRAME = pd.DataFrame({"mach": np.repeat([0.5, 2, 10], 20), "a": A, "y": np.sin(A) + B})
QUICK = {"nu": 2.5, "warping": None, "m_fit": 10}


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table_of(dataset):
    table = pd.DataFrame(np.c_[dataset.load()[:2]], columns=dataset.inputs + dataset.outputs)
    return table.sort_values("a", ignore_index=True)


def assert_is_the_frame(dataset):
    assert table_of(dataset).equals(FRAME.sort_values("a", ignore_index=True))


@pytest.mark.parametrize(
    "paths", ["runs", "runs/", "runs/*", "runs/*/*.parquet", "runs/**/*.parquet"]
)
def test_a_parquet_folder_keeps_its_keys(paths):
    FRAME.to_parquet("runs", partition_cols=["mach"])
    Path("runs/_SUCCESS").touch() if paths == "runs" else None
    assert_is_the_frame(open_runs(paths))
    assert_is_the_frame(open_runs(sorted(Path("runs").glob("*/*"))))
    assert_array_equal(open_queries(paths, ["mach"]).load().x[:, 0], FRAME.mach)


def test_folders_that_dask_writes_are_read():
    lazy = dd.from_pandas(pd.concat([FRAME[:30].assign(a=-1), FRAME], ignore_index=True), 3)
    lazy[lazy.a >= 0].assign(note="text").to_parquet("plain")
    lazy[lazy.a >= 0].to_parquet("keyed", partition_on=["mach"], write_metadata_file=True)
    assert_is_the_frame(open_runs("plain"))
    assert_is_the_frame(open_runs("keyed"))


def test_keys_may_be_text_or_missing_but_not_above_the_data():
    FRAME.assign(gas="N 2/O", mach=[np.nan] * 20 + [1e-7] * 40).to_parquet(
        "seed=1/runs", partition_cols=["gas", "mach"]
    )
    dataset = open_runs("seed=1/runs", group="gas")
    assert dataset.inputs == ("mach", "a")
    assert_array_equal(np.sort(dataset.load().x[:, 0]), [1e-7] * 40 + [np.nan] * 20)


def test_a_damaged_part_of_a_folder_is_an_error():
    FRAME.to_parquet("runs", partition_cols=["mach"])
    next(Path("runs").glob("*/*")).write_bytes(b"")
    with pytest.raises((StoreError, InputError), match="mach="):
        open_runs("runs")


def test_files_that_disagree_at_equal_inputs_are_a_warning(tmp_path):
    FRAME.to_csv("copper.csv", index=False)
    FRAME[::-1].assign(y=FRAME.y + 0.05).to_csv("tin.csv", index=False)
    with pytest.warns(sv.EmulatorWarning, match=r"disagree.*copper\.csv but .* tin\.csv"):
        sv.ScaledVecchia(**QUICK).fit("*.csv", groups=np.arange(120) % 60).save("model.zarr")
    assert "disagree" in str(sv.load("model.zarr").summary())
    for name in ("copper", "tin"):
        sv.write_runs(open_runs(f"{name}.csv"), f"stores/{name}.zarr")
    assert "disagree" in open_runs("stores/*.zarr").cautions[0]
    both = pd.concat([FRAME.assign(metal="tin"), FRAME.assign(metal="gold", y=FRAME.y + 1)])
    both.to_parquet("runs", partition_cols=["metal"], index=False)
    assert "disagree" in open_runs("runs", categorical=None).cautions[0]
    assert not open_runs("runs").cautions


def test_copies_other_runs_and_replicates_are_no_disagreement():
    FRAME.to_csv("copy1.csv", index=False)
    FRAME.assign(y=FRAME.y.round(5)).to_csv("copy2.csv", index=False)
    FRAME.assign(a=B).to_csv("copy3.csv", index=False)
    twice = pd.concat([FRAME, FRAME])
    for seed in (1, 2):
        noise = np.random.default_rng(seed).normal(size=120)
        twice.assign(y=twice.y + noise).to_csv(f"seed{seed}.csv", index=False)
    assert not open_runs("copy*.csv").cautions + open_runs("seed*.csv").cautions


@pytest.fixture(params=["memory", "http"])
def published(request, tmp_path):
    """Gives the URL of the current folder as it then is."""
    if request.param == "memory":
        system, root = fsspec.filesystem("memory"), f"memory://{uuid.uuid4().hex}"
        yield lambda: (system.put(f"{tmp_path}/", root, recursive=True), root)[1]
        system.rm(root, recursive=True)
        return

    class Quiet(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

    handler = functools.partial(Quiet, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield lambda: f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_runs_are_read_from_urls(published):
    FRAME.to_csv("runs.csv.gz", index=False)
    FRAME.to_parquet("runs.parquet")
    FRAME.to_excel("runs.xlsx", index=False)
    FRAME.to_xarray().to_netcdf("runs.nc")
    FRAME.to_parquet("folder", partition_cols=["mach"])
    sv.write_runs(as_runs(FRAME[["mach", "a"]], FRAME.y), "runs.zarr")
    FRAME[:9].to_csv("part1.csv", index=False), FRAME[9:].to_csv("part2.csv", index=False)
    url = published()
    for name in ("runs.csv.gz", "runs.parquet", "runs.nc", "runs.zarr", "part*.csv", "folder"):
        assert_is_the_frame(open_runs(f"{url}/{name}"))
    assert open_runs(f"{url}/runs.xlsx" + "?signature=a/b" * url.startswith("http")).size == 60
    with pytest.raises(StoreError, match="no file at"):
        open_runs(f"{url}/absent.csv")
    with pytest.raises(InputError, match=f"{url}/runs.csv.gz has no column"):
        open_runs(f"{url}/runs.csv.gz", outputs="z")


def test_models_and_queries_are_read_from_urls(published, cluster_executor):
    model = sv.ScaledVecchia(**QUICK, cell_size=32).fit(FRAME[["mach", "a"]], FRAME.y)
    model.save("model.zarr"), model.save("damaged.zarr")
    Path("damaged.zarr/box/c/0/0/0").unlink()
    fields = sv.FieldEmulator(sv.ScaledVecchia(**QUICK)).fit(A[:, None], np.outer(A, [1, 2]))
    fields.save("fields.zarr")
    FRAME.to_csv("queries.csv")
    url = published()
    loaded = sv.load(f"{url}/model.zarr")
    predicted = loaded.predict(f"{url}/queries.csv", executor=cluster_executor)
    assert_array_equal(predicted, model.predict(FRAME))
    assert sv.FieldEmulator.load(f"{url}/fields.zarr").predict([[0.5]]) == fields.predict([[0.5]])
    with pytest.raises(StoreError, match="is damaged"):
        sv.load(f"{url}/damaged.zarr")
    with pytest.raises(StoreError, match="no model store"):
        sv.load(f"{url}/absent.zarr")


@pytest.fixture
def guarded(tmp_path):
    """The URL of the current folder, on a server with the statuses that the test sets."""
    statuses = {"folder": 404, "absent": 404}

    class Guarded(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            path = Path(self.translate_path(self.path))
            kind = "folder" if path.is_dir() else "file" if path.exists() else "absent"
            status = statuses.get("chunk" if "/c/" in self.path else kind, statuses.get(kind))
            return self.send_error(status) if status else super().send_head()

        def log_message(self, *_):
            pass

    handler = functools.partial(Guarded, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", statuses
        server.shutdown()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("folder", [404, 403])
def test_stores_are_read_from_a_server_that_lists_no_folders(guarded, folder):
    url, statuses = guarded
    statuses["folder"] = folder
    sv.write_runs(as_runs(FRAME[["mach", "a"]], FRAME.y), "ours.zarr")
    assert_is_the_frame(open_runs(f"{url}/ours.zarr"))
    for version in (2, 3):
        FRAME.to_xarray().to_zarr(f"{version}.zarr", zarr_format=version)
        assert open_runs(f"{url}/{version}.zarr").load().y[:, 0].tolist() == FRAME.y.tolist()
    FRAME.to_xarray().to_zarr("loose.zarr", consolidated=False)
    with pytest.raises(StoreError, match="consolidate_metadata"):
        open_runs(f"{url}/loose.zarr")


@pytest.mark.parametrize(
    ("status", "words"),
    [(401, "401 Unauthorized.*credentials"), (403, "403 Forbidden"), (503, "503 Serv.*later")],
)
def test_a_server_s_refusal_is_named(guarded, status, words):
    url, statuses = guarded
    FRAME.to_csv("runs.csv", index=False)
    sv.write_runs(as_runs(FRAME[["mach", "a"]], FRAME.y), "runs.zarr")
    statuses["chunk"] = status
    with pytest.raises(StoreError, match=words):
        open_runs(f"{url}/runs.zarr").load()
    statuses["file"] = status
    for name in ("runs.csv", "runs.zarr"):
        for read in (open_runs, sv.load)[: 1 + name.endswith("zarr")]:
            with pytest.raises(StoreError, match=words):
                read(f"{url}/{name}")
    with pytest.raises(StoreError, match="no file at"):
        open_runs(f"{url}/absent.csv")


def test_a_chain_of_urls_reads_inside_an_archive():
    with zipfile.ZipFile("all.zip", "w") as archive:
        archive.writestr("in/1.csv", FRAME[:9].to_csv(index=False))
        archive.writestr("in/2.csv", FRAME[9:].to_csv(index=False))
    assert_is_the_frame(open_runs(f"zip://in/*.csv::{Path('all.zip').resolve().as_uri()}"))
    assert open_runs("zip://in/1.csv::all.zip").size == 9
    with pytest.raises(StoreError, match="fsspec"):
        open_runs("unheard-of://runs.csv")


def test_every_write_expands_the_home_folder_and_refuses_a_url(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    data = as_runs(FRAME[["mach", "a"]], FRAME.y)
    quick = sv.ScaledVecchia(**QUICK)
    model = sv.ScaledVecchia(**QUICK).fit(data)
    writers = {
        "model.zarr": model.save,
        "out.csv": lambda path: model.predict_to(FRAME, path),
        "runs.zarr": lambda path: sv.write_runs(data, path),
        "page.html": lambda path: sv.write_report(model, path),
        "sweep": lambda path: sv.cross_validate(data, path, estimator=quick, folds=2),
        "batch": lambda path: sv.emulate_batch(
            {"O": data}, FRAME, path, estimator=quick, mix=False
        ),
        "state.json": lambda path: sv.Optimizer({"a": (0, 1)}, path=path).ask(),
    }
    for name, write in writers.items():
        write(f"~/{name}")
        for url in (f"memory://bucket/{name}", Path(f"memory://bucket/{name}")):
            with pytest.raises(StoreError, match="give a local path"):
                write(url)
    assert [path.name for path in tmp_path.iterdir()] == ["home"]
    assert {path.name for path in (tmp_path / "home").iterdir()} >= set(writers)
    assert_array_equal(sv.load("~/model.zarr").predict(FRAME), model.predict(FRAME))
    assert len(sv.open_sweep("~/sweep").scores) == 2
    model.save((tmp_path / "a b.zarr").as_uri())
    assert Path("a b.zarr").is_dir()


def test_queries_may_lack_an_input_that_was_constant():
    frame = FRAME.assign(g=9.81)[["mach", "g", "a", "y"]]
    model = sv.ScaledVecchia(**QUICK).fit(frame.drop(columns="y"), frame.y)
    FRAME.to_csv("queries.csv")
    kinds = (
        FRAME,
        "queries.csv",
        open_runs("queries.csv"),
        FRAME.to_xarray(),
        dd.from_pandas(FRAME),
    )
    for queries in kinds:
        assert_array_equal(model.predict(queries), model.predict(frame))
    assert not model.outside(FRAME).any()
    with pytest.raises(InputError, match="no column 'a', which"):
        model.predict(FRAME[["mach"]])
