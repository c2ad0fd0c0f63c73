"""A simulator with some features, its runs and its truth, and a model that is fitted once."""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.utils.validation import has_fit_parameter

import dask_svecchia as sv
from tests.pairs.features import FEATURES, column

QUICK = {"effort": "quick", "nu": 2.5, "m_fit": 15, "n_jobs": 1}
OUTPUTS, NOISE = [*"yzstuvwx"], 0.02


class Runs(NamedTuple):
    x: pd.DataFrame
    y: np.ndarray  # (runs, outputs, cells)
    arguments: dict

    def take(self, rows, without=()):
        rows = np.asarray(rows)
        arguments = {name: values[rows] for name, values in self.arguments.items()}
        return Runs(self.x[rows].drop(columns=list(np.ravel(without))), self.y[rows], arguments)


class Case:
    def __init__(self, *names):
        self.names = names
        self.features = [each for name, each in FEATURES.items() if name in names]
        self.classes, self.fields = "two classes" in names, "fields" in names

    def inputs(self, rows, seed):
        """Uniform over the box, at the best fidelity."""
        generator = np.random.default_rng([seed, 0])
        x = pd.DataFrame(generator.random((rows, 2)), columns=["a", "b"])
        for each in self.features:
            x = each.inputs(x, generator)
        return x

    def truth(self, x, generator=None):
        """The response at each row, with noise if there is a `generator`."""
        y = column(0.2 + 1.3 * x.a + 0.2 * np.sin(5 * x.a) + 0.5 * np.sin(3 * x.b) + x.a * x.b / 3)
        for each in self.features:
            y = each.surface(x, y)
        if generator:
            y = y + sum(each.noise(x, generator) for each in self.features)
            if not any(each.exact for each in self.features):
                y = y + column(generator.normal(0, NOISE, len(x)))
        for each in self.features:
            y = each.link(x, y)
        return y

    def fails(self, x):
        return np.any([each.fails(x) for each in self.features], axis=0)

    def simulate(self, rows, seed):
        x, generator = self.inputs(rows, seed), np.random.default_rng([seed, 1])
        for each in self.features:
            x = each.design(x, generator)
        y = np.where(column(self.fails(x)), np.nan, self.truth(x, generator))
        for each in [] if self.classes or seed else self.features:
            y = each.spoils(y)
        return Runs(x, y, {k: v for each in self.features for k, v in each.arguments(x).items()})

    @cached_property
    def runs(self):
        return self.simulate(max(each.rows for each in self.features), seed=0)

    @cached_property
    def queries(self):
        x = self.inputs(300, seed=9)
        inside = x[["a", "b"]].gt(0.03).all(axis=1) & x[["a", "b"]].lt(0.97).all(axis=1)
        return x[~self.fails(x) & inside].reset_index(drop=True)

    @property
    def settings(self):
        """Where two features set one thing, the earlier has its way."""
        return QUICK | {k: v for each in self.features[::-1] for k, v in each.settings.items()}

    def estimator(self, **changes):
        settings = self.settings | changes
        makers = [each.estimator for each in self.features if each.estimator]
        if len(makers) == 2:
            return sv.FieldEmulator(makers[1](settings))
        return makers[0](settings) if makers else sv.ScaledVecchia(**settings)

    def labelled(self, y):
        """As a user would hold them."""
        if self.fields:
            coords = {"part": OUTPUTS[: y.shape[1]], "s": range(y.shape[2])}
            fields = xr.DataArray(y, coords, ("run", "part", "s"), name="y")
            return fields if y.shape[1] > 1 else fields.isel(part=0, drop=True)
        table = pd.DataFrame(y[:, :, 0], columns=OUTPUTS[: y.shape[1]])
        return table if y.shape[1] > 1 else table.y

    def given(self, runs):
        """The arguments of `fit` and `update`."""
        arguments = runs.arguments
        if self.classes:  # as with its settings
            kind = sv.VecchiaClassifier
            arguments = {k: v for k, v in arguments.items() if has_fit_parameter(kind, k)}
        return (runs.x.reset_index(drop=True), self.labelled(runs.y)), arguments

    def fit(self, runs, **changes):
        data, arguments = self.given(runs)
        return self.estimator(**changes).fit(*data, **arguments)

    @cached_property
    def model(self):
        return self.fit(self.runs)

    def predict(self, model, x):
        """Means and deviations. A class has its chance as its mean."""
        if self.classes:
            chance = model.predict_proba(x)[:, 1]
            found = chance, np.sqrt(chance * (1 - chance))
        elif self.fields:
            fields = model.predict(x)
            found = fields.y_mean.to_numpy(), fields.y_std.to_numpy()
        else:
            found = model.predict(x, return_std=True)
        cells = found[0].shape[-1] if self.fields else 1
        return np.array([each.reshape(len(x), -1, cells) for each in found])

    def error(self, mean, x=None):
        """The RMSE over the spread, at the queries unless there is an `x`."""
        truth = self.truth(self.queries if x is None else x)
        return np.sqrt(np.mean((np.reshape(mean, truth.shape) - truth) ** 2) / truth.var(0).mean())

    @property
    def tolerance(self):
        """The most `error` of a sound fit. For two classes, it is like 5% of wrong labels."""
        return 0.45 if self.classes else 0.15

    def by_hand(self, name):
        """The means at the queries that a user would get without the package's feature."""
        rest = Case(*(each for each in self.names if each != name))

        def predict(runs, queries, **changes):
            own = FEATURES[name].arguments(self.runs.x)
            arguments = {k: v for k, v in runs.arguments.items() if k not in own}
            model = rest.fit(runs._replace(arguments=arguments), **changes)
            return rest.predict(model, queries)[0]

        return FEATURES[name].by_hand(predict, self.runs, self.queries)


case_of = cache(Case)
