"""Other processors and awkward caches, each in a fresh process."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from dask_svecchia.kernels.compiler import FEATURES

ROOT = Path(__file__).parents[2]
KERNEL_TESTS = [
    "-q",
    "-p",
    "no:cacheprovider",
    "tests/likelihood/test_reference.py",
    "tests/geometry/test_ordering.py",
    "tests/geometry/test_kdtree.py",
]
SMALL = """
import numpy as np
from dask_svecchia import progress
from dask_svecchia.model.matern import variogram
from contextlib import nullcontext
with progress.shown_on(lambda label, total: print(label) or nullcontext(lambda: None)):
    print(variogram(0.5, np.array([4.0])).round(4))
"""
READ_ONLY = """
import os, tempfile
def refuse(*_, **__):
    raise PermissionError("read-only")
os.makedirs = tempfile.TemporaryFile = refuse
"""


def cold_copy(folder):
    """The lines that make a program import a copy of the package with nothing compiled."""
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "dask_svecchia", folder / "dask_svecchia", ignore=skipped)
    return f"import sys; sys.path.insert(0, {str(folder)!r})\n"


def start(arguments, **environment):
    return subprocess.Popen(
        [sys.executable, *arguments],
        env={**os.environ, **environment},
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def output(process):
    text = process.communicate()[0]
    assert process.returncode == 0, text
    return text


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64" or "avx2" not in FEATURES, reason="needs AVX2")
@pytest.mark.parametrize(
    ("width", "target"),
    [
        (4, {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+avx,+fma,+sse2"}),
        (2, {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+sse2", "NUMBA_BOUNDSCHECK": "1"}),
    ],
)
def test_narrower_lanes_reproduce_the_reference(width, target):
    """Two lanes are what ARM's NEON has. That case checks array bounds too."""
    probe = "from dask_svecchia.kernels.lanes import WIDTH; print(WIDTH)"
    assert output(start(["-c", probe], **target)).strip() == str(width)
    assert "passed" in output(start(["-m", "pytest", *KERNEL_TESTS], **target))


@pytest.mark.slow
@pytest.mark.skipif("avx512f" in FEATURES, reason="every other test has eight lanes here")
def test_eight_lanes_reproduce_the_reference(tmp_path):
    """LLVM splits vectors that are wider than the processor's, so AVX-512's code runs anywhere."""
    program = f"""
import pytest
from dask_svecchia.kernels import compiler
compiler.FEATURES |= {{"avx512f"}}
from dask_svecchia.kernels.lanes import WIDTH
assert WIDTH == 8
raise SystemExit(pytest.main({KERNEL_TESTS!r}))
"""
    assert "passed" in output(start(["-c", program], NUMBA_CACHE_DIR=str(tmp_path)))


@pytest.mark.slow
def test_many_start_on_one_cold_cache_and_the_next_reuses_it(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    first = [output(p) for p in [start(["-c", SMALL], **cache) for _ in range(3)]]
    assert all("[0.8647]" in text for text in first)
    assert any("Compiling" in text for text in first)
    assert output(start(["-c", SMALL], **cache)).strip() == "[0.8647]"


def test_the_cache_is_known_to_be_warm_without_loading_it(tmp_path):
    program = """
import numpy as np
from dask_svecchia.kernels import compiler, matern
before = compiler.all_cached()
from dask_svecchia.model.matern import variogram
variogram(0.5, np.ones(1))
print(before, compiler.all_cached())
"""
    said = [output(start(["-c", program], NUMBA_CACHE_DIR=str(tmp_path))) for _ in range(2)]
    assert said == ["False True\n", "True True\n"]


def test_starts_with_nowhere_to_write_a_cache(tmp_path):
    text = output(start(["-c", cold_copy(tmp_path) + READ_ONLY + SMALL]))
    assert "Compiling" in text
    assert "no cache folder is writable" in text
    assert "[0.8647]" in text


def test_a_warm_cache_is_used_when_it_is_read_only(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    package = cold_copy(tmp_path)
    assert "Compiling" in output(start(["-c", package + SMALL], **cache))
    warm = "from dask_svecchia.kernels.compiler import all_cached; print(all_cached())"
    text = output(start(["-c", package + READ_ONLY + SMALL + warm], **cache))
    assert text == "[0.8647]\nTrue\n"


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_disk_that_fills_gives_a_warning_and_no_broken_cache(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    quota = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))"
    text = output(start(["-c", quota + SMALL], **cache))
    assert text.count(f"Cannot save the compiled kernels ({tmp_path}") == 1
    assert "[0.8647]" in text
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_cache_that_was_cut_short_is_made_again(tmp_path, suffix):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    output(start(["-c", SMALL], **cache))
    for path in tmp_path.rglob(f"*.{suffix}"):
        path.write_bytes(path.read_bytes()[:40])
    assert output(start(["-c", SMALL], **cache)).startswith("Compiling")
    assert output(start(["-c", SMALL], **cache)) == "[0.8647]\n"


@pytest.mark.slow
def test_a_first_fit_on_two_cores_leaves_nothing_to_compile(tmp_path):
    program = """
import numpy as np
from contextlib import nullcontext
from dask_svecchia import ScaledVecchia, progress
X = np.random.default_rng(0).random((200, 3))
with progress.shown_on(lambda label, total: print(label) or nullcontext(lambda: None)):
    for cell_size in (None, 60):
        gp = ScaledVecchia(n_jobs=2, cell_size=cell_size).fit(X, abs(X - 0.4).prod(axis=1))
        gp.predict_joint(X[:9] * 0.9 + 0.05).sample(2)
"""
    said = [output(start(["-c", program], NUMBA_CACHE_DIR=str(tmp_path))) for _ in range(2)]
    assert [text.count("Compiling") for text in said] == [1, 0]


HIDDEN = """
import numba
from numba.core import caching, codegen, cpu
del caching.CompileResultCacheImpl, codegen.JITCodeLibrary
cpu.CPUTargetOptions = type("Renamed", (), {})
"""


def test_a_numba_without_its_private_names_compiles_and_caches(tmp_path):
    hidden = HIDDEN + SMALL
    said = [output(start(["-c", hidden], NUMBA_CACHE_DIR=str(tmp_path))) for _ in range(2)]
    assert said[0].startswith("Compiling") and said[0].endswith(said[1]) and said[1] == "[0.8647]\n"


@pytest.mark.slow
def test_such_a_numba_reproduces_the_reference(tmp_path):
    program = f"{HIDDEN}import pytest; raise SystemExit(pytest.main({KERNEL_TESTS!r}))"
    assert "passed" in output(start(["-c", program], NUMBA_CACHE_DIR=str(tmp_path)))
