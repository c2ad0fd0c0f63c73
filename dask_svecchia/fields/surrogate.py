"""A fitted model of fields, as all that uses one sees it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dask_svecchia.arrays import Floats, Integers, spans
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fields.checks import Check, Kept
from dask_svecchia.fields.flat_basis import FlatBasis
from dask_svecchia.fields.modes import Basis, flattened, with_noise
from dask_svecchia.fields.outputs import FieldOutputs
from dask_svecchia.fields.predictions import expanded
from dask_svecchia.fields.source import COMPONENT
from dask_svecchia.fields.summary import FieldSummary, major
from dask_svecchia.fit.settings import output_bounds
from dask_svecchia.limits import check_memory
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.predict.predictor import PredictionRequest, Predictor
from dask_svecchia.storage import schema
from dask_svecchia.storage.deferred import Deferred
from dask_svecchia.storage.memory import as_runs
from dask_svecchia.storage.readers.names import position
from dask_svecchia.storage.rows import Chunk
from dask_svecchia.storage.runs import Dataset, piece_rows
from dask_svecchia.surrogate.surrogate import (
    Accuracy,
    HeldErrors,
    Surrogate,
    index_of,
    surrogate_of,
)


@dataclass(frozen=True, eq=False)
class FieldSurrogate(Surrogate):
    """Its processes are the scores of a basis."""

    outputs: FieldOutputs
    kept: Kept | None
    emulator: Any  # that of the scores, whose settings serve for a cell too

    @classmethod
    def over(cls, emulator: Any, basis: Basis, kept: Kept | None, bounds: Any) -> "FieldSurrogate":
        """From the fitted `emulator` of the scores."""
        scores, ends = surrogate_of(emulator), output_bounds(bounds)
        outputs = FieldOutputs(scores.fits, scores.outputs.processes, False, basis, ends)
        return cls(scores.inputs, outputs, scores.known_failures, scores.usage, kept, emulator)

    @property
    def unexplained(self) -> Floats:
        return np.array([1 - (1 - super().unexplained) @ self.outputs.weights])

    @property
    def warnings(self) -> list[str]:
        return major(self.fits, self.outputs.cells, "warnings")

    def held_out(self) -> Check | None:
        """Its own runs, each predicted from the others. The first release kept none."""
        if not (self.kept and len(self.kept.row)):
            return None
        return Check.held_out(self.fits, self.outputs.cells, self.kept).within(self.outputs.bounds)

    def summary(self, check: Check | None = None) -> FieldSummary:
        """Judged on these runs, or else on its own."""
        return FieldSummary.of(self.fits, self.outputs.basis, check or self.held_out())

    def accuracy(self) -> list[Accuracy]:
        facts = self.summary().facts
        return [Accuracy.of(facts["name"], facts, facts["held_out"]["spread"])]

    def held_errors(self) -> HeldErrors | None:
        if not (check := self.held_out()):
            return None
        columns = (each[:, self._few_cells] for each in (check.actual, check.mean, check.std))
        return HeldErrors(check.row, check.x, *columns)

    def beside_held_errors(self, laws: Sequence[Marginals]) -> tuple[Floats, Floats]:
        flat, (mean, std) = self.outputs.cells, self.scores(laws)
        parts, few = spans(len(mean), 16), self._few_cells  # so that few whole fields are held
        means = np.vstack([flat(mean[rows])[:, few] for rows in parts])
        return means, np.vstack([flat.std(std[rows])[:, few] for rows in parts])

    @property
    def _few_cells(self) -> Integers:
        return np.unique(np.linspace(0, len(self.outputs.labels) - 1, 16).astype(int))

    def select(self, output: str | None, executor: Executor | None = None) -> Surrogate:
        """An emulator of one cell, fitted to the runs as the components give them."""
        flat, data = self.outputs.cells, self.runs
        if output is None:
            raise InputError(
                f"The model is of fields; name a cell, such as {flat.labels[0]!r}, with output= "
                "(--output)."
            )
        k, runs = position(flat.labels, output, "cell"), data.load()
        y = self.outputs.bounded(flat.mean[k] + runs.y @ flat.modes[:, k])
        cell = replace(as_runs(runs.x, y, groups=runs.group), categories=data.categories)
        cell = replace(cell, inputs=data.inputs, outputs=(flat.labels[k],), named=data.named)
        settings = self.emulator.get_params() | {"output_bounds": self.outputs.bounds}
        return surrogate_of(type(self.emulator)(**settings).fit(cell, executor=executor))

    def scores(self, laws: Sequence[Marginals]) -> tuple[Floats, Floats]:
        """The (n, components) means and deviations of their `marginals`."""
        means = np.column_stack([*map(self.outputs.centre, laws)])
        return means, np.column_stack([law.std for law in laws])

    def moments(self, predictor: Predictor, queries: Dataset) -> tuple[FlatBasis, Floats]:
        """A basis, and the (2, n, components) means and deviations of new runs' scores in it."""
        return self.outputs.cells, np.array(self.scores(predictor.marginals(queries)))

    def predict(
        self, X: Any, lazy: bool, noise: bool, grouped: bool, executor: Executor | None
    ) -> xr.Dataset:
        """See `FieldEmulator.predict`."""
        basis = with_noise(self.outputs.basis, noise)
        if not lazy and hasattr(X, "shape") and X.shape:
            remedy = "pass lazy=True, or write them with predict_to"
            check_memory(32 * X.shape[0] * basis.mean.size, "The predicted fields", remedy)
        scores = self.scores(self.marginals(X, noise, grouped, executor))
        if not lazy:
            flat = flattened(basis)
            return self.labelled(flat(scores[0]), flat.std(scores[1]), X)
        rows = {schema.RUN: piece_rows(2 * basis.mean.size)}
        mean, std = (xr.DataArray(s, dims=(schema.RUN, COMPONENT)).chunk(rows) for s in scores)
        return self.labelled(basis.reconstruct(mean).data, (basis.variance(std**2) ** 0.5).data, X)

    def labelled(self, mean: Any, std: Any, X: Any) -> xr.Dataset:
        """From arrays of the cells that are not masked, or from lazy ones of whole fields."""
        flat, template = self.outputs.cells, self.outputs.template
        if isinstance(mean, np.ndarray):
            mean, std = flat.whole(mean), flat.whole(std)
        dims, attrs = (schema.RUN, *template.dims), template.attrs
        units = {key: value for key, value in attrs.items() if key == "units"}
        fields = {"mean": (dims, self.outputs.bounded(mean), attrs), "std": (dims, std, units)}
        named = {f"{template.name}_{key}": each for key, each in fields.items()}
        return indexed(xr.Dataset(named, template.coords), X)

    def gradient(self, X: Any, executor: Executor | None = None) -> xr.DataArray:
        """It is 0 in a cell whose mean is on a bound."""
        flat, (low, high) = self.outputs.cells, self.outputs.bounds
        predictor, queries = self.asked(X, executor)
        size = 24 * queries.size * flat.template.size * len(self.inputs.names)
        check_memory(size, "The gradients of the fields", "ask for fewer at a time")
        slopes = predictor.gradients(queries).mT @ flat.modes
        if np.isfinite([low, high]).any():
            means = flat(self.scores(predictor.marginals(queries))[0])
            slopes *= ((low < means) & (means < high))[:, None]
        return self.labelled_slopes(slopes, X)

    def labelled_slopes(self, slopes: Floats, X: Any) -> xr.DataArray:
        """From (n, inputs, cells)."""
        flat = self.outputs.cells
        found = flat.unflattened(slopes, schema.RUN, schema.INPUT).transpose(..., schema.INPUT)
        found = found.assign_coords({schema.INPUT: list(self.inputs.names)})
        return indexed(found.rename(f"{flat.name}_gradient"), X)

    def chunks(
        self, predictor: Predictor, queries: Dataset, request: PredictionRequest
    ) -> Sequence[Chunk]:
        flat = flattened(with_noise(self.outputs.basis, request.noise))
        bare = request._replace(level=None)
        scores = predictor.chunks(queries, bare, self.outputs.centre, flat.template.size)
        expand = partial(expanded, flat, self.outputs.bounds, request)
        return [Deferred(each.size, expand, (i, each)) for i, each in enumerate(scores)]

    def _summarised(self, verbose: bool) -> tuple[str, dict[str, Any]]:
        summary, (details, facts) = self.summary(), super()._summarised(True)
        return f"{summary}" + f"\n\n{details}" * verbose, facts | {"fields": summary.facts}


def indexed(result: Any, X: Any) -> Any:
    """With the labels of the rows of `X`, if it has any."""
    return result if (index := index_of(X)) is None else result.assign_coords({schema.RUN: index})
