"""Cross-validation of each species: RMSPE against the 1% benchmark, and relevance."""

from contextlib import suppress

import pandas as pd
from matplotlib.figure import Figure

from dask_svecchia import SvecchiaError, cross_validate, open_sweep, write_sweep_report
from pipelines.satellite.study import METHODS, Study

BENCHMARK = 1.0  # percent


def validate(study: Study, baseline: bool) -> None:
    """Run the sweep of the unscaled baseline, or those of the other methods."""
    for method in study.methods:
        if (method == "unscaled") == baseline:
            _sweep(study, method)


def _sweep(study: Study, method: str) -> None:
    """It is shown beside any others that have been run."""
    sweep = cross_validate(
        study.runs,
        study.folder / f"cv-{method}",
        estimator=study.estimator(method),
        folds=study.size.folds,
        share=method == "defaults" and len(study.runs) > 1 and "auto",
        title=study.source,
        overwrite=study.overwrite,
        executor=study.executor,
    )
    if len(sweep.scores):
        write_sweep_report(sweep, sweep.folder / "report.html")
        _errors(study)
        if method == study.methods[0]:
            _relevance(study, sweep.relevance)
    if len(failures := sweep.failures):
        species, *_, reason = failures.iloc[0]
        raise SvecchiaError(f"{len(failures)} folds failed. The first is of {species}: {reason}")


def _errors(study: Study) -> None:
    sweeps = {}
    for method, label in METHODS.items():
        with suppress(SvecchiaError):
            sweep = open_sweep(study.folder / f"cv-{method}")
            if (sweep.title, sweep.folds) == (study.source, study.size.folds) and len(sweep.scores):
                sweeps[label] = sweep
    table = pd.concat([sweep.summary().assign(method=label) for label, sweep in sweeps.items()])
    table = table.assign(species=table["dataset"], below_1_percent=table["rmspe"] < BENCHMARK)
    columns = ["method", "species", "folds", "n_test", "rmspe", "below_1_percent", "coverage"]
    caption = f"{study.size.folds}-fold cross-validation"
    study.table("rmspe", caption, table[[*columns, "log_score"]])

    figure = Figure((7, 4.5), layout="constrained")
    ax = figure.subplots()
    for (label, sweep), marker in zip(sweeps.items(), "o^s", strict=False):
        ax.plot(sweep.scores["dataset"], sweep.scores["rmspe"], marker, alpha=0.6, label=label)
    ax.axhline(BENCHMARK, color="black", linestyle="--", linewidth=1, label="1% benchmark")
    ax.set(xlabel="Species", ylabel="RMSPE of each fold (%)", yscale="log")
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter("{x:g}")
    figure.legend(loc="outside lower center", ncols=4)
    study.figure("rmspe", caption, figure)


def _relevance(study: Study, relevance: pd.DataFrame) -> None:
    table = relevance.pivot_table("relevance", "dataset", "input", "median", sort=False)
    caption = "Relevance of each input, as the median over folds"
    study.table("relevance", caption, table.rename_axis("species").reset_index())
    figure = Figure((7, 4.5), layout="constrained")
    ax = figure.subplots()
    for species, row in table.iterrows():
        ax.plot(row.index, row.where(row > 0), "o-", label=species)
    ax.set(xlabel="Input", ylabel="Width of the box over the range", yscale="log")
    figure.legend(loc="outside lower center", ncols=len(table))
    study.figure("relevance", caption, figure)
