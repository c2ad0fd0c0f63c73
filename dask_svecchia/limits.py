"""What the library refuses at once, before it takes memory or hours."""

from dask_svecchia.errors import InputError

MOST_INPUTS = 1000
MOST_SHARING = 64
MOST_NEIGHBORS = 2000
"""A block of so many takes about 130 MB a thread."""

MOST_MEMORY_SHARE = 0.5
"""One result may take this share of the memory that the process is allowed."""

_ALWAYS_FITS = 2**28


def check_memory(size: float, what: str, remedy: str) -> None:
    """Refuse a request whose result of `size` bytes would not fit in memory."""
    if size <= _ALWAYS_FITS:
        return
    from distributed.system import MEMORY_LIMIT  # this heeds control groups and ulimit

    if size > (most := MOST_MEMORY_SHARE * MEMORY_LIMIT):
        raise InputError(
            f"{what} would need {size / 1e9:,.1f} GB, over the limit of {most / 1e9:,.1f} GB "
            f"(half of the memory here); {remedy}."
        )
