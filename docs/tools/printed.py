"""A block after ``<!-- printed -->`` holds the standard output of the ``sh`` block before it."""

import re
import subprocess
import tempfile

from docs.tools.examples import BLOCK, environment


def renewed(text: str) -> str:
    """A page with those blocks filled in by running its commands."""
    marked = [block.start() for block in BLOCK.finditer(text) if block["mark"] == "printed"]
    last = ""

    def run(block: re.Match[str]) -> str:
        nonlocal last
        if block["mark"] == "printed":
            return f"<!-- printed -->\n```text\n{last}```"
        if block["language"] == "sh" and not block["mark"] and block.start() < marked[-1]:
            command = ["bash", "-e", "-c", block["code"]]
            how = {"cwd": folder, "env": environment()}
            last = subprocess.run(command, **how, check=True, capture_output=True, text=True).stdout  # type: ignore[call-overload]
        return block[0]

    with tempfile.TemporaryDirectory() as folder:
        return BLOCK.sub(run, text) if marked else text
