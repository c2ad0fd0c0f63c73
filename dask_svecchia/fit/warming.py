"""Compile every kernel on two cores, the first time that a machine fits.

numba compiles one kernel at a time in a process, so a second process fills the cache with half of
them. Each half is a tiny job that calls its kernels as real work does.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from dask_svecchia.execution.subprocesses import python_process
from dask_svecchia.fit.learning.expansion import grow
from dask_svecchia.fit.learning.network import Recipe, train
from dask_svecchia.geometry.forest import Cell, Located, search
from dask_svecchia.geometry.ordering import maximin_order
from dask_svecchia.kernels.compiler import all_cached, can_save
from dask_svecchia.kernels.conditionals import conditionals, roughnesses
from dask_svecchia.kernels.covering import all_covered
from dask_svecchia.kernels.likelihood import block_sums
from dask_svecchia.kernels.sparse import Stretch, substitute
from dask_svecchia.model.matern import family
from dask_svecchia.model.solvers.dense import Dense
from dask_svecchia.progress import COMPILING, shown_on, stage

_X = np.random.default_rng(0).random((40, 2))
_done = False


def warm_up(cores: int) -> None:
    """Fill the compile cache, unless it is full or cannot be written."""
    global _done
    if _done or all_cached() or not can_save():
        _done = True
        return
    _done, helper = True, None
    with suppress(OSError):
        helper = python_process(second_half) if cores > 1 else None
    try:
        with stage(COMPILING), shown_on(None):
            _first_half()
            if helper is not None:
                helper.communicate()
            if helper is None or helper.returncode:
                second_half()
    finally:
        if helper is not None and helper.poll() is None:
            helper.kill()
            helper.communicate()


@contextmanager
def _uncollected() -> Iterator[None]:
    """Compiling makes millions of objects, and searching them for garbage takes seconds."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@_uncollected()
def _first_half() -> None:
    pool, sets = np.hstack([_X, _X]), np.arange(8)[None]
    block_sums(family(2.5), pool, 2, 1, sets, np.ones(1, int), np.zeros((1, 2), int))
    conditionals(family(2.5), pool, sets, _X[:1].copy())
    all_covered(_X, _X, _X)
    roughnesses(family(2.5), pool, sets, 2)
    empty = Stretch(np.zeros(0, int), np.zeros(1, int), np.zeros(0, np.int32), np.zeros(0))
    substitute(empty, _X, _X[:, 0] > 0, False)


@_uncollected()
def second_half() -> None:
    y, cell = _X.prod(axis=1), Cell(_X[0], _X[0], lambda: Located(_X, np.arange(40.0), _X))
    maximin_order(_X)
    search([cell, cell], _X, 2)
    Dense.of(_X, y, y, y, 2.5, 0.0).predict(_X)
    grow(_X, y, 4)(_X)
    train([lambda: (_X, y)], np.ones(2, bool), Recipe(8, 8, 2), np.random.default_rng(0))(_X)
