"""Jobs that any release can run. As a script, it times each job named on its standard input.

It imports nothing else from this folder, so another environment's interpreter can run it.
"""

import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import dask_svecchia
from dask_svecchia import ScaledVecchia
from dask_svecchia.simulators import get_simulator

LIKE_DGPSI = {"nu": 2.5, "nugget": 0, "warping": None, "calibration": "global", "n_fit": 3000}
QUICK = {"effort": "quick"} if "effort" in ScaledVecchia().get_params() else {}
FAMILIES = Path(dask_svecchia.__file__).with_name("fit").joinpath("families").exists()
ENSEMBLES = ("hiv", "heart", "modele3", "heavy_ion")
REAL = ("hubble", *ENSEMBLES)

Result = dict[str, float]


@cache
def problem(name: str, runs: int, seed: int) -> tuple[Any, Any, Any, Any]:
    """Runs and their outputs, then 20,000 test points and theirs."""
    if name not in FORMULAS:
        simulator = get_simulator(name)
        X, T = simulator.design(runs, (seed, 0)), simulator.uniform(20_000, (seed, 1))
        return X, simulator(X).ravel(), T, simulator(T).ravel()
    inputs, formula = FORMULAS[name]
    X, T = np.split(np.random.default_rng(seed).random((runs + 20_000, inputs)), [runs])
    return X, formula(X), T, formula(T)


def _wide(x: Any) -> Any:
    return np.sin(2 * x) @ np.linspace(1, 0.1, 100) + np.square(x[:, :10] - 0.5).sum(axis=1)


def _curves(x: Any, outputs: int = 40) -> Any:
    """A damped oscillation on a sloping base, at so many times."""
    t, (a, b, c, d, e, f, g, h) = np.linspace(0.1, 2, outputs), x.T[:, :, None]
    wave = np.exp(-(0.3 + b) * t) * np.sin((2 + 2 * c) * t + d)
    return (1 + a) * wave + e * t / (1 + f * t) + 0.3 * g * np.cos(t + h)


FORMULAS = {"wide": (100, _wide), "curves": (8, _curves), "six": (8, partial(_curves, outputs=6))}


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def _scores(mean: Any, std: Any, truth: Any) -> Result:
    """The error is the RMSE over the deviation; for several outputs, its geometric mean."""
    errors = np.sqrt(np.mean((mean - truth) ** 2, axis=0)) / truth.std(axis=0)
    scores = {"error": float(np.exp(np.mean(np.log(errors))))}
    return scores if std is None else scores | {"coverage": np.mean(abs(mean - truth) < 1.96 * std)}


@cache
def fitted(name: str, runs: int, seed: int, like_dgpsi: bool) -> ScaledVecchia:
    settings = LIKE_DGPSI if like_dgpsi else {}
    return ScaledVecchia(n_jobs=1, **settings).fit(*problem(name, runs, seed)[:2])


def fit(name: str, runs: int, settings: dict[str, Any], seed: int) -> Result:
    X, y, T, truth = problem(name, runs, seed)
    seconds, gp = _timed(lambda: ScaledVecchia(**{"n_jobs": 1} | settings).fit(X, y))
    tested = 4000 if y.ndim == 1 else 1000
    return {"seconds": seconds} | _scores(*gp.predict(T[:tested], True), truth[:tested])


def predict(name: str, seed: int) -> Result:
    gp, (_, _, T, truth) = fitted(name, 100_000, seed, True), problem(name, 100_000, seed)
    seconds, found = _timed(lambda: gp.predict(T, return_std=True))
    return {"seconds": seconds / len(T)} | _scores(*found, truth)


def one_point(like_dgpsi: bool, seed: int) -> Result:
    gp, (_, _, T, truth) = fitted("piston", 100_000, 0, like_dgpsi), problem("piston", 100_000, 0)
    seconds, found = _timed(lambda: [gp.predict(t, return_std=True) for t in T[:2000, None]])
    return {"seconds": seconds / 2000} | _scores(*np.hstack(found), truth[:2000])


def means(name: str, seed: int) -> Result:
    gp, (_, _, T, truth) = fitted(name, 1000, seed, False), problem(name, 1000, seed)
    seconds, found = _timed(lambda: gp.predict(T))
    return {"seconds": seconds / len(T)} | _scores(found, None, truth)


@cache
def _real(name: str) -> tuple[Any, ...]:
    """As `problem`, from the files that `benchmarks.release` has written."""
    with np.load(Path(sys.argv[1], f"{name}.npz")) as file:
        return tuple(file.values())


@cache
def _default(name: str, seed: int, effort: str = "standard", fields: bool = False) -> Any:
    """The seconds of a default fit, the model, and its test runs."""
    X, y, *test = _real(name) if name in REAL else problem(name, 100_000, seed)
    gp = ScaledVecchia(n_jobs=1, random_state=seed, effort=effort)
    gp = dask_svecchia.FieldEmulator(gp, standardize=True) if fields else gp
    return *_timed(lambda: gp.fit(X, y)), *test


def _mean_scores(found: Any, truth: Any) -> Result:
    """Here the error is the mean over any outputs."""
    mean, std = found if isinstance(found, tuple) else (found.y_mean.data, found.y_std.data)
    errors = np.sqrt(np.mean((mean - truth) ** 2, axis=0)) / truth.std(axis=0)
    return _scores(mean, std, truth) | {"error": float(np.mean(errors))}


