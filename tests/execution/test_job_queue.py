"""Queues that misbehave in ways that the test cluster cannot, played by shell scripts."""

import os
from pathlib import Path

import pytest

from dask_svecchia.errors import ClusterError
from dask_svecchia.execution import job_queue
from dask_svecchia.execution.clusters import open_executor
from dask_svecchia.execution.queues.logs import last_words
from dask_svecchia.execution.queues.system import is_final, may_pass
from tests.slurm_support import until

ACCEPT = 'echo x >> submitted; echo "Submitted batch job $(wc -l < submitted)"'
POLICY = (
    "sbatch: error: Batch job submission failed: Job violates accounting/QOS policy "
    "(job submit limit, user's size and/or time limits)"
)


@pytest.fixture
def queue(tmp_path, monkeypatch):
    """Opens a cluster of one job, given the bodies of SLURM's commands."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setattr(job_queue, "_SOONEST", 0.05)
    monkeypatch.setattr(job_queue, "_TICK_SECONDS", 0.02)
    settings = "kind: slurm\njobs: 1\ncores: 1\nmemory: 1GB\nwalltime: 1:00:00\ninterface: lo\n"
    Path("c.yaml").write_text(settings)

    def opened(sbatch=ACCEPT, squeue="echo 1 PENDING Priority", scancel="", wait=60):
        bodies = {"sbatch": f'[ "$1" = --test-only ] && exit\n{sbatch}'}
        bodies |= {"squeue": squeue, "scancel": scancel}
        for name, body in bodies.items():
            Path(name).write_text(f'#!/bin/sh\necho "$@" >> {name}.calls\n{body}\n')
            Path(name).chmod(0o700)
        return open_executor(cluster="c.yaml", wait=wait)

    return opened


def lines(name):
    return Path(name).read_text().splitlines() if Path(name).exists() else []


@pytest.mark.parametrize(
    "squeue",
    [
        "echo 'slurm_load_jobs error: Invalid job id specified' >&2; exit 1",
        "echo $(wc -l < submitted) NODE_FAIL NodeDown",
        "echo $(wc -l < submitted) PENDING launch failed requeued held",
    ],
    ids=["forgotten", "node failed", "held after a failed launch"],
)
@pytest.mark.slow
def test_jobs_that_never_run_are_tried_three_times(queue, squeue):
    with (
        pytest.raises(ClusterError, match=r"3 times in a row. Job 3 .*left no log.*log_dir"),
        queue(squeue=squeue) as executor,
    ):
        executor.map(abs, [1])
    assert len(lines("submitted")) == 3
    assert lines("scancel.calls") == (["1", "2", "3"] if "held" in squeue else [])


def test_a_silent_controller_is_not_taken_for_a_dead_job(queue, caplog):
    with queue(squeue="echo Socket timed out >&2; exit 1"):
        until(lambda: len(lines("squeue.calls")) > 3)
    assert (len(lines("submitted")), lines("scancel.calls")) == (1, ["1"])
    assert caplog.text.count("Socket timed out") == 1


def test_a_user_s_own_filters_do_not_hide_a_job(queue, monkeypatch):
    monkeypatch.setenv("SQUEUE_PARTITION", "another")
    with queue(squeue='[ -n "$SQUEUE_PARTITION" ] || echo 1 PENDING Priority'):
        until(lambda: len(lines("squeue.calls")) > 3)
    assert len(lines("submitted")) == 1


def test_a_job_is_followed_to_another_cluster_past_a_site_s_notice(queue):
    with queue(sbatch="echo 'You have 900 hours left'; echo Submitted batch job 1 on cluster b"):
        until(lambda: lines("squeue.calls"))
    assert lines("squeue.calls")[0].endswith("--clusters=b")
    assert lines("scancel.calls") == ["--clusters=b 1"]


def test_a_refusal_is_shown_once_and_is_named_if_no_worker_comes(queue, caplog):
    with queue(sbatch='echo "limit reached by $$" >&2; exit 1', wait=0.5) as executor:
        until(lambda: len(lines("sbatch.calls")) > 4)
        with pytest.raises(ClusterError, match=r"No worker joined.*refused a job \(limit reached"):
            executor.map(abs, [1])
    assert caplog.text.count("limit reached") == 1
    assert lines("scancel.calls") == []


def test_a_used_up_allocation_is_not_asked_again(queue):
    with (
        pytest.raises(ClusterError, match=r"AssocGrpCPUMinutesLimit.*will not pass"),
        queue(sbatch=f'echo "AssocGrpCPUMinutesLimit {POLICY}" >&2; exit 1') as executor,
    ):
        executor.map(abs, [1])
    assert len(lines("sbatch.calls")) == 2  # with the trial


def test_nothing_is_resubmitted_until_the_queue_is_known_to_lack_it(queue, caplog):
    sbatch = f"if mkdir once; then echo Socket timed out >&2; exit 1; fi; {ACCEPT}"
    squeue = "[ -e up ] || { echo down >&2; exit 1; }; echo 1 PENDING Priority"
    with queue(sbatch, squeue):
        until(lambda: len(lines("squeue.calls")) > 4)
        assert not lines("submitted")
        Path("up").touch()
        until(lambda: lines("submitted"))
    assert lines("scancel.calls") == ["1"] and "will be looked for" in caplog.text


def test_a_job_that_is_being_submitted_at_the_end_is_cancelled_too(queue):
    with queue(sbatch=f"touch began; sleep 0.5; {ACCEPT}"):
        until(Path("began").exists)
    assert lines("scancel.calls") == ["1"]


def test_an_sbatch_that_hangs_does_not_hold_up_the_end(queue, monkeypatch):
    monkeypatch.setattr(job_queue, "_SUBMITTING_SECONDS", 0.1)
    with queue(sbatch="echo $$ > pid; exec sleep 600"):
        (pid,) = until(lambda: lines("pid"))
    with pytest.raises(ProcessLookupError):
        os.kill(int(pid), 0)


def test_cancelling_is_repeated_if_the_controller_is_busy(queue):
    with queue(scancel="if mkdir once; then echo Socket timed out >&2; exit 1; fi"):
        until(lambda: lines("squeue.calls"))
    assert lines("scancel.calls") == ["1", "1"]


def test_a_log_of_one_s_own_is_found(queue):
    with Path("c.yaml").open("a") as file:
        file.write("directives: [--error=%x-%j.log]\n")
    Path("mine-1.log").write_text("ImportError: no numba\n12:00 - worker - INFO - End worker\n")
    with queue(squeue="echo 1 FAILED NonZeroExitCode; echo 2 PENDING Priority") as executor:
        said = until(lambda: executor.client.cluster.job_queue.obstacles)
    assert f"said 'ImportError: no numba'; read its log, {Path('mine-1.log').absolute()}." in said


def test_an_empty_log_is_named(tmp_path):
    (tmp_path / "w-7.err").touch()
    said = last_words("Job 7 (OUT_OF_MEMORY)", tmp_path / "%x-7.err")
    assert f"Job 7 (OUT_OF_MEMORY) gave no reason in its log, {tmp_path / 'w-7.err'}" in said


@pytest.mark.parametrize(
    ("refusal", "passes"),
    [
        (f"sbatch: error: AssocMaxSubmitJobLimit {POLICY}", True),
        (POLICY, True),
        ("allocation failure: Resource temporarily unavailable", True),
        (f"sbatch: error: QOSMaxWallDurationPerJobLimit {POLICY}", False),
        ("allocation failure: Invalid account or account/partition combination specified", False),
        (f"sbatch: error: AssocGrpCPUMinutesLimit {POLICY}", False),
        (f"sbatch: error: QOSGrpBillingMinutes {POLICY}", False),
        (f"sbatch: error: QOSGrpSubmitJobsLimit {POLICY}", True),
        ("sbatch: error: The allocation of project x is exhausted", False),
        ("qsub: Job rejected: insufficient SUs", False),
        ("qsub: would exceed queue generic's per-user limit of jobs in 'Q' state", True),
        ("qsub: Unknown queue", False),
        ("long: No such queue. Job not submitted.", False),
        ("User <me>: Pending job threshold reached.", True),
        ("Unable to run job: job rejected: Only 100 jobs are allowed per user", True),
    ],
)
def test_only_a_full_or_busy_queue_is_waited_for(refusal, passes):
    assert may_pass(refusal) == passes and is_final(refusal) != passes
