import shutil
from pathlib import Path

import pytest


@pytest.fixture(params=["bfe6dfe"])
def release(request):
    """The folder that `freeze.py` wrote for a released commit."""
    return Path(__file__).parent / request.param


@pytest.fixture
def stored(release, tmp_path):
    """A copy of what that release stored."""
    shutil.unpack_archive(release / "stores.zip", tmp_path)
    return tmp_path
