"""What a process keeps between tasks, within a share of its memory."""

import os
import threading
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, Protocol, TypeVar

from dask_svecchia.execution import presence

MOST_BYTES = 2**30
WORKER_SHARE = 0.15


class Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


Value = TypeVar("Value", bound=Sized)


class _Cache:
    def __init__(self) -> None:
        self.values: OrderedDict[Hashable, Any] = OrderedDict()
        self.held = 0  # bytes
        self.building: dict[Hashable, threading.Lock] = {}
        self.lock = threading.RLock()  # the collector may call `forget` while this is held


_cache = _Cache()

if hasattr(os, "register_at_fork"):  # a child could inherit locks that nobody will release
    os.register_at_fork(after_in_child=lambda: _Cache.__init__(_cache))


def cached(key: Hashable, build: Callable[[], Value]) -> Value:
    """`build()`, reused while there is room. Threads that ask at once build it once."""
    with _cache.lock:
        turn = _cache.building.setdefault(key, threading.Lock())
    with turn:
        with _cache.lock:
            value = _cache.values.get(key)
        if value is None:
            value = build()
        with _cache.lock:
            _cache.building.pop(key, None)
            if key in _cache.values:
                _cache.values.move_to_end(key)
            else:
                _admit(key, value)
    return value


def forget(key: Hashable) -> None:
    """Drop a value that will not be asked for again."""
    with _cache.lock:
        if (value := _cache.values.pop(key, None)) is not None:
            _count(-value.nbytes)


class Shelf:
    """Values that are cached for as long as it lives. A worker's copy leaves its own cached."""

    def __init__(self) -> None:
        self._token, self._keys = uuid.uuid4().hex, set[Hashable]()
        weakref.finalize(self, _forget_all, self._keys)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_keys": set()}

    def keep(self, name: Hashable, build: Callable[[], Value]) -> Value:
        self._keys.add(key := (self._token, name))
        return cached(key, build)


def _forget_all(keys: set[Hashable]) -> None:
    for key in keys:
        forget(key)


def _admit(key: Hashable, value: Sized) -> None:
    _cache.values[key], most = value, budget()
    _count(value.nbytes)
    while _cache.held > most and len(_cache.values) > 1:
        _count(-_cache.values.popitem(last=False)[1].nbytes)


def _count(change: int) -> None:
    _cache.held += change


def budget() -> float:
    """The most bytes that are kept."""
    if distributed := presence.distributed():
        with suppress(ValueError):  # raised outside a worker
            if limit := distributed.get_worker().memory_manager.memory_limit:
                return WORKER_SHARE * limit
    return MOST_BYTES
