"""Other ways to emulate, each as a newcomer would use it. They need the `benchmarks` extra."""

from collections.abc import Callable

import numpy as np

from benchmarks.common import Problem
from dask_svecchia.arrays import Floats

EXACT_RUNS = 1000
"""The exact process takes only the first so many runs."""


def _standardized(problem: Problem) -> tuple[Floats, Floats, Floats]:
    centre, spread = problem.X.mean(axis=0), problem.X.std(axis=0)
    y = (problem.y - problem.y.mean()) / problem.y.std()
    return (problem.X - centre) / spread, y, (problem.T - centre) / spread


def exact_process(X: Floats, y: Floats, T: Floats, seed: int) -> Floats:
    """scikit-learn's, with a range for each input, Matérn 5/2 and a nugget."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    ranges = np.full(X.shape[1], X.shape[1] ** 0.5)
    kernel = 1.0 * kernels.Matern(ranges, nu=2.5) + kernels.WhiteKernel(1e-3, (1e-10, 1))
    return GaussianProcessRegressor(kernel).fit(X[:EXACT_RUNS], y[:EXACT_RUNS]).predict(T)


def boosted_trees(X: Floats, y: Floats, T: Floats, seed: int) -> Floats:
    """LightGBM, with 500 trees."""
    from lightgbm import LGBMRegressor

    model = LGBMRegressor(n_estimators=500, n_jobs=1, random_state=seed, verbose=-1)
    return model.fit(X, y).booster_.predict(T, num_threads=1)


def network(X: Floats, y: Floats, T: Floats, seed: int, steps: int = 15_000) -> Floats:
    """PyTorch: three layers of 64 SiLU units, and AdamW under a one-cycle schedule."""
    import torch
    from torch import nn

    torch.set_num_threads(1)
    torch.manual_seed(seed)
    inputs, outputs, queries = (torch.tensor(each, dtype=torch.float32) for each in (X, y, T))
    layers = [part for n in (X.shape[1], 64, 64) for part in (nn.Linear(n, 64), nn.SiLU())]
    model = nn.Sequential(*layers, nn.Linear(64, 1))
    optimiser = torch.optim.AdamW(model.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=steps)
    for _ in range(steps):
        rows = torch.randint(len(y), (256,))
        optimiser.zero_grad()
        nn.functional.mse_loss(model(inputs[rows])[:, 0], outputs[rows]).backward()
        optimiser.step()
        schedule.step()
    return model(queries)[:, 0].detach().numpy().astype(float)


RIVALS: dict[str, Callable[[Floats, Floats, Floats, int], Floats]] = {
    "exact process": exact_process,
    "LightGBM": boosted_trees,
    "PyTorch network": network,
}


def predictions(name: str, problem: Problem, seed: int) -> Floats:
    """A rival's means at the test runs."""
    return RIVALS[name](*_standardized(problem), seed) * problem.y.std() + problem.y.mean()
