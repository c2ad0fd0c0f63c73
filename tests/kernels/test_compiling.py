"""Other processors and awkward caches, each in a fresh process."""

import os
import platform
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
    "tests/gp/test_reference.py",
    "tests/geometry/test_ordering.py",
]
SMALL = """
import numpy as np
from dask_svecchia import progress
from dask_svecchia.gp.model.matern import variogram
from contextlib import nullcontext
with progress.shown_on(lambda label, total: print(label) or nullcontext(lambda: None)):
    print(variogram(0.5, np.array([4.0])).round(4))
"""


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
from dask_svecchia.gp.model.matern import variogram
variogram(0.5, np.ones(1))
print(before, compiler.all_cached())
"""
    said = [output(start(["-c", program], NUMBA_CACHE_DIR=str(tmp_path))) for _ in range(2)]
    assert said == ["False True\n", "True True\n"]


def test_starts_with_nowhere_to_write_a_cache():
    refuse = """
import os, tempfile
def refuse(*_, **__):
    raise PermissionError("read-only")
os.makedirs = tempfile.TemporaryFile = refuse
"""
    text = output(start(["-c", refuse + SMALL]))
    assert "Compiling" in text
    assert "[0.8647]" in text
