"""Every export is compiled strictly, or run with nothing of ours, and equals the Python copy."""

import ctypes
import json
import re
import runpy
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pytest

from dask_svecchia.errors import InputError, StoreError
from tests.distilled.simulators import FLOW, LEVELS, LIFT, METAL, RATE, SPEED, inputs

pytestmark = pytest.mark.filterwarnings("ignore::dask_svecchia.errors.EmulatorWarning")

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror", "-Wconversion", "-Wshadow"]
SANITISED = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
COMPILERS = {
    "c": ["gcc", "-std=c99", *STRICT],
    "fortran": ["gfortran", "-std=f2008", "-fcheck=all", *STRICT],
}


class Asked(NamedTuple):
    """Points in the box, near it, very far from it and nowhere, with the Python copy's answers."""

    small: object
    x: np.ndarray
    expected: dict

    def check(self, **found):
        for key, values in found.items():
            wanted = self.expected[key]
            values = np.reshape(values, wanted.shape)
            slack = 1e-9 * np.nanmedian(abs(wanted)) + 1e-14
            np.testing.assert_allclose(values, wanted, rtol=1e-9, atol=slack, err_msg=key)


@pytest.fixture(scope="module", params=["numbers", "fields"])
def asked(request):
    small = request.getfixturevalue(request.param)[1]
    if request.param == "numbers":
        X = inputs(200, seed=3)
        X.loc[:3, SPEED], X.loc[4:6, RATE] = [-0.2, 1.3, 40, -1e300], [3.0, -1.0, 1e-9]
        codes = {level: k for k, level in enumerate(sorted(LEVELS))}
        x = X.assign(**{METAL: X[METAL].map(codes)}).to_numpy(float)
        (mean, std), quiet = (small.predict(X, True, noise=noise) for noise in (True, False))
        found = {"mean": mean, "std": std, "quiet": quiet[1], "failure": small.predict_failure(X)}
        nowhere = [[0.5, 0.1, 0.5], [np.nan, 0.1, 0], [0.5, np.inf, 1]]
    else:
        x = X = np.random.default_rng(3).uniform(-0.2, 1.2, (200, 2))
        noisy, quiet = (small.predict(X, noise=noise) for noise in (True, False))
        found = {"mean": noisy.heat_mean, "std": noisy.heat_std, "quiet": quiet.heat_std}
        nowhere = [[np.nan, 0.5], [0.5, -np.inf]]
    found |= {"gradient": small.predict_gradient(X), "place": small.outside(X)}
    expected = {}
    for key, values in found.items():
        rest = np.full((len(nowhere), *values.shape[1:]), 2 if key == "place" else np.nan)
        expected[key] = np.concatenate([values, rest])
    return Asked(small, np.ascontiguousarray(np.vstack([x, nowhere])), expected)


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True)
    assert done.returncode == 0 and not done.stderr, (done.stdout + done.stderr).decode()
    return done.stdout


def compiler(language):
    if not shutil.which(COMPILERS[language][0]):
        pytest.skip(f"{COMPILERS[language][0]} is not installed")
    return COMPILERS[language]


def test_c(asked, tmp_path):
    asked.small.export(tmp_path, to="c", name="drag")
    run(tmp_path, *compiler("c"), "-O2", "-shared", "-fPIC", "drag.c", "-lm", "-o", "drag.so")
    library, n = ctypes.CDLL(str(tmp_path / "drag.so")), ctypes.c_size_t(len(asked.x))

    def call(function, *keys, dtype=float):
        found = {key: np.zeros(asked.expected[key].shape, dtype) for key in keys if key}
        pointers = (found[key].ctypes if key else None for key in keys)
        assert getattr(library, f"drag_{function}")(n, asked.x.ctypes, *pointers) == 2
        asked.check(**found)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: call("predict", "mean", "std"), range(16)))
    call("predict", "mean", None)
    call("response", "mean", "quiet")
    call("gradient", "gradient")
    call("outside", "place", dtype=np.intc)
    if "failure" in asked.expected:
        call("failure", "failure")
        names = (ctypes.c_char_p * 3).in_dll(library, "drag_input_names")
        assert [each.decode() for each in names] == [SPEED, RATE, METAL]
        assert (ctypes.c_char_p * 2).in_dll(library, "drag_output_names")[0].decode() == LIFT
        library.drag_level.restype, third = ctypes.c_double, ctypes.c_size_t(2)
        codes = [library.drag_level(third, each.encode()) for each in [*sorted(LEVELS), "tin"]]
        np.testing.assert_equal(codes, [0, 1, 2, np.nan])


def test_c_needs_only_libm_and_keeps_no_state(numbers, tmp_path):
    numbers[1].export(tmp_path, name="drag")
    run(tmp_path, *compiler("c"), "-fno-pic", "-fno-stack-protector", "-c", "drag.c")
    symbols = [line.split()[-2:] for line in run(tmp_path, "nm", "drag.o").decode().splitlines()]
    assert {kind.upper() for kind, _ in symbols} == {"T", "R", "U"}
    needed = {name for kind, name in symbols if kind == "U"} - {"memset"}
    assert needed <= {"asinh", "cosh", "exp", "hypot", "sinh", "sqrt", "tanh"}


FORTRAN = """
program driver
  use, intrinsic :: iso_fortran_env, only: dp => real64
  use drag_emulator
  implicit none
  integer, parameter :: n = {n}
  real(dp), save :: x(drag_inputs, n), mean(drag_outputs, n), std(drag_outputs, n, 2)
  real(dp), save :: gradient(drag_inputs, drag_outputs, n), chance(n) = 0
  integer :: place(n)
  open (10, file="x.bin", access="stream")
  read (10) x
  call drag_predict(n, x, mean, std(:, :, 1))
  call drag_response(n, x, mean, std(:, :, 2))
  call drag_predict(n, x, mean)
  call drag_gradient(n, x, gradient)
  call drag_outside(n, x, place)
  {failure}
  open (11, file="found.bin", access="stream")
  write (11) mean, std, gradient, real(place, dp), chance, drag_level(3, 'gold\"\"\"')
  print "(a, '|', a)", drag_input_name(drag_inputs), drag_output_name(1)
end program
"""


