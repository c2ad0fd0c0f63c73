"""An entrant is a copy of the package, and settings for it."""

import ast
import hashlib
import io
import shutil
import subprocess
import tempfile
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[2]
PACKAGE = "dask_svecchia"

TREE = "tree"
RELEASES = ("d49b676", "bfe6dfe")  # the latest first
USUAL = (TREE, "plain", *RELEASES)
RIVALS = ("lightgbm", "exact", "network")
"""Other kinds of emulator. They use none of the package, so they are filed under a release."""
_ALIASES = {"plain": "warping=None,nu=2.5"} | {r: f"{RELEASES[0]}:rival={r}" for r in RIVALS}


class EntrantError(Exception):
    """An entrant whose code cannot be had, or cannot fit at all."""


class Entrant(NamedTuple):
    """`code` is a folder that holds the package, and is named by the hash of its sources."""

    name: str
    code: Path
    settings: dict[str, Any]


def parse(name: str) -> tuple[str, dict[str, Any]]:
    """The source and settings in "tree", "plain", "COMMIT", "a=1,b=2" or "COMMIT:a=1,b=2"."""
    text = _ALIASES.get(name, name)
    if "=" not in text:
        return text, {}
    source, _, listed = text.partition(":") if ":" in text.split("=")[0] else (TREE, "", text)
    try:
        call = ast.parse(f"settings({listed})", mode="eval").body
        if not isinstance(call, ast.Call) or call.args:
            raise ValueError
        return source, {str(each.arg): _value(each.value) for each in call.keywords}
    except (SyntaxError, ValueError):
        raise EntrantError(
            f"Cannot read the settings in {name!r}; write them like effort=quick,nu=2.5."
        ) from None


def _value(node: ast.expr) -> Any:
    """A literal; a bare word is text."""
    return node.id if isinstance(node, ast.Name) else ast.literal_eval(node)


def enter(names: Iterable[str], folder: Path, root: Path = ROOT) -> list[Entrant]:
    """The named entrants, with their code copied from the checkout `root` into `folder`."""
    parsed = {name: parse(name) for name in names}
    copies = {source: _copy(source, folder, root) for source in {s for s, _ in parsed.values()}}
    return [Entrant(name, copies[source], settings) for name, (source, settings) in parsed.items()]


def _copy(source: str, folder: Path, root: Path) -> Path:
    """The working tree is copied too, so that it can be edited while the league runs."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as scratch:
        copy = Path(scratch, "code")
        if source == TREE:  # with its compiled kernels, which stay valid since times are kept
            shutil.copytree(root / PACKAGE, copy / PACKAGE)
        else:
            zipfile.ZipFile(io.BytesIO(_archive(source, root))).extractall(copy)
        target = folder.resolve() / _digest(copy)
        try:
            copy.rename(target)
        except OSError:
            if not target.is_dir():
                raise
    return target


def _archive(commit: str, root: Path) -> bytes:
    command = ["git", "-C", str(root), "archive", "--format=zip", "--end-of-options", commit]
    try:
        return subprocess.run([*command, PACKAGE], capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError) as error:
        cause = getattr(error, "stderr", b"").decode().strip() or error
        raise EntrantError(
            f"Cannot get commit {commit!r} ({cause}); use a clone with its whole history."
        ) from None


def _digest(code: Path) -> str:
    digest = hashlib.sha256()
    for name in sorted(file.relative_to(code).as_posix() for file in code.rglob("*.py")):
        digest.update(name.encode() + hashlib.sha256((code / name).read_bytes()).digest())
    return digest.hexdigest()[:16]
