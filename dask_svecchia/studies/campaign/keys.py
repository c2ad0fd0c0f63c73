"""Reading a plan's keys, so that every fault is told with the key that has it."""

import difflib
import math
import numbers
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import yaml

from dask_svecchia.errors import InputError, StoreError

REQUIRED: Any = object()

_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class PlanError(InputError):
    """A fault that already names its key."""


class _PlanLoader(yaml.SafeLoader):
    """Reads 1e-6 as a number; and no, 007 and 1:30 as the text that they are."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                problem = 'an entry begins with {{, so put it in quotes, as "{{ mass }}"'
            elif key.value in seen:
                problem = f"{key.value} is given twice"
            else:
                seen.add(key.value)
                continue
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)


for _tag, _pattern in {
    "int": r"[-+]?(0|[1-9]\d*)",
    "float": r"[-+]?((\d+\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+)",
    "null": r"~|null|",
    "merge": "<<",
}.items():
    _PlanLoader.add_implicit_resolver(
        f"tag:yaml.org,2002:{_tag}", re.compile(f"({_pattern})$"), None
    )


def read_yaml(path: Path) -> Any:
    try:
        return yaml.load(path.read_bytes(), _PlanLoader)
    except OSError as error:
        raise StoreError(
            f"Cannot read the plan {path} ({error.strerror}); check the path."
        ) from None
    except yaml.YAMLError as error:
        reason = " ".join(str(getattr(error, "problem", error)).split())
        mark = getattr(error, "problem_mark", None)
        place = f"line {mark.line + 1}" if mark else "it"
        hint = " Put an entry that holds {{ }} in quotes." * ("'{'" in reason)
        raise InputError(f"{path} is not valid YAML ({reason}); correct {place}.{hint}") from None


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Lay any fault within the block to this key."""
    try:
        yield
    except PlanError:
        raise
    except (InputError, StoreError) as error:
        raise PlanError(f"In the plan, {key}: {error}") from None


@dataclass(frozen=True)
class Keys:
    """One mapping of a plan. Its `path` is the keys above it, and `folder` is the plan's own."""

    values: Mapping[str, Any]
    path: str
    folder: Path

    @classmethod
    def of(cls, values: Any, path: str, folder: Path, known: Sequence[str] = ()) -> "Keys":
        """With none but the `known` keys, if any are listed."""
        if not isinstance(values, Mapping):
            example = f", such as {', '.join(known[:3])}" * bool(known)
            raise PlanError(
                f"{f'In the plan, {path}' if path else 'The plan'} is {values!r:.60}; give keys "
                f"with their values{example}."
            )
        self = cls({str(key): value for key, value in values.items()}, path, folder)
        for key in self.values if known else ():
            if key not in known:
                choices = difflib.get_close_matches(key, known, n=1) or known
                raise PlanError(
                    f"The plan has an unknown key, {self.name(key)}; use {', '.join(choices)}."
                )
        return self

    def __contains__(self, key: str) -> bool:
        return self.values.get(key) is not None

    def name(self, key: str) -> str:
        return f"{self.path}.{key}" if self.path else key

    def within(self, key: str, known: Sequence[str] = ()) -> "Keys":
        return Keys.of(self.get(key), self.name(key), self.folder, known)

    def get(
        self, key: str, read: Callable[[Any], Any] = lambda v: v, default: Any = REQUIRED
    ) -> Any:
        """The value as `read` converts it, which may raise an `InputError`."""
        if key in self:
            with blaming(self.name(key)):
                return read(self.values[key])
        if default is REQUIRED:
            raise PlanError(f"The plan lacks {self.name(key)}; add it.")
        return default

    def one_of(self, *keys: str) -> str:
        """Which of these is given."""
        if len(given := [key for key in keys if key in self]) != 1:
            found = " and ".join(given) or "none"
            self.refuse("", f"give exactly one of {', '.join(keys)}; it has {found}.")
        return given[0]

    def refuse(self, key: str, words: str) -> None:
        raise PlanError(f"In the plan, {self.name(key) if key else self.path}: {words}")

    def file(self, name: Any) -> Path:
        """An existing file or folder."""
        if not (path := self.folder / Path(text(name)).expanduser()).exists():
            raise InputError(f"there is no {path}; paths are taken from the plan's own folder.")
        return path


def text(value: Any) -> str:
    if (
        not isinstance(value, str | os.PathLike | numbers.Real)
        or not str(value)
        or "\0" in str(value)
    ):
        raise InputError(f"{value!r:.60} is not a name; give one.")
    return str(value)


def number(value: Any) -> float:
    try:
        if not isinstance(value, bool) and math.isfinite(found := float(value)):
            return found
    except (TypeError, ValueError):
        pass
    raise InputError(f"{value!r:.60} is not a finite number; give one.")


def positive(value: Any) -> float:
    if (found := number(value)) <= 0:
        raise InputError(f"it is {value!r}; give a number above 0.")
    return found


def share(value: Any) -> float:
    percent = isinstance(value, str) and value.endswith("%")
    if not 0 < (found := number(value[:-1]) / 100 if percent else number(value)) < 1:
        raise InputError(f"it is {value!r}; give a share between 0 and 1, such as 0.05.")
    return found


def at_least(least: int) -> Callable[[Any], int]:
    def read(value: Any) -> int:
        if not (found := number(value)).is_integer() or found < least:
            raise InputError(f"it is {value!r}; give a whole number, at least {least}.")
        return int(found)

    return read


def duration(value: Any) -> float:
    """In seconds.

    >>> duration("10m"), duration(0.5), duration("1:30:00")
    (600.0, 0.5, 5400.0)
    """
    from dask.utils import parse_timedelta  # which would double the time that a host takes to start

    try:
        if clock := re.fullmatch(r"(\d+):(\d\d):(\d\d)", str(value)):
            value = sum(int(part) * 60**k for k, part in enumerate(clock.groups()[::-1]))
        return positive(parse_timedelta(value) if isinstance(value, str) else value)
    except (ValueError, LookupError):
        raise InputError(f"it is {value!r}; give a time such as 30s, 10m or 2h.") from None


def flag(value: Any) -> bool:
    if (found := _FLAGS.get(str(value).lower())) is None:
        raise InputError(f"it is {value!r}; give true or false.")
    return found


def among(*words: str) -> Callable[[Any], str]:
    def read(value: Any) -> str:
        if not isinstance(value, str) or value not in words:
            raise InputError(f"it is {value!r}; choose from {', '.join(words)}.")
        return value

    return read


def each(read: Callable[[Any], Any]) -> Callable[[Any], tuple[Any, ...]]:
    """For a list, of which one entry may stand alone."""
    return lambda value: tuple(map(read, value if isinstance(value, list | tuple) else [value]))
