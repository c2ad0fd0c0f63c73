"""Imports point downward, as docs/architecture.md says."""

import ast
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "dask_svecchia"
BASE = ["arrays", "errors", "progress", "limits"]
LAYERS = [
    "kernels",
    "execution",
    "storage",
    "geometry",
    "simulators",
    "placement",
    "gp",
    "fitted",
    "emulator",
]
ORDER = [*BASE, *LAYERS, "studies", "cli", "__main__", "__init__"]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                yield ".".join(filter(None, [getattr(node, "module", None), alias.name])).split(".")


def test_imports_point_downward_and_take_no_private_name():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).with_suffix("").parts[0]
        for top, *names in imported(path):
            if top != "dask_svecchia" or not names or names == ["__version__"]:
                continue
            upward = names[0] not in ORDER or ORDER.index(names[0]) > ORDER.index(layer)
            if upward or names[-1].startswith("_"):
                wrong.append(f"{path.relative_to(PACKAGE)} imports {'.'.join(names)}")
    assert not wrong


def test_kernels_know_only_arrays_and_numbers():
    tops = {name[0] for path in PACKAGE.glob("kernels/*.py") for name in imported(path)}
    assert "numba" in tops
    assert not tops & {"dask", "distributed", "xarray", "zarr", "pandas", "sklearn"}


def test_the_shell_predicts_without_scikit_learn(tmp_path):
    """Importing it would take a third of the wait for a few rows."""
    data = Path(__file__).parent / "data"
    files = [data / "model-v1.zarr", data / "model-v1-predictions.csv", tmp_path / "out.csv"]
    command = [sys.executable, "-X", "importtime", "-m", "dask_svecchia", "predict", *files]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "numba" in imports
    assert "sklearn" not in imports
