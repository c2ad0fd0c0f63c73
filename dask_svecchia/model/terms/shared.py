"""A learned trend that several species share: networks that are told which species is meant."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.model.codec import stored
from dask_svecchia.model.parameters import Parameters
from dask_svecchia.model.terms.learned import Learned, Withheld
from dask_svecchia.model.terms.network import Network
from dask_svecchia.model.transforms import OutputMap


@stored("embedding")
@dataclass(frozen=True, eq=False)
class Embedding:
    """How one species' runs look to the shared networks.

    A feature is an input, its logarithm, or an indicator of a level or of a species.
    """

    fixed: Floats  # (features,) the values of those that its inputs do not set
    numbers: Integers  # (2, any) an input, and its feature
    floors: Floats  # for each of those, where its logarithm levels off; 0 if none is taken
    levels: Integers  # (2, any) a category, and the feature that marks one of its levels
    codes: Floats  # those levels
    output: OutputMap
    partners: tuple[str, ...]  # the other species

    def __call__(self, x: Floats) -> Floats:
        features, values = np.tile(self.fixed, (len(x), 1)), x[:, self.numbers[0]]
        logged = self.floors > 0
        values[:, logged] = np.log(np.maximum(values[:, logged], self.floors[logged]))
        features[:, self.numbers[1]] = values
        features[:, self.levels[1]] = x[:, self.levels[0]] == self.codes
        return features

    def pulled(self, x: Floats, by_features: Floats) -> Floats:
        """Derivatives by the features, as those by `x`."""
        by_x, values = np.zeros_like(x), x[:, self.numbers[0]]
        slopes = np.divide(1.0, values, out=np.zeros_like(values), where=values > self.floors)
        slopes[:, self.floors == 0] = 1.0
        by_x[:, self.numbers[0]] = by_features[:, self.numbers[1]] * slopes
        return by_x


@stored("species_head")
@dataclass(frozen=True, eq=False)
class Head:
    """A shared network as a member of one species' trend. See `Features`, which are not warped."""

    network: Network
    embedding: Embedding
    parameters: Parameters  # the species'

    name = "shared"

    def facts(self) -> dict[str, Any]:
        return {"partners": list(self.embedding.partners)}

    def __call__(self, u: Floats) -> Floats:
        x = self._raw(u)
        return self.parameters.output(self._values(x)) - self.parameters.mean(x)

    def variance(self, u: Floats) -> Floats:
        return self.network.variance(u)

    def gradient(self, u: Floats) -> Floats:
        own, embedding, x = self.parameters, self.embedding, self._raw(u)
        y, by_x = self._values(x), embedding.pulled(x, self.network.gradient(embedding(x)))
        by_x *= (own.output.slope(y) / embedding.output.slope(y))[:, None]
        return (by_x - own.trend.slopes(x, own.inputs, own.beta)) * own.inputs.span

    def _values(self, x: Floats) -> Floats:
        return self.embedding.output.inverse(self.network(self.embedding(x)))

    def _raw(self, u: Floats) -> Floats:
        inputs = self.parameters.inputs
        x = u * inputs.span + inputs.low
        for each in inputs.categories:
            gaps = abs(u[:, each.input, None] - each.boxed(each.places))
            x[:, each.input] = each.codes[gaps.argmin(axis=1)]
        return x


@dataclass(frozen=True, eq=False)
class Offer:
    """Shared networks, which a species may take as its trend.

    The k-th has seen no run of any species where this one has a run of its k-th fold.
    """

    networks: tuple[Network, ...]
    embedding: Embedding
    withheld: Withheld

    def heads(self, parameters: Parameters) -> tuple[Head, ...]:
        return tuple(Head(network, self.embedding, parameters) for network in self.networks)


def offer_behind(trend: Learned | None) -> Offer | None:
    """The one that a species took, if its trend is shared."""
    heads = [each for each in trend.members if isinstance(each, Head)] if trend else []
    if not (trend and heads):
        return None
    return Offer(tuple(each.network for each in heads), heads[0].embedding, trend.withheld)
