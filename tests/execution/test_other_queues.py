"""PBS, LSF and Grid Engine, played by shell scripts that answer as their manuals show."""

import os
from pathlib import Path
from typing import NamedTuple

import pytest

from dask_svecchia.errors import ClusterError
from dask_svecchia.execution import job_queue
from dask_svecchia.execution.clusters import open_executor
from tests.execution.test_job_queue import lines
from tests.slurm_support import until


class Player(NamedTuple):
    """The listing is of job 1, whose state is in the file `state` and its name in `name`."""

    submit: str
    cancel: str
    listings: dict[str, str]
    accepted: str
    job: str
    waiting: tuple[str, str]  # a state, and the reason that it gives
    ended: str
    log: str
    unanswered: str
    refusal: str


PLAYERS = {
    "pbs": Player(
        "qsub",
        "qdel",
        {
            "qstat": """[ "$(cat state)" = gone ] && {
                    echo "qstat: $2 Job has finished, use -x or -H" >&2; exit 35; }
                printf 'Job Id: 1.pbs.example\\n    job_state = %s\\n' $(cat state)
                printf '    comment = Not Running: Insufficient amo\\n\\tunt of resource\\n'""",
            "qselect": '[ "$2" = "$(cat name)" ] && echo 1.pbs; true',
        },
        "$n.pbs",
        "1.pbs",
        ("Q", "Not Running: Insufficient amount of resource"),
        "gone",
        "1.pbs.example.ER",
        "qsub: End of File",
        "qsub: Unknown queue",
    ),
    "lsf": Player(
        "bsub",
        "bkill",
        {
            "bjobs": """case "$*" in
                *-J*) [ "$5" = "$(cat name)" ] && echo 1 && exit
                    echo "Job <$5> is not found" >&2; exit 255;;
                *) echo "1 $(cat state) Job slot limit reached;";; esac"""
        },
        "Job <$n> is submitted to default queue <normal>.",
        "1",
        ("PEND", "Job slot limit reached"),
        "EXIT",
        "*-1.err",
        "Failed in an LSF library call: Communication time out",
        "long: No such queue. Job not submitted.",
    ),
    "sge": Player(
        "qsub",
        "qdel",
        {
            "qstat": """echo "<job_info><queue_info/><job_info><job_list state='pending'>
                <JB_job_number>1</JB_job_number><JB_name>$(cat name)</JB_name>
                <state>$(cat state)</state></job_list></job_info></job_info>" """
        },
        'Your job $n (\\"$2\\") has been submitted',
        "1",
        ("hqw", "a hold"),
        "Eqw",
        "svecchia-worker-a.o1",
        "failed receiving gdi request response for mid=1 (got syncron message receive timeout)",
        'Unable to run job: Job was rejected because job requests unknown queue \\"long\\".',
    ),
}


@pytest.fixture(params=PLAYERS)
def player(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setattr(job_queue, "_SOONEST", 0.05)
    monkeypatch.setattr(job_queue, "_TICK_SECONDS", 0.02)
    sizes = "jobs: 1\ncores: 1\nmemory: 1GB\nwalltime: 1:00:00\ninterface: lo\nlog_dir: logs\n"
    Path("c.yaml").write_text(f"kind: {request.param}\n{sizes}")
    Path("state").write_text(PLAYERS[request.param].waiting[0])
    return PLAYERS[request.param]


def opened(player, then="", cancel=""):
    """`then` is run before a submission answers."""
    submit = f'cat > script; echo "$2" > name; n=$(wc -l < {player.submit}.calls)\n{then}\n'
    bodies = {player.submit: f'{submit}echo "{player.accepted}"', player.cancel: cancel}
    for name, body in (bodies | player.listings).items():
        Path(name).write_text(f'#!/bin/sh\necho "$@" >> {name}.calls\n{body}\n')
        Path(name).chmod(0o700)
    return open_executor(cluster="c.yaml", wait=60)


def obstacles(executor):
    return executor.client.cluster.job_queue.obstacles


@pytest.mark.slow
def test_the_script_starts_a_worker(player):
    start = "setsid bash script > out 2>&1 & echo $! > pid"
    with opened(player, start, cancel="kill -KILL -$(cat pid)") as executor:
        assert executor.sum(abs, range(5)) == 10
    assert lines(f"{player.cancel}.calls") == [player.job]


def test_a_job_that_dies_is_explained_and_replaced(player, caplog):
    with opened(player) as executor:
        assert f"1 for {player.waiting[1]}." in until(lambda: obstacles(executor))
        named = next((x for x in lines("script") if x.startswith("#BSUB -e")), "")
        log = named[9:].replace("%J", "1") or f"logs/{player.log}"
        Path(log).write_text("ImportError: no numba\n")
        Path("new").write_text(player.ended)
        Path("new").replace("state")
        until(lambda: len(lines(f"{player.submit}.calls")) > 1)
    assert f"said 'ImportError: no numba'; read its log, {Path(log).absolute()}" in caplog.text


def test_a_submission_without_an_answer_is_found_and_cancelled(player):
    with opened(player, f'echo "{player.unanswered}" >&2; exit 1') as executor:
        until(lambda: player.waiting[1] in obstacles(executor))
    assert len(lines(f"{player.submit}.calls")) == 1
    assert lines(f"{player.cancel}.calls") == [player.job]


def test_one_that_never_arrived_is_repeated(player):
    with opened(player, f'echo other > name; echo "{player.unanswered}" >&2; exit 1'):
        until(lambda: len(lines(f"{player.submit}.calls")) > 1)
    assert not lines(f"{player.cancel}.calls")


def test_a_refusal_that_cannot_pass_ends_the_run(player):
    with (
        pytest.raises(ClusterError, match=r"refused a job .*queue.*will not pass"),
        opened(player, f'echo "{player.refusal}" >&2; exit 1') as executor,
    ):
        executor.map(abs, [1])
    assert len(lines(f"{player.submit}.calls")) == 1


def test_the_missing_command_is_named(player, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ClusterError, match=f"no {player.submit} "), open_executor(cluster="c.yaml"):
        pass
