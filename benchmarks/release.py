"""Time jobs beside an earlier release, in turns and on one thread.

PYTHON is the interpreter of an environment that has the release. JOBS are patterns of names, and
by default all. Each repeat draws a new design; the figures are medians.
"""

import json
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from fnmatch import fnmatch
from pathlib import Path

import click
import numpy as np

from benchmarks import workloads
from benchmarks.common import count, show, show_machine
from benchmarks.problems import many_outputs, real


def ask(server: "subprocess.Popen[str]", job: str, seed: int) -> workloads.Result:
    assert server.stdin and server.stdout
    print(job, seed, file=server.stdin, flush=True)
    if not (line := server.stdout.readline()):
        raise click.ClickException(f"{job} failed")
    return json.loads(line)


@click.command(help=__doc__)
@click.argument("python", type=click.Path(exists=True))
@click.argument("jobs", nargs=-1)
@count("--repeats", 3)
@click.option("--data", type=Path, help="The folder of real data sets, for the jobs that use one.")
def main(python: str, jobs: tuple[str, ...], repeats: int, data: Path | None) -> None:
    show_machine()
    chosen = [job for job in workloads.JOBS if any(fnmatch(job, each) for each in jobs or "*")]
    pipes, rows = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}, []
    with ExitStack() as stack:
        servers, folder = {}, stack.enter_context(tempfile.TemporaryDirectory())
        makers = real(data) | many_outputs(data) if data else {}
        for name in workloads.REAL:
            if name in makers and any(job.endswith(name) for job in chosen):
                np.savez(Path(folder, name), *makers[name](0)[:4])
            else:
                chosen = [job for job in chosen if not job.endswith(name)]
        for name, interpreter in (("release", python), ("now", sys.executable)):
            command = [interpreter, "-P", Path(workloads.__file__), folder]
            servers[name] = stack.enter_context(subprocess.Popen(command, **pipes))
            ask(servers[name], "fit-piston", 0)
        for job in chosen:
            rounds = [{n: ask(s, job, seed) for n, s in servers.items()} for seed in range(repeats)]
            click.echo(f"{job}: {json.dumps(rounds)}", err=True)
            row = {
                f"{name} {figure}": statistics.median(each[name][figure] for each in rounds)
                for figure in rounds[0]["now"]
                for name in servers
            }
            ratios = (each["release"]["seconds"] / each["now"]["seconds"] for each in rounds)
            rows.append({"job": job, "times faster": statistics.median(ratios)} | row)
    show(rows)


if __name__ == "__main__":
    main()
