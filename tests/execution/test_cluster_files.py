import json
import os
import shlex
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from dask.utils import parse_timedelta

from dask_svecchia.errors import ClusterError, InputError
from dask_svecchia.execution.clusters import open_executor
from dask_svecchia.execution.jobs import idle_cluster
from dask_svecchia.execution.queues.allocation import Allocation
from dask_svecchia.execution.settings import LocalSettings, SlurmSettings, TlsFiles, read_cluster

CONFIGS = Path(__file__).parents[2] / "cluster_configs"
DIRECTIVES = {
    "slurm-adaptive.yaml": {"--cpus-per-task=4", "--mem=8G", "-t 01:00:00"},
    "slurm-fixed.yaml": {"--cpus-per-task=8", "--mem=15G", "-t 04:00:00"},
}
OTHERS = {
    "pbs.yaml": {"#PBS -l select=1:ncpus=8:mem=15GB", "#PBS -l walltime=04:00:00", "#PBS -V"},
    "lsf.yaml": {"#BSUB -n 8", '#BSUB -R "span[hosts=1]"', "#BSUB -W 04:00", "#BSUB -M 16000"},
    "sge.yaml": {"#$ -pe smp 8", "#$ -l mem_free=1908M", "#$ -l h_rt=04:00:00", "#$ -S /bin/bash"},
}
LEAST = {"kind": "slurm", "jobs": 2, "cores": 1, "memory": "1GB", "walltime": "1:00:00"}
AWKWARD = "it's $(touch ran) `touch ran`; a b"


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(**changes):
    values = {key: value for key, value in (LEAST | changes).items() if value is not None}
    Path("cluster.yaml").write_text(json.dumps(values))
    return "cluster.yaml"


def job_script(file):
    with idle_cluster(replace(read_cluster(file), interface="lo"), None) as cluster:
        return cluster.job_script()


def stand_in(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o700)
    return str(path)


def test_every_shipped_file_is_tested_here():
    rest = "laptop.yaml", "driver.sbatch", "allocation.yaml"
    assert {p.name for p in CONFIGS.iterdir()} == {*DIRECTIVES, *OTHERS, *rest}
    assert read_cluster(CONFIGS / "laptop.yaml") == LocalSettings(workers=2, memory=2 * 10**9)


@pytest.mark.parametrize("name", DIRECTIVES)
def test_a_shipped_file_renders_a_sound_job(name):
    script = job_script(CONFIGS / name)
    lines = script.splitlines()
    assert {f"#SBATCH {d}" for d in DIRECTIVES[name]} | {"#SBATCH -n 1"} <= set(lines)
    assert {"export OPENBLAS_NUM_THREADS=1", 'export NUMBA_CACHE_DIR="$scratch/numba"'} <= {*lines}
    for part in " tls://127.0.0.1:", " --tls-key ", " --dashboard-address 127.0.0.1:0 ":
        assert part in lines[-1]
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)


@pytest.mark.parametrize("name", OTHERS)
def test_another_system_s_file_renders_a_sound_job(name, tmp_path, monkeypatch):
    Path("lsf.conf").write_text("LSF_UNIT_FOR_LIMITS=MB\n")
    monkeypatch.setenv("LSF_ENVDIR", str(tmp_path))
    lines = (script := job_script(CONFIGS / name)).splitlines()
    assert OTHERS[name] <= set(lines) and " --tls-key " in lines[-1]
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("pbs", {"#PBS -l walltime=26:00:30", "#PBS -q long", "#PBS -A x", "#PBS -own"}),
        ("lsf", {"#BSUB -W 26:01", "#BSUB -q long", '#BSUB -P "x"', "#BSUB -own"}),
        ("sge", {"#$ -l h_rt=26:00:30", "#$ -q long", "#$ -P x", "#$ -own"}),
    ],
)
def test_the_same_keys_reach_each_system_in_its_own_words(kind, expected):
    keys = {"walltime": "1-2:00:30", "partition": "long", "account": "x", "directives": ["-own"]}
    assert expected <= set(job_script(written(kind=kind, **keys)).splitlines())


