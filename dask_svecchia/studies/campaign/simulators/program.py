"""An outside program, run with no shell in a folder for each run."""

import json
import os
import re
import shlex
import shutil
import subprocess
import threading
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.execution import supervisor
from dask_svecchia.studies.campaign.journal import Journal
from dask_svecchia.studies.campaign.keys import Keys, among, each, text
from dask_svecchia.studies.campaign.results import ResultLayout, RunFailed, named
from dask_svecchia.studies.campaign.simulators.base import (
    LOG,
    Orders,
    Runnable,
    content_digest,
    ending,
    folder_of,
    tail_of,
)
from dask_svecchia.studies.campaign.simulators.result_files import read_results
from dask_svecchia.studies.campaign.simulators.templates import Template

PROGRAM_KEYS = ("command", "templates", "files", "results", "stdin", "keep")
INPUTS, STDOUT = "inputs.json", "stdout"

_OF_A_SHELL = {"|", "||", "&&", ";", "&", "<", ">", ">>", "2>", "2>&1"}
_BYTES: Any = {"encoding": "utf-8", "errors": "surrogateescape"}  # any other encoding passes as is


class TemplateFile(NamedTuple):
    template: Template
    mode: int


@dataclass(frozen=True, kw_only=True)
class Program(Runnable):
    """Names of files are within a run's folder."""

    command: tuple[Template, ...]
    templates: Mapping[str, TemplateFile]
    links: Mapping[str, Path]
    results: tuple[str, ...]
    stdin: str | None
    keep: str
    digests: Mapping[str, Any]

    @classmethod
    def of(cls, keys: Keys, examples: Mapping[str, Any], **common: Any) -> "Program":
        """`examples` has a value for each name that a template may use."""

        def template(name: Any) -> tuple[str, TemplateFile]:
            if not (path := keys.file(name)).is_file():
                raise InputError(f"{path} is a folder; name its files, or list it under files.")
            content = Template.of(path.read_bytes().decode(**_BYTES), examples, str(name))
            return _inner(name), TemplateFile(content, path.stat().st_mode & 0o777 | 0o600)

        templates = dict(keys.get("templates", each(template), ()))
        links = dict(keys.get("files", each(lambda name: (_inner(name), keys.file(name))), ()))
        results, stdin = keys.get("results", each(_result)), keys.get("stdin", text, None)
        local = {*templates, *links, *results, INPUTS}
        if shared := [name for name in links if name in {*results, *templates}]:
            keys.refuse("files", f"{shared[0]} is each run's own file too; leave it out here.")
        if stdin is not None and stdin not in local:
            keys.refuse("stdin", f"{stdin} is not in a run's folder; list it under templates.")
        words = keys.get("command", _words)
        paths = keys.get("command", lambda _: _paths(words, local, keys.folder))
        command = keys.get(
            "command",
            lambda _: tuple(
                Template((str(paths[k]),), ()) if k in paths else Template.of(word, examples, "it")
                for k, word in enumerate(words)
            ),
        )
        # An interpreter that is found on the PATH may well be updated while a campaign lasts.
        own = {words[k]: path for k, path in paths.items() if k or os.sep in words[0]} | links
        digests: dict[str, Any] = {"the command": [words, results, stdin]}
        digests |= {f"the file {name}": content_digest(path) for name, path in own.items()}
        digests |= {
            f"the template {name}": content_digest(keys.file(name))
            for name in keys.get("templates", each(text), ())
        }
        keep = keys.get("keep", among("all", "failed", "none"), "all")
        files = {"templates": templates, "links": links, "results": results, "stdin": stdin}
        return cls(command=command, keep=keep, digests=digests, **files, **common)

    @property
    def recipe(self) -> dict[str, Any]:
        return super().recipe | dict(self.digests)

    @property
    def unused(self) -> list[str]:
        """The inputs that it seems never to be given."""
        every = [*self.command, *(each.template for each in self.templates.values())]
        used = {name for template in every for name, _ in template.places}
        if not used & {*self.inputs} or any(INPUTS in "".join(t.texts) for t in every):
            return []
        return [name for name in self.inputs if name not in used]

    def prepare(self) -> None:
        supervisor.adopt_orphans()

    def run(self, orders: Orders, journal: Journal) -> None:
        columns = {name: column.tolist() for name, column in orders.values.items()}
        for k, run in enumerate(orders.runs.tolist()):
            folder, start = folder_of(orders.folders, run), time.perf_counter()
            self._fill(folder, values := {name: column[k] for name, column in columns.items()})
            try:
                self._execute(folder, values, run)
                layout, y = self._read(folder)
                journal.succeeded(run, time.perf_counter() - start, layout, y)
                kept = self.keep == "all"
            except RunFailed as failure:
                log = tail_of(folder / LOG) or tail_of(folder / STDOUT)
                journal.failed(run, time.perf_counter() - start, str(failure), log)
                kept = self.keep != "none"
            if not kept:
                shutil.rmtree(folder, ignore_errors=True)

    def arguments(self, values: Mapping[str, Any]) -> list[str]:
        return [word.filled(values) for word in self.command]

    def _fill(self, folder: Path, values: Mapping[str, Any]) -> None:
        """From nothing, so that no earlier try's results are read."""
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        for name in [*self.templates, *self.links, *self.results]:
            if Path(name).parent.name:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if INPUTS not in self.links:
            (folder / INPUTS).write_text(json.dumps({name: values[name] for name in self.inputs}))
        for name, (template, mode) in self.templates.items():
            (folder / name).write_bytes(template.filled(values).encode(**_BYTES))
            (folder / name).chmod(mode)
        for name, source in self.links.items():
            try:
                (folder / name).symlink_to(source)
            except OSError:
                (shutil.copytree if source.is_dir() else shutil.copy)(source, folder / name)

    def _execute(self, folder: Path, values: Mapping[str, Any], run: int) -> None:
        told = {"SVECCHIA_RUN": run, "SVECCHIA_SEED": values["seed"], "PWD": folder}
        late = threading.Event()

        def expire() -> None:
            late.set()
            supervisor.end_descendants(os.getpid())

        with ExitStack() as stack:
            log = stack.enter_context((folder / LOG).open("wb"))
            out = stack.enter_context((folder / STDOUT).open("wb")) if self._prints else log
            try:
                process = subprocess.Popen(
                    self.arguments(values),
                    cwd=folder,
                    stdin=stack.enter_context((folder / self.stdin).open("rb"))
                    if self.stdin
                    else subprocess.DEVNULL,
                    stdout=out,
                    stderr=log,
                    env=os.environ | {name: str(value) for name, value in told.items()},
                    start_new_session=True,
                )
            except OSError as error:
                log.write(f"{error}\nA script needs a first line such as #!/bin/sh.\n".encode())
                raise RunFailed(f"cannot start: {error.strerror}") from None
        timer = threading.Timer(self.timeout or threading.TIMEOUT_MAX, expire)
        timer.start()
        code = process.wait()
        timer.cancel()
        timer.join()
        _end_stragglers(process.pid)
        if late.is_set():
            raise RunFailed(self.timed_out)
        if code:
            # If the whole job is being cancelled, this process goes before it blames the run.
            time.sleep(supervisor.SETTLING_SECONDS if supervisor.was_stopped(code) else 0.01)
            raise RunFailed(ending(code))

    @property
    def _prints(self) -> bool:
        return STDOUT in self.results

    def _read(self, folder: Path) -> tuple[ResultLayout, Floats]:
        found = dict[str, Any]()
        for name in self.results:
            own = dict(named(read_results(folder / name, self.choice, name == STDOUT)))
            found |= {f"{Path(name).stem}.{k}" if k in found else k: v for k, v in own.items()}
        layout, y = self.choice.row(found)
        if faults := layout.faults(y[None], self.choice.gaps):
            raise RunFailed(faults[0])
        return layout, y