def _asker(gp: Any) -> Callable[[Any], Any]:
    return partial(gp.predict, return_std=True) if isinstance(gp, ScaledVecchia) else gp.predict


def default_fit(name: str, seed: int, effort: str = "standard", fields: bool = False) -> Result:
    """A release in which outputs share nothing has its default effort throughout."""
    seconds, gp, T, truth = _default(name, seed, effort if FAMILIES else "standard", fields)
    return {"seconds": seconds} | _mean_scores(_asker(gp)(T[:4000]), truth[:4000])


def default_predict(name: str, seed: int) -> Result:
    _, gp, T, truth = _default(name, seed, "standard", False)
    many = np.resize(T, (20_000, T.shape[1]))
    gp.predict(many[:1])
    seconds, found = _timed(lambda: gp.predict(many, return_std=True))
    return {"seconds": seconds / len(many)} | _mean_scores(tuple(a[: len(T)] for a in found), truth)


def default_point(name: str, seed: int, fields: bool = False) -> Result:
    _, gp, T, _ = _default(name, seed, "standard", fields)
    ask, points = _asker(gp), np.resize(T, (200, 1, T.shape[1]))
    return {"seconds": float(np.median([_timed(partial(ask, each))[0] for each in points]))}


def flagged(name: str, seed: int) -> Result:
    """`predict_to` with `extrapolated`, and that over the time without."""
    _, gp, T, _ = _default(name, seed, "standard", False)
    many = np.resize(T, (50_000, T.shape[1]))
    with tempfile.TemporaryDirectory() as folder:
        write = partial(gp.predict_to, many, Path(folder, "out.zarr"), overwrite=True)
        times = [[_timed(partial(write, extrapolated=e))[0] for e in (False, True)] for _ in "abc"]
    plain, seconds = np.median(times, axis=0).tolist()
    return {"seconds": seconds, "over plain": seconds / plain}


def _command(words: str, folder: Path, cache: str) -> float:
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / cache)}
    command = [Path(sys.executable).with_name("svecchia"), *words.split(), "--quiet"]
    options: Any = {"cwd": folder, "env": environment, "capture_output": True}
    return _timed(lambda: subprocess.run(command, check=True, **options))[0]


@cache
def _files() -> Any:
    """With the package's bytecode written, as an installer leaves it."""
    compileall.compile_dir(Path(dask_svecchia.__file__).parent, quiet=2)
    folder = tempfile.TemporaryDirectory()
    for name, runs in (("ten", 10), ("few", 100), ("more", 300)):
        _command(f"simulate piston {name}.csv --runs {runs}", Path(folder.name), "0")
    return folder


def shell(words: str, seed: int, cold: bool = False) -> Result:
    """A command, on both cores. One that is not `cold` finds its kernels compiled."""
    folder = Path(_files().name)
    if not (cold or (folder / "model.zarr").exists()):
        for first in ("fit more.csv model.zarr", "predict model.zarr ten.csv out.csv"):
            _command(first, folder, "0")
    return {"seconds": _command(words, folder, str(seed * cold))}


_TRENDED = ("hubble", "robot_arm", "drag-H")
_PAPERS = ("borehole", "robot_arm", "piston")
JOBS: dict[str, Callable[[int], Result]] = {
    **{f"fit-{name}": partial(fit, name, 100_000, LIKE_DGPSI) for name in _PAPERS},
    **{f"predict-{name}": partial(predict, name) for name in _PAPERS},
    **{f"quick-{name}": partial(fit, name, 100_000, QUICK) for name in _PAPERS},
    "quick-wide": partial(fit, "wide", 1000, QUICK),
    "quick-outputs": partial(fit, "curves", 600, QUICK),
    "shell-first-fit": partial(shell, "fit few.csv few.zarr", cold=True),
    "shell-predict": partial(shell, "predict model.zarr ten.csv out.csv"),
    "shell-fit": partial(shell, "fit few.csv few.zarr"),
    "point-paper": partial(one_point, True),
    "point-default": partial(one_point, False),
    **{f"trend-fit-{name}": partial(default_fit, name) for name in _TRENDED},
    **{f"trend-predict-{name}": partial(default_predict, name) for name in _TRENDED},
    **{f"flagged-{name}": partial(flagged, name) for name in _TRENDED},
    **{f"outputs-{name}": partial(default_fit, name) for name in ENSEMBLES},
    **{f"outputs-quick-{name}": partial(default_fit, name, effort="quick") for name in ENSEMBLES},
    "outputs-point-heavy_ion": partial(default_point, "heavy_ion"),
    **{f"fields-{name}": partial(default_fit, name, fields=True) for name in ENSEMBLES},
    "fields-point-heavy_ion": partial(default_point, "heavy_ion", fields=True),
    **{
        f"means-{name}": partial(means, name)
        for name in (*_PAPERS, "hartmann6", "friedman", "wing_weight")
    },
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        fit("borehole", 400, {}, 0)  # which compiles or loads the kernels
        for line in sys.stdin:
            job, seed = line.split()
            print(json.dumps(JOBS[job](int(seed))), flush=True)
