"""A model's outputs: how its processes make them, and how they are shaped and written."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.fit.record import Fit
from dask_svecchia.fit.shared_errors import between_outputs
from dask_svecchia.model.marginals import Marginals
from dask_svecchia.placement import executor_for
from dask_svecchia.predict.correlation import ErrorCorrelation
from dask_svecchia.storage import schema
from dask_svecchia.storage.rows import Chunk
from dask_svecchia.storage.writers import write_predictions

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class PredictionFormat:
    """How predictions lie in a table or a store. It is small to pickle."""

    labels: tuple[str, ...]  # of the values of one run

    def write(
        self, chunks: Sequence[Chunk], path: str | Path, index: Any = None, **options: Any
    ) -> None:
        """As `write_predictions`. A store may keep the queries' pandas `index`."""
        write_predictions(chunks, self.labels, path, **options)

    def named(self, names: tuple[str, ...]) -> "PredictionFormat":
        """For outputs of other `names`."""
        return PredictionFormat(names)

    def read(self, store: Path, key: str, rows: slice) -> Floats:
        """Some rows of one of the arrays that were written, as their chunk had them."""
        from dask_svecchia.storage.chunks import read_array

        return read_array(store, schema.PREDICTIONS[key].name, rows)


@dataclass(frozen=True, eq=False)
class Outputs:
    """Each cell is its offset, a weighted sum of the processes, and an error of truncation.

    Here each process is an output, and so a cell of its own.
    """

    fits: tuple[Fit, ...]
    processes: tuple[str, ...]
    flat: bool  # there is one, and results have no axis for it

    gaps_allowed = False  # in observations of them

    @property
    def names(self) -> tuple[str, ...]:
        """Of what is judged as one."""
        return self.processes

    @property
    def format(self) -> PredictionFormat:
        return PredictionFormat(self.processes)

    @property
    def labels(self) -> tuple[str, ...]:
        """Of the cells that are predicted."""
        return self.format.labels

    @property
    def weights(self) -> Floats:
        """How much each process matters."""
        return np.ones(len(self.processes))

    @property
    def ends(self) -> Floats:
        """(2, names) the bounds that were given, or infinities."""
        maps = [fit.parameters.output for fit in self.fits]
        return np.array([[each.floor for each in maps], [each.ceiling for each in maps]])

    @staticmethod
    def centre(law: Marginals) -> Floats:
        """What stands for a process's law where one number must."""
        return law.mean

    def bounded(self, values: Any) -> Any:
        """Values of cells, within any bounds that their processes do not keep for them."""
        return values

    def expanded(self, values: Floats) -> Floats:
        """(..., labels) from (..., processes)."""
        return values

    def pooled(self, shares: Floats, variances: Floats) -> Floats:
        """Shares of the processes' `variances`, along the last axis, as shares of the `names`'."""
        return shares

    def by_process(self, values: Sequence[Any], axis: int) -> Any:
        return values[0] if self.flat else np.stack(values, axis)

    def shaped(self, mean: Floats, std: Floats, return_std: bool) -> Any:
        """(n, cells) arrays, as the estimator's `predict` gives them."""
        mean, std = (self.by_process(list(each.T), 1) for each in (mean, std))
        return (mean, std) if return_std else mean

    @cached_property
    def template(self) -> "xr.DataArray":
        """The cells' offsets, with their coordinates. A cell that is masked has NaN."""
        import xarray as xr

        return xr.DataArray(np.zeros(len(self.processes)), {schema.OUTPUT: list(self.processes)})

    @cached_property
    def offsets(self) -> Floats:
        """(cells,) the same."""
        return self.template.to_numpy().astype(float).ravel()

    @cached_property
    def loadings(self) -> Floats:
        """(cells, processes) the weights."""
        return np.eye(len(self.processes))

    @cached_property
    def truncation(self) -> Floats:
        """(cells,) the variance of what the processes leave out."""
        return 0 * self.offsets

    @cached_property
    def unlike(self) -> list[Fit]:
        """Its fits, but for any whose runs have the same footprint as an earlier one's."""
        found: dict[Any, Fit] = {}
        for k, fit in enumerate(self.fits):
            found.setdefault(k if fit.lower else fit.ground, fit)
        return [*found.values()]

    @cached_property
    def centres(self) -> Floats:
        """The mean of each process over its runs."""
        return np.array([fit.held_out.y.mean() for fit in self.fits])

    @cached_property
    def spreads(self) -> Floats:
        """Likewise, its deviation."""
        return np.array([np.std(f.held_out.y) or f.parameters.output.scale for f in self.fits])

    @cached_property
    def scales(self) -> Floats:
        """(cells,) how much each varies over the runs, or how much cells like it do."""
        return self.spreads

    @property
    def coupled(self) -> list[tuple[Integers, Integers]]:
        """Sets of cells whose errors go together, each with the processes that make them."""
        return [(own, own) for own in np.arange(len(self.processes))[:, None]]

    @cached_property
    def correlation(self) -> ErrorCorrelation:
        """Of the processes' errors at one point, as held-out runs show it."""
        if len(self.fits) == 1:
            return ErrorCorrelation(np.eye(1))
        return between_outputs(self.fits, executor_for(1, self.fits[0].process.cells.dataset))

    @property
    def axes(self) -> list[Any]:
        """The coordinates along which coupled cells lie."""
        return []
