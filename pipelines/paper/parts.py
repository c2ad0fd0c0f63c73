"""Each part of the paper: its units, averaged over data sets, beside the published values."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from pipelines.paper import experiments, figures, published
from pipelines.paper.sizes import Size

Gather = Callable[[Callable[..., experiments.Rows], Sequence[tuple]], pd.DataFrame]

_LARGE_METHODS = ("SVecchia", "Vecchia")


class Result(NamedTuple):
    """A table and perhaps its figure, with the name of their files."""

    name: str
    caption: str
    table: pd.DataFrame
    figure: Figure | None = None


def matern(size: Size, gather: Gather) -> list[Result]:
    """Section 4.2."""
    shared = (size.matern_runs, size.small_tests, size.matern_m)
    rows = gather(experiments.matern, [(*shared, seed) for seed in range(size.small_replicates)])
    table = _averaged(rows, ["method", "m"], ["dls_known", "dls_estimated", "rmse"])
    rival = table[table.method != "SVecchia"].nsmallest(1, "dls_known").iloc[0]
    least = table[table.method == "SVecchia"].iloc[0]
    caption = (
        f"Matérn draws of {size.matern_runs:,} runs (published: 5,000). dls is the exact log "
        "likelihood less the approximate one, with known or estimated parameters. The paper finds "
        "SVecchia with m = 5 more accurate than either rival with m = 50. Here its dls with "
        f"m = {least.m} is {least.dls_known:,.0f}, and the best of the rivals' is "
        f"{rival.dls_known:,.0f} ({rival.method}, m = {rival.m}).{_unconverged(rows)}"
    )
    return [Result("matern", caption, table, figures.matern(table))]


def borehole(size: Size, gather: Gather) -> list[Result]:
    """Section 4.3."""
    n, m = max(size.borehole_runs), max(size.borehole_m)
    grid = sorted({*product(size.borehole_runs, [m]), *product([n], size.borehole_m)})
    seeds = range(size.small_replicates)
    cases = [(runs, size.small_tests, k, size.n_fit, seed) for runs, k in grid for seed in seeds]
    rows = gather(experiments.borehole, cases)
    table = _averaged(rows, ["method", "runs", "m"], ["rmse"]).merge(published.BOREHOLE, how="left")
    error = table[(table.runs == n) & (table.m == m)].set_index("method").rmse
    caption = (
        "The borehole, predicted from 2m neighbours. With 10,000 runs and m = 50, the paper's "
        f"SVecchia has about half of Vecchia's error. Here, with {n:,} runs and m = {m}, it has "
        f"{error.SVecchia / error.Vecchia:.0%} of it.{_unconverged(rows)}"
    )
    return [Result("borehole", caption, table, figures.borehole(table, n, m))]


def functions(size: Size, gather: Gather) -> list[Result]:
    """Section 4.4 and the appendix: error and time on three functions."""
    grid = product(published.FUNCTIONS.function.unique(), _LARGE_METHODS, size.large_m)
    cases = [
        (name, method, size.large_runs, size.large_tests, m, size.n_fit, seed)
        for (name, method, m), seed in product(grid, range(size.large_replicates))
    ]
    rows = gather(experiments.function, cases)
    table = _averaged(rows, ["function", "m", "method"], ["fit_seconds", "seconds", "rmse"])
    table = table.merge(published.FUNCTIONS, how="right")
    caption = (
        f"Test functions with {size.large_runs:,} runs and {size.large_tests:,} test points "
        "(published: 100,000 and 20,000). Seconds are those of one core, for fit and prediction. "
        "The published ones are from a 3.4 GHz i5-3570, with four cores for laGP and H-laGP, "
        f"which are quoted and not rerun.{_unconverged(rows)}"
    )
    scaled = rows[(rows.method == "SVecchia") & (rows.m == min(size.large_m))]
    long = [
        {"function": name, "input": each, "relevance": value}
        for name, values in zip(scaled.function, scaled.relevance, strict=True)
        for each, value in values.items()
    ]
    relevance = _averaged(pd.DataFrame(long), ["function", "input"], ["relevance"])
    words = f"One over each range in the unit box, from SVecchia with m = {min(size.large_m)}."
    return [
        Result("functions", caption, table, figures.functions(table, size.large_runs)),
        Result("relevance", words, relevance, figures.relevance(relevance)),
    ]


def piston(size: Size, gather: Gather) -> list[Result]:
    """Section 4.4: the piston's uncertainty scores, and the estimate of added noise."""
    seeds, times = range(size.large_replicates), pd.Series(published.PRINTED_TIMES)
    cases = [
        (method, size.large_runs, size.large_tests, size.n_fit, seed)
        for method, seed in product(_LARGE_METHODS, seeds)
    ]
    rows = gather(experiments.uncertainty, cases)
    ours = (rows.groupby("method")[list(times.index)].mean() * times).reset_index()
    table = pd.concat(
        [ours.assign(source="here"), published.UNCERTAINTY.assign(source="published")]
    )[["method", "source", *times.index]]
    caption = (
        f"The piston with {size.large_runs:,} runs and {size.large_tests:,} test points "
        "(published: 100,000 and 20,000), scaled as the paper prints it: coverage in percent, the "
        f"log score times 10 and the others times 100,000.{_unconverged(rows)}"
    )
    rows = gather(experiments.noise, [(size.large_runs, size.n_fit, seed) for seed in seeds])
    noise = _averaged(rows.assign(added=experiments.NOISE), ["added"], ["estimate"])
    noise = noise.assign(published_estimate=published.NOISE_ESTIMATE)
    words = f"The standard deviation of noise added to the piston.{_unconverged(rows)}"
    return [Result("uncertainty", caption, table), Result("noise", words, noise)]


PARTS = {part.__name__: part for part in (matern, borehole, functions, piston)}


def _averaged(rows: pd.DataFrame, keys: list[str], values: list[str]) -> pd.DataFrame:
    """Means over data sets, with the standard error of the last value."""
    groups = rows.groupby(keys, sort=False)
    table = groups[values].mean()
    table[f"{values[-1]}_se"] = groups[values[-1]].sem()
    return table.reset_index()


def _unconverged(rows: pd.DataFrame) -> str:
    converged = rows.converged.dropna().astype(bool)
    count = len(converged) - converged.sum()
    return f" {count} of {len(converged)} fits did not converge, and are kept." if count else ""
