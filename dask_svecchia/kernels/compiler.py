"""How every kernel is compiled and cached. No other module sets a numba option.

What numba does not document is used only where it is found. Without it, kernels give the same
answers, but take longer to compile and to load.
"""

import hashlib
from collections.abc import Callable
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba import njit, types
from numba.core import event

from dask_svecchia.progress import COMPILING, stage

config: Any = numba.config  # its attributes are set at run time

Function = TypeVar("Function", bound=Callable[..., Any])


def _target_features() -> frozenset[str]:
    """The instruction sets that numba will compile for."""
    listed = config.CPU_FEATURES
    if listed is None:
        try:
            listed = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot list them on every platform
            listed = ""
        if not config.ENABLE_AVX:
            listed = listed.replace("+avx", "-avx")
    return frozenset(name[1:] for name in listed.split(",") if name.startswith("+"))


FEATURES = _target_features()


def _fingerprint() -> str:
    """Differs between unlike processors, and whenever numba or any kernel's source changes.

    numba numbers a function's cache files without a lock, so two unlike nodes that start at once
    could swap theirs; and it does not notice when a function that a kernel calls has changed.
    """
    target = (config.CPU_NAME or binding.get_host_cpu_name(), sorted(FEATURES), config.BOUNDSCHECK)
    digest = hashlib.sha256(repr((target, numba.__version__)).encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:10]


_FINGERPRINT = _fingerprint()
_entries: dict[Any, Any] = {}  # each kernel's `DiskCache`, or None if it has numba's own


def _internal(module: str, name: str) -> Any:
    """Something that rests on numba's internals, or None if they have changed."""
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError):
        return None


_DISK_CACHE = _internal(f"{__package__}.disk_cache", "DiskCache")
_LINK_ONLY = _internal(f"{__package__}.linking", "LinkOnly")
_KNOWN_OPTIONS = _internal("numba.core.cpu", "CPUTargetOptions")


def _known(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if hasattr(_KNOWN_OPTIONS, name)}


# Kernels allocate nothing, so they need not count references, which is slow to compile.
_OPTIONS: dict[str, Any] = {"error_model": "numpy"} | _known(no_cfunc_wrapper=True, _nrt=False)
_UNWRAPPED = _known(no_cpython_wrapper=True)


def _inner(function: Function, **options: Any) -> Function:
    """Without the wrapper for Python, and once for all constants, not once for each."""
    if _LINK_ONLY and _UNWRAPPED:
        options["pipeline_class"] = _LINK_ONLY
    compiled: Any = njit(**_OPTIONS, **_UNWRAPPED, **options)(function)
    with suppress(AttributeError):
        typed, plain = compiled.get_call_template, types.unliteral
        compiled.get_call_template = lambda given, named: typed([*map(plain, given)], named)
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """Compile a small function into the kernels that call it."""
    return _inner(function, forceinline=True)


def routine(function: Function) -> Function:
    """Compile a function that only kernels call. It stays one function, whoever calls it."""
    return _inner(function)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is serial, cached, and releases the GIL."""
    function.__qualname__ += f"_{_FINGERPRINT}"  # numba names its cache files after this
    compiled: Any = njit(nogil=True, **_OPTIONS)(function)
    if _DISK_CACHE and hasattr(compiled, "_cache"):  # where cache=True puts numba's own
        compiled._cache = _entries[compiled] = _DISK_CACHE(function)
        return cast(Function, compiled)
    with suppress(RuntimeError):  # there is no folder that numba may write to
        compiled = njit(nogil=True, cache=True, **_OPTIONS)(function)
    _entries[compiled] = None
    return cast(Function, compiled)


def all_cached() -> bool:
    """Whether the cache is known to hold every imported kernel, without loading them."""
    return all(cache and cache.is_warm() for cache in _entries.values())


def can_save() -> bool:
    """Whether there is known to be a folder for the cache."""
    return all(cache and cache.cache_path for cache in _entries.values())


class _Announcer(event.Listener):
    """Shows a stage while a kernel compiles. numba compiles one at a time, under its own lock."""

    def __init__(self) -> None:
        self._shown = ExitStack()

    def on_start(self, happening: event.Event) -> None:
        if happening.data["dispatcher"] in _entries:
            self._shown.enter_context(stage(COMPILING))

    def on_end(self, happening: event.Event) -> None:
        if happening.data["dispatcher"] in _entries:
            self._shown.close()


event.register("numba:compile", _Announcer())
