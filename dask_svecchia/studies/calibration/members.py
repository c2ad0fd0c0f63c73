"""The models of a study, by name."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from dask_svecchia.errors import InputError
from dask_svecchia.storage.places import Place
from dask_svecchia.studies.resuming.sources import digest
from dask_svecchia.surrogate.surrogate import Surrogate, surrogate_of

Models: TypeAlias = Any
"""One model, or a list or dictionary of them. Those of a list are called 1, 2 and so on."""


@dataclass(frozen=True)
class Saved:
    """A model that was loaded for a study, whose record can then name it and need not copy it."""

    address: str
    surrogate: Surrogate

    @classmethod
    def at(cls, path: str, load: Callable[[str], Surrogate]) -> "Saved":
        return cls(Place.of(path).address, load(path))

    def as_surrogate(self) -> Surrogate:
        return self.surrogate


class Member(NamedTuple):
    name: str  # empty if it is the only one
    model: Any  # a copy, which a later `update` of the user's does not change
    surrogate: Surrogate

    @property
    def path(self) -> str | None:
        return self.model.address if isinstance(self.model, Saved) else None

    @property
    def fingerprint(self) -> str:
        return digest(*self.surrogate.identity)

    def called(self, output: str) -> str:
        """An output's name among those of all the models."""
        return f"{self.name}:{output}" if self.name else output


def members_of(models: Models) -> tuple[Member, ...]:
    """Check the models that a user gave."""
    if isinstance(models, list | tuple):
        models = {str(i): each for i, each in enumerate(models, 1)}
    named: Mapping[str, Any] = models if isinstance(models, Mapping) else {"": models}
    if not named:
        raise InputError("There are no models; pass one, or a dictionary of them by name.")
    return tuple(Member(str(name), copy(each), surrogate_of(each)) for name, each in named.items())
