"""Killed drivers and cancelled jobs lose no finished run, repeat none, and leave no process."""

import signal
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dask_svecchia as sv
from tests.slurm_support import lives, until

pytestmark = pytest.mark.slow

SOLVER = """#!/bin/sh
# It crashes in one corner and hangs in another. Past a number of runs it waits at a gate.
y=$(awk "BEGIN {{ a = $1; b = $2
    if (a > 0.7 && b > 0.7) print \\"crash\\"; else if (a < 0.3 && b < 0.3) print \\"hang\\"
    else printf \\"%.17g\\", sin(4 * a) + b * b }}")
[ $y = crash ] && kill -SEGV $$
[ $y = hang ] && {{ sleep 600 & echo $! >> "{here}/hung"; wait; }}
while [ $SVECCHIA_RUN -ge $(cat "{here}/gate") ]; do
    echo $$ ${{SLURM_JOB_ID:-0}} >> "{here}/waiting"; sleep 0.2
done
echo $y > out.txt
echo $SVECCHIA_RUN >> "{here}/finished"
"""
PLAN = """inputs: {{a: [0, 1], b: [0, 1]}}
simulator: {{command: "./solve {{{{ a }}}} {{{{ b }}}}", results: out.txt, timeout: {timeout}}}
model: {{effort: quick, nu: 2.5, warping: null}}
goal: {{accuracy: 0.02}}
initial: 20
runs: 120
"""


def prepare(here, gate, timeout):
    Path("solve").write_text(SOLVER.format(here=here))
    Path("solve").chmod(0o755)
    Path("plan.yaml").write_text(PLAN.format(timeout=timeout))
    open_gate(gate)


def open_gate(runs):
    Path("gate.new").write_text(str(runs))
    Path("gate.new").replace("gate")


def numbers(name):
    lines = Path(name).read_text().splitlines() if Path(name).exists() else []
    return [[*map(int, line.split())] for line in lines]


def waiting():
    """The process and the job of each run that is at the gate."""
    return {pid: job for pid, job in numbers("waiting") if lives(pid)}


@contextmanager
def driver(*options):
    command = [sys.executable, "-m", "dask_svecchia", "campaign", "plan.yaml", "--out", "out"]

    def heed_interrupts():  # as a job in the background of a shell does not
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with subprocess.Popen([*command, *options], preexec_fn=heed_interrupts) as process:
        try:
            yield process
        finally:
            process.kill()


def assert_whole():
    runs = pd.read_csv("out/runs.csv")
    crashed, hung = (runs.a > 0.7) & (runs.b > 0.7), (runs.a < 0.3) & (runs.b < 0.3)
    words = np.select([crashed, hung], ["crash", "timeout"], "done")
    assert runs.status.str.split().str[0].tolist() == words.tolist()
    assert crashed.any() and hung.any()
    done = runs[runs.status == "done"]
    assert Counter(run for (run,) in numbers("finished")) == dict.fromkeys(done.index, 1)
    np.testing.assert_allclose(done.y, np.sin(4 * done.a) + done.b**2, atol=1e-12)
    assert not waiting() and not any(lives(pid) for (pid,) in numbers("hung"))
    assert pd.read_csv("out/progress.csv").value.iloc[-1] <= 0.02 and len(runs) < 120
    assert not list(Path("out").glob(".svecchia-*"))
    return runs


def test_ctrl_c_and_a_kill_change_nothing(here, run):
    prepare(here, 10, 2)
    for stop, gate in (signal.SIGINT, 22), (signal.SIGKILL, 999):
        with driver("--n-jobs", "2") as process:
            until(waiting)
            process.send_signal(stop)
            assert process.wait() != 0
        until(lambda: not waiting(), 10)
        open_gate(gate)
    assert sv.run_campaign("plan.yaml", "out").reached
    pd.testing.assert_frame_equal(
        assert_whole(), pd.read_csv(sv.run_campaign("plan.yaml", "calm").folder / "runs.csv")
    )


@pytest.mark.slurm
def test_a_cancelled_job_and_a_killed_driver(here, slurm):
    prepare(here, 10, 4)
    with driver("--cluster", slurm.file) as process:
        pid, job = until(waiting).popitem()
        subprocess.run(["scancel", str(job)], check=True)
        until(lambda: not lives(pid))
        open_gate(22)
        until(lambda: len(numbers("finished")) > 14 and waiting())
        process.kill()
    open_gate(999)
    with driver("--cluster", slurm.file) as process:
        assert process.wait() == 0
    assert_whole()
    until(lambda: not slurm.jobs())