def test_fortran(asked, tmp_path):
    asked.small.export(tmp_path, to="fortran", name="drag")
    fails, n = "failure" in asked.expected, len(asked.x)
    driver = FORTRAN.format(n=n, failure="call drag_failure(n, x, chance)" * fails)
    (tmp_path / "driver.f90").write_text(driver)
    asked.x.tofile(tmp_path / "x.bin")
    run(tmp_path, *compiler("fortran"), "drag.f90", "driver.f90", "-o", "driver")
    printed, found = run(tmp_path, "./driver").decode(), np.fromfile(tmp_path / "found.bin")
    keys = ["mean", "std", "quiet", "gradient", "place"]
    *parts, rest = np.split(found, np.cumsum([asked.expected[key].size for key in keys]))
    asked.check(**dict(zip(keys, parts, strict=True)))
    if fails:
        asked.check(failure=rest[:n])
        assert printed == f"{METAL}|{LIFT}\n" and rest[n] == sorted(LEVELS).index('gold"""')


def test_onnx(asked, tmp_path):
    onnx, runtime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")
    path = asked.small.export(tmp_path, to="onnx", name="drag")[0]
    onnx.checker.check_model(path, full_check=True)
    session = runtime.InferenceSession(path)
    found = session.run(None, {"x": asked.x})
    assert [each.name for each in session.get_outputs()][:3] == ["mean", "std", "outside"]
    assert all(each.dtype == float for each in found)
    asked.check(**dict(zip(["mean", "std", "place", "failure"], found, strict=False)))
    words = session.get_modelmeta().custom_metadata_map
    assert tuple(json.loads(words["inputs"])) == asked.small.inputs_


def test_numpy(asked, tmp_path):
    path = asked.small.export(tmp_path, to="numpy", name="drag")[0]
    assert re.findall(r"(?m)^(?:import|from) (\w+)", path.read_text()) == ["base64", "numpy"]
    module, x = runpy.run_path(path), asked.x
    mean, std = module["predict"](x, return_std=True)
    assert mean.shape == asked.expected["mean"].shape
    asked.check(mean=mean, std=std, quiet=module["predict"](x, True, noise=False)[1])
    asked.check(gradient=module["gradient"](x), place=module["outside"](x))
    with pytest.raises(ValueError, match="shape"):
        module["predict"](x[:, 1:])
    if "failure" in asked.expected:
        asked.check(failure=module["failure"](x))
        X = inputs(9, seed=4)
        for given in X.iloc[:, ::-1], X.to_dict("list"), X.to_numpy().tolist():
            np.testing.assert_allclose(module["predict"](given), asked.small.predict(X), atol=1e-10)
        assert module["OUTPUTS"] == [LIFT, FLOW]


@pytest.mark.parametrize(
    "to", ["c", *(pytest.param(to, marks=pytest.mark.slow) for to in ("fortran", "onnx", "numpy"))]
)
def test_the_example_passes_and_notices_a_wrong_value(asked, to, tmp_path):
    if to == "onnx":
        pytest.importorskip("onnxruntime")
    source, *_, example, checks, _ = asked.small.export(tmp_path, to=to, name="weights")
    command = [sys.executable, "-E", example]
    if to in COMPILERS:
        run(tmp_path, *compiler(to), *SANITISED, source, example, "-lm", "-o", "example")
        command = ["./example"]
    assert b"(outside the box)\nAll agree" in run(tmp_path, *command)
    header, first, *rest = checks.read_text().splitlines()
    cells, k = first.split(","), header.split(",").index("std2")
    cells[k] = repr(float(cells[k]) + 1e-6)
    checks.write_text("\n".join([header, ",".join(cells), *rest, ""]))
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode


def test_names_stay_text_in_the_readme(numbers, tmp_path):
    lines = numbers[1].export(tmp_path)[-1].read_text(encoding="utf-8").splitlines()
    named = [line for line in lines if re.search("abort|#error|métal|銅", line)]
    assert len(named) == 5 and all(line.startswith("    ") for line in named)


def test_only_an_earlier_export_is_replaced(numbers, tmp_path):
    small = numbers[1]
    (tmp_path / "README.md").write_text("Mine")
    (tmp_path / "drag.h").write_text("int mine;")
    with pytest.raises(StoreError, match=r"drag\.h.*overwrite"):
        small.export(tmp_path, name="drag")
    assert len(list(tmp_path.iterdir())) == 2
    first = [path.read_bytes() for path in small.export(tmp_path, name="drag", overwrite=True)]
    assert [path.read_bytes() for path in small.export(tmp_path, name="drag")] == first
    assert (tmp_path / "README.md").read_text() == "Mine"


@pytest.mark.parametrize(
    ("to", "name"),
    [("rust", "a"), ("c", "../a"), ("c", "2a"), ("c", "a\n"), ("c", "math"), ("numpy", "class")],
)
def test_a_bad_target_or_name_is_refused(numbers, to, name, tmp_path):
    with pytest.raises(InputError, match=r"rust|name"):
        numbers[1].export(tmp_path, to=to, name=name)
    assert not list(tmp_path.iterdir())


def test_onnx_is_an_extra(numbers, tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "dask_svecchia.exports.graph", raising=False)
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(InputError, match=r"dask-svecchia\[onnx\]"):
        numbers[1].export(tmp_path, to="onnx")
