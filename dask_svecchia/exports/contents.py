"""What every export holds: tables of numbers, names, and values by which to check it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.distilled.fields import CopiedFieldOutputs
from dask_svecchia.distilled.networks import GRAIN, CopiedLaws
from dask_svecchia.distilled.surrogate import CopiedSurrogate
from dask_svecchia.kernels.copies import INSIDE, OUTSIDE
from dask_svecchia.storage.category import label_of

_CHECKS, _MOST_NUMBERS = 12, 20_000  # so many points, or fewer if they would take more numbers
_LARGEST = np.finfo(float).max


class FieldTables(NamedTuple):
    """Each cell is its offset and a weighted sum of the processes, kept within the bounds."""

    places: Integers  # (cells,) of those that are not masked, in the flattened field
    cells: Floats  # (cells, 2 + processes) the offset, the variance of truncation, the weights
    quiet: Floats  # (cells,) that variance without known noise
    bounds: Floats


@dataclass(frozen=True, eq=False)
class ExportContents:
    """A copy as the templates see it. Any chance of failure is one more process, the last."""

    model: CopiedSurrogate
    name: str

    @cached_property
    def laws(self) -> CopiedLaws:
        own, failure = self.model.record.laws, self.model.record.failure
        more = failure.laws.each if failure and failure.laws else ()
        return CopiedLaws(own.box, own.levels, own.each + more)

    @property
    def processes(self) -> int:
        return len(self.model.outputs.processes)

    @property
    def fails(self) -> bool:
        return len(self.laws.each) > self.processes

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.model.inputs.names

    @cached_property
    def outputs(self) -> list[str]:
        """A cell that is masked has no name."""
        if self.field is None:
            return list(self.model.outputs.labels)
        names = np.full(len(self.model.outputs.offsets), "", object)
        names[self.field.places] = self.model.outputs.labels
        return list(names)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the outputs at one point, in Python."""
        return () if self.model.outputs.flat else self.model.outputs.template.shape

    @cached_property
    def field(self) -> FieldTables | None:
        outputs = self.model.outputs
        if not isinstance(outputs, CopiedFieldOutputs):
            return None
        cells = np.column_stack([outputs.offsets, outputs.truncation, outputs.loadings])
        places = np.flatnonzero(np.isfinite(outputs.offsets))
        bounds = outputs.bounded(np.array([-_LARGEST, _LARGEST]))
        return FieldTables(places, cells[places], outputs.quiet[places], bounds)

    @cached_property
    def levels(self) -> dict[int, dict[str, float]]:
        """For each category, the code of each level that was learned."""
        each = ((c, self.laws.levels[c.input]) for c in self.model.inputs.categories)
        return {
            c.input: dict(zip(map(label_of, c.shown(codes)), codes.tolist(), strict=True))
            for c, codes in each
        }

    @cached_property
    def tables(self) -> dict[str, Any]:
        """Those of `Tables`, with the weights counted in grains, and any of a field."""
        found = self.laws.tables._asdict()
        found["weights"] = np.rint(found["weights"].astype(float) / GRAIN).astype(np.int64)
        return found | (self.field._asdict() if self.field else {})

    @cached_property
    def checks(self) -> dict[str, Floats]:
        """Points, and the Python copy's answers. The last is outside the box, if it can be."""
        box, inputs = self.laws.box, len(self.inputs)
        rows = int(np.clip(_MOST_NUMBERS // (len(self.outputs) * (inputs + 3)), 2, _CHECKS))
        generator, centres, rates = np.random.default_rng(0), box[:, 2], box[:, 3]
        low, high = np.arcsinh((box[:, :2].T - centres) * rates)
        unit = generator.uniform(0.05, 0.95, (rows, inputs))
        free = [i for i in range(inputs) if i not in self.levels and high[i] > low[i]][:1]
        unit[-1, free] = 1.2
        x = np.where(high > low, centres + np.sinh(low + unit * (high - low)) / rates, box[:, 0])
        for i in self.levels:
            x[:, i] = np.resize(self.laws.levels[i], rows)
        places = np.where(np.arange(rows) < rows - len(free), INSIDE, OUTSIDE)
        return {"place": places.astype(float), "x": x, **self._answers(x)}

    def _answers(self, x: Floats) -> dict[str, Floats]:
        laws, count = self.laws, self.processes
        (every, std), quiet = laws(x, True, True)[0], laws(x, True, False)[0][1]
        mean, std, quiet = every[:, :count], std[:, :count], quiet[:, :count]
        slopes = laws.gradient(x)[0][:, :count]
        if self.field:
            outputs, (low, high) = self.model.outputs, self.field.bounds
            mean, squares = mean @ outputs.loadings.T + outputs.offsets, outputs.loadings.T**2
            std, quiet = np.sqrt(std**2 @ squares + outputs.truncation), quiet**2 @ squares
            quiet[:, self.field.places] = np.sqrt(quiet[:, self.field.places] + self.field.quiet)
            slopes = outputs.loadings @ slopes * ((low < mean) & (mean < high))[..., None]
            mean = mean.clip(low, high)
        found = {"mean": mean, "std": std, "response_std": quiet, "gradient": slopes}
        return found | ({"failure": every[:, count]} if self.fails else {})
