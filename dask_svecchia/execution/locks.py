"""Taking turns between processes on any shared file system."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dask_svecchia.errors import StoreError

LEASE_SECONDS = 30.0
"""How long a holder on another node must be silent to count as dead. All must agree on this."""


@contextmanager
def locked(folder: Path, prefix: str, busy: str | None = None) -> Iterator[None]:
    """Keep out all others who lock this `prefix` in `folder`. Its files exist only meanwhile.

    A living holder is awaited, unless `busy` gives the message of an error to raise.

    The lock is a lease: a file that a thread keeps fresh, and whose creation is exclusive on every
    mount. A lease cannot tell a suspended holder from a dead one, and takes a while to tell either
    from a living one. So the system's own lock, which can, is taken first where the mount has it.
    """
    from filelock import FileLock, SoftFileLease, Timeout

    guard, lease = folder / f"{prefix}lock", folder / f"{prefix}lease"
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(guard, blocking=busy is None, fallback_to_soft=False))
        except Timeout:
            raise StoreError(busy) from None
        except OSError:
            pass
        timeout = -1 if busy is None else 1.2 * LEASE_SECONDS
        try:
            stack.enter_context(SoftFileLease(lease, lease_duration=LEASE_SECONDS, timeout=timeout))
        except Timeout:
            raise StoreError(busy) from None
        except OSError as error:
            raise StoreError(
                f"Cannot write the lock {lease} ({error.strerror or error}); make room, or choose "
                "a folder that you can write."
            ) from None
        try:
            yield
        finally:
            with suppress(OSError):
                guard.unlink()
