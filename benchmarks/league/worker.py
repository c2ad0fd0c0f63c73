"""Fits and scores, in a process that imports one entrant's copy of the package.

It runs as a script under every release, so it uses only what all of them make public. Requests
and answers are pickles on the standard streams.
"""

import os
import pickle
import signal
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numba.core import event

import dask_svecchia

LIMIT = 900
"""The processor seconds after which a fit is taken to hang, and its process ends."""


def measure(data: Sequence[Any], settings: dict[str, Any], seed: int) -> dict[str, Any]:
    """One fit's figures. A change to their meaning needs a new `results.REVISION`."""
    X, y, T, new, mean = data
    # A query outside the runs' box always draws a warning, so warnings are judged within it.
    within = ((X.min(axis=0) <= T) & (X.max(axis=0) >= T)).all(axis=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", dask_svecchia.EmulatorWarning)
        start = time.process_time()
        gp = dask_svecchia.ScaledVecchia(**{"n_jobs": 1, "random_state": seed} | settings).fit(X, y)
        fitted, of_fit = time.process_time(), len(caught)
        scores = np.empty((5, len(T)))
        for rows in (within, ~within):
            if rows.any():
                scores[:, rows] = _scores(gp.predict_marginals(T[rows]), new[rows])
            warnings.simplefilter("ignore")
        response = None if mean is None else gp.predict_marginals(T, noise=False)
        end = time.process_time()
    if not np.isfinite(scores).all():
        raise FloatingPointError("The predictions are not finite.")

    predicted, crps, half, most, nearly_all = scores
    truth, fifths = new if mean is None else mean, np.array_split(np.argsort(T, axis=0), 5)
    figures = {
        "error": _rms(predicted - truth) / truth.std(),
        "crps": crps.mean() / truth.std(),
        "cover 50": half.mean(),
        "cover 95": most.mean(),
        "cover 99": nearly_all.mean(),
        "cover within": most[within].mean(),
        "worst fifth": min(most[rows].mean(axis=0).min() for rows in fifths),
    }
    if response is not None:
        figures["cover mean"] = _inside(response, mean, 0.95).mean()
    elif new.all():
        figures["rmspe"] = 100 * _rms(predicted / new - 1)
    if claimed := (gp.summary().outputs["y"].get("held_out") or {}).get("rmse"):
        figures["real / claimed"] = _rms((predicted - new)[within]) / claimed
    return {name: float(value) for name, value in figures.items()} | {
        "fit warned": of_fit > 0,
        "warned": bool(caught),
        "warnings": list(dict.fromkeys(str(each.message) for each in caught)),
        "fit s": fitted - start,
        "predict s": end - fitted,
    }


def measure_rival(data: Sequence[Any], name: str, seed: int) -> dict[str, Any]:
    """The error of another kind of emulator, which sees standardised runs."""
    X, y, T, new, mean = data
    low, span, truth = X.min(axis=0), np.ptp(X, axis=0) + 1e-300, new if mean is None else mean
    with warnings.catch_warnings(action="ignore"):
        start = time.process_time()
        model = _rival(name, *X.shape, seed).fit((X - low) / span, (y - y.mean()) / y.std())
        seconds = time.process_time() - start
        predicted = model.predict((T - low) / span) * y.std() + y.mean()
    return {"error": _rms(predicted - truth) / truth.std(), "fit s": seconds}


def _rival(name: str, runs: int, inputs: int, seed: int) -> Any:
    if name == "lightgbm":
        from lightgbm import LGBMRegressor

        sizes = {"n_estimators": 500, "min_child_samples": 3, "min_data_in_bin": 1}
        return LGBMRegressor(learning_rate=0.05, n_jobs=1, verbose=-1, random_state=seed, **sizes)
    if name == "network":
        from sklearn.neural_network import MLPRegressor

        layers = {"hidden_layer_sizes": (32, 32), "activation": "tanh"}
        return MLPRegressor(solver="lbfgs", max_iter=1000, random_state=seed, **layers)
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    shape = kernels.Matern(np.ones(inputs), (1e-2, 1e2), nu=2.5)
    kernel = kernels.ConstantKernel(1, (1e-2, 1e4)) * shape + kernels.WhiteKernel(1e-4, (1e-10, 1))
    restarts = 3 if runs <= 300 else 0  # the work grows as the cube of the runs
    return GaussianProcessRegressor(kernel, n_restarts_optimizer=restarts, random_state=seed)


def _scores(laws: Any, y: Any) -> list[Any]:
    return [laws.mean, laws.crps(y), *(_inside(laws, y, level) for level in (0.5, 0.95, 0.99))]


def _inside(laws: Any, y: Any, level: float) -> Any:
    low, high = laws.interval(level)
    return (low <= y) & (y <= high)


def _rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def answer(data: Sequence[Any], settings: dict[str, Any], seed: int) -> dict[str, Any]:
    """The figures, or the failure. A fit that had to compile is timed again."""
    try:
        if "rival" in settings:
            return measure_rival(data, settings["rival"], seed)
        with event.install_recorder("numba:compile") as compiled:
            figures = measure(data, settings, seed)
        return measure(data, settings, seed) if compiled.buffer else figures
    except Exception as error:
        return {"failure": f"{type(error).__name__}: {error}"}


def serve() -> None:
    """Say which package was imported, then answer requests until there are no more."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    answers = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # so that nothing printed is taken for an answer
    with suppress(EOFError, BrokenPipeError):
        pickle.dump(dask_svecchia.__file__, answers)
        while True:
            request = pickle.load(sys.stdin.buffer)
            signal.setitimer(signal.ITIMER_PROF, LIMIT)
            pickle.dump(answer(*request), answers)


if __name__ == "__main__":
    serve()
