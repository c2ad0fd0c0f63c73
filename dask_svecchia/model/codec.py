"""Fitted objects as strict JSON, and back, without changing a bit.

A class joins the format through `stored`. Its kind and keys are the format; its own name and those
of its attributes may change.
"""

import base64
import inspect
import math
import pkgutil
from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar

import numpy as np

Class = TypeVar("Class", bound=type)

_MOST_LISTED = 100  # larger arrays are written as little-endian bytes
_FOLDERS = ("terms", "solvers", "observations")
_CLASSES: dict[str, tuple[type, dict[str, str], tuple[str, ...]]] = {}
_KINDS: dict[type, str] = {}


def stored(kind: str, *, without: tuple[str, ...] = (), **renamed: str) -> Callable[[Class], Class]:
    """Store a class by the arguments of its constructor. `renamed` gives the one behind a key.

    Those that it is stored `without` take their defaults, or what `decode` is given for them.
    """

    def register(cls: Class) -> Class:
        keys = {name: key for key, name in renamed.items()}
        names = inspect.signature(cls).parameters
        written = {keys.get(name, name): name for name in names if name not in without}
        _CLASSES[kind] = cls, written, without
        _KINDS[cls] = kind
        return cls

    return register


def encode(value: Any) -> Any:
    """Whatever JSON lacks becomes an object with a "kind"."""
    if kind := _KINDS.get(type(value)):
        entries = {key: getattr(value, name) for key, name in _CLASSES[kind][1].items()}
        return {"kind": kind, **encode(entries)}
    if isinstance(value, np.ndarray) and value.size > _MOST_LISTED:
        packed = base64.b64encode(value.astype(value.dtype.newbyteorder("<")).tobytes()).decode()
        return {"kind": "bytes", "dtype": value.dtype.name, "shape": value.shape, "base64": packed}
    if isinstance(value, np.ndarray):
        values = [encode(item) for item in value.ravel().tolist()]
        return {"kind": "array", "dtype": value.dtype.name, "shape": value.shape, "values": values}
    if isinstance(value, np.generic):
        return encode(value.item())
    if isinstance(value, float) and not math.isfinite(value):
        return {"kind": "float", "value": repr(value)}
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    return [encode(item) for item in value] if isinstance(value, list | tuple) else value


def decode(value: Any, **given: Any) -> Any:
    """Undo `encode`. Lists come back as tuples. `given` holds arguments that are not stored."""
    if isinstance(value, list | tuple):
        return tuple(decode(item, **given) for item in value)
    if not isinstance(value, dict):
        return value
    match value.get("kind"):
        case None:
            return {key: decode(item, **given) for key, item in value.items()}
        case "float":
            return float(value["value"])
        case "array":
            return np.array(decode(value["values"]), value["dtype"]).reshape(value["shape"])
        case "bytes":
            dtype, packed = np.dtype(value["dtype"]), base64.b64decode(value["base64"])
            array = np.frombuffer(packed, dtype.newbyteorder("<"))
            return array.astype(dtype).reshape(value["shape"])
        case kind:
            cls, written, without = _class_of(kind)
            own = {name: decode(value[key], **given) for key, name in written.items()}
            return cls(**own, **{name: given[name] for name in without if name in given})


def _class_of(kind: str) -> tuple[type, dict[str, str], tuple[str, ...]]:
    """A program that only loads a model may not have imported the classes of its features."""
    for folder in _FOLDERS if kind not in _CLASSES else ():
        package = import_module(f"{__package__}.{folder}")
        for module in pkgutil.iter_modules(package.__path__):
            import_module(f"{package.__name__}.{module.name}")
    return _CLASSES[kind]
