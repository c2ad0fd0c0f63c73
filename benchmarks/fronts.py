"""Sequential search for optima and Pareto fronts, alone and beside BoTorch's qLogNEHVI.

Run it as ``python -m benchmarks.fronts COMMAND``; every command has a --help.
"""

import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import click
import numpy as np
import pandas as pd

import dask_svecchia as sv
from benchmarks.common import count, show

ONE_THREAD = {"n_jobs": 1}


class Problem(NamedTuple):
    """On the unit box. `f` and `g` are to be small, and any other output at most 0."""

    inputs: int
    simulator: Callable
    reference: tuple[float, float]  # from which the hypervolume is measured

    @property
    def bounds(self):
        return {f"x{i}": (0, 1) for i in range(self.inputs)}


def branin(u, v):
    a, b = 15 * u - 5, 15 * v
    bend = b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6
    return bend**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def branin_currin(x):
    u, v = x.T
    ratio = np.polyval([2300, 1900, 2092, 60], u) / np.polyval([100, 500, 4, 20], u)
    return pd.DataFrame({"f": branin(u, v), "g": -np.expm1(-0.5 / np.maximum(v, 1e-9)) * ratio})


def branin_currin_in_a_disk(x):
    return branin_currin(x).assign(c=np.sum((15 * x - 7.5) ** 2, axis=1) - 50)


def c2_dtlz2(x):
    """Jain and Deb (2014): only three arcs of a quarter circle are allowed."""
    angle, radius = np.pi / 2 * x[:, 0], 1 + np.sum((x[:, 1:] - 0.5) ** 2, axis=1)
    y = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    centres = np.array([[1, 0], [0, 1], [0.5**0.5] * 2])
    nearest = np.sum((y[:, None] - centres) ** 2, axis=2).min(axis=1)
    return pd.DataFrame({"f": y[:, 0], "g": y[:, 1], "c": nearest - 0.2**2})


PROBLEMS = {
    "branin-currin": Problem(2, branin_currin, (18, 6)),
    "constrained": Problem(2, branin_currin_in_a_disk, (80, 12)),
    "c2-dtlz2": Problem(4, c2_dtlz2, (1.1, 1.1)),
}


def hypervolume(y, reference):
    """Of the feasible rows, by a sweep."""
    y = y[(y.drop(columns=["f", "g"]) <= 0).all(axis=1) & (y[["f", "g"]] < reference).all(axis=1)]
    f, g = y.sort_values("f")[["f", "g"]].to_numpy().T
    return float(np.diff(f, append=reference[0]) @ (reference[1] - np.minimum.accumulate(g)))


def ours(problem, x, y, batch, seed, referenced=True):
    limits = dict.fromkeys(y.columns[2:], (None, 0))
    if referenced:
        limits |= {name: (None, end) for name, end in zip("fg", problem.reference, strict=True)}
    search = sv.Optimizer(
        problem.bounds,
        objectives={"f": "min", "g": "min"},
        constraints=limits,
        settings=ONE_THREAD,
        random_state=seed,
    )
    search.add(x, y)
    return search.ask(batch).to_numpy()


def unreferenced(*arguments):
    """Ours, when it is not told the point from which the hypervolume is measured."""
    return ours(*arguments, referenced=False)


def botorch(problem, x, y, batch, seed):
    """With the settings of its tutorials, and its default model."""
    import torch
    from botorch import fit_gpytorch_mll
    from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
    from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
    from botorch.models import ModelListGP, SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import SumMarginalLogLikelihood

    torch.set_num_threads(1)
    torch.manual_seed(1000 * seed + len(x))
    X, Y = torch.tensor(x), torch.tensor(y.assign(f=-y.f, g=-y.g).to_numpy())
    model = ModelListGP(*(SingleTaskGP(X, column[:, None]) for column in Y.T))
    fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
    criterion = qLogNoisyExpectedHypervolumeImprovement(
        model,
        [-end for end in problem.reference],
        X,
        objective=IdentityMCMultiOutputObjective([0, 1]),
        constraints=[lambda Z: Z[..., 2]] if "c" in y else None,
        prune_baseline=True,
    )
    box = torch.tensor([[0.0], [1.0]], dtype=X.dtype).expand(2, problem.inputs)
    found, _ = optimize_acqf(
        criterion, box, batch, 10, 512, options={"maxiter": 200}, sequential=True
    )
    return found.numpy()


