"""The results of a sweep, read from its folder."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dask_svecchia.errors import InputError, StoreError
from dask_svecchia.notebook import frame_table
from dask_svecchia.studies.resuming.ledger import open_predictions
from dask_svecchia.studies.sweep.files import CASE, Unit, UnitFile, ledger, predictions_name
from dask_svecchia.studies.sweep.kinds import SUBJECTS

if TYPE_CHECKING:
    import xarray as xr

KEYS = ["dataset", "output", "setting", "fold"]


class Sweep:
    """Scores and out-of-fold predictions. A unit is one data set, output, setting and fold.

    Attributes
    ----------
    folder : Path
    title : str
        What the caller said of the data, for the heading of a report.
    datasets : dict
        The "inputs", "outputs" and number of "runs" of each, by name; and for a classifier its
        two "classes" and their "counts".
    kind : str
        The estimator's: "model", "fields" or "classifier".
    settings : dict
        What each setting changes in the estimator, by its label.
    folds : int
    reused : int
        How many units the last run found finished.
    """

    def __init__(self, folder: str | Path) -> None:
        self.folder, content = ledger(folder).folder, ledger(folder).read()
        self.title: str = content["title"]
        self.datasets: dict[str, dict[str, Any]] = content["datasets"]
        fields = any("fields" in each for each in self.datasets.values())  # as 0.2.0 marks them
        self.kind: str = content.get("kind", "fields" if fields else "model")
        self._scoring = SUBJECTS[self.kind].scoring
        self.settings: dict[str, dict[str, Any]] = content["settings"]
        self.folds: int = content["folds"]
        self.reused: int = content.get("reused", 0)
        self._reasons: dict[str, str] = content.get("failures", {})
        self._units = [Unit(*unit) for unit in content["units"]]
        self._facts = {
            unit: self._file(unit).facts() for unit in self._units if self._file(unit).path.exists()
        }

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row for each finished unit, as in scores.csv. See `dask_svecchia.studies.scores`."""
        varied = list(dict.fromkeys(name for each in self.settings.values() for name in each))
        return self._table(
            [*varied, "n_train", "n_test", *self._scoring.names],
            lambda unit, facts: {
                **self.settings[unit.setting],
                "n_train": facts["fit"]["runs"],
                "n_test": facts["n_test"],
                **facts["scores"],
            },
        )

    @cached_property
    def fits(self) -> pd.DataFrame:
        """What each unit's fit chose and warned of, and the seconds that its tasks took."""
        table = self._table(
            [*self._scoring.of_fit, "warnings", "fit_seconds", "predict_seconds"],
            lambda _, facts: {**facts, **facts["fit"]},
        )
        return table.astype({"nu": float} if "nu" in table else {})  # JSON has "inf" as text

    def fit_summaries(self, **which: str) -> list[dict[str, Any]]:
        """Plain facts on the fit of each unit, or of those with a given `dataset` and so on."""
        chosen = (u for u in self._facts if all(getattr(u, k) == v for k, v in which.items()))
        return [self._facts[unit]["fit"] for unit in chosen]

    @cached_property
    def relevance(self) -> pd.DataFrame:
        """The `relevance` of each `input` in each unit."""
        rows = [
            (*unit[:4], name, value)
            for unit, facts in self._facts.items()
            for name, value in facts["fit"]["relevance"].items()
        ]
        return pd.DataFrame(rows, columns=[*KEYS, "input", "relevance"])

    @cached_property
    def failures(self) -> pd.DataFrame:
        """The units that are not finished, each with its `reason`."""
        rows = [
            (*unit[:4], self._reasons.get(unit.file, "The sweep has not reached this unit."))
            for unit in self._units
            if unit not in self._facts
        ]
        return pd.DataFrame(rows, columns=[*KEYS, "reason"])

    def summary(self) -> pd.DataFrame:
        """The scores of all the test runs of the finished `folds` together."""
        scores, scoring = self.scores, self._scoring
        by = [scores[key] for key in KEYS[:3]]
        pooled = scores[["n_test"]].assign(folds=1).groupby(by, sort=False).sum()
        for name in scoring.names:
            power, values = 2 if name in scoring.roots else 1, scores[name].astype(float)
            sums = (values**power * scores["n_test"]).groupby(by, sort=False).sum()
            runs = (values.notna() * scores["n_test"]).groupby(by, sort=False).sum()
            known = runs > 0 if name in scoring.optional else runs == pooled["n_test"]
            pooled[name] = (sums / runs.where(known)) ** (1 / power)
        return pooled.reset_index()

    def to_xarray(self) -> "xr.Dataset":
        """The scores by (dataset, output, setting, fold), and relevance by input too.

        Units that failed, or do not exist, are NaN.
        """
        scores = self.scores.set_index(KEYS)[["n_train", "n_test", *self._scoring.names]].astype(
            float
        )
        relevance = self.relevance.set_index([*KEYS, "input"]).astype(float)
        labels = {
            "dataset": list(self.datasets),
            "output": self._names("outputs"),
            "setting": list(self.settings),
            "fold": list(range(self.folds)),
            "input": self._names("inputs"),
        }

        def dense(table: pd.DataFrame) -> "xr.Dataset":
            axes = {name: labels[name] for name in table.index.names}
            index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
            return table.reindex(index).to_xarray().reindex(axes)

        return dense(scores).assign(dense(relevance)).assign_attrs(title=self.title)

    def predictions(self, dataset: str | None = None, setting: str | None = None) -> "xr.Dataset":
        """Lazy `y_mean(run, output)` and `y_std(run, output)`, out of fold, in the data's order.

        Failed runs and unfinished folds are NaN. Either name may be left out if there is only one.
        A classifier's mean is the chance of its second class.
        """
        dataset = _one("dataset", dataset, list(self.datasets))
        index = list(self.settings).index(_one("setting", setting, list(self.settings)))
        path = self.folder / predictions_name(dataset, index)
        if not path.exists():
            raise StoreError(f"{path} is written when the sweep ends; run the sweep again.")
        return open_predictions(path)

    def sample(self, **which: Any) -> pd.DataFrame:
        """Up to 500 random test runs of each unit, or of those with a given `dataset` and so on.

        The columns are the unit's four keys, `row`, `actual`, `mean`, `std`, `standardized` (a
        standard normal deviate if the law is right), and `inputs`, a dict by name. The first few
        rows of a unit are a random sample too.
        """
        return self._cases("sample", which)

    def worst(self, **which: Any) -> pd.DataFrame:
        """As `sample`, but the 20 runs of each unit with the largest errors, largest first."""
        cases = self._cases("worst", which)
        errors = abs(cases["actual"] - cases["mean"]).to_numpy()
        return cases.iloc[np.argsort(-errors, kind="stable")].reset_index(drop=True)

    def __repr__(self) -> str:
        heading, shown = self._shown()
        table = shown.to_string(index=False, float_format="{:.4g}".format)
        return "\n".join(filter(None, [self.title, heading, table if self._facts else ""]))

    def _repr_html_(self) -> str:
        return frame_table(*self._shown(), filter(None, [self.title]))

    def _shown(self) -> tuple[str, pd.DataFrame]:
        heading = f"{len(self._facts)} of {len(self._units)} units finished in {self.folder}"
        table = self.summary()[[*KEYS[:3], "folds", *self._scoring.shown]]
        useless = "rmspe" in table and not (table["rmspe"] < 100).any()
        return heading, table.drop(columns="rmspe") if useless else table

    def _file(self, unit: Unit) -> UnitFile:
        return UnitFile(self.folder / unit.file)

    def _names(self, kind: str) -> list[str]:
        return list(dict.fromkeys(name for each in self.datasets.values() for name in each[kind]))

    def _table(
        self, columns: list[str], values: Callable[[Unit, dict[str, Any]], dict[str, Any]]
    ) -> pd.DataFrame:
        rows = [{**values(unit, facts), **unit._asdict()} for unit, facts in self._facts.items()]
        return pd.DataFrame(rows, columns=[*KEYS, *columns])

    def _cases(self, name: str, which: dict[str, Any]) -> pd.DataFrame:
        for key, value in which.items():
            _one("a unit's key", key, KEYS)
            _one(key, value, list(dict.fromkeys(getattr(unit, key) for unit in self._units)))
        rows = []
        for unit in self._facts:
            if all(getattr(unit, key) == value for key, value in which.items()):
                inputs, cases = self.datasets[unit.dataset]["inputs"], self._file(unit).array(name)
                for case in [] if cases is None else cases.tolist():
                    point = dict(zip(inputs, case[len(CASE) :], strict=True))
                    for each, levels in self.datasets[unit.dataset].get("levels", {}).items():
                        point[each] = levels[int(point[each])]
                    rows.append((*unit[:4], int(case[0]), *case[1 : len(CASE)], point))
        return pd.DataFrame(rows, columns=[*KEYS, *CASE, "inputs"])


def open_sweep(folder: str | Path) -> Sweep:
    """The sweep that `cross_validate` or ``svecchia cv`` wrote, or is writing, in `folder`."""
    return Sweep(folder)


def _one(what: str, name: Any, names: list[Any]) -> Any:
    if name is None and len(names) == 1:
        return names[0]
    if name not in names:
        raise InputError(f"{what} is {name!r}; pass one of {', '.join(map(repr, names))}.")
    return name
