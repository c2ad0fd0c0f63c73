import shutil

import pytest

from tests.released import releases


@pytest.fixture(params=releases.WRITERS)
def release(request):
    """The folder that `freeze.py` wrote for a released commit."""
    return releases.folder_of(request.param)


@pytest.fixture
def stored(release, tmp_path):
    """A copy of what that release stored."""
    shutil.unpack_archive(release / "stores.zip", tmp_path)
    return tmp_path
