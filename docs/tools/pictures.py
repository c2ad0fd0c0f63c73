"""The pictures of the method, of each kind of plot, and of a report."""

import contextlib
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import dask_svecchia as sv
from dask_svecchia.simulators import piston
from dask_svecchia.studies import plots
from dask_svecchia.studies.report.study_plots import plot_places
from docs.tools.examples import DOCS, environment, examples

_GREY, _BLUE, _RED = "#c9ccd1", "#1f6699", "#a52a22"


def draw_all(folder: Path) -> None:
    figures = {"ordering": _ordering(), "scaling": _scaling(), **_plots(), **_studies()}
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=90)
    _report(folder / "report.png")


def _panels(*titles: str, height: float = 3.1) -> tuple[Figure, Any]:
    figure = Figure((3.1 * len(titles), height), layout="constrained")
    axes = figure.subplots(1, len(titles))
    for axis, title in zip(axes, titles, strict=True):
        axis.set_title(title, fontsize=10)
    return figure, axes


def _ordering() -> Figure:
    x = np.random.default_rng(1).random((400, 2))
    x = x[sv.maximin_order(x)]
    figure, axes = _panels(
        "The first 9 runs", "Run 40 and its neighbours", "Run 300 and its neighbours"
    )
    for axis, count in zip(axes, (9, 39, 299), strict=True):
        axis.set(xticks=[], yticks=[], aspect="equal")
        axis.scatter(*x[count:].T, s=5, color=_GREY)
        axis.scatter(*x[:count].T, s=14, color=_BLUE)
        if count > 9:
            for near in x[np.argsort(np.linalg.norm(x[:count] - x[count], axis=1))[:6]]:
                axis.plot(*np.transpose([near, x[count]]), color=_RED, linewidth=1)
            axis.scatter(*x[count], s=40, color=_RED, zorder=3)
    for k in range(9):
        axes[0].annotate(str(k + 1), x[k], xytext=(3, 3), textcoords="offset points")
    return figure


def _scaling() -> Figure:
    x, query, grid = (
        np.random.default_rng(2).random((300, 2)),
        np.array([0.5, 0.5]),
        np.linspace(0, 1, 80),
    )
    figure, axes = _panels("Nearest in the raw inputs", "Nearest after scaling")
    for axis, ranges in zip(axes, ([1, 1], [1, 10]), strict=True):
        axis.contourf(
            grid, grid, np.sin(14 * grid + 1.4 * grid[:, None]), 20, cmap="Blues", alpha=0.35
        )
        axis.scatter(*x.T, s=5, color="grey")
        axis.scatter(
            *x[np.argsort(np.linalg.norm((x - query) / ranges, axis=1))[:15]].T, color=_RED, s=16
        )
        axis.scatter(*query, marker="*", color="black", s=90)
        axis.set(
            xlabel="a strong input", ylabel="a weak input", xticks=[], yticks=[], aspect="equal"
        )
    return figure


def _plots() -> dict[str, Figure]:
    """Each beside one that shows a fault."""
    generator = np.random.default_rng(0)
    y, z, x = generator.random(400), generator.standard_normal(400), generator.random(400)
    found = {}

    def pair(name: str, good: str, bad: str) -> Any:
        found[f"plot-{name}"], axes = _panels(good, bad, height=2.7)
        return axes

    left, right = pair("predictions", "Accurate", "The largest values are missed")
    for axis, mean in ((left, y + 0.02 * z), (right, np.minimum(y, 0.6 + 0.2 * y) + 0.02 * z)):
        plots.plot_predictions(y, mean, interval=(mean - 0.04, mean + 0.04), ax=axis)
    for name, plot in {"errors": plots.plot_errors, "coverage": plots.plot_coverage}.items():
        for axis, size in zip(pair(name, "Honest", "Overconfident"), (1, 1.8), strict=True):
            plot(size * z, ax=axis)
    for axis, size in zip(
        pair("along", "Even", "Weak at high speed"), (1, 1 + 6 * x**4), strict=True
    ):
        plots.plot_errors_along(x, size * z, "speed", ax=axis)
    X = piston.design(200)
    gp = sv.ScaledVecchia(effort="quick").fit(X, piston(X))
    left, right = pair("inputs", "Sobol indices", "Relevance")
    table = sv.sobol_indices(gp).assign(input=piston.inputs).sort_values("total", ascending=False)
    plots.plot_sobol(table.input, table.first_order, table.total, ax=left)
    left.set_title("")
    plots.plot_relevance(piston.inputs, gp.relevance_, ax=right)
    right.set_title("")
    return found


def _made(page: str) -> dict[str, Any]:
    """The variables that a page's Python examples leave."""
    names: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for language, _, code in examples((DOCS / page).read_text(encoding="utf-8")):
            if language == "python":
                exec(code, names)
    return names


def _studies() -> dict[str, Figure]:
    made, (spread, (left, right)) = _made("uncertainty.md"), _panels("", "")
    plots.plot_density(made["spread"], limits=[made["found"].limit.value], ax=left)
    plots.plot_exceedance(made["found"], ax=right)
    front, axis = _panels("", "")
    plots.plot_front(best := _made("trade-offs.md")["front"], ax=axis[0])
    plot_places(best, best.attrs["bounds"], ax=axis[1])
    return {"spread": spread, "front": front}


def _report(path: Path) -> None:
    """The top of the page that the first example of report.md writes."""
    code = examples((DOCS / "report.md").read_text(encoding="utf-8"))[0][2]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["bash", "-e", "-c", code], cwd=folder, env=environment(), check=True)
        flags = [
            "--headless",
            "--disable-gpu",
            "--disable-background-networking",
            "--hide-scrollbars",
        ]
        flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        flags += [
            f"--user-data-dir={folder}/profile",
            "--window-size=1080,1380",
            f"--screenshot={path}",
        ]
        page = Path(folder, "report.html").as_uri()
        subprocess.run(["chromium", *flags, page], check=True, capture_output=True)
