"""The reference pages, as Markdown, from the docstrings and the commands' help."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from typing import Any

import click

from dask_svecchia.cli import main

_MADE = "<!-- Written by `python -m docs.tools reference`; change the code, not this page. -->"
_MODULES = ("", ".studies.scores", ".studies.plots", ".simulators")
_RESULTS = (
    ("model.marginals", "Marginals"),
    ("predict.joint", "JointLaw"),
    ("summary.facts", "Summary"),
    ("studies.sweep.result", "Sweep"),
    ("studies.batch.driver", "Batch"),
    ("studies.calibration.posterior", "Posterior"),
    ("studies.calibration.match", "Match"),
    ("studies.campaign.outcome", "Campaign"),
)
_SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)


def pages() -> dict[str, str]:
    return {
        name: "\n\n".join([_MADE, *parts]) + "\n"
        for name, parts in {"commands.md": _commands(), "python.md": _python()}.items()
    }


def _commands() -> Iterator[str]:
    yield "# Every command\n\nAs `--help` prints it. [The guide](../commands.md) has examples."
    as_run = {**main.context_settings, "terminal_width": 98, "max_content_width": 98}
    root = click.Context(main, info_name="svecchia", **as_run)
    for name in main.list_commands(root):
        command = main.get_command(root, name)
        assert command is not None
        yield f"## {name}\n\n```text\n{command.get_help(click.Context(command, root, name))}\n```"


def _python() -> Iterator[str]:
    yield "# Every Python name\n\nAs `help()` prints it. [The guide](../python.md) has examples."
    for suffix in _MODULES:
        module = import_module(f"dask_svecchia{suffix}")
        yield f"## {module.__name__}"
        for name in sorted(module.__all__, key=str.lower):
            if inspect.isroutine(value := getattr(module, name)) or inspect.isclass(value):
                yield from _entry(name, value, "###")
    yield "## What they return"
    for path, name in _RESULTS:
        yield from _entry(name, getattr(import_module(f"dask_svecchia.{path}"), name), "###", False)


def _entry(name: str, value: Any, level: str, called: bool = True) -> Iterator[str]:
    yield f"{level} {name}"
    if called and callable(value) and not (inspect.isclass(value) and issubclass(value, Exception)):
        yield f"```python\n{_signature(name.rpartition('.')[2], value)}\n```"
    yield from _sections(inspect.getdoc(value) or "")
    ours = (
        (c for c in inspect.getmro(value) if c.__module__.startswith("dask_svecchia"))
        if inspect.isclass(value)
        else ()
    )
    for member in dict.fromkeys(n for c in ours for n in vars(c) if not n.startswith("_")):
        raw = inspect.getattr_static(value, member)
        described = isinstance(raw, property | cached_property | classmethod) or inspect.isfunction(
            raw
        )
        if described and raw.__doc__:
            yield from _entry(f"{name}.{member}", getattr(value, member), f"{level}#")


def _signature(name: str, value: Any) -> str:
    """Without types, which the docstring gives, and without defaults that have no short form."""
    shown = []
    for each in inspect.signature(value).parameters.values():
        if each.kind is each.KEYWORD_ONLY and not any(part.startswith("*") for part in shown):
            shown.append("*")
        text = str(each.replace(annotation=each.empty))
        shown += [f"{each.name}=..." if re.search("[<(].+[>)]", text) else text] * (
            each.name != "self"
        )
    return textwrap.fill(f"{name}({', '.join(shown)})", 96, subsequent_indent="    ")


def _sections(doc: str) -> Iterator[str]:
    opening, *rest = _SECTION.split(doc)
    yield from filter(None, [_prose(opening)])
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        if title == "Examples":
            yield f"```pycon\n{body.strip()}\n```"
        else:
            yield f"**{title}**"
            yield "\n".join(map(_item, re.split(r"\n(?=\S)", body.strip())))


def _item(text: str) -> str:
    head, _, words = text.partition("\n")
    names, _, kind = head.partition(" :")
    kind = f" ({_prose(kind)})" if kind.strip() else ""
    return f"- `{names}`{kind}" + f": {_prose(' '.join(words.split()))}" * bool(words.strip())


def _prose(text: str) -> str:
    return text.strip().replace("``", "`").replace("::\n", ":\n")
