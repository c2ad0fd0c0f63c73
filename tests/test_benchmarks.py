"""The benchmarks reach into the library, and must keep up with it."""

import importlib
import pkgutil

import pytest
from click.testing import CliRunner

import benchmarks


@pytest.mark.parametrize("name", [each.name for each in pkgutil.iter_modules(benchmarks.__path__)])
def test_a_benchmark_loads_and_explains_itself(name):
    module = importlib.import_module(f"benchmarks.{name}")
    assert module.__doc__
    if hasattr(module, "main"):
        assert CliRunner().invoke(module.main, ["--help"]).exit_code == 0
