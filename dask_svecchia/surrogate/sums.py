"""Weighted sums over a model's outputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor
from dask_svecchia.predict.extrapolation import warn_lopsided
from dask_svecchia.storage.readers.names import position
from dask_svecchia.surrogate.surrogate import Surrogate


def weighted_sum(
    model: Surrogate, X: Any, weights: Any, noise: bool, executor: Executor | None
) -> tuple[Floats, Floats]:
    """See `ScaledVecchia.predict_sum`."""
    weights = _weights(weights, model.outputs.processes)
    laws = model.marginals(X, noise, executor=executor)
    warn_lopsided(laws)
    mean, std = (np.column_stack([getattr(law, key) for law in laws]) for key in ("mean", "std"))
    if weights.ndim == 2 and len(weights) != len(mean):
        raise InputError(
            f"weights has {len(weights):,} rows but X has {len(mean):,}; pass one for each query, "
            "or one weight for each output."
        )
    return np.sum(weights * mean, axis=1), model.correlation.deviation(weights * std)


def _weights(given: Any, names: Sequence[str]) -> Floats:
    if given is None:
        return np.ones(len(names))
    if hasattr(given, "items"):
        named = {position(names, str(name), "output"): each for name, each in given.items()}
    try:
        if hasattr(given, "items"):
            given = np.transpose(np.broadcast_arrays(*(named.get(k, 0) for k in range(len(names)))))
        weights = np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"weights is not an array of numbers ({error}).") from None
    if weights.ndim not in (1, 2) or weights.shape[-1] != len(names):
        raise InputError(
            f"weights has shape {weights.shape}; pass one for each of {len(names)} outputs, or a "
            "dict of them by name."
        )
    if not np.isfinite(weights).all():
        raise InputError("weights holds NaN or infinity; pass finite weights.")
    return weights
