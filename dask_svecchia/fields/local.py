"""Components that each keep to a part of the field, for fields whose parts are unalike.

A principal component mixes easy cells with hard ones, and is then as hard as the hardest.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from dask_svecchia.arrays import Floats
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.fields.modes import Basis, flattened
from dask_svecchia.fields.source import COMPONENT

_STEPS, _SETTLED, _MOST_CELLS = 200, 1e-7, 4096


@serial_blas()
def localised(basis: Basis, scores: Floats) -> tuple[Basis, Floats]:
    """Turned by Kaiser's varimax, with the widest first. A complete basis becomes the cells."""
    flat = flattened(basis)
    vectors = (flat.modes / flat.scale).T
    used = vectors[vectors.any(axis=1)]
    turn = used.T if len(used) == len(used.T) else _varimax(used[:: -(-len(used) // _MOST_CELLS)])
    turn = turn[:, np.argsort(-np.nanvar(scores @ turn, axis=0), kind="stable")]
    turned = vectors @ turn
    signs = np.sign(turned[abs(turned).argmax(axis=0), np.arange(len(turn))])
    turned, scores = np.where(abs(turned) < 1e-12, 0, turned) * signs, scores @ turn * signs
    shares = np.nanvar(scores, axis=0)
    modes = flat.unflattened(turned.T * flat.scale, COMPONENT).to_numpy()
    shares = xr.DataArray(shares * basis.explained / shares.sum(), dims=COMPONENT)
    return replace(basis, modes=basis.modes.copy(data=modes), shares=shares), scores


def _varimax(vectors: Floats) -> Floats:
    """The rotation under which the squares of the columns' entries vary most."""
    turn, before = np.eye(vectors.shape[1]), 0.0
    for _ in range(_STEPS):
        turned = vectors @ turn
        left, sizes, right = np.linalg.svd(vectors.T @ (turned**3 - turned * np.mean(turned**2, 0)))
        turn = left @ right
        if sizes.sum() <= before * (1 + _SETTLED):
            break
        before = sizes.sum()
    return turn
