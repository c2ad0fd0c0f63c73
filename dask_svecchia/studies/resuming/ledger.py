"""A study's folder, whose finished parts outlive the driver and are never mixed with stale ones."""

import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar
from urllib.parse import quote

from dask_svecchia.errors import (
    ClusterError,
    StoreError,
    SvecchiaError,
    warn,
)
from dask_svecchia.execution.locks import locked
from dask_svecchia.storage.atomic import replacing
from dask_svecchia.storage.manifest import read_manifest, stored_kind
from dask_svecchia.storage.schema import PREDICTIONS_VERSION
from dask_svecchia.storage.scratch import DiskScratch

if TYPE_CHECKING:
    import xarray as xr

Value = TypeVar("Value")

_OURS = ".svecchia-"  # begins the names of the lock, of work folders and of half-written files
_SCRATCH = f"{_OURS}scratch"
_SHOWN = 6


class Result(NamedTuple):
    """A costly part of a study."""

    label: str
    digest: str  # of the data and settings that it depends on
    method: int  # see `Settings.revision`
    partners: str = ""  # a digest of other data that it may learn from, and is valid without


class Failure(NamedTuple):
    """Why one part of a study could not be done."""

    reason: str


def attempt(function: Callable[..., Value], *arguments: Any) -> Value | Failure:
    """`function(*arguments)`. An error is returned, so that it stops nothing else."""
    for argument in arguments:
        if isinstance(argument, Failure):
            return argument
    try:
        return function(*arguments)
    except ClusterError:  # the other parts would only wait for the same cluster
        raise
    except SvecchiaError as error:
        return Failure(str(error))
    except Exception as error:
        return Failure(" ".join(f"{type(error).__name__}: {error}".split()))


def file_name(name: str) -> str:
    """A user's name for something, made safe as the start of a file's name.

    >>> file_name("../N 2")
    '%2E%2E%2FN%202'
    """
    return quote(name, safe="").replace(".", "%2E")


def open_predictions(path: Path) -> "xr.Dataset":
    """A store of predictions, lazily. A chunk that is lost is an error, and not NaN."""
    import xarray as xr

    from dask_svecchia.storage.chunks import strict_store

    read_manifest(path, "predictions", PREDICTIONS_VERSION)
    return xr.open_zarr(strict_store(path), zarr_format=3)


