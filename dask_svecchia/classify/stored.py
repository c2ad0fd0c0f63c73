"""A classifier as named arrays, and back, without changing a bit. The names are the format."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.classify.detail import Detail
from dask_svecchia.classify.labels import Labelled
from dask_svecchia.classify.link import Link
from dask_svecchia.classify.model import Classifier
from dask_svecchia.classify.surface import KnotBasis, LatentPrior, Surface
from dask_svecchia.model.transforms import InputMap, Warp


def to_arrays(classifier: Classifier) -> dict[str, Floats]:
    """All but its runs."""
    surface, held, detail = classifier.surface, classifier.held_out, classifier.detail
    prior = surface.basis.prior
    arrays = {
        "inputs": np.array([prior.inputs.low, prior.inputs.span, prior.inputs.scales]),
        "variance": np.array(prior.variance),
        "knots": surface.basis.knots,
        "whitening": surface.basis.whitening,
        "mean": surface.mean,
        "root": surface.root,
        "link": np.array(classifier.link),
        "counts": np.array([classifier.runs, classifier.positives], float),
        "held_out": np.column_stack([held.row, held.positive, classifier.held_out_chances, held.x]),
    }
    if prior.inputs.warp:
        arrays["warp"] = np.array([prior.inputs.warp.bend, prior.inputs.warp.power])
    if detail:
        arrays["detail"] = np.array([detail.range, detail.kept, detail.added])
        arrays["detail_scales"] = detail.inputs.scales
    return arrays


def from_arrays(arrays: Mapping[str, Floats]) -> Classifier:
    """Undo `to_arrays`. `Classifier.on` gives it its runs."""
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
