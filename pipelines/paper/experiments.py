"""The units of work. Each takes plain values, runs on one thread, and gives rows of results."""

import time
from typing import Any

import numpy as np
from scipy.stats import qmc

from dask_svecchia import ScaledVecchia
from dask_svecchia.simulators import get_simulator
from dask_svecchia.studies import scores
from pipelines.paper import dense

Rows = list[dict[str, Any]]

METHODS = {"SVecchia": "scaled", "Vecchia": "unscaled", "LowRank": "lowrank"}
NOISE = 0.02

_RANGES = np.array([0.05] * 2 + [5.0] * 8)
_MOST_EXACT = 400
_SAMPLES = 200


def matern(runs: int, tests: int, ms: tuple[int, ...], seed: int) -> Rows:
    """Section 4.2: each method's loss of log score and its error, on a draw from the model."""
    generator = np.random.default_rng(seed)
    x = qmc.LatinHypercube(len(_RANGES), rng=generator).random(runs)
    queries = generator.random((tests, len(_RANGES)))
    values, exact = dense.draw(np.vstack([x, queries]) / _RANGES, runs, generator)
    y, truth, rows = values[:runs], values[runs:], []
    for method in METHODS:
        for m in ms:
            shared = {"trend": "zero", "m_fit": m, "n_fit": runs, "calibration": None}
            known = _fit(x, y, method, seed, **shared, m_predict=1, ranges=_RANGES, variance=1.0)
            model = _fit(x, y, method, seed, **shared, m_predict=2 * m)
            rows.append(
                {
                    "method": method,
                    "m": m,
                    "dls_known": exact - known.log_likelihood_,
                    "dls_estimated": exact - model.log_likelihood_,
                    "rmse": scores.rmse(model.predict_joint(queries).mean, truth),
                    "converged": model.converged_,
                }
            )
    return rows


def borehole(runs: int, tests: int, m: int, n_fit: int, seed: int) -> Rows:
    """Section 4.3: each method's error, and for few runs that of the exact process."""
    x, y, queries, truth = _data("borehole", runs, tests, seed)
    rows: Rows = []
    for method in METHODS:
        model = _fit(x, y, method, seed, m_fit=m, m_predict=2 * m, n_fit=n_fit, calibration=None)
        error = scores.rmse(model.predict_joint(queries).mean, truth)
        rows.append({"method": method, "m": m, "rmse": error, "converged": model.converged_})
    if runs <= _MOST_EXACT:
        error = scores.rmse(dense.predict(x, y, queries), truth)
        rows.append({"method": "Exact GP", "m": runs, "rmse": error})
    return [{**row, "runs": runs} for row in rows]


def function(name: str, method: str, runs: int, tests: int, m: int, n_fit: int, seed: int) -> Rows:
    """Section 4.4: error, processor time and relevance on one test function."""
    x, y, queries, truth = _data(name, runs, tests, seed)
    _fit(x[:50], y[:50], method, seed, max_iter=1).predict_joint(queries[:5])  # loads the kernels
    start = time.thread_time()
    model = _fit(x, y, method, seed, m_fit=m, n_fit=n_fit)
    fitted = time.thread_time()
    mean = model.predict_joint(queries).mean
    return [
        {
            "function": name,
            "m": m,
            "method": method,
            "rmse": scores.rmse(mean, truth),
            "fit_seconds": fitted - start,
            "seconds": time.thread_time() - start,
            "relevance": dict(zip(get_simulator(name).inputs, model.relevance_, strict=True)),
            "converged": model.converged_,
        }
    ]


def uncertainty(method: str, runs: int, tests: int, n_fit: int, seed: int) -> Rows:
    """Section 4.4: the scores of the piston's predictive laws."""
    x, y, queries, truth = _data("piston", runs, tests, seed)
    model = _fit(x, y, method, seed, n_fit=n_fit)
    found = scores.score(scores.normal(*model.predict(queries, return_std=True)), truth)
    energy = scores.energy_score(model.predict_joint(queries).sample(_SAMPLES, seed), truth)
    return [{"method": method, **found, "energy_score": energy, "converged": model.converged_}]


def noise(runs: int, n_fit: int, seed: int) -> Rows:
    """Section 4.4: the estimate of noise added to the piston."""
    x, y, *_ = _data("piston", runs, 1, seed)
    y = y + NOISE * np.random.default_rng([seed, 2]).standard_normal(runs)
    model = _fit(x, y, "SVecchia", seed, n_fit=n_fit, nugget="estimate", calibration=None)
    return [{"estimate": np.sqrt(model.nugget_ * model.variance_), "converged": model.converged_}]


def _data(
    name: str, runs: int, tests: int, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    simulator = get_simulator(name)
    x, queries = simulator.design(runs, [seed, 0]), simulator.uniform(tests, [seed, 1])
    return x, simulator(x), queries, simulator(queries)


def _fit(x: np.ndarray, y: np.ndarray, method: str, seed: int, **changes: Any) -> ScaledVecchia:
    """With the paper's settings. The variance correction does not change a mean."""
    settings = {"nu": 3.5, "nugget": 0, "warping": None, "calibration": "global", **changes}
    return ScaledVecchia(method=METHODS[method], n_jobs=1, random_state=seed, **settings).fit(x, y)
