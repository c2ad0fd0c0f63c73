"""Numbers and users' text as literals of each language. Whatever the text holds, it stays text."""

import base64
import json
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dask_svecchia.arrays import spans

_WIDTH = 100
_UNSAFE = re.compile(rb"[^A-Za-z0-9 _.,:=+()\[\]-]")
_PIECE = 80  # bytes of a C string on one line
_STATEMENT = 400  # values in one of Fortran's, which may have no more than 255 lines


def c_string(text: str) -> str:
    """UTF-8, with an octal escape for each byte that could mean anything.

    >>> print(c_string('a "b" */ ??/'))
    "a \\042b\\042 \\052\\057 \\077\\077\\057"
    """
    data = _bytes(text)
    pieces = (data[span] for span in spans(len(data), _PIECE) or [slice(0)])
    escaped = (_UNSAFE.sub(lambda found: b"\\%03o" % found[0][0], each) for each in pieces)
    return "\n        ".join(f'"{each.decode()}"' for each in escaped)


def c_array(name: str, array: NDArray[Any]) -> str:
    """One that is empty gets a zero, as C has none."""
    array = _padded(array)
    kind, shape = "double" if array.dtype.kind == "f" else "int32_t", map(list, zip(array.shape))
    rows = [_joined(map(repr, row), "    ") for row in np.atleast_2d(array).tolist()]
    body = rows[0] if array.ndim == 1 else ",\n".join(f"    {{{row.lstrip()}}}" for row in rows)
    return f"static const {kind} {name}{''.join(map(str, shape))} = {{\n{body}\n}};"


def fortran_declaration(name: str, array: NDArray[Any]) -> str:
    """Indices start from 0, and come in the reverse of NumPy's order."""
    array = _padded(array)
    kind = "real(dp)" if array.dtype.kind == "f" else "integer"
    return f"  {kind} :: {name}({', '.join(f'0:{n - 1}' for n in array.shape[::-1])})"


def fortran_data(name: str, array: NDArray[Any]) -> str:
    array, statements = _padded(array), []
    rows = np.atleast_2d(array)
    for k, row in enumerate(rows.tolist()):
        for span in spans(len(row), _STATEMENT):
            words = (f"{each!r}_dp" if isinstance(each, float) else str(each) for each in row[span])
            where = f"{span.start}:{span.stop - 1}" + f", {k}" * (array.ndim > 1)
            values = _joined(words, "   ").replace("\n", "&\n")
            statements.append(f"  data {name}({where}) / &\n{values} /")
    return "\n".join(statements)


def fortran_texts(texts: Sequence[str]) -> dict[str, NDArray[Any]]:
    """The bytes of all, and where each starts. No text stands in the source itself."""
    data = [*map(_bytes, texts)]
    letters = np.frombuffer(b"".join(data), np.uint8).astype(int)
    return {"letters": letters, "starts": np.cumsum([0, *map(len, data)])}


def python_array(name: str, array: NDArray[Any]) -> str:
    """As little-endian bytes, in base 64."""
    kind = "<f8" if array.dtype.kind == "f" else "<i4"
    text = base64.b64encode(array.astype(kind).tobytes()).decode()
    lines = [text[span] for span in spans(len(text), _WIDTH)]
    return f'_{name.upper()} = _array("{kind}", {array.shape}, """\n' + "\n".join(lines) + '\n""")'


def quoted(text: str) -> str:
    """On one line, for a README's block of code."""
    return "".join(
        each if each.isprintable() else json.dumps(each)[1:-1]
        for each in json.dumps(text, ensure_ascii=False)
    )


def _bytes(text: str) -> bytes:
    return text.encode(errors="backslashreplace")


def _padded(array: NDArray[Any]) -> NDArray[Any]:
    return array if array.size else np.zeros((1, *array.shape[1:]), array.dtype)


def _joined(words: Iterable[str], indent: str) -> str:
    """Without spaces, which would be an eighth of the file."""
    lines = textwrap.wrap(", ".join(words), _WIDTH, break_on_hyphens=False)
    return "\n".join(indent + line.replace(" ", "") for line in lines)
