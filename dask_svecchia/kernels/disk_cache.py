"""Compiled kernels on disks that may be read-only, full or damaged. None of that stops work."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache

_warned = False
# Named here, so that a numba without them fails this import and gets its own cache.
_load, _ = FunctionCache._load_overload, FunctionCache._impl_class


def _reader(locator: type) -> type[FunctionCache]:
    """numba's cache in one folder, without its demand that the folder be writable."""
    lenient = type("Locator", (locator,), {"ensure_cache_path": lambda self: None})
    storage = type("Storage", (CompileResultCacheImpl,), {"_locator_classes": [lenient]})
    return type("Reader", (FunctionCache,), {"_impl_class": storage})


# numba's folders, best first: NUMBA_CACHE_DIR, beside the source, and the user's cache folder.
_READERS = [_reader(locator) for locator in CompileResultCacheImpl._locator_classes]


class DiskCache(NullCache):
    """Saves where numba would, and also loads from the folders that numba could not write."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._own: FunctionCache | None = None
        with suppress(RuntimeError):  # there is no folder that numba may write to
            self._own = FunctionCache(function)

    @property
    def cache_path(self) -> str | None:
        return None if self._own is None else self._own.cache_path

    def is_warm(self) -> bool:
        """Whether the kernel has been saved, which is far quicker to learn than loading it."""
        return any(self._files(cache, "nbc") for cache in self._sources())

    def load_overload(self, signature: Any, context: Any) -> Any:
        for cache in self._sources():
            # Unpickling a file that a full disk cut short can raise almost anything.
            with suppress(Exception):
                # The public method would first import all that numba needs for compiling.
                if (compiled := _load(cache, signature, context)) is not None:
                    return compiled
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._own is None:
            _warn("no cache folder is writable")
            return
        for last_try in False, True:
            try:
                self._own.save_overload(signature, compiled)
                return
            except Exception as error:
                # The index is damaged, or else names a file that was not written.
                for index in self._files(self._own, "nbi"):
                    with suppress(OSError):
                        index.unlink()
                if last_try:
                    _warn(f"{self.cache_path}: {getattr(error, 'strerror', None) or error}")

    def _sources(self) -> Iterator[FunctionCache]:
        passed_over = True  # numba could not write there, or it would have chosen that folder
        for reader in _READERS:
            try:
                cache = reader(self._function)
            except RuntimeError:  # this kind of folder is not set, or is for other kinds of source
                continue
            own = cache.cache_path == self.cache_path
            passed_over &= not own
            if own or passed_over or not os.access(cache.cache_path, os.W_OK):
                yield cache

    def _files(self, cache: FunctionCache, suffix: str) -> list[Path]:
        try:
            return list(Path(cache.cache_path).glob(f"*.{self._function.__qualname__}-*.{suffix}"))
        except OSError:
            return []


def _warn(cause: str) -> None:
    global _warned
    if not _warned:  # Python's own record of warnings is reset each time that numba compiles
        _warned = True
        warnings.warn(
            f"Cannot save the compiled kernels ({cause}), so the next run will compile them "
            "again; make room, or set NUMBA_CACHE_DIR to a folder that you can write.",
            RuntimeWarning,
            stacklevel=2,
        )