@pytest.mark.parametrize(
    ("job", "keys", "expected"),
    [
        ({"CPUS_PER_TASK": 4, "MEM_PER_CPU": 1000}, "", (10, 4, 3200)),
        ({"NTASKS": 40, "MEM_PER_NODE": 16_000}, "", (40, 1, 800)),
        ({"MEM_PER_NODE": 16_000}, "", (5, 8, 6400)),
        ({"MEM_PER_NODE": 16_000}, "workers: 2\ncores: 3\nmemory: 1GiB", (2, 3, 1024)),
        ({}, "workers: 5\ncores: 16", "room for 2 workers of 16 cores, not 5"),
        ({"NTASKS": 40, "MEM_PER_CPU": 100}, "", "leaves each worker 84 MB"),
        ({"JOB_ID": ""}, "", "inside a SLURM job, and this is none"),
    ],
)
def test_workers_fill_the_allocation(job, keys, expected, monkeypatch):
    given = {"JOB_ID": 7, "JOB_CPUS_PER_NODE": "16(x2),8"} | job
    monkeypatch.setattr(os, "environ", {f"SLURM_{key}": str(value) for key, value in given.items()})
    Path("c.yaml").write_text((CONFIGS / "allocation.yaml").read_text() + keys)
    if isinstance(expected, str):
        with pytest.raises(ClusterError, match=expected):
            Allocation(read_cluster("c.yaml"))
    else:
        found = Allocation(read_cluster("c.yaml")).settings
        assert (found.workers, found.cores, round(found.memory / 2**20)) == expected


def test_adaptive_workers_leave_before_the_walltime():
    words = job_script(CONFIGS / "slurm-adaptive.yaml").split()
    life, stagger = (words[words.index(flag) + 1] for flag in ("--lifetime", "--lifetime-stagger"))
    assert (parse_timedelta(life), parse_timedelta(stagger)) == (50 * 60, 4 * 60)


def test_the_driver_script_passes_its_arguments_on(tmp_path):
    stand_in(tmp_path / "svecchia", r'printf "%s\n" "$@"')
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    command = ["bash", CONFIGS / "driver.sbatch", "cv", AWKWARD]
    assert subprocess.check_output(command, env=environment, text=True) == f"cv\n{AWKWARD}\n"


def test_awkward_paths_reach_the_worker_as_text(tmp_path, monkeypatch):
    folder = tmp_path / AWKWARD
    folder.mkdir()
    python = stand_in(folder / "python", r'printf "%s\n" "$NUMBA_CACHE_DIR" "$@"')
    settings = read_cluster(written(interface="lo", scratch="${NODE_DISK:-/nowhere}/my files"))
    monkeypatch.setenv("NODE_DISK", str(folder))
    monkeypatch.setattr(sys, "executable", python)
    with idle_cluster(settings, folder) as cluster:
        cache, *words = subprocess.check_output(
            ["bash"], input=cluster.job_script(), text=True
        ).splitlines()
        key = Path(words[words.index("--tls-key") + 1])
        assert key.parents[1] == folder
        assert (key.stat().st_mode | key.parent.stat().st_mode) & 0o077 == 0
    scratch = folder / f"my files/svecchia-{os.getuid()}"
    assert (cache, words[words.index("--local-directory") + 1]) == (
        f"{scratch}/numba",
        f"{scratch}",
    )
    assert not key.parent.exists()
    assert not Path("ran").exists()


def test_a_scratch_folder_that_points_elsewhere_is_refused(tmp_path, monkeypatch):
    (tmp_path / f"svecchia-{os.getuid()}").symlink_to(tmp_path)
    monkeypatch.setattr(sys, "executable", "true")
    script = job_script(written(scratch=str(tmp_path)))
    job = subprocess.run(["bash"], input=script, text=True, capture_output=True)
    assert job.returncode == 1
    assert "not your own folder" in job.stderr


