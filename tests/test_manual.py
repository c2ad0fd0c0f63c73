"""Run the manual's examples, each page in a folder of its own.

Every ``python`` and ``sh`` block runs, in order, unless the line before it is ``<!-- not run -->``.
A page's Python blocks share their variables, and its blocks of either kind share their files.
"""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
_BLOCK = re.compile(
    r"^(?P<skip> *<!-- not run -->\n)?(?P<indent> *)```(?P<language>\w*)\n(?P<code>.*?)^ *```$",
    re.MULTILINE | re.DOTALL,
)


def examples(text):
    """The language, first line number and code of each block that runs."""
    return [
        (b["language"], text.count("\n", 0, b.start("code")) + 1, textwrap.dedent(b["code"]))
        for b in _BLOCK.finditer(text)
        if b["language"] in ("python", "sh") and not b["skip"]
    ]


def script(page):
    """One Python program that runs all of a page's examples, and whose errors cite the page."""
    lines = ["import subprocess", "names = {'__name__': '__main__'}"]
    for language, first, code in examples(page.read_text(encoding="utf-8")):
        placed = "\n" * (first - 1) + code
        if language == "python":
            lines.append(f"exec(compile({placed!a}, {str(page)!a}, 'exec'), names)")
        else:
            shell = ["bash", "-e", "-o", "pipefail", "-c", code]
            lines.append(f"subprocess.run({shell!a}, check=True)")
    return "\n".join(lines)


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if examples(page.read_text(encoding="utf-8"))
]


def test_blocks_are_found_and_marked_ones_are_not():
    text = "```sh\na\n```\n<!-- not run -->\n```sh\nb\n```\n```text\nc\n```\n"
    text += "1. Step\n\n   ```python\n   d\n   ```\n   <!-- not run -->\n   ```sh\n   e\n   ```\n"
    assert examples(text) == [("sh", 2, "a\n"), ("python", 14, "d\n")]
    assert ROOT / "docs/tutorial.md" in PAGES


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    done = subprocess.run(
        [sys.executable, "-c", script(page)],
        cwd=tmp_path,
        env={**os.environ, "PATH": path, "MPLBACKEND": "agg"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    assert done.returncode == 0, done.stderr
