"""Run a batch system's commands from Dask's event loop."""

import asyncio
import os
import re
import signal
from contextlib import suppress
from subprocess import PIPE

_ANSWER_SECONDS = 30.0


class CommandError(Exception):
    """What a command said when it failed."""


async def run(
    *command: str, given: str = "", seconds: float | None = _ANSWER_SECONDS, harmless: str = ""
) -> str:
    """What a command prints, `given` its input. Complaints that match `harmless` are no failure."""
    # A user's own defaults for these commands would hide our jobs from them.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        # In a session of its own, Ctrl-C or a hang-up cannot stop it between acting and answering.
        process = await asyncio.create_subprocess_exec(
            *command, stdin=PIPE, stdout=PIPE, stderr=PIPE, env=environment, start_new_session=True
        )
    except OSError as error:
        raise CommandError(f"cannot run {command[0]}: {error.strerror}") from None
    try:
        printed = await asyncio.wait_for(process.communicate(given.encode()), seconds)
    except TimeoutError:
        raise CommandError(f"{command[0]} gave no answer in {seconds:g} s") from None
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            await process.wait()
    answer, complaint = (each.decode(errors="replace") for each in printed)
    lines = [line for line in (complaint or answer).splitlines() if line.strip()]
    excused = harmless and lines and all(re.search(harmless, line) for line in lines)
    if process.returncode and not excused:
        said = " ".join(" ".join(lines).split())
        raise CommandError(said or f"{command[0]} ended with status {process.returncode}")
    return answer
