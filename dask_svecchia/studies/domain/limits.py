"""Constraints as users write them: a sum of inputs, or an output, between two limits."""

import ast
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.storage.readers.names import position

Constraints: TypeAlias = Mapping[str, Any] | None
"""By an output's name or a sum of inputs such as "a + 2*b", (low, high). Either may be None."""

Ends: TypeAlias = tuple[float, float]


def limits_of(constraints: Constraints) -> dict[str, Ends]:
    """With an infinity for each end that is left out. One number is both ends."""
    if not isinstance(constraints, Mapping | None):
        raise InputError('constraints is not a dictionary; pass one like {"stress": (None, 300)}.')
    return {str(key): _limits(key, entry) for key, entry in (constraints or {}).items()}


def _limits(key: str, entry: Any) -> Ends:
    try:
        low, high = (entry, entry) if np.ndim(entry) == 0 else entry
        ends = float(-math.inf if low is None else low), float(math.inf if high is None else high)
    except (TypeError, ValueError):
        ends = math.nan, math.nan
    if np.isnan(ends).any() or np.isinf(ends).all():
        raise InputError(
            f"The limits of {key!r} are {entry!r}; pass (low, high), with None for one of them if "
            "it has no such limit."
        )
    if ends[0] > ends[1]:
        raise InputError(f"The limits of {key!r} are {entry!r}, and so empty; put the lower first.")
    return ends


def in_words(key: str, ends: Ends) -> str:
    """A constraint, for a message.

    >>> in_words("stress", (-math.inf, 300)), in_words("a + b", (1, 1))
    ('stress at most 300', 'a + b equal to 1')
    """
    low, high = ends
    if math.isinf(low) or math.isinf(high):
        return f"{key} at most {high:g}" if math.isinf(low) else f"{key} at least {low:g}"
    return f"{key} equal to {low:g}" if low == high else f"{key} from {low:g} to {high:g}"


def is_of_inputs(key: str, inputs: Sequence[str]) -> bool:
    """Whether a constraint is an input, or arithmetic on some, and so not the name of an output."""
    text = _numbered(key, inputs)
    return bool(re.fullmatch(r"_\d+_", text) or (text != key and re.search("[-+*/]", text)))


def linear_form(key: str, inputs: Sequence[str]) -> Floats:
    """The weight of each input, and then a constant. The text is parsed, and never run.

    >>> linear_form("2*(a - wall width)/4 + 1", ["a", "wall width"]).tolist()
    [0.5, -0.5, 1.0]
    """
    unit = np.eye(len(inputs) + 1)

    def form(node: ast.expr) -> Floats:
        match node:
            case ast.Constant(value=int() | float() as number):
                return unit[-1] * number
            case ast.Name(id=name) if re.fullmatch(r"_\d+_", name) and name not in key:
                return unit[int(name[1:-1])]
            case ast.Name(id=name):
                return unit[position(inputs, name, "input")]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return -form(operand) if isinstance(sign, ast.USub) else form(operand)
            case ast.BinOp(left=left, op=op, right=right):
                a, b = form(left), form(right)
                if isinstance(op, ast.Add | ast.Sub):
                    return a + b if isinstance(op, ast.Add) else a - b
                if isinstance(op, ast.Mult) and not (a[:-1].any() and b[:-1].any()):
                    return a * b[-1] if a[:-1].any() else a[-1] * b
                if isinstance(op, ast.Div) and b[-1] and not b[:-1].any():
                    return a / b[-1]
        raise SyntaxError

    try:
        found = form(ast.parse(_numbered(key, inputs).strip(), mode="eval").body)
    except (SyntaxError, RecursionError, OverflowError):
        found = np.zeros(1)
    if not (found[:-1].any() and np.isfinite(found).all()):
        raise InputError(
            f"The constraint {key!r} is not a sum of inputs times numbers; write it like "
            "'a + 2*b', or make it an output of the simulator."
        )
    return found


def _numbered(key: str, inputs: Sequence[str]) -> str:
    """With a word in place of each input, whose name may hold anything."""
    names = "|".join(map(re.escape, sorted(filter(None, inputs), key=len, reverse=True)))
    return re.sub(rf"(?<![\w.])({names})(?!\w)", lambda found: f"_{inputs.index(found[1])}_", key)
