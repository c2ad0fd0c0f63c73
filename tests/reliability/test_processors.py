"""Unlike processors round differently, and must still find the same model."""

import os
import subprocess
import sys

import numpy as np
import pytest

from dask_svecchia.kernels.compiler import FEATURES

SCRIPT = """
import sys, numpy as np, dask_svecchia as sv
from dask_svecchia.simulators import borehole
fits = (sv.ScaledVecchia().fit(X, borehole(X)) for X in map(borehole.design, [300] * 4, range(4)))
np.save(sys.argv[1], [gp.predict(borehole.uniform(200, 9), True)[1] for gp in fits])
"""


@pytest.mark.slow
@pytest.mark.skipif("avx2" not in FEATURES, reason="needs a processor with AVX2")
def test_deviations_agree_between_avx2_and_sse2(tmp_path):
    old = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+sse2"}
    for name, settings in (("new", {}), ("old", old | {"NUMBA_CACHE_DIR": str(tmp_path)})):
        command = [sys.executable, "-c", SCRIPT, tmp_path / f"{name}.npy"]
        subprocess.run(command, env=os.environ | settings, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "old.npy"), np.load(tmp_path / "new.npy"), 0.05)
