"""Taking turns between processes on any shared file system."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from dask_svecchia.errors import StoreError

LEASE_SECONDS = 30.0
"""How long a holder on another node must be silent to count as dead. All must agree on this."""


@contextmanager
def leased(path: Path, busy: str | None = None) -> Iterator[None]:
    """Hold the file `path`, which exists only meanwhile, and which a thread keeps fresh.

    Some mounts have no `flock`, and on others it succeeds but keeps out no other node. Creating a
    file is exclusive on all of them. A living holder is awaited, unless `busy` gives the message
    of an error to raise.
    """
    from filelock import SoftFileLease, Timeout

    timeout = -1 if busy is None else 1.2 * LEASE_SECONDS
    with ExitStack() as stack:
        try:
            stack.enter_context(SoftFileLease(path, lease_duration=LEASE_SECONDS, timeout=timeout))
        except Timeout:
            raise StoreError(busy) from None
        except OSError as error:
            raise StoreError(
                f"Cannot write the lock {path} ({error.strerror or error}); make room, or choose "
                "a folder that you can write."
            ) from None
        yield
