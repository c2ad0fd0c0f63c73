"""One species of a batch: its model and its predictions, each saved as soon as it is made."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dask_svecchia.errors import warn
from dask_svecchia.estimators.loading import load_surrogate
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fit.settings import Settings
from dask_svecchia.geometry.partition import cell_rows
from dask_svecchia.placement import PLACEMENT
from dask_svecchia.storage.runs import Dataset
from dask_svecchia.studies.resuming.kinds import EstimatorKind
from dask_svecchia.studies.resuming.ledger import file_name
from dask_svecchia.studies.resuming.sharing import Offers
from dask_svecchia.surrogate.surrogate import Surrogate
from dask_svecchia.surrogate.writing import predict_to


def model_name(species: str) -> str:
    return f"models/{file_name(species)}.zarr"


def predictions_name(species: str) -> str:
    return f"predictions/{file_name(species)}.zarr"


@dataclass(frozen=True, eq=False)
class Species:
    """What is to be done for one species, in `folder`."""

    name: str
    kind: EstimatorKind
    data: Any
    runs: Dataset  # see `EstimatorKind.placed`
    parameters: Mapping[str, Any]  # the estimator's
    folder: Path
    offers: Offers = field(default_factory=dict)

    @property
    def settings(self) -> Settings:
        return Settings.checked(self.parameters, self.runs)

    @property
    def model(self) -> Path:
        return self.folder / model_name(self.name)

    @property
    def predictions(self) -> Path:
        return self.folder / predictions_name(self.name)

    @property
    def finished(self) -> bool:
        return self.model.exists() and self.predictions.exists()

    @property
    def small(self) -> bool:
        """Whether its fit has little to share out, and is best done as a single task."""
        most = cell_rows(len(self.runs.inputs + self.runs.outputs), self.parameters["cell_size"])
        return (
            self.kind.one_task and self.runs.size <= most and self.parameters["n_fit"] is not None
        )

    def fit(self, executor: Executor) -> None:
        model = self.kind.estimator(self.parameters, self.offers).fit(self.data, executor=executor)
        model.save(self.model, executor=executor)

    def load(self) -> Surrogate:
        trend, place = self.parameters["trend"], {name: self.parameters[name] for name in PLACEMENT}
        return load_surrogate(self.model, trend if callable(trend) else None, **place)

    def predict(self, queries: Dataset, request: Mapping[str, Any], executor: Executor) -> None:
        """`request` holds arguments of `predict_to`. Each name draws from a stream of its own."""
        model = self.load()
        stream = hashlib.sha256(f"{self.parameters['random_state']} {self.name}".encode())
        seed = int.from_bytes(stream.digest()[:8])
        written = predict_to(
            model, queries, self.predictions, **request, random_state=seed, executor=executor
        )
        for message in model.warnings:  # a worker may have warned unheard
            warn(f"{self.name}: {message}")
        if written.outside:
            warn(
                f"{written.outside:,} of {written.rows:,} queries lie outside the training box of "
                f"{self.name!r}, where predictions are extrapolated."
            )
