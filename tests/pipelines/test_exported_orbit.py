"""The C program that flies an orbit with six exported species."""

import shutil

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from pipelines.satellite.shipping import main, simulated_loss


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_orbit_decays_as_the_simulators_and_kepler_say(tmp_path):
    arguments = ["--runs", "300", "--effort", "quick", "--hours", "3.2", "--out", str(tmp_path)]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0 and "STAND-IN" in result.stdout
    path = pd.read_csv(tmp_path / "orbit.csv")
    slowed, doubt = path.slowed.iloc[-1], path.doubt.iloc[-1]
    assert abs(slowed - simulated_loss(path)) < min(2 * doubt, 0.03 * slowed)
    # On a circular orbit, the axis shrinks by twice the speed lost over the mean motion.
    motion = np.sqrt(3.986004418e14 / path.axis[0] ** 3)
    assert path.axis[0] - path.axis.iloc[-1] == pytest.approx(2 * slowed / motion, rel=0.01)


def test_a_missing_compiler_is_found_before_any_fit(tmp_path):
    result = CliRunner().invoke(main, ["--compiler", "no-such-cc", "--out", str(tmp_path / "out")])
    assert result.exit_code == 1 and "--compiler" in result.stderr
    assert not (tmp_path / "out").exists()
