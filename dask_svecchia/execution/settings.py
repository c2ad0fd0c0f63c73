"""What a cluster file may say, and the checks that keep its values safe in a job script."""

import difflib
import re
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

import yaml
from dask.utils import parse_bytes, parse_timedelta

from dask_svecchia.errors import InputError

LEAST_MEMORY = 200e6  # an idle worker needs about this much
_Settings = TypeVar("_Settings", bound="LocalSettings | WorkerSettings")


class TlsFiles(NamedTuple):
    """PEM files that the driver and every worker can read."""

    ca_file: Path
    cert: Path
    key: Path


def _key(read: Callable[[Any], Any], expected: str, default: Any = MISSING) -> Any:
    """A field whose text is converted by `read`, which raises unless it is as `expected`."""
    return field(default=default, metadata={"read": read, "expected": expected})


def _matching(pattern: str) -> Callable[[str], str]:
    def read(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(text)
        return text

    return read


def _at_least(least: float, convert: Callable[[str], Any] = int) -> Callable[[Any], Any]:
    def read(text: Any) -> Any:
        if (number := convert(str(text))) < least:
            raise ValueError(text)
        return number

    return read


def _lines(items: list[str]) -> tuple[str, ...]:
    if not isinstance(items, list):
        raise TypeError(items)
    return tuple(map(_matching(r"[^\x00-\x1f]+"), items))


def _tls(value: str | dict[str, str]) -> str | TlsFiles:
    if isinstance(value, str):
        return _matching("temporary|none")(value)
    files = TlsFiles(**{key: Path(name).expanduser().absolute() for key, name in value.items()})
    if not all(file.is_file() for file in files):
        raise ValueError(value)
    return files


_COUNT = _at_least(1), "a whole number of at least 1"
_MEMORY = _at_least(LEAST_MEMORY, parse_bytes), "a size of at least 200MB, such as 4GB"
_DURATION = _at_least(0, parse_timedelta), "a duration such as 50m"
_WORD = _matching(r"[\w./][\w./,:@+-]*"), "letters, digits and . / , : @ + - _ only"
_RESOURCES = _matching(r"\w[\w./,:=@+-]*"), "what follows -l, without spaces"
_LINES = _lines, "a list of single lines"
# Between double quotes, this expands variables and can do nothing else.
_NODE_PATH = r"([\w./ @+-]|\$[A-Za-z_]|\$\{\w+(:-[\w./-]*)?\})+"


@dataclass(frozen=True, kw_only=True)
class LocalSettings:
    """Worker processes on this machine, each with one thread and `memory` bytes."""

    workers: int = _key(*_COUNT)
    memory: int | None = _key(*_MEMORY, None)
    tls: Literal["temporary", "none"] = _key(
        _matching("temporary|none"), "temporary or none", "temporary"
    )


@dataclass(frozen=True, kw_only=True)
class WorkerSettings:
    """Workers that a batch system starts. docs/slurm.md describes the keys."""

    cores: int | None = _key(*_COUNT, None)
    memory: int | None = _key(*_MEMORY, None)
    interface: str | None = _key(*_WORD, None)
    log_dir: str = _key(*_WORD, "svecchia-logs")
    scratch: str | None = _key(_matching(_NODE_PATH), "a plain path, which may use $NAME", None)
    directives: tuple[str, ...] = _key(*_LINES, ())
    prologue: tuple[str, ...] = _key(*_LINES, ())
    tls: Literal["temporary", "none"] | TlsFiles = _key(  # noqa: RUF009  (it makes a field)
        _tls, "temporary, none, or the existing files ca_file, cert and key", "temporary"
    )

    @property
    def limits(self) -> tuple[int, int]:
        """How many workers are kept when idle, and the most."""
        raise NotImplementedError

    @property
    def walltime_seconds(self) -> int | None:
        """How long a worker's job may last, if not as long as the driver's."""
        return None

    @property
    def arguments(self) -> list[str]:
        """Further options of `dask worker`."""
        return []


@dataclass(frozen=True, kw_only=True)
class AllocationSettings(WorkerSettings):
    """Steps of the SLURM job that the driver is in. Sizes that are left out follow that job's."""

    workers: int | None = _key(*_COUNT, None)

    @property
    def limits(self) -> tuple[int, int]:
        return self.workers or 1, self.workers or 1


@dataclass(frozen=True, kw_only=True)
class JobSettings(WorkerSettings):
    """Jobs of their own, which each run one worker."""

    jobs: int = _key(*_COUNT)
    min_jobs: int | None = _key(_at_least(0), "a whole number", None)
    cores: int = _key(*_COUNT)
    memory: int = _key(*_MEMORY)
    walltime: str = _key(_matching(r"(\d+-)?\d+:[0-5]\d:[0-5]\d"), "HH:MM:SS or D-HH:MM:SS")
    lifetime: float | None = _key(*_DURATION, None)
    stagger: float = _key(*_DURATION, 0)
    partition: str | None = _key(*_WORD, None)
    account: str | None = _key(*_WORD, None)

    def __post_init__(self) -> None:
        if self.min_jobs is not None and self.min_jobs > self.jobs:
            raise InputError(
                f"min_jobs is {self.min_jobs} but jobs is {self.jobs}; lower min_jobs."
            )
        if self.lifetime is None:
            if self.stagger:
                raise InputError("stagger varies the lifetime, but there is none; set lifetime.")
        elif not self.stagger < self.lifetime < self.walltime_seconds - self.stagger:
            raise InputError(
                f"A lifetime of {self.lifetime:g} ± {self.stagger:g} s does not fit inside the "
                f"walltime {self.walltime}; change lifetime or stagger."
            )

    @property
    def walltime_seconds(self) -> int:
        parts = map(int, reversed(re.split("[-:]", self.walltime)))
        return sum(part * unit for part, unit in zip(parts, (1, 60, 3600, 86_400), strict=False))

    @property
    def clock(self) -> str:
        """The walltime as HH:MM:SS, with any days among the hours."""
        return f"{self.walltime_seconds // 3600:02}{self.walltime[-6:]}"

    @property
    def limits(self) -> tuple[int, int]:
        return self.jobs if self.min_jobs is None else self.min_jobs, self.jobs

    @property
    def arguments(self) -> list[str]:
        if self.lifetime is None:
            return []
        return ["--lifetime", f"{self.lifetime:.0f}s", "--lifetime-stagger", f"{self.stagger:.0f}s"]


class SlurmSettings(JobSettings):
    """Jobs for sbatch."""


class LsfSettings(JobSettings):
    """Jobs for bsub."""


@dataclass(frozen=True, kw_only=True)
class PbsSettings(JobSettings):
    """Jobs for PBS's qsub."""

    resources: str | None = _key(*_RESOURCES, None)


@dataclass(frozen=True, kw_only=True)
class SgeSettings(JobSettings):
    """Jobs for Grid Engine's qsub."""

    resources: str | None = _key(*_RESOURCES, None)
    parallel_environment: str = _key(*_WORD, "smp")


_KINDS: dict[str, type[LocalSettings | WorkerSettings]] = {
    "local": LocalSettings,
    "slurm": SlurmSettings,
    "allocation": AllocationSettings,
    "pbs": PbsSettings,
    "lsf": LsfSettings,
    "sge": SgeSettings,
}


def checked(kind: type[_Settings], values: Mapping[str, Any], source: str) -> _Settings:
    """Settings of `kind` from the `values` that a user wrote in `source`."""
    keys = {key.name: key for key in fields(kind)}
    converted = {}
    for name, value in values.items():
        if name not in keys:
            choices = difflib.get_close_matches(name, keys, n=1) or keys
            raise InputError(f"Unknown key {name!r} in {source}; use {', '.join(choices)}.")
        try:
            converted[name] = keys[name].metadata["read"](value)
        except (ValueError, TypeError, LookupError):
            expected = keys[name].metadata["expected"]
            raise InputError(f"{name} is {value!r} in {source}; give {expected}.") from None
    if missing := [n for n, key in keys.items() if key.default is MISSING and n not in values]:
        raise InputError(f"{source} lacks required keys; add {', '.join(missing)}.")
    return kind(**converted)


def read_cluster(cluster: str | Path) -> LocalSettings | WorkerSettings | str:
    """The settings in a cluster file, or the address of a scheduler that is already running.

    Parameters
    ----------
    cluster : str or Path
        A YAML file as ``svecchia cluster`` prints, a Dask scheduler file, or an address.

    Examples
    --------
    >>> read_cluster("tcp://127.0.0.1:8786")
    'tcp://127.0.0.1:8786'
    """
    if re.fullmatch(r"(\w+://)?([\w.-]+|\[[\w:]+\]):\d+", str(cluster)):
        return str(cluster)
    values = _read_mapping(Path(cluster).expanduser())
    if values.get("type") == "Scheduler" and "address" in values:
        return values["address"]
    if (kind := _KINDS.get(str(values.pop("kind", None)))) is None:
        raise InputError(
            f"{cluster} names no known kind of cluster; add 'kind: local', or as its kind one of "
            f"{', '.join([*_KINDS][1:])}."
        )
    return checked(kind, values, str(cluster))


def _read_mapping(path: Path) -> dict[str, Any]:
    try:
        # This loader leaves every value as text, where others take 4:00:00 for a number in base 60.
        values = yaml.load(path.read_bytes(), Loader=yaml.BaseLoader)
    except OSError as error:
        raise InputError(
            f"Cannot read the cluster file {path} ({error.strerror}); give a YAML file, "
            "a scheduler file, or an address such as tcp://host:8786."
        ) from None
    except yaml.YAMLError as error:
        reason = " ".join(str(getattr(error, "problem", error)).split())
        mark = getattr(error, "problem_mark", None)
        place = f"line {mark.line + 1}" if mark else "it"
        raise InputError(f"{path} is not valid YAML ({reason}); correct {place}.") from None
    return values if isinstance(values, dict) else {}
