"""A classifier as a store holds it, in any format."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.classify.detail import Detail
from dask_svecchia.classify.labels import Labelled
from dask_svecchia.classify.link import Link
from dask_svecchia.classify.model import Classifier
from dask_svecchia.classify.surface import KnotBasis, LatentPrior, Surface
from dask_svecchia.model.codec import decode
from dask_svecchia.model.transforms import InputMap, Warp


def restored(written: Mapping[str, Any]) -> Classifier:
    """From what `encode` gave, or the named arrays of a model of format 2. It lacks its runs."""
    return decode(written) if "kind" in written else _from_arrays(written)


def _from_arrays(arrays: Mapping[str, Floats]) -> Classifier:
    low, span, scales = arrays["inputs"]
    inputs = InputMap(low, span, scales, Warp(*arrays["warp"]) if "warp" in arrays else None)
    basis = KnotBasis(
        LatentPrior(inputs, float(arrays["variance"])), arrays["knots"], arrays["whitening"]
    )
    detail, held = None, arrays["held_out"]
    if "detail" in arrays:
        detail = Detail(replace(inputs, scales=arrays["detail_scales"]), *arrays["detail"].tolist())
    runs, positives = map(int, arrays["counts"])
    return Classifier(
        Surface(basis, arrays["mean"], arrays["root"]),
        Link(*arrays["link"].tolist()),
        detail,
        runs,
        positives,
        Labelled(held[:, 3:], held[:, 1] > 0, held[:, 0].astype(np.int64)),
        held[:, 2],
    )
