"""Help, options, messages and the way that every command fails."""

import errno
import json
import logging
import math
import os
import pkgutil
import re
import subprocess
import sys
import warnings
from pathlib import Path

import click
import pytest

from dask_svecchia import EmulatorWarning, ScaledVecchia, display, progress
from dask_svecchia.cli import COMMANDS, main
from dask_svecchia.cli.console import Console
from dask_svecchia.cli.settings import SETTINGS, parse_setting
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import Executor


def python(*arguments, **variables):
    environment = {**os.environ, **variables}
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, check=True, env=environment).stdout


def test_help_imports_nothing_heavy():
    script = """
import sys
from dask_svecchia.cli import COMMANDS, main
for words in [[], *([name] for name in COMMANDS)]:
    try:
        main([*words, "--help"])
    except SystemExit as end:
        assert end.code == 0, words
print("LOADED", *sys.modules)
"""
    loaded = set(python("-c", script).decode().rpartition("LOADED")[2].split())
    assert {f"dask_svecchia.cli.{name}" for name in COMMANDS} <= loaded
    assert not loaded & {"numpy", "numba", "sklearn", "pandas", "dask", "zarr", "rich"}


def help_sections(name):
    """The flags of each option, under each heading of a command's help."""
    command = main.get_command(None, name)
    text = command.get_help(click.Context(command))
    sections = re.findall(r"^(\w[\w ]+):\n((?:  .*\n?)+)", text, re.MULTILINE)
    return {title: re.findall(r"^  (?:-\w, )?(--[\w-]+)", body, re.M) for title, body in sections}


def test_the_help_of_fit_begins_with_a_dozen_options():
    (title, first), *rest = help_sections("fit").items()
    assert title == "Options" and len({*first} - {"--help"}) == 12
    assert {"--outputs", "--effort"} < {*first}
    assert "--nu" in dict(rest)["The model"] and "--wait" in dict(rest)["Where it runs"]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_lists_every_option_once_and_few_at_first(name):
    command, sections = main.get_command(None, name), help_sections(name)
    options = [each for each in command.params if isinstance(each, click.Option)]
    flags = ["--help", *(each.opts[0] for each in options)]
    assert sorted(flag for section in sections.values() for flag in section) == sorted(flags)
    assert getattr(command, "first", set()) <= {*sections["Options"]}
    assert len(sections["Options"]) <= 14


def test_output_survives_an_ascii_locale():
    listed = python("-m", "dask_svecchia", "simulate", "--list", PYTHONIOENCODING="ascii")
    assert b"in m\\xb3 a year" in listed


def test_every_parameter_is_a_flag_that_shows_its_default():
    defaults = ScaledVecchia().get_params()
    assert {*SETTINGS, "n_jobs", "work_dir"} == set(defaults)
    flags = {flag.name: flag for flag in main.get_command(None, "fit").params}
    for name, default in defaults.items():
        assert f"--{name.replace('_', '-')}" in flags[name].opts
        if name in SETTINGS and default not in (None, False):
            assert flags[name].help.endswith(f"[default: {default}]")
            assert parse_setting(name, str(default)) == default


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("nu", "inf", math.inf),
        ("nu", "Estimate", "estimate"),
        ("n-fit", "all", None),
        ("n_fit", "1e4", 10_000),
        ("nugget", "0", 0.0),
        ("warping", "None", None),
        ("warping", "inputs+boxcox:0.5", "inputs+boxcox:0.5"),
        ("calibration", "none", None),
        ("ranges", "1, 2.5", (1.0, 2.5)),
        ("drop_failed", "true", True),
        ("seed", "7", 7),
    ],
)
def test_settings_are_parsed(name, text, value):
    parsed = parse_setting(name, text)
    assert parsed == value and type(parsed) is type(value)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [("m_fit", "2.5", "whole"), ("m_fit", "inf", "whole"), ("nu", "x", "'auto'"), ("m", "1", "nu")],
)
def test_bad_settings_are_refused(name, text, cause):
    with pytest.raises(InputError, match=cause):
        parse_setting(name, text)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fti", "No such command"),
        ("fit", "give DATA... MODEL"),
        ("design", "Missing argument 'MODEL'"),
        ("fit a b --m-fti 3", "--m-fit"),
        ("fit a b --n-fit most", "nor 'all'"),
        ("simulate piston runs.csv", "--runs"),
        ("ingest a.csv b.csv", ".zarr"),
    ],
)
def test_usage_errors_take_one_line(shell, line, cause):
    message = shell.error(line, status=2)
    assert cause in message and message.endswith("--help'.")


