"""What the parts of the study share: its size, its runs, its settings and its output."""

from dataclasses import dataclass
from pathlib import Path

import click
import pandas as pd
from matplotlib.figure import Figure

from dask_svecchia import Dataset, Executor, ScaledVecchia

METHODS = {"scaled": "SVecchia", "unscaled": "Vecchia", "defaults": "Defaults"}
"""The paper's name for each of the estimator's methods, and ours for the default settings."""

SETTINGS = {"paper": ("scaled", "unscaled"), "defaults": ("defaults",)}
SETTINGS["both"] = SETTINGS["paper"] + SETTINGS["defaults"]


@dataclass(frozen=True)
class Size:
    """How much of the study to run."""

    runs: int  # of each species
    folds: int
    n_fit: int
    stride: int  # every so many of a day's 8,641 points are predicted
    paths: int  # pseudo-trajectories
    length: int  # the points of each
    samples: int


SIZES = {
    "quick": Size(runs=6000, folds=3, n_fit=1000, stride=10, paths=10, length=20, samples=100),
    "full": Size(2_000_000, folds=10, n_fit=10_000, stride=1, paths=100, length=100, samples=100),
}


@dataclass(frozen=True, eq=False)
class Study:
    """The runs of each species, and where the results go."""

    runs: dict[str, Dataset]
    stand_in: bool
    size: Size
    folder: Path
    executor: Executor
    work_dir: str | None = None
    overwrite: bool = False
    methods: tuple[str, ...] = SETTINGS["paper"]

    @property
    def source(self) -> str:
        """Where the runs come from. Every table and figure says it."""
        sizes = " or ".join(f"{n:,}" for n in sorted({runs.size for runs in self.runs.values()}))
        what = "STAND-IN simulator, not the Hubble runs" if self.stand_in else "Runs from hst*.dat"
        return f"{what} ({sizes} runs a species)"

    def estimator(self, method: str, **changes: object) -> ScaledVecchia:
        """The paper's settings, or the defaults."""
        if method == "defaults":
            return ScaledVecchia(work_dir=self.work_dir).set_params(**changes)
        paper = ScaledVecchia(nu=3.5, nugget=0, warping=None, calibration="global", method=method)
        return paper.set_params(n_fit=self.size.n_fit, work_dir=self.work_dir, **changes)

    def table(self, name: str, caption: str, table: pd.DataFrame, shown: bool = True) -> None:
        """Write a table, with a column for its source if it has none, and print it."""
        labelled = table if "source" in table else table.assign(source=self.source)
        self.folder.mkdir(parents=True, exist_ok=True)
        labelled.to_csv(self.folder / f"{name}.csv", index=False)
        if shown:
            text = table.to_string(index=False, float_format="{:.3g}".format, na_rep="")
            click.echo(f"\n{caption}\n{self.source}\n{text}")

    def figure(self, name: str, caption: str, figure: Figure) -> None:
        """Write a figure under its caption and source."""
        figure.suptitle(f"{caption}\n{self.source}")
        figure.savefig(self.folder / f"{name}.png", dpi=110)