def _end_stragglers(leader: int) -> None:
    """A run leaves nothing behind. Most have no children left, which is quickly seen."""
    supervisor.end_group(leader)
    if os.name == "posix":
        with suppress(ChildProcessError):
            os.waitpid(-1, os.WNOHANG)
            supervisor.end_descendants(os.getpid())
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass


def _inner(name: Any) -> str:
    """Where a file of the plan's goes in a run's folder."""
    path = Path(text(name)).expanduser()
    return path.resolve().name if path.is_absolute() or ".." in path.parts else str(path)


def _result(name: Any) -> str:
    if (path := Path(text(name))).is_absolute() or ".." in path.parts:
        raise InputError(
            f"{name} is outside a run's folder, so runs would share it; name it alone."
        )
    return str(path)


def _words(command: Any) -> list[str]:
    if isinstance(command, str):
        try:
            tight = re.sub(r"\{\{\s*(.*?)\s*\}\}", r"{{\1}}", command)
            command = shlex.split(tight, posix=os.name == "posix")
        except ValueError as error:
            raise InputError(f"it cannot be split ({error}); give a list of words.") from None
        if operators := [word for word in command if word in _OF_A_SHELL]:
            raise InputError(
                f"it has {operators[0]}, but no shell is involved; use the keys stdin and "
                "results: stdout, or put the line in a script."
            )
    if not (words := list(each(text)(command))):
        raise InputError("it is empty; give the program and its arguments, as a list.")
    return words


def _paths(words: list[str], local: set[str], folder: Path) -> dict[int, Path]:
    """By position, the program and the other files that the command takes from elsewhere."""
    shared = {k: Path(word) for k, word in enumerate(words) if str(Path(word)) not in local}
    found = {}
    for k, path in shared.items():
        with suppress(OSError, RuntimeError):  # a word need not be a possible path
            if (folder / path.expanduser()).is_file():
                found[k] = folder / path.expanduser()
    if 0 in shared:
        known = None if os.sep in words[0] else shutil.which(words[0])
        if not (known or 0 in found):
            raise InputError(
                f"there is no program {words[0]!r} in {folder} or on the PATH; check its name."
            )
        found[0] = Path(known).absolute() if known else found[0]
        if not os.access(found[0], os.X_OK):
            raise InputError(
                f"{found[0]} is not executable; run chmod +x on it, or put its interpreter first."
            )
    return found
