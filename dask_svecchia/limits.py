"""What the library refuses at once, before it takes memory or hours."""

from dask_svecchia.errors import InputError

MOST_INPUTS = 1000
MOST_LEVELS = 1000
MOST_SHARING = 64
MOST_NEIGHBORS = 2000
"""A block of so many takes about 130 MB a thread."""

MOST_OBSERVATIONS = 1_000_000
MOST_OBSERVED_VALUES = 20_000
"""The emulator's values at distinct controls, which are predicted for every move of a particle."""

MOST_CORRELATED_VALUES = 2000
"""Those of one output or field. Calibration factors their covariance for every move."""

MOST_MEMORY_SHARE = 0.5
"""One result may take this share of the memory that the process is allowed."""

MOST_UNPACKED = 2**30
"""The bytes to which a file that is loaded whole may unpack."""

_ALWAYS_FITS = 2**28


def check_unpacked(size: int, source: object) -> None:
    """Refuse a file that must be loaded whole, and says that it unpacks to `size` bytes."""
    if size > MOST_UNPACKED:
        raise InputError(
            f"{source} unpacks to {size / 2**20:,.0f} MiB, but its format is loaded whole, up to "
            f"{MOST_UNPACKED / 2**20:,.0f} MiB; save it as CSV, Parquet, .npy or HDF5 (in MATLAB, "
            "-v7.3), which are read in pieces."
        )


def check_memory(size: float, what: str, remedy: str) -> None:
    """Refuse a request whose result of `size` bytes would not fit in memory."""
    if size <= _ALWAYS_FITS:
        return
    if size > (most := MOST_MEMORY_SHARE * _memory()):
        raise InputError(
            f"{what} would need {size / 1e9:,.1f} GB, over the limit of {most / 1e9:,.1f} GB "
            f"(half of the memory here); {remedy}."
        )


def room_for(count: int, size: float) -> int:
    """How many of so many processes, of `size` bytes each, a quarter of the memory holds; or 1."""
    return count if count < 2 else min(count, max(int(_memory() / 4 / size), 1))


def _memory() -> int:
    from distributed.system import MEMORY_LIMIT  # this heeds control groups and ulimit

    return MEMORY_LIMIT
