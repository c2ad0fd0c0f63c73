"""What comes back from the tasks of a stream."""

from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any


class WorkerLost:
    """In place of the result of a task whose workers kept dying."""


def arrived(queue: SimpleQueue[Any], seconds: float) -> list[Any]:
    """All that is in the queue, once anything is or the time is up."""
    found = []
    with suppress(Empty):
        found.append(queue.get(timeout=seconds))
        while True:
            found.append(queue.get_nowait())
    return found
