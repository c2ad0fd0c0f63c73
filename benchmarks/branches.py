"""Count the package's lines, and its branches on each feature outside that feature's own files.

Each ROOT is a checkout, and by default this one. A branch is a condition that uses one of the
feature's words, so the count is rough; --list shows what was counted.
"""

import ast
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import click

from benchmarks.common import show


class Feature(NamedTuple):
    words: str  # a pattern, in a condition
    home: str  # a pattern, in the paths of its own files, in any release


FEATURES = {
    "categories": Feature(
        r"categor|is_text|\.counts\b|levelled|\.lacking|\.continuous",
        "categor|coordinates|coding|census|stratif|vocabulary|levelled|blend|predict/mixture",
    ),
    "fidelities": Feature(
        r"[.']lower\b(?!\()|fidelity|selection\.level|\.level is|is_exact|cheaper|\.default\b",
        "fidelity|few_runs|/lower|ranking|levelled|blend|predict/mixture",
    ),
    "fields": Feature(
        r"\.flat\b|^flat\b|basis_|\.basis is|fields\b|FieldEm|_cell_model|model_\b|is emulator",
        "field",
    ),
    "bounds": Feature(r"\bpile|output\.bounded|self\.bounded\)?$|output_bounds", "pile|censor"),
    "learned trend": Feature(r"(?<!_)learned", "learned|learning/"),
    "noise": Feature(r"noise_law|known_noise|noise\.inputs|noise_varies", "noise|observations/"),
    "solvers": Feature(
        r"\.(dense|shared|knots|sharp|solver)\b", "dense|sharing|solvers/|all_runs|classify/"
    ),
    "shared errors": Feature(r"drift\b(?!\()|fallback", r"drift|levels\.py|grid"),
    "classes": Feature("classifier", "classif"),
}


def conditions(source: str) -> Iterator[ast.expr]:
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.If() | ast.IfExp() | ast.While():
                yield node.test
            case ast.comprehension():
                yield from node.ifs
            case ast.Assign() | ast.Return() | ast.keyword() if isinstance(node.value, ast.BoolOp):
                yield node.value


def counts(package: Path, listed: bool) -> Counter[str]:
    found: Counter[str] = Counter()
    for path in sorted(package.rglob("*.py")):
        name, source = path.relative_to(package).as_posix(), path.read_text()
        found["lines"] += source.count("\n")
        if name.startswith(("kernels", "execution")):  # these know of no model
            continue
        away = {key: each.words for key, each in FEATURES.items() if not re.search(each.home, name)}
        for condition in conditions(source):
            text = ast.unparse(condition)
            if feature := next((key for key, words in away.items() if re.search(words, text)), ""):
                found.update((feature, "all branches"))
                if listed:
                    print(f"{feature}: {name}:{condition.lineno}: {text}")
    return found


@click.command(help=__doc__)
@click.argument("roots", metavar="[ROOT]...", nargs=-1, type=click.Path(exists=True))
@click.option("--list", "listed", is_flag=True, help="Print each branch.")
def main(roots: tuple[str, ...], listed: bool) -> None:
    found = {root: counts(Path(root, "dask_svecchia"), listed) for root in roots or (".",)}
    keys = (*FEATURES, "all branches", "lines")
    show([{"count": key} | {root: each[key] for root, each in found.items()} for key in keys])


if __name__ == "__main__":
    main()
