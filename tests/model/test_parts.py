"""A new part needs only its class and a place in the list."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from dask_svecchia import ScaledVecchia, load
from dask_svecchia.estimators.migrations import MIGRATIONS
from dask_svecchia.model.codec import stored
from dask_svecchia.model.parameters import Limits
from dask_svecchia.model.parts import PARTS
from dask_svecchia.model.parts.part import Part
from dask_svecchia.model.terms.trend import Trend
from dask_svecchia.storage.schema import MODEL_VERSION
from tests.fits import plain


@stored("rippled", without=("form",))
@dataclass(frozen=True, eq=False)
class Rippled(Trend):
    rate: float = 0.0

    def basis(self, x, inputs):
        return np.column_stack([super().basis(x, inputs), np.sin(self.rate * x[:, 0])])


class Ripple(Part):
    """A sine of the first input, as one more term of the trend."""

    name, description, label = "ripple", "a ripple", "rippled"
    limits: dict[str, Limits] = {}  # noqa: RUF012

    def start(self, parameters, clues):
        rates, (x, y) = np.arange(10.0, 400), clues.sample[:2]
        best = rates[[np.argmax(abs(np.sin(np.outer(rates, x[:, 0])) @ (y - y.mean())))]]
        parameters = replace(parameters, beta=np.append(parameters.beta, 0.0))
        return self.applied(parameters, {"rate": best}), {}

    def values(self, parameters):
        trend = parameters.trend
        return {"rate": np.array([trend.rate])} if isinstance(trend, Rippled) else None

    def applied(self, parameters, values):
        return replace(parameters, trend=Rippled(parameters.trend.form, values["rate"].item()))


@pytest.mark.parametrize("warping", ["ripple", "auto"])
def test_a_new_part_is_fitted_judged_described_and_stored(monkeypatch, tmp_path, warping):
    monkeypatch.setitem(PARTS, "ripple", Ripple())
    X, T = np.split(np.random.default_rng(0).uniform(0.0, 1.0, (250, 2)), [200])
    y, truth = (np.sin(300 * x[:, 0]) + np.sin(3 * x[:, 1]) / 4 for x in (X, T))
    ScaledVecchia(nu=2.5, warping=warping).fit(X, y).save(tmp_path / "model")
    model = load(tmp_path / "model")
    assert "rippled" in model.summary().details()
    assert np.median(abs(model.predict(T) - truth)) < 0.01
    assert np.median(abs(plain().fit(X, y).predict(T) - truth)) > 0.1


def test_every_earlier_format_has_a_migration():
    assert len(MIGRATIONS) == MODEL_VERSION - 1
