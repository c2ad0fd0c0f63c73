"""The examples in the manual.

Every ``python`` and ``sh`` block is meant to run, in order, unless the line before it is
``<!-- not run -->``. A page's blocks share their files, and its Python blocks their variables.
"""

import os
import re
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]

BLOCK = re.compile(
    r"^(?: *<!-- (?P<mark>not run|printed) -->\n)?(?P<indent> *)```(?P<language>\w*)\n"
    r"(?P<code>.*?)^ *```$",
    re.MULTILINE | re.DOTALL,
)


def examples(text: str) -> list[tuple[str, int, str]]:
    """The language, first line number and code of each block that runs."""
    return [
        (b["language"], text.count("\n", 0, b.start("code")) + 1, textwrap.dedent(b["code"]))
        for b in BLOCK.finditer(text)
        if b["language"] in ("python", "sh") and not b["mark"]
    ]


def environment() -> dict[str, str]:
    """One in which `svecchia` is this installation's."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return {**os.environ, "PATH": path, "MPLBACKEND": "agg"}
