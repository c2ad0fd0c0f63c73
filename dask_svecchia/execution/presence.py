"""Dask's `distributed`, for code that must not pay to import it."""

import sys
from typing import Any


def distributed() -> Any:
    """The module if the program has loaded it, as any with a client or a worker has; or None."""
    if "distributed" not in sys.modules:
        return None
    import distributed  # which waits, if another thread is still importing it

    return distributed
