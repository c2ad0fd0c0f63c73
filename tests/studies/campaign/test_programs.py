"""An outside program: its folders, its failures, and going on from where a campaign was."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dask_svecchia as sv
from dask_svecchia.errors import SimulatorError, StoreError
from tests.slurm_support import lives

pytestmark = pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")

ANSWER = 'echo "{\\"y\\": $1}" > out.json'


def program(body, runs=8, **keys):
    """A plan for a script that gets `a` as $1, and adds its run's number to the file `calls`."""
    Path("solve").write_text(f'#!/bin/sh\necho $SVECCHIA_RUN >> "{Path.cwd()}/calls"\n{body}\n')
    Path("solve").chmod(0o755)
    simulator = {"command": ["./solve", "{{ a }}"], "results": "out.json"} | keys
    return {"inputs": {"a": [0, 1]}, "simulator": simulator, "runs": runs}


def calls():
    return Counter(map(int, Path("calls").read_text().split()))


def test_a_run_gets_every_digit_a_seed_and_its_text_as_text(run, here):
    levels = ["a; rm x", "$(touch made)", "=1+1", 'two "words"']
    Path("deck.in").write_bytes(b"\xe9 {{ a }} {{ n }} {{ seed }}\r\n")
    Path("mesh").write_text("shared")
    plan = program(f'printf %s "$2" > word; cat mesh; echo $SVECCHIA_SEED >&2; {ANSWER}')
    plan["inputs"] |= {"word": {"values": levels}, "n": {"bounds": [1, 9], "kind": "whole"}}
    plan["simulator"]["command"].append("{{ word }}")
    plan["simulator"] |= {"templates": ["deck.in"], "files": ["mesh"]}
    runs, seeds = run(plan).runs, set()
    assert list(runs) == ["a", "word", "n", "y", "status"] and set(runs.word) == set(levels)
    assert (runs.y == runs.a).all() and (runs.status == "done").all()
    for row in runs.itertuples():
        folder = here / f"out/runs/{row.Index:06d}"
        seeds.add(seed := (folder / "run.log").read_text().removeprefix("shared").strip())
        assert (folder / "deck.in").read_bytes().decode("latin1") == f"é {row.a} {row.n} {seed}\r\n"
        assert (folder / "word").read_text() == row.word
        assert json.loads((folder / "inputs.json").read_text())["a"] == row.a
    assert len(seeds) == 8 and not list(here.rglob("made"))
    written = pd.read_csv("out/runs.csv", converters={"a": float})
    assert written.a.tolist() == runs.a.tolist() and "=1+1" not in set(written.word)
    np.testing.assert_array_equal(sv.open_runs("out/runs.zarr").load().y[:, 0], runs.y)
    again = run(plan | {"start": "out/runs.csv", "runs": 1}, "next").runs
    assert again.word[:8].tolist() == runs.word.tolist()


def test_each_failure_has_its_cause_and_its_retry_and_leaves_no_process(run, here):
    body = f"""case $SVECCHIA_RUN in
    0) echo diverged; exit 3;;
    1) kill -SEGV $$;;
    2) (setsid sleep 600 & echo $! >> "{here}/pids"); sleep 600 & echo $! >> "{here}/pids"; wait;;
    3) exit;;
    4) set -- nan;;
    5) [ -e "{here}/tried" ] || {{ touch "{here}/tried"; {ANSWER}; exit 1; }};;
    6) sleep 600 & echo $! >> "{here}/pids";;
    esac; {ANSWER}"""
    campaign = run(program(body, 10, timeout=1, retries=1, keep="failed"))
    assert campaign.runs.status.tolist() == [
        *("exit code 3", "crash by SIGSEGV", "timeout after 1 s"),
        *("no results: out.json is missing", "NaN in y", *["done"] * 5),
    ]
    assert campaign.runs.y.isna().tolist() == [True] * 5 + [False] * 5
    assert calls() == {k: 2 if k < 6 else 1 for k in range(10)}
    assert sorted(int(each.name) for each in here.glob("out/runs/*")) == [*range(5)]
    assert Path("out/runs/000000/run.log").read_text() == "diverged\n"
    pids = [*map(int, Path("pids").read_text().split())]
    assert len(pids) == 5 and not any(map(lives, pids))
    assert campaign.model.as_surrogate().failures().count == 5


