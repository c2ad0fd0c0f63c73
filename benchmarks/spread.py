"""Measure propagation, rare events and Shapley effects against known answers.

Run it as ``python -m benchmarks.spread COMMAND``; every command has a --help.
"""

import warnings
from collections.abc import Callable
from itertools import permutations
from typing import Any, NamedTuple

import click
import numpy as np
import pandas as pd
from scipy import stats

import dask_svecchia as sv
from benchmarks.common import count, show
from dask_svecchia import simulators

STATISTICS = ["mean", "std", "q05", "q50", "q95"]


def fitted(X, simulator):
    return sv.ScaledVecchia(n_jobs=1).fit(X, simulator(X.to_numpy()))


def normals(inputs):
    return {f"x{i}": stats.norm() for i in range(inputs)}


@click.group(help=__doc__)
def main():
    warnings.simplefilter("ignore", sv.EmulatorWarning)


@main.command("closed-forms")
@count("--runs", 200)
@count("--seeds", 3)
def closed_forms(runs, seeds):
    """The largest relative error of the mean, the deviation and three quantiles."""
    tied = {("x0", "x1"): 6 / np.pi * np.arcsin(0.25)}
    cases = {
        "correlated sum": (lambda x: 10 + x[:, 0] + 2 * x[:, 1], tied, stats.norm(10, 7**0.5)),
        "lognormal": (lambda x: np.exp(x @ [0.3, 0.4]), None, stats.lognorm(0.5)),
        "chi-square": (lambda x: np.sum(x**2, axis=1), None, stats.chi2(2)),
    }
    rows = []
    for name, (simulator, correlation, law) in cases.items():
        truth, errors = [law.mean(), law.std(), *law.ppf([0.05, 0.5, 0.95])], []
        for seed in range(seeds):
            X = sv.latin_hypercube(dict.fromkeys(normals(2), (-5, 5)), runs, random_state=seed)
            request = {"distributions": normals(2), "correlation": correlation}
            found = sv.propagate(fitted(X, simulator), **request, random_state=seed)
            errors.append(abs(found.loc[0, STATISTICS].to_numpy(float) / truth - 1).max())
        rows.append({"case": name, "median": np.median(errors), "worst": max(errors)})
    show(rows)


@main.command()
@count("--runs", 30)
@count("--seeds", 10)
def coverage(runs, seeds):
    """How often the 95% intervals of a rough emulator hold the simulator's own statistics."""
    rows = []
    for name in ("borehole", "piston", "otl_circuit", "wing_weight", "ishigami", "robot_arm"):
        simulator = simulators.get_simulator(name)
        y = simulator(simulator.design(2**20, 99))
        truth, held, widths = [y.mean(), y.std(), *np.quantile(y, [0.05, 0.5, 0.95])], [], []
        for seed in range(seeds):
            X = sv.latin_hypercube(simulator.bounds, runs, random_state=seed)
            found = sv.propagate(fitted(X, simulator), bounds=simulator.bounds, random_state=seed)
            low, high = (
                found[[s + end for s in STATISTICS]].to_numpy()[0] for end in ("_low", "_high")
            )
            held.append((low <= truth) & (truth <= high))
            widths.append((high - low)[0] / y.std())
        shares = dict(zip(STATISTICS, np.mean(held, axis=0), strict=True))
        rows.append({"simulator": name, **shares, "all": np.mean(held)})
        rows[-1]["mean_width_over_std"] = np.median(widths)
    show([*rows, {**pd.DataFrame(rows).mean(numeric_only=True), "simulator": "all"}])


@main.command()
@count("--seeds", 5)
def shapley(seeds):
    """u₁ − u₂ + 0.8u₃ of normals, the first two correlated at 0.8, against the exact shares."""
    slopes, covariance = np.array([1, -1, 0.8]), np.array([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]])

    def explained(known):
        own = (covariance @ slopes)[known]
        return own @ np.linalg.solve(covariance[np.ix_(known, known)], own)

    truth = np.zeros(3)
    for order in map(list, permutations(range(3))):
        truth[order] += np.diff([0, *(explained(order[:k]) for k in (1, 2, 3))])
    truth, errors = truth / truth.sum(), []
    for seed in range(seeds):
        x = np.random.default_rng(seed).multivariate_normal(np.zeros(3), covariance, 4000)
        X = pd.DataFrame(x, columns=list(normals(3)))
        model, tied = fitted(X, lambda x: x @ slopes), {("x0", "x1"): 6 / np.pi * np.arcsin(0.4)}
        ways = {
            "correlation": {"distributions": normals(3), "correlation": tied},
            "table": {"distributions": X},
            "runs": {"distributions": "runs"},
        }
        found = {k: sv.shapley_effects(model, **way, random_state=seed) for k, way in ways.items()}
        errors.append({name: abs(each.effect - truth).max() for name, each in found.items()})
    click.echo(f"The largest error in the shares {truth.round(3)}:")
    show(pd.DataFrame(errors).agg(["median", "max"]).reset_index(names="").to_dict("records"))


