"""On a cluster, each serial step of a fit is a task, so that the driver only leads."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, Protocol, Self, TypeVar, cast

from dask_svecchia.execution.executor import Executor

Step = TypeVar("Step", bound=Callable[..., Any])


class Portable(Protocol):
    """What a step works on."""

    @property
    def workers(self) -> Executor | None:
        """Where its steps run, if not in this process."""

    def portable(self) -> Self:
        """A copy for a task, whose steps run where it is."""


def delegated(label: str | None = None) -> Callable[[Step], Step]:
    """For a function or method whose first argument is `Portable`. It may return copies."""

    def decorate(step: Step) -> Step:
        @wraps(step)
        def anywhere(subject: Portable, *arguments: Any) -> Any:
            if (workers := subject.workers) is None:
                return step(subject, *arguments)
            *first, last = subject.portable(), *arguments
            return workers.map(partial(anywhere, *first), [last], label)[0]

        return cast(Step, anywhere)

    return decorate
