"""What a job's log says of its end."""

import glob
import os
import re
from contextlib import suppress
from pathlib import Path

_TAIL_BYTES, _QUOTED_CHARACTERS = 8192, 300
_ROUTINE = r" - INFO - |^srun: error: \S+ task \d+: Exited"


def last_words(subject: str, pattern: Path) -> str:
    """A sentence that names the log of a job that has ended, and quotes its last complaint."""
    with suppress(OSError):
        for log in glob.iglob(re.sub(r"%\d*\w", "*", glob.escape(str(pattern)))):  # noqa: PTH207
            with Path(log).open("rb") as file:
                file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
                lines = file.read().decode(errors="replace").strip().splitlines()
            if complaints := [line for line in lines if not re.search(_ROUTINE, line)]:
                said = " ".join(complaints[-1].split())[:_QUOTED_CHARACTERS]
                return f"{subject} said {said!r}; read its log, {log}."
            return f"{subject} gave no reason in its log, {log}; check the prologue and memory."
    return f"{subject} left no log at {pattern}; check that the nodes can write there (log_dir)."
