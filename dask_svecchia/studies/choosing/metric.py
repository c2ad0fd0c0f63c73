"""One space in which to measure the gaps between runs, for several outputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dask_svecchia.arrays import Floats, spans
from dask_svecchia.model.transforms import InputMap
from dask_svecchia.studies.domain import Domain
from dask_svecchia.surrogate.surrogate import Surrogate

SAME = 1e-26
"""A squared distance that is only rounding."""

_FAINT = 1e-3  # the weight of an input that the model knows nothing of, or takes to be idle
_BLOCK, _SAMPLE = 4096, 256


@dataclass(frozen=True, eq=False)
class JoinedMetric:
    """The scaled spaces of some outputs side by side, turned so as to need few coordinates."""

    maps: tuple[InputMap, ...]
    rotation: Floats | None = None

    @classmethod
    def for_runs(
        cls, model: Surrogate, served: Sequence[int], domain: Domain, candidates: Floats
    ) -> "JoinedMetric":
        """The runs may lie where no candidate does, and the metric must see that direction too."""
        sample = np.vstack([candidates[:_SAMPLE], model.sample[:_SAMPLE]])
        maps, weights = [model.metrics[k] for k in served], model.outputs.weights[list(served)]
        return cls.of(maps, np.sqrt(weights), domain, sample)

    @classmethod
    def of(
        cls, maps: Sequence[InputMap], weights: Floats, domain: Domain, sample: Floats
    ) -> "JoinedMetric":
        sizes = (np.linalg.norm(m.relevance) for m in maps)
        live = [m.stretched(w / s) for m, w, s in zip(maps, weights, sizes, strict=True) if s]
        width = domain.high - domain.low
        unseen = (width > 0) & ~np.any([m.relevance for m in maps], axis=0)
        if unseen.any():
            live.append(InputMap(domain.low, np.where(unseen, width, 1), _FAINT * unseen))
        metric = cls(tuple(live))
        if len(maps) == 1:
            return metric
        z = metric(sample)
        axes = np.linalg.svd(z - z.mean(axis=0), full_matrices=False)[2]
        # Without warps the rank is the number of inputs; warps add a little to it.
        return replace(metric, rotation=axes[: 2 * len(width)].T)

    def __call__(self, x: Floats) -> Floats:
        blocks = (np.hstack([m(x[span]) for m in self.maps]) for span in spans(len(x), _BLOCK))
        return np.vstack([z if self.rotation is None else z @ self.rotation for z in blocks])
