"""Keep BLAS to one thread, so that the executor alone decides how many cores are busy."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0

if hasattr(os, "register_at_fork"):  # or a child could inherit the lock held, with no owner
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@cache
def _libraries() -> ThreadpoolController:
    """The BLAS libraries of NumPy and SciPy. Finding them takes milliseconds, so do it once."""
    import scipy.linalg  # noqa: F401  (a library can be found only once it is loaded)

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Run BLAS and LAPACK on one thread inside this block, or this decorated function.

    The setting belongs to the whole process. Blocks may nest, and overlap across threads: the
    last to end restores what the first found.

    Examples
    --------
    >>> import numpy as np
    >>> with serial_blas():
    ...     factor = np.linalg.cholesky(np.eye(3))
    """
    global _holders
    libraries = _libraries()
    with _lock:
        if _holders == 0:
            _limit.enter_context(libraries.limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limit.close()
