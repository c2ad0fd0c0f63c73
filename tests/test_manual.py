"""Run the manual's examples, each page in a folder of its own, and keep its made parts current."""

import re
import subprocess
import sys

import pytest

from docs.tools import printed, reference
from docs.tools.examples import BLOCK, DOCS, PAGES, environment, examples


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


def holding(test):
    return [page for page in PAGES if test(page.read_text(encoding="utf-8"))]


def test_blocks_are_found_and_marked_ones_are_not():
    text = "```sh\na\n```\n<!-- not run -->\n```sh\nb\n```\n```text\nc\n```\n"
    text += "1. Step\n\n   ```python\n   d\n   ```\n   <!-- not run -->\n   ```sh\n   e\n   ```\n"
    assert examples(text) == [("sh", 2, "a\n"), ("python", 14, "d\n")]
    assert DOCS / "tutorial.md" in holding(examples)


def leftovers(text):
    """Placeholders, marks of unfinished work and of merges, outside code."""
    prose = re.sub(r"(?ms)^ *```.*?^ *```|`[^`]*`|\]\([^)]*\)", "", text)
    marks = r"\b[A-Z]{2,}(?:_[A-Z\d]+)+\b|\b(?:TODO|FIXME|TBD|XXX+)\b|\{\{.*?}}|\?{3}"
    return re.findall(rf"(?m){marks}|^[A-Z]{{4,}}$", prose) + re.findall(r"(?m)^[<>]{7} ", text)


def test_no_page_has_a_placeholder():
    text = "A_B `SOME_NAME`\n```sh\nOTHER_NAME=1\n```\nKINDS_FIGURES\nTIMINGS\nIt takes TBD s."
    assert leftovers(text) == ["KINDS_FIGURES", "TIMINGS", "TBD"]
    pages = {*PAGES, *DOCS.parent.glob("*.md"), *DOCS.parent.glob("pipelines/**/*.md")}
    found = {str(page): leftovers(page.read_text(encoding="utf-8")) for page in pages}
    assert not {name: marks for name, marks in found.items() if marks}


@pytest.mark.slow  # its layout follows the installed Click
def test_the_reference_is_current():
    for name, text in reference.pages().items():
        assert (DOCS / "reference" / name).read_text(encoding="utf-8") == text, (
            "run python -m docs.tools reference"
        )


@pytest.mark.slow
@pytest.mark.parametrize("page", holding(examples), ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", script(page)],
        cwd=tmp_path,
        env=environment(),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_the_tutorial_shows_what_its_commands_print():
    """Unlike processors differ in the digits, so the error is compared to within a factor."""

    def shown(text):
        first = next(block["code"] for block in BLOCK.finditer(text) if block["mark"] == "printed")
        return first.partition(".")[0], float(re.search(r"RMSE (\S+),", first)[1])

    text = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    (verdict, error), (now, error_now) = shown(text), shown(printed.renewed(text))
    assert verdict == now and 1 / 3 < error / error_now < 3
