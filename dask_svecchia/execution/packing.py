"""A function that many tasks share, pickled once and unpickled once in each worker."""

import pickle
import time
import uuid
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import cloudpickle
from dask.utils import funcname


class Packed:
    """Calls a copy of `function`.

    The scheduler pickles every task again for its worker. For a model of thousands of cells that
    takes longer than the task, where copying these bytes takes almost no time.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.token, self.content = uuid.uuid4().hex, cloudpickle.dumps(function)
        self.__name__ = funcname(function)  # names the tasks in logs and errors
        self.made = time.time()  # so a profile can tell the maps that this one waited for

    def __call__(self, *arguments: Any) -> Any:
        return _unpack(self.token, self.content)(*arguments)


@lru_cache(maxsize=1)
def _unpack(token: str, content: bytes) -> Any:
    """The token keeps what one map's function has cached from the next's, if their bytes agree."""
    return pickle.loads(content)
