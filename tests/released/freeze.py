"""Record a release: `PYTHON -P tests/released/freeze.py COMMIT`, where PYTHON has it installed.

List the commit in `releases.WRITERS` first. What this writes is never rewritten.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path


def freeze(target):
    import dask_svecchia  # noqa: F401 (the installed one, before the checkout can hide it)

    sys.path.append(str(Path(__file__).parents[2]))
    from tests.released import interface, releases

    target.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        writers = releases.WRITERS[target.name]
        for each in writers:
            each.write(folder)
        shutil.make_archive(target / "stores", "zip", folder)
        numbers = {name: releases.read(folder / name) for each in writers for name in each.READERS}
        _write_lines(target / "numbers.json", numbers)
        _write_lines(target / "interface.json", interface.interface(folder))


def _write_lines(path, content):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    freeze(Path(__file__).parent / sys.argv[1])
