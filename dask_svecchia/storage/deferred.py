"""Rows that are made only when a task asks for them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

Value = TypeVar("Value", covariant=True)


@dataclass(frozen=True)
class Deferred(Generic[Value]):
    """A piece or a chunk of `size` rows, which are `function(*arguments)`.

    With a module's function, copies are equal wherever their arguments are, as caches need.
    """

    size: int
    function: Callable[..., Value]
    arguments: tuple[Any, ...]

    def load(self) -> Value:
        return self.function(*self.arguments)