@pytest.mark.parametrize(
    ("failure", "status", "cause"),
    [
        (KeyboardInterrupt(), 130, "Interrupted"),
        (MemoryError("Unable to allocate 9 TiB"), 1, "9 TiB"),
        (OSError(errno.ENOSPC, "No space left on device"), 1, "No space left"),
        (InputError("two\nlines"), 1, "two lines"),
    ],
)
@pytest.mark.parametrize("where", ["fit.driver.fit_all", "storage.model.write_manifest"])
def test_a_failure_leaves_the_earlier_model_whole(
    shell, lift_files, monkeypatch, where, failure, status, cause
):
    def fail(*_, **__):
        raise failure

    def contents():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    before, sound = contents(), pkgutil.resolve_name(f"dask_svecchia.{where}")
    monkeypatch.setattr(f"dask_svecchia.{where}", fail)
    line = "fit runs.csv model.zarr --nu 1.5 --warping none --max-iter 1 --m-predict 5"
    assert cause in shell.error(line, status)
    kept = {path.parts[0] for path in contents().keys() - before.keys()}
    assert contents().items() >= before.items()
    assert all(name.startswith(".svecchia-fit-") for name in kept)  # for the command to resume from
    monkeypatch.setattr(f"dask_svecchia.{where}", sound)
    shell(line)  # which leaves no work folder


def test_a_log_names_outer_stages_once_and_compiling_at_any_depth(capsys):
    with Console():
        for _ in range(2):
            with progress.stage("Outer", 1), progress.stage("Inner"):
                progress.stage(progress.COMPILING)
    assert capsys.readouterr() == ("", f"Outer\n{progress.COMPILING}\n")


def test_compiling_is_said_from_threads_too(capsys):
    with Console():
        Executor(2).map(progress.stage, [progress.COMPILING, "Inner"])
    assert capsys.readouterr().err == f"{progress.COMPILING}\n"


def test_a_log_tells_how_far_long_work_is(capsys, monkeypatch):
    monkeypatch.setattr(display, "_SECONDS_BETWEEN_LINES", 0)
    with Console(), progress.stage("Predicting", 2) as advance:
        advance()
    assert capsys.readouterr().err == "Predicting\nPredicting: 1 of 2\n"


def test_a_terminal_gets_bars_and_names_stay_text(capsys, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with Console() as console, progress.stage("Fitting [/bold]", 2):
        progress.stage(progress.COMPILING)
        console.notes(["[red]a :smile: \x1b]0;b"])
    out, err = capsys.readouterr()
    assert not out and "\x1b[" in err and err.count(progress.COMPILING) == 1
    assert "Fitting [/bold]" in err and r"Note: [red]a :smile: \x1b]0;b" in err


def test_quiet_keeps_warnings_and_waiting_notices(capsys):
    with Console(quiet=True) as console, progress.stage("Reading"):
        console.notes(["hidden"])
        warnings.warn("Look again.", EmulatorWarning, stacklevel=1)
        logging.getLogger("dask_svecchia").warning("Waiting for %d s.", 5)
    assert capsys.readouterr().err == "Warning: Look again.\nWaiting for 5 s.\n"


def test_json_is_strict(capsys):
    Console(as_json=True).result("words", {"a": [math.inf, math.nan], "path": Path("é")})
    assert json.loads(capsys.readouterr().out) == {"a": ["inf", None], "path": "é"}