ENTRANTS = {each.__name__: each for each in (ours, unreferenced, botorch)}


@click.group(help=__doc__)
def main():
    warnings.simplefilter("ignore")


@main.command()
@click.option("--problem", "problems", multiple=True, type=click.Choice(list(PROBLEMS)))
@click.option("--entrant", "entrants", multiple=True, type=click.Choice(list(ENTRANTS)))
@count("--batches", 8, "After a hypercube of 10 runs, which all the entrants share.")
@count("--batch", 4)
@count("--seeds", 5)
def race(problems, entrants, batches, batch, seeds):
    """The hypervolume of the runs, and the processor seconds of an ask with its fit."""
    rows = []
    for name in problems or PROBLEMS:
        problem = PROBLEMS[name]
        for entrant in entrants or ENTRANTS:
            volumes, seconds = [], []
            for seed in range(seeds):
                x = sv.latin_hypercube(problem.bounds, 10, random_state=seed).to_numpy()
                for _ in range(batches):
                    start = time.process_time()
                    new = ENTRANTS[entrant](problem, x, problem.simulator(x), batch, seed)
                    seconds.append(time.process_time() - start)
                    x = np.vstack([x, new])
                volumes.append(hypervolume(problem.simulator(x), problem.reference))
                click.echo(f"{name}, {entrant}, seed {seed}: {volumes[-1]:.5g}", err=True)
            rows.append(
                {"problem": name, "entrant": entrant, "runs": len(x)}
                | {"hypervolume": np.median(volumes), "least": min(volumes), "most": max(volumes)}
                | {"cpu_s_an_ask": np.median(seconds)}
            )
    show(rows)


def _searched(bounds, simulator, sizes, seed, **options):
    search = sv.Optimizer(bounds, settings=ONE_THREAD, random_state=seed, **options)
    for size in sizes:
        runs = search.ask(size)
        search.tell(runs.index, simulator(runs))
    return search


@main.command()
@count("--seeds", 5)
def decades(seeds):
    """(log₁₀ k + 4.3)² + (w − 0.3)², with k from 1e-6 to 1, after 26 runs."""

    def simulator(runs):
        return (np.log10(runs.k) + 4.3) ** 2 + (runs.w - 0.3) ** 2

    bounds, sizes = {"k": (1e-6, 1), "w": (0, 1)}, [10, 4, 4, 4, 4]
    found = [_searched(bounds, simulator, sizes, seed).best.value for seed in range(seeds)]
    show([{"median": np.median(found), "worst": max(found)}])


@main.command()
@count("--seeds", 5)
@click.option("--noise", default=0.2, show_default=True, help="Its deviation.")
def noisy(seeds, noise):
    """The best of 42 noisy runs of a hill whose top is 0.25: by the model, and the luckiest."""

    def hill(runs):
        return 0.25 - 2 * (runs["a"] - 0.3) ** 2 - 2 * (runs["b"] - 0.6) ** 2

    rows = []
    for seed in range(seeds):
        generator = np.random.default_rng(seed)

        def simulator(runs, generator=generator):
            return hill(runs) + generator.normal(0, noise, len(runs))

        bounds = {"a": (0, 1), "b": (0, 1)}
        search = _searched(bounds, simulator, [10, 8, 8, 8, 8], seed, maximize=True)
        best, luckiest = search.best, search.history.loc[search.history.value.idxmax()]
        rows.append(
            {"seed": seed, "best_value": best.value, "truth_there": hill(best.x)}
            | {"luckiest": luckiest.value, "truth_at_that": hill(luckiest)}
        )
    show([*rows, {**pd.DataFrame(rows).median(), "seed": "median"}])


if __name__ == "__main__":
    main()
