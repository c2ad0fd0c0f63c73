"""The estimator's settings as flags. Their defaults and their limits are the estimator's own."""

import ast
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import click

from dask_svecchia.cli import headings
from dask_svecchia.cli.values import (
    ParsedOption,
    Parser,
    either,
    ends,
    names,
    number,
    numbers,
    whole,
)
from dask_svecchia.errors import InputError


class _Setting(NamedTuple):
    parser: Parser
    shape: str | None  # how its value is shown in the help; None for a switch
    help: str


def _columns(text: str) -> list[str]:
    return list(names([text]))


def _bounds(text: str) -> Any:
    pairs = [item.rpartition("=") for item in names([text])]
    return {name.strip(): ends(own) for name, _, own in pairs} if "=" in text else ends(text)


def _words(*words: str) -> Parser:
    return either(None, **{word: None if word == "none" else word for word in words})


_MODEL = {
    "nu": _Setting(
        either(number, auto="auto", estimate="estimate"),
        "X|inf|estimate|auto",
        "Smoothness; inf is the squared exponential.",
    ),
    "nugget": _Setting(
        either(number, estimate="estimate"), "X|estimate", "Noise variance over process variance."
    ),
    "trend": _Setting(_words("constant", "zero", "linear"), "constant|zero|linear", "The mean."),
    "warping": _Setting(
        either(str.lower, none=None),
        "auto|none|PARTS",
        "Transforms: inputs, linear and one of output, log or boxcox:0.5, joined by +.",
    ),
    "calibration": _Setting(
        _words("local", "global", "none"), "local|global|none", "The variance correction."
    ),
    "ranges": _Setting(
        either(numbers, none=None), "X,X,...", "Fix the ranges: one, or one for each input."
    ),
    "variance": _Setting(either(number, none=None), "X", "Fix the process variance."),
    "method": _Setting(
        _words("scaled", "unscaled", "lowrank"),
        "scaled|unscaled|lowrank",
        "The last two are baselines.",
    ),
    "select": _Setting(
        either(number, none=None), "X", "Drop inputs whose range exceeds X widths of their span."
    ),
}
_COST = {
    "effort": _Setting(
        _words("quick", "standard", "thorough"),
        "quick|standard|thorough",
        "How much to spend on a learned trend; quick has none.",
    ),
    "m_fit": _Setting(whole, "N", "Neighbours of each run in estimation."),
    "m_predict": _Setting(whole, "N", "Neighbours of each query."),
    "n_fit": _Setting(either(whole, all=None, none=None), "N|all", "Runs drawn for estimation."),
    "group_fit": _Setting(whole, "N", "Nearby runs that share neighbours in estimation."),
    "max_iter": _Setting(whole, "N", "The most steps in a stage of Fisher scoring."),
    "cell_size": _Setting(either(whole, none=None), "N", "About how many runs a task holds."),
    "random_state": _Setting(whole, "N", "Seeds the choice of runs."),
}
_FAILURES = {
    "drop_failed": _Setting(
        either(None, true=True, false=False), None, "Leave out runs with NaN, infinity or a gap."
    ),
    "failed_values": _Setting(
        either(numbers, none=None), "X,X,...", "Outputs that stand for a failed run, such as -999."
    ),
    "outliers": _Setting(
        _words("keep", "drop"), "keep|drop", "What to do with a run that the others contradict."
    ),
    "output_bounds": _Setting(
        either(_bounds, none=None),
        "LOW:HIGH",
        "Limits that no output can pass, such as 0:1 or 0:; or by output, as rate=0:,share=0:1.",
    ),
}
_COLUMNS = {
    "categorical": _Setting(
        either(_columns, auto="auto", none=None),
        "A,B|auto|none",
        "Inputs that have levels, beside the text that is found; none leaves out all text.",
    ),
    "fidelity": _Setting(
        either(str.strip, none=None), "COLUMN", "The input that ranks runs, from cheapest to best."
    ),
    "best_fidelity": _Setting(
        either(str.strip, none=None), "LEVEL", "Its best level, if that is not the greatest."
    ),
}
_BY_HEADING = {
    headings.MODEL: _MODEL,
    headings.COST: _COST,
    headings.FAILURES: _FAILURES,
    headings.COLUMNS: _COLUMNS,
}

SETTINGS = {name: each for group in _BY_HEADING.values() for name, each in group.items()}
"""Every parameter of `ScaledVecchia` but `n_jobs` and `work_dir`, which say where it runs."""

_ALIASES = {"seed": "random_state"}


def setting_name(text: str) -> str:
    """The estimator's name for a setting that is spelled as a parameter or as a flag.

    >>> setting_name("m-predict"), setting_name("seed")
    ('m_predict', 'random_state')
    """
    name = text.strip().lstrip("-").replace("-", "_").lower()
    if (name := _ALIASES.get(name, name)) not in SETTINGS:
        raise InputError(f"There is no setting {text!r}; choose from {', '.join(SETTINGS)}.")
    return name


def parse_setting(name: str, text: str) -> Any:
    """The value that `text` stands for, as `ScaledVecchia` takes it.

    >>> parse_setting("nu", "inf"), parse_setting("n_fit", "all"), parse_setting("ranges", "1,2")
    (inf, None, (1.0, 2.0))
    """
    name = setting_name(name)
    try:
        return SETTINGS[name].parser(text)
    except InputError as error:
        raise InputError(f"Invalid value for {name}: {error}") from None


def flag(name: str, inherited: bool) -> Callable[[Any], Any]:
    """The option for a setting. If it is `inherited` from a saved model, it shows no default."""
    parser, shape, words = SETTINGS[name]
    spellings = [name, *(alias for alias, meaning in _ALIASES.items() if meaning == name)]
    declared = [name, *(f"--{each.replace('_', '-')}" for each in spellings)]
    heading = next(heading for heading, group in _BY_HEADING.items() if name in group)
    option = partial(click.option, *declared, cls=headings.HeadedOption, heading=heading)
    if shape is None:
        return option(is_flag=True, help=words)
    if not inherited and (default := _defaults()[name]) is not None:
        words += f"  [default: {default}]"
    return option(type=ParsedOption(parser, shape), help=words)


@cache
def _defaults() -> dict[str, Any]:
    """Read from the estimator's source, since importing it would hold up the help for seconds."""
    source = ast.parse((Path(__file__).parents[1] / "estimators/emulator.py").read_bytes())
    estimator = next(n for n in source.body if getattr(n, "name", None) == "Emulator")
    given = next(n for n in ast.walk(estimator) if isinstance(n, ast.FunctionDef)).args
    pairs = zip(given.kwonlyargs, given.kw_defaults, strict=True)
    return {each.arg: ast.literal_eval(default) for each, default in pairs if default}