@dataclass(frozen=True)
class Ledger:
    """The file `<kind>.json` in `folder`, which says what the folder's parts were made from."""

    folder: Path
    kind: str
    version: int

    @property
    def path(self) -> Path:
        return self.folder / f"{self.kind}.json"

    def read(self) -> dict[str, Any]:
        """What was last written."""
        try:
            content = json.loads(self.path.read_bytes())
            newer = content["svecchia_version"] > self.version
        except (FileNotFoundError, NotADirectoryError):
            raise StoreError(f"There is no {self.kind} in {self.folder}; check the path.") from None
        except (OSError, ValueError, KeyError, TypeError):
            raise StoreError(
                f"{self.path} is damaged, or is not ours; choose another folder."
            ) from None
        if newer:
            raise StoreError(
                f"{self.folder} is in {self.kind} format {content['svecchia_version']}, newer than "
                f"the format {self.version} that this release reads; upgrade dask-svecchia."
            )
        return content

    def write(self, content: Mapping[str, Any]) -> None:
        with replacing(self.path, "page") as file:
            file.write_text(json.dumps({**content, "svecchia_version": self.version}, indent=1))

    @contextmanager
    def held(self, overwrite: bool, work_dir: str | Path | None) -> Iterator[DiskScratch]:
        """Keep other drivers out, clear away what a killed one left, and give a work folder."""
        existed = self.folder.exists()
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            foreign = [path for path in self.folder.iterdir() if not path.name.startswith(_OURS)]
            if foreign and not self.path.exists() and not overwrite:
                raise StoreError(
                    f"{self.folder} holds {foreign[0].name} and no {self.kind}; choose another "
                    "folder, or pass overwrite=True (--overwrite) to write among its files."
                )
        except StoreError:
            raise
        except OSError as error:
            raise StoreError(
                f"Cannot write in the folder {self.folder} ({error.strerror}); choose another."
            ) from None
        busy = (
            f"Another {self.kind} is running in {self.folder}; wait for it, or choose another "
            "folder."
        )
        try:
            with locked(self.folder, _OURS, busy):
                self._clear_leftovers()
                try:
                    with DiskScratch(work_dir or self.folder / _SCRATCH) as scratch:
                        yield scratch
                finally:
                    self._clear_leftovers()
        finally:
            if not existed:
                with suppress(OSError):  # it is empty if the study was refused before it began
                    self.folder.rmdir()

    def begin(
        self,
        parts: Mapping[str, Result],
        summaries: Sequence[str],
        recipe: Mapping[str, Any],
        overwrite: bool,
        **content: Any,
    ) -> None:
        """Record a plan, and leave in the folder only those of its parts that are still valid.

        Parameters
        ----------
        parts : mapping
            Each costly result, by its path within the folder. One that is finished is only
            discarded with `overwrite`, and is never mixed with those of a later method. One whose
            partners alone have changed is kept with a warning, or with `overwrite` done again.
        summaries : paths
            What is quickly made again from the parts.
        recipe : mapping
            Plain values by their descriptions, to tell the user what has changed.
        """
        old = self.read() if self.path.exists() else {"parts": {}, "summaries": [], "recipe": {}}
        recipe, digests = json.loads(json.dumps(recipe)), {n: p.digest for n, p in parts.items()}
        changed = [name for name in old["parts"] | digests if _differs(name, old["parts"], digests)]
        if (stale := self._present(changed)) and not overwrite:
            causes = [n for n in recipe | old["recipe"] if _differs(n, old["recipe"], recipe)]
            raise StoreError(
                f"{self.folder} holds results from before a change in "
                f"{', '.join(causes[:_SHOWN]) or 'the data or settings'}; choose another "
                "folder, or pass overwrite=True (--overwrite) to replace them."
            )
        made = {name: old.get("methods", {}).get(name, 1) for name in self._present(parts)}
        methods = {name: part.method for name, part in parts.items()}
        outdated = [name for name in made if made[name] != methods[name]]
        if outdated and not overwrite:
            message = (
                f"This release would compute {len(outdated)} finished results in {self.folder} "
                f"differently ({_listed(parts, outdated)}). "
                "Pass overwrite=True (--overwrite) to redo only those"
            )
            if len(made) < len(parts):
                raise StoreError(f"{message}, or finish with the release that began them.")
            warn(f"{message}; they are kept as they are.")
            methods, outdated = made, []
        partners = {name: part.partners for name, part in parts.items() if part.partners}
        before = old.get("partners", {})
        current = (name for name in made if made[name] == parts[name].method)
        behind = [n for n in current if n not in changed and _differs(n, before, partners)]
        if behind and not overwrite:
            warn(
                f"The data sets in {self.folder} may learn from each other's runs, and have "
                f"changed. {len(behind)} finished results are kept as they are "
                f"({_listed(parts, behind)}); overwrite=True (--overwrite) would redo them."
            )
            partners |= {name: before.get(name) for name in behind}
        else:
            outdated += behind
        if changed or outdated or len(made) < len(parts) or list(summaries) != old["summaries"]:
            for name in (*stale, *outdated, *old["summaries"]):
                self.discard(name)
        plan = {"parts": digests, "methods": methods, "summaries": summaries, "recipe": recipe}
        self.write(plan | content | ({"partners": partners} if partners else {}))

    def _present(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if (self.folder / name).exists()]

    def discard(self, name: str) -> None:
        """Remove a result. A store is first moved aside, so that none is left half removed."""
        path = self.folder / name
        if not path.parent.resolve().is_relative_to(self.folder.resolve()) or path.name == "..":
            raise StoreError(
                f"{self.path} names {name}, outside its folder; choose another folder."
            )
        if path.is_file() or path.is_symlink():
            path.unlink()
        elif stored_kind(path) in ("model", "fields", "predictions"):
            shutil.rmtree(path.rename(path.with_name(f"{_OURS}partial-{os.getpid()}")))

    def _clear_leftovers(self) -> None:
        shutil.rmtree(self.folder / _SCRATCH, ignore_errors=True)
        with suppress(StoreError):
            names = [self.path.name, *(plan := self.read())["parts"], *plan["summaries"]]
            for folder in {(self.folder / name).parent for name in names}:
                for path in folder.glob(f"{_OURS}partial-*"):
                    shutil.rmtree(path, ignore_errors=True)


def _listed(parts: Mapping[str, Result], names: Sequence[str]) -> str:
    return "; ".join(
        [parts[name].label for name in names[:_SHOWN]] + ["..."] * (len(names) > _SHOWN)
    )


def _differs(name: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    return old.get(name) != new.get(name)