def test_a_broken_simulator_stops_early_and_runs_once_it_is_mended(run, here):
    plan = program(f'[ -e "{here}/licence" ] || {{ echo no licence; exit 1; }}; {ANSWER}', 500)
    with pytest.raises(SimulatorError, match=r"(?s)first 10 runs all failed.*code 1.*no licence"):
        run(plan)
    assert len(calls()) < 20
    Path("licence").touch()
    assert run(plan | {"runs": 8}).counts == {"done": 8, "failed": 0, "earlier": 0}


def test_going_on_repeats_only_what_is_asked_for(run, here):
    plan = program(f'[ $SVECCHIA_RUN -gt 1 -o -e "{here}/disk" ] || exit 1; {ANSWER}', keep="none")
    first = run(plan).runs
    Path("disk").touch()
    pd.testing.assert_frame_equal(run(plan).runs, first)
    larger = run(plan | {"runs": 12})
    pd.testing.assert_frame_equal(larger.runs[:8], first)
    assert calls() == dict.fromkeys(range(12), 1) and larger.model.as_surrogate().size == 10
    retried = run(plan | {"runs": 12}, retry_failed=True)
    assert calls() == {k: 2 if k < 2 else 1 for k in range(12)}
    assert not list(here.glob("out/runs/*"))
    assert (retried.runs.y == larger.runs.a).all() and retried.model.as_surrogate().size == 12


def test_a_change_is_noticed(run):
    Path("deck.in").write_text("{{ a }}")
    plan = program(ANSWER, 4, templates=["deck.in"])
    run(plan)
    with pytest.raises(StoreError, match=r"change in the input a;.*start: "):
        run(plan | {"inputs": {"a": [0, 2]}}, keep_runs=True)
    Path("deck.in").write_text("{{ a }} ")
    with pytest.raises(StoreError, match=r"4 runs from before a change in the template deck\.in"):
        run(plan)
    run(plan, keep_runs=True)
    assert calls().total() == 4
    program('echo "{\\"z\\": -$1}" > out.json')
    with pytest.raises(StoreError, match=r"change in the file \./solve"):
        run(plan)
    runs = run(plan, overwrite=True).runs
    assert list(runs) == ["a", "z", "status"] and (runs.z == -runs.a).all()


def test_a_folder_of_other_files_is_left_alone(run, here):
    plan = program(ANSWER)
    (here / "out/runs/000000").mkdir(parents=True)
    (kept := here / "out/runs/000000/thesis").write_text("mine")
    with pytest.raises(StoreError, match="no campaign"):
        run(plan)
    with pytest.raises(StoreError, match="runs"):
        run(plan, overwrite=True)
    assert kept.read_text() == "mine"


def test_a_given_table_is_run_as_it_is_and_may_grow(run):
    plan = {"simulator": program(ANSWER)["simulator"], "design": "design.csv"}
    Path("design.csv").write_text("a\n0.5\n0.25\n0.5\n")
    assert run(plan).runs.y.tolist() == [0.5, 0.25, 0.5]
    Path("design.csv").write_text("a\n0.5\n0.25\n0.5\n0.125\n")
    assert run(plan).runs.y.tolist() == [0.5, 0.25, 0.5, 0.125] and calls().total() == 4
    Path("design.csv").write_text("a\n0.75\n")
    with pytest.raises(StoreError, match="change in the design"):
        run(plan)


def test_runs_of_two_cores_take_turns_on_two(run, here):
    body = f'mkdir "{here}/busy" || exit 1; sleep 0.05; rmdir "{here}/busy"'
    plan = program(f"{body}; [ $OMP_NUM_THREADS = 2 ] && {ANSWER}", 5, cores=2)
    assert run(plan).counts["done"] == 5