class Event(NamedTuple):
    """A simulator, the laws of its inputs, its limit, and the true chance of passing that."""

    simulator: Callable
    distributions: dict[str, Any]
    limit: dict[str, float]
    probability: float

    def refined(self, sizes, seed):
        """The answer after a hypercube, and after each batch of its own next runs."""
        X = sv.latin_hypercube({}, sizes[0], distributions=self.distributions, random_state=seed)
        for size in [*sizes[1:], 0]:
            request = {**self.limit, "distributions": self.distributions, "random_state": seed}
            yield len(X), (found := sv.exceedance(fitted(X, self.simulator), **request))
            if size:
                X = pd.concat([X, found.next_runs(size)], ignore_index=True)


@main.command("four-branch")
@count("--seeds", 5)
@count("--batches", 10, "Of 8 runs, after a hypercube of 16.")
def four_branch(seeds, batches):
    """The four-branch system, on which AK-MCS takes 126 runs for k = 6, and 103 for k = 7."""
    rows = []
    for k, probability in (6, 4.4573e-3), (7, 2.2228e-3):

        def simulator(x, k=k):
            along, across = (x[:, 0] + x[:, 1]) / 2**0.5, x[:, 0] - x[:, 1]
            return np.minimum(3 + 0.1 * across**2 - abs(along), k / 2**0.5 - abs(across))

        event = Event(simulator, normals(2), {"below": 0}, probability)
        for seed in range(seeds):
            for runs, found in event.refined([16, *[8] * batches], seed):
                rows.append(
                    {"k": k, "runs": runs, "error": abs(found.probability / probability - 1)}
                )
                rows[-1]["held"] = found.low <= probability <= found.high
                rows[-1]["width"] = (found.high - found.low) / probability
    table = pd.DataFrame(rows).groupby(["k", "runs"], as_index=False)
    summary = {"median_error": ("error", "median"), "worst": ("error", "max")}
    show(table.agg(**summary, held=("held", "mean"), width=("width", "median")).to_dict("records"))


class Marginal(NamedTuple):
    """One of OpenTURNS's laws, as studies take them."""

    law: Any

    def ppf(self, shares):
        shares, ends = np.asarray(shares, float), self.law.getRange()
        values = np.ravel(self.law.computeQuantile(np.clip(shares, 1e-13, 1 - 1e-13).tolist()))
        finite = ends.getFiniteLowerBound()[0], ends.getFiniteUpperBound()[0]
        endless = [(shares == 0) & (not finite[0]), (shares == 1) & (not finite[1])]
        return np.select(endless, [-np.inf, np.inf], values)


def otbenchmark_events():
    import otbenchmark

    for problem in otbenchmark.ReliabilityBenchmarkProblemList():
        event = problem.getEvent()
        law, function = event.getAntecedent().getDistribution(), event.getFunction()
        assert law.hasIndependentCopula()
        laws = {f"x{i}": Marginal(law.getMarginal(i)) for i in range(law.getDimension())}
        limit = {"below" if event.getOperator()(0, 1) else "above": event.getThreshold()}
        simulator = lambda x, function=function: np.ravel(function(x))  # noqa: E731
        yield problem.getName(), Event(simulator, laws, limit, problem.getProbability())


@main.command()
@count("--seeds", 3)
@click.option("--first-seed", default=0, show_default=True)
@click.option("--problem", "problems", multiple=True, help="Its name.  [default: all 26]")
def otbenchmark(seeds, first_seed, problems):
    """Its reliability problems, from at most 300 runs. From 100, a narrow interval ends it."""
    rows = []
    for seed in range(first_seed, first_seed + seeds):
        for name, event in otbenchmark_events():
            if problems and name not in problems:
                continue
            for runs, found in event.refined([40, 20, 40, 50, 50, 50, 50], seed):
                if runs >= 100 and 0 < found.high < 1.1 * found.low:
                    break
            truth = event.probability
            row = {
                "problem": name,
                "inputs": len(event.distributions),
                "truth": truth,
                "runs": runs,
            }
            row |= {key: getattr(found, key) / truth for key in ("probability", "low", "high")}
            row |= {"within": 1 / 1.5 < row["probability"] < 1.5, "warned": bool(found.warnings)}
            row["silent"] = not (row["within"] or row["warned"] or row["low"] < 1 < row["high"])
            rows.append(row | {"seed": seed})
            click.echo(
                " ".join(f"{v:.3g}" if isinstance(v, float) else str(v) for v in row.values()),
                err=True,
            )
    table = pd.DataFrame(rows)
    click.echo("Medians over the seeds, with chances over the true one:")
    medians = table.drop(columns="seed").groupby("problem", sort=False, as_index=False).median()
    show(medians.to_dict("records"))
    show(table.groupby("seed", as_index=False)[["within", "silent"]].sum().to_dict("records"))


if __name__ == "__main__":
    main()
