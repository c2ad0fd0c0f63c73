"""Run the command in this process, in an empty folder."""

import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from dask_svecchia import ScaledVecchia
from dask_svecchia.cli import main


class Shell:
    """Runs a command line, and checks how it ends."""

    def __call__(self, line, status=0):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    def error(self, line, status=1):
        """The one line with which the command fails, having printed no result."""
        result = self(line, status)
        *before, last = result.stderr.splitlines()
        assert last.startswith("Error: ")
        assert all(before) and "Error" not in "".join(before) and not result.stdout
        return last


@pytest.fixture
def shell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield Shell()
    assert not list(tmp_path.rglob(".svecchia-*")), "a work folder was left behind"


@pytest.fixture(scope="session")
def lift_table():
    """Runs of a smooth function with a little noise."""
    generator = np.random.default_rng(0)
    speed, angle = generator.random((2, 150))
    lift = np.sin(3 * speed) + angle**2 + generator.normal(0, 0.01, 150)
    return pd.DataFrame({"speed": speed, "angle": angle, "lift": lift})


@pytest.fixture(scope="session")
def lift_model(lift_table, tmp_path_factory):
    """A model of `lift_table`, and where it is saved."""
    path = tmp_path_factory.mktemp("lift") / "model.zarr"
    model = ScaledVecchia(nu=2.5, warping=None, m_fit=10, m_predict=30)
    model.fit(lift_table[["speed", "angle"]], lift_table["lift"]).save(path)
    return model, path


@pytest.fixture
def lift_files(shell, lift_table, lift_model):
    """runs.csv and model.zarr in the current folder. It gives the model."""
    lift_table.to_csv("runs.csv", index=False)
    shutil.copytree(lift_model[1], "model.zarr")
    return lift_model[0]
