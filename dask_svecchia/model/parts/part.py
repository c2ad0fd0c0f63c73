"""What every optional part of the model provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.model.parameters import Limits, Parameters
from dask_svecchia.storage.runs import Runs

Values = Mapping[str, Floats]
Places = Mapping[str, Integers]  # for each array, the flat positions of its estimated entries


class Clues(NamedTuple):
    """What a part may start from."""

    sample: Runs  # in random order
    gradients: Callable[[Floats], Floats]  # of the mean, as fitted so far
    means: Callable[[Floats], Floats]  # likewise, of the transformed output


class Pairs(NamedTuple):
    """Derivatives of the geometry: the j-th moves each squared distance by 2 Δaⱼ Δbⱼ scaleⱼ."""

    a: tuple[Floats, Integers]  # a matrix with a row for each site, and its column for each j
    b: tuple[Floats, Integers]
    scale: Floats | float = 1.0
    summed: bool = False  # they add up to the derivative by one parameter


class Part(ABC):
    """A part holds no state. It puts its arrays into `Parameters`, and reads them back."""

    name: str  # in the setting `warping`, and in a stored model
    description: str  # in a sentence
    label: str  # in a list
    limits: Mapping[str, Limits]  # of those of its arrays that Fisher scoring moves
    moves_output = False  # those arrays move the output, and not the distances between runs

    def obstacle(self, sample: Runs) -> str | None:
        """Why such runs rule the part out, and the remedy."""
        return None

    @abstractmethod
    def start(self, parameters: Parameters, clues: Clues) -> tuple[Parameters, Places]:
        """A fitted model with the part added, and what is to be estimated of it."""

    @abstractmethod
    def values(self, parameters: Parameters) -> Values | None:
        """Its arrays, which are all that is stored of it; None if the model lacks the part."""

    @abstractmethod
    def applied(self, parameters: Parameters, values: Values | None) -> Parameters:
        """The model with these arrays, or without the part."""

    def stepped(self, old: Values, new: Values) -> Values:
        """Where a step of scoring should end that sets out from `old` straight for `new`."""
        return new

    def distances_by(
        self, parameters: Parameters, free: Places, x: Floats, w: Floats, z: Floats
    ) -> Iterable[Pairs]:
        """The derivatives by each array of `limits`, at raw, warped and scaled inputs."""
        return ()

    def output_by(self, parameters: Parameters, y: Floats) -> tuple[Floats, Floats]:
        """If it `moves_output`, the (entries, runs) derivatives of t and of log dt/dy."""
        raise NotImplementedError
