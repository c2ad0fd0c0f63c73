"""Text in which {{ name }} stands for a value. Nothing in it is ever evaluated."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dask_svecchia.errors import InputError

_PLACE = re.compile(r"\{\{(?!\{)([^{}\n]*)\}\}")
_FORMAT = re.compile(r"[<>^]?[+ ]?0?\d{0,3}(\.\d\d?)?[deEfgGs]?")


@dataclass(frozen=True)
class Template:
    """Each of `places` is a name and a format, and lies between two `texts`."""

    texts: tuple[str, ...]
    places: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, text: str, examples: Mapping[str, Any], source: str) -> "Template":
        """`examples` holds one value for each name that may be used.

        >>> Template.of("m = {{ m }}, {{m:8.2e}}", {"m": 1.0}, "deck.in").filled({"m": 1 / 3})
        'm = 0.3333333333333333, 3.33e-01'
        """
        places = []
        for found in _PLACE.finditer(text):
            name, form = found[1].strip(), ""
            if name not in examples and ":" in name:
                name, form = (part.strip() for part in name.rsplit(":", 1))
            line = text.count("\n", 0, found.start()) + 1
            where = f"{source} has {found[0]:.60}" + f" in line {line}" * ("\n" in text)
            if name not in examples:
                raise InputError(
                    f"{where}, and only a name can stand there; choose from {', '.join(examples)}."
                )
            if not _suits(form, examples[name]):
                raise InputError(
                    f"{where}, a format that does not suit {examples[name]!r}; give one such as "
                    "12.5e, or none for every digit."
                )
            places.append((name, form))
        return cls(tuple(_PLACE.split(text)[::2]), tuple(places))

    def filled(self, values: Mapping[str, Any]) -> str:
        words = [*(format(values[name], form) for name, form in self.places), ""]
        return "".join(text + word for text, word in zip(self.texts, words, strict=True))


def _suits(form: str, value: Any) -> bool:
    try:
        return bool(_FORMAT.fullmatch(form) and format(value, form))
    except ValueError:
        return False