def test_optional_keys_reach_the_script():
    extra = {"directives": ["--qos=long"], "prologue": ["module load python"], "tls": "none"}
    script = job_script(written(partition="a,b", account="x-1", **extra))
    expected = {"#SBATCH -p a,b", "#SBATCH -A x-1", "#SBATCH --qos=long", "module load python"}
    assert expected <= set(script.splitlines())
    assert "tls" not in script.replace(shlex.quote(sys.executable), "")


def test_a_key_of_one_s_own_must_be_private_and_valid(tmp_path):
    for name in TlsFiles._fields:
        Path(name).write_text("not a certificate")
    file = written(tls={name: name for name in TlsFiles._fields})
    Path("key").chmod(0o644)
    with pytest.raises(InputError, match="chmod 600"):
        job_script(file)
    Path("key").chmod(0o600)
    with pytest.raises(ClusterError, match=r"Cannot start the scheduler.*tls"):
        job_script(file)


def test_an_unquoted_walltime_is_not_read_as_a_number():
    Path("c.yaml").write_text("kind: slurm\njobs: 1\ncores: 2\nmemory: 1GB\nwalltime: 4:00:00\n")
    assert read_cluster("c.yaml") == SlurmSettings(jobs=1, cores=2, memory=1e9, walltime="4:00:00")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kind": "condor"}, "kind: local.*pbs, lsf, sge"),
        ({"kind": "pbs", "resources": "a\ntouch ran"}, "resources is"),
        ({"kind": "allocation"}, "Unknown key 'jobs'"),
        ({"cores": None, "memory": None}, "add cores, memory"),
        ({"waltime": "1:00:00"}, "'waltime'.*use walltime"),
        ({"walltime": 90}, "HH:MM:SS"),
        ({"jobs": 0}, "at least 1"),
        ({"jobs": [1]}, "whole number"),
        ({"min_jobs": 3}, "lower min_jobs"),
        ({"memory": 4}, "such as 4GB"),
        ({"lifetime": "1h"}, "does not fit inside the walltime"),
        ({"lifetime": "58m", "stagger": "4m"}, "does not fit inside the walltime"),
        ({"lifetime": "soon"}, "such as 50m"),
        ({"stagger": "4m"}, "set lifetime"),
        ({"partition": "a\ntouch ran"}, "partition is"),
        ({"account": "a --qos=high"}, "account is"),
        ({"interface": "lo; touch ran"}, "interface is"),
        ({"scratch": "/tmp/$(touch ran)"}, "plain path"),
        ({"scratch": '/tmp/"; touch ran; "'}, "plain path"),
        ({"directives": ["--qos=a\ntouch ran"]}, "single lines"),
        ({"prologue": "module load python"}, "a list"),
        ({"tls": "yes"}, "temporary, none"),
        ({"tls": {"ca_file": "a", "cert": "b", "key": "c"}}, "existing files"),
        ({"tls": {"key": "c"}}, "ca_file, cert and key"),
    ],
)
def test_a_bad_value_is_named_on_one_line(changes, message):
    with pytest.raises(InputError, match=message) as caught:
        read_cluster(written(**changes))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "Cannot read the cluster file"),
        (b"", "no known kind"),
        (b"- a\n- b\n", "no known kind"),
        (b"kind: local\nworkers: [1\n", "not valid YAML.*line 3"),
        (b"\x89PNG\x00", "not valid YAML"),
    ],
)
def test_a_file_that_is_no_cluster_file_is_refused(content, message):
    if content is not None:
        Path("c.yaml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_cluster("c.yaml")


def test_an_unknown_interface_is_named():
    with (
        pytest.raises(ClusterError, match=r"no-such0.*check interface"),
        open_executor(cluster=written(interface="no-such0")),
    ):
        pass


def test_without_sbatch_local_workers_are_suggested(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with (
        pytest.raises(ClusterError, match=r"no sbatch.*--workers"),
        open_executor(cluster=written(interface="lo")),
    ):
        pass
