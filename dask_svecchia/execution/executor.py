"""Map and reduce over blocks. The blocks and the order of sums never depend on who runs them."""

import operator
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeVar

from dask_svecchia.arrays import spans
from dask_svecchia.errors import InputError
from dask_svecchia.execution import presence
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.execution.halting import check_wanted, halting_pool
from dask_svecchia.execution.threads import crew, shared_map
from dask_svecchia.progress import Advance, stage, thread_initializer

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client

Item = TypeVar("Item")
Result = TypeVar("Result")

FAN_IN = 8
_BATCHES, _LARGEST_BATCH = 64, 16

_inherited: list["Client"] = []


def available_cores() -> int:
    """The cores this process may use, which under SLURM are fewer than the node has."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def active_client() -> "Client | None":
    """The current `distributed.Client`, if any. Its tasks and forked children do not see it."""
    if not (distributed := presence.distributed()):
        return None
    try:
        distributed.get_worker()
    except ValueError:
        with suppress(ValueError):
            client = distributed.default_client()
            return None if client in _inherited else client
    return None


def _disown_clients() -> None:
    """A forked child has a copy of the client but not its thread, so calls to it would hang."""
    if (client := active_client()) is not None:
        _inherited.append(client)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_clients)


def task(function: Callable[..., Any], *fixed: Any) -> "Delayed":
    """`function` with its first arguments bound, as a delayed callable.

    Dask neither hashes nor looks inside bound arguments. Those of the later call may be other
    delayed results.
    """
    from dask import delayed

    return delayed(partial(function, *fixed), pure=False)


@dataclass(frozen=True)
class Executor:
    """Runs tasks on `client` if there is one, and otherwise on `threads` local threads."""

    threads: int = 1
    client: "Client | None" = None

    @classmethod
    def for_jobs(cls, n_jobs: int | None, client: "Client | None" = None) -> "Executor":
        """Read `n_jobs` as scikit-learn does: None is one thread, -1 all cores, -2 all but one."""
        if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise InputError(
                f"n_jobs (--n-jobs) is {n_jobs!r}; pass a number of threads, or -1 for every core."
            )
        n_jobs = n_jobs or 1
        return cls(n_jobs if n_jobs > 0 else max(1, available_cores() + 1 + n_jobs), client)

    @property
    def remote(self) -> bool:
        """Whether tasks run in other processes, and so should carry references, not arrays."""
        return self.client is not None

    @property
    def local(self) -> "Executor":
        """This process's threads, for work too small to send away."""
        return Executor(self.threads)

    @property
    def width(self) -> int:
        """How many tasks to keep ready: as many as can run at once when all workers are there."""
        if self.client is None:
            return self.threads
        from dask_svecchia.execution import remote

        return remote.capacity(self.client) or self.threads

    def map(
        self, function: Callable[[Item], Result], items: Iterable[Item], label: str | None = None
    ) -> list[Result]:
        """`[function(item) for item in items]`, one task each, shown as the stage `label`."""
        items = list(items)
        if self.remote:
            return self.compute(self._tasks(function, items), label)
        with serial_blas(), crew(self.threads), stage(label, len(items)) as advance:
            return shared_map(function, items, advance)

    def scan(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str | None = None
    ) -> list[Result]:
        """`map` for items of a second or less. A cluster gets them in batches once they are many.

        Its one scheduler takes milliseconds for a task, and would otherwise hold many workers back.
        """
        if not self.remote or len(items) <= _BATCHES:
            return self.map(function, items, label)
        batches = [items[span] for span in batches_of(len(items), self.width)]
        return [*chain.from_iterable(self.map(partial(each_of, function), batches, label))]

    def sum(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Result:
        """Add up `function(item)` over one item or more, in a fixed tree, where the results are."""
        if not self.remote:
            return _tree_sum(self.map(function, items), _add)
        return self.compute([_tree_sum(self._tasks(function, items), task(_add))])[0]

    def lead(
        self,
        function: Callable[["Executor", Item], Result],
        items: Sequence[Item],
        label: str | None = None,
    ) -> list[Result]:
        """`map` for work too long to be a task, which instead makes tasks on the executor given.

        A few items at a time run in this process, so that one's serial steps leave no worker idle.
        """
        leaders = min(len(items), self.threads * (2 if self.remote else 1))
        return Executor(max(leaders, self.threads)).map(partial(function, self), items, label)

    def compute(self, results: Sequence["Delayed"], label: str | None = None) -> list[Any]:
        """Run one task graph, and count a step of the stage `label` as each result arrives."""
        check_wanted()
        # A client's workers may be threads of this process too.
        with serial_blas(), stage(label, len(results)) as advance:
            if self.client is None:
                return self._on_threads(results, advance)
            from dask_svecchia.execution import remote

            return remote.compute(self.client, results, advance)

    def _tasks(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list["Delayed"]:
        from dask_svecchia.execution.packing import Packed

        packed = Packed(function)
        return [task(packed, item)() for item in items]

    def _on_threads(self, results: Sequence["Delayed"], advance: Advance) -> list[Any]:
        import dask

        wanted = {result.key for result in results}

        def finished(key: str, *_: Any) -> None:
            if key in wanted:
                advance()

        # Dask's shared pool would have no live threads in a forked child, so bring a fresh one.
        with halting_pool(self.threads, thread_initializer()) as pool:
            hooks = [(None, None, None, finished, None)]
            return list(dask.compute(*results, scheduler="threads", pool=pool, callbacks=hooks))


INLINE = Executor()


def batches_of(count: int, width: int) -> list[slice]:
    """A few for each of so many workers, unless they would then take long."""
    return spans(count, min(-(-count // max(_BATCHES, 4 * width)), _LARGEST_BATCH))


def each_of(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    return [function(item) for item in items]


def _add(*terms: Any) -> Any:
    return reduce(operator.add, terms)


def _tree_sum(terms: list[Any], add: Callable[..., Any]) -> Any:
    while len(terms) > 1:
        terms = [add(*terms[i : i + FAN_IN]) for i in range(0, len(terms), FAN_IN)]
    return terms[0]
