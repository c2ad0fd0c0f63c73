"""A fit's facts in words: first what a scientist needs, and on request how it was estimated."""

import math
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from dask_svecchia.fit.remarks import STILL_IMPROVING
from dask_svecchia.model.parts import PARTS
from dask_svecchia.storage.category import label_of, listed
from dask_svecchia.summary.verdict import Finding, Verdict, overall, percent, worst_in_words

Facts = Mapping[str, Any]
Row = tuple[str, str]

MOST_IN_FULL = 3
"""More outputs than this are shown as a table."""

_SHOWN_INPUTS, _SHOWN_OUTPUTS, _SHOWN_REMARKS, _BAR = 10, 10, 6, 20
_TECHNICAL = re.compile(rf"jitter|nugget|^{re.escape(STILL_IMPROVING)}|^Estimation ended")
_PLAINLY = {
    "log": "taking the logarithm of the output",
    "log inputs": "taking logarithms of inputs",
    "inputs": "stretching some inputs",
    "output": "transforming the output",
    "inputs+output": "transforming the inputs and the output",
    "linear": "combining the inputs",
    "nu": "tuning the smoothness",
    "further": "telling the levels apart in more ways",
    "all runs": "using every run for each prediction",
    "exact": "a closer fit",
}


def is_technical(note: str) -> bool:
    """Whether a note is on estimation, and asks nothing of the user."""
    return bool(_TECHNICAL.search(note))


_ALONE = 'effort="thorough" (--effort thorough) gives every output a search of its own.'


def verdict_of(facts: Facts) -> Verdict:
    return Verdict(**{kind: Finding(**finding) for kind, finding in facts["verdict"].items()})


def text_of(outputs: Mapping[str, Facts], verbose: bool) -> str:
    """The summary of some outputs."""
    if len(outputs) > MOST_IN_FULL and not verbose:
        return _overview(outputs)
    return "\n\n".join(_one(name, facts, verbose) for name, facts in outputs.items())


def laid_out(rows: Iterable[Row]) -> list[str]:
    """Labelled paragraphs."""
    return [
        textwrap.fill(text, 98, initial_indent=f"  {label:<16}", subsequent_indent=" " * 18)
        for label, text in rows
    ]


def heading(name: str, verdict: Verdict) -> str:
    return f"{name}: {verdict.accuracy.headline}. {verdict.calibration.headline}."


def bars(relevance: Mapping[str, float], most: int | None = _SHOWN_INPUTS) -> list[str]:
    """The inputs that matter most."""
    ranked = sorted(relevance, key=relevance.__getitem__, reverse=True)
    width, top = max(map(len, ranked[:most])), max(relevance.values()) or 1.0
    lines = ["  Relevance       how quickly the output changes along each input"]
    for each in ranked[:most]:
        bar = "#" * round(_BAR * relevance[each] / top)
        lines.append(f"    {each:<{width}}  {relevance[each]:<9.3g} {bar}".rstrip())
    rest = len(ranked) - len(ranked[:most])
    return lines + [f"    and {rest:,} more"] * bool(rest)


def rows_of(facts: Facts, verbose: bool = False) -> Iterator[Row]:
    """All that is said of one output, but for its verdict and its inputs' relevance."""
    held, inputs = facts["held_out"], len(facts["relevance"])
    rank = facts["fidelity"]
    best = f" at the best fidelity ({rank['input']} {label_of(rank['level'])})" if rank else ""
    yield "Runs", f"{facts['runs']:,}{best}, of {inputs:,} input{'s' * (inputs > 1)}"
    if held["output_std"]:
        yield "Error", _error(held)
        if (worst := held.get("worst_run")) and worst["row"] not in facts["outliers"]:
            yield "Worst run", worst_in_words(worst["row"], worst["rmse_of_others"])
        yield "95% intervals", f"cover {held['coverage']:.1%} of those runs"
    if verbose or facts["noisy"] or facts["noise_varies"] or facts["known_noise"]:
        yield "Noise", _noise(facts)
    yield from _parts(facts)
    if verbose:
        yield from _estimation(facts)
    elif gains := _gains(facts["trials"]):
        yield "What helped", "; ".join(gains)
    if family := facts.get("family"):
        kin = f"with {family - 1:,} like output{'s' * (family > 2)}"
        whose = f"It shares a covariance {kin}" if family > 1 else "It had only a short search"
        yield "Shared", f"{whose}. {_ALONE}"
    if facts["not_tried"]:
        yield "Not tried", _not_tried(facts["not_tried"])
    yield from (("Note", note) for note in facts["notes"] if verbose or not is_technical(note))
    yield from (("Warning", warning) for warning in facts["warnings"])


def _one(name: str, facts: Facts, verbose: bool) -> str:
    lines = [heading(name, verdict_of(facts)), *laid_out(rows_of(facts, verbose))]
    lines += bars(facts["relevance"], None if verbose else _SHOWN_INPUTS)
    return "\n".join([*lines, *laid_out([("Next", facts["next"])])])


def graded(held: Facts, spread: float) -> tuple[float, float]:
    """The RMSE that the verdict grades, which leaves out any noise, and its share of the spread."""
    if own := held.get("own"):
        return own["rmse"], own["share"]
    return held["rmse"], held["rmse"] / (spread or math.inf)


def worst_first(outputs: Mapping[str, Facts]) -> list[str]:
    def badness(name: str) -> tuple[int, float]:
        held = outputs[name]["held_out"]
        return verdict_of(outputs[name]).rank, graded(held, held["output_std"])[1]

    return sorted(outputs, key=badness, reverse=True)


def table_of(outputs: Mapping[str, Facts]) -> list[list[str]]:
    """A heading, and a row for each output."""
    rows = [["Output", "Accuracy", "RMSE", "Of spread", "Straight line", "95% cover"]]
    for name in worst_first(outputs):
        held, verdict = outputs[name]["held_out"], verdict_of(outputs[name])
        share = percent(graded(held, held["output_std"])[1]) if held["output_std"] else "-"
        share += " + noise" * bool(held.get("own"))
        errors = f"{held['rmse']:.3g}", share, f"{held['baseline_rmse']:.3g}"
        rows.append([name, verdict.accuracy.headline, *errors, f"{held['coverage']:.1%}"])
    return rows


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _overview(outputs: Mapping[str, Facts]) -> str:
    names, whole = worst_first(outputs), overall([*map(verdict_of, outputs.values())], "outputs")
    lines = [f"{each.headline}. {each.evidence}".strip() for each in whole]
    shared = dict(rows_of(outputs[names[0]]))
    lines += laid_out([("Runs", shared["Runs"])])
    lines += aligned(table_of(outputs)[: 1 + _SHOWN_OUTPUTS])
    if len(names) > _SHOWN_OUTPUTS:
        lines.append(f"  and {len(names) - _SHOWN_OUTPUTS:,} more that do better")
    if sizes := [size for facts in outputs.values() if (size := facts.get("family"))]:
        count = round(sum(1 / size for size in sizes))
        words = f"{len(sizes):,} outputs share {count:,} covariance{'s' * (count > 1)}. {_ALONE}"
        lines += laid_out([("Shared", words)])
    lines += laid_out(row for row in shared.items() if row[0] == "Not tried")
    for kind in ("Note", "Warning"):
        said: dict[str, list[str]] = {}
        for name in names:
            for text in outputs[name][f"{kind.lower()}s"]:
                if kind == "Warning" or not is_technical(text):
                    said.setdefault(text, []).append(name)
        common = sorted(said, key=lambda text: -len(said[text]))[:_SHOWN_REMARKS]
        rows = [(kind, _whose(text, said[text], len(names))) for text in common]
        rest = len(said) - len(common)
        lines += laid_out(rows + [(kind, f"and {rest:,} more; --verbose has all")] * bool(rest))
    each = [facts["relevance"] for facts in outputs.values()]
    tops = [max(relevance.values()) or 1.0 for relevance in each]
    mean = {
        k: sum(r[k] / top for r, top in zip(each, tops, strict=True)) / len(each) for k in each[0]
    }
    advice = f"For {names[0]}, the worst: {outputs[names[0]]['next']}"
    return "\n".join([*lines, *bars(mean), *laid_out([("Next", advice)])])


def _whose(text: str, names: list[str], total: int) -> str:
    whose = f"{len(names)} outputs" if len(names) > 1 else names[0]
    return text if len(names) == total or names[0] in text.split() else f"({whose}) {text}"


def _error(held: Facts) -> str:
    share = f"{percent(held['rmse'] / held['output_std'])} of the output's spread"
    if held["rmse"] > 1.05 * held["rmse_at_levels"]:
        share += f", expected between the inputs' levels (at them, {held['rmse_at_levels']:.3g})"
    error = f"RMSE {held['rmse']:.3g}, or {share},"
    if own := held.get("own"):
        error = (
            f"about {own['rmse']:.2g} in the mean response, or {percent(own['share'])} of its "
            f"spread. With the noise, RMSE {held['rmse']:.3g}"
        )
    return (
        f"{error} on {held['runs']:,} runs that were each predicted from the others. "
        f"A straight-line fit has {held['baseline_rmse']:.3g}."
    )


def _noise(facts: Facts) -> str:
    if varying := facts["noise_varies"]:
        (low, high), along = varying["std"], ", ".join(varying["inputs"])
        return f"standard deviation from {low:.2g} to {high:.2g}, changing with {along}"
    beyond = " beyond the known" * facts["known_noise"]
    return f"standard deviation {facts['noise_std']:.3g}{beyond}"


def _parts(facts: Facts) -> Iterator[Row]:
    for name, levels in facts["categories"].items():
        yield (
            "Category",
            f"{name} has {len(levels)} levels, with like ones side by side: {listed(levels)}",
        )
    if facts["learned_trend"]:
        yield "Learned trend", _trend(facts["learned_trend"])
    while (rank := facts["fidelity"]) and (lower := rank["lower"]):
        ours, theirs = (
            f"{rank['input']} {label_of(f['fidelity']['level'])}" for f in (facts, lower)
        )
        cheap = f"{lower['runs']:,} runs at {theirs} (RMSE {lower['held_out']['rmse']:.3g})"
        how = f"is {rank['gain']:.3g} times the emulator of the {cheap}, plus a correction"
        yield "Fidelity", f"{ours} {how if rank['gain'] else f'does better without the {cheap}'}"
        facts = lower


def _not_tried(reasons: Mapping[str, str]) -> str:
    features: dict[str, list[str]] = {}
    for feature, reason in reasons.items():
        features.setdefault(reason, []).append(feature)
    return "; ".join(f"{', '.join(each)} ({reason})" for reason, each in features.items())


def _trend(facts: Facts) -> str:
    count, what = facts["members"], "small neural networks"
    if facts["kind"] == "expansion":
        jumps = f", with {facts['jumps']} jump{'s' * (facts['jumps'] > 1)}" * bool(facts["jumps"])
        what = f"sum{'s' * (count > 1)} of about {facts['terms']} polynomial terms{jumps}"
    if regions := facts.get("regions"):
        what = f"small neural network for each of {regions} regions"
    if facts["kind"] == "shared":
        what += f" that also learned from the runs of {listed(facts['partners'])}"
    share = f", at {facts['weight']:.0%} weight" * (facts["weight"] < 1)
    start = f"the mean of {count}" if count > 1 else "a"
    return f"{start} {what}{share}; the Gaussian process models what is left"


def _kept(trials: Iterable[Facts]) -> dict[str, Facts]:
    """By kind. The steps from one smoothness to the next count as one."""
    kept: dict[str, Facts] = {}
    for trial in (each for each in trials if each["accepted"] and each["rmse_ratio"] is not None):
        kind = trial["name"].partition("=")[0]
        before = kept.get(kind, {"rmse_ratio": 1.0, "log_score_gain": 0.0})
        ratio, gain = before["rmse_ratio"] * trial["rmse_ratio"], before["log_score_gain"]
        kept[kind] = {
            **trial,
            "rmse_ratio": ratio,
            "log_score_gain": gain + trial["log_score_gain"],
        }
    return kept


def _gains(trials: Iterable[Facts]) -> list[str]:
    ranked = sorted(_kept(trials).items(), key=lambda pair: pair[1]["rmse_ratio"])
    return [
        f"{_PLAINLY.get(kind, trial['description'])} (error {_change(trial['rmse_ratio'])})"
        for kind, trial in ranked
        if trial["rmse_ratio"] < 0.95
    ]


def _change(ratio: float) -> str:
    if ratio <= 0.1:
        return f"{1 / max(ratio, 1e-16):,.0f} times smaller"
    return f"{abs(1 - ratio):.0%} {'lower' if ratio <= 1 else 'higher'}"


def _estimation(facts: Facts) -> Iterator[Row]:
    kind = (
        "Squared exponential" if facts["nu"] == "inf" else f"Matérn, smoothness {facts['nu']:.3g}"
    )
    every = ["each query uses every run"] * facts["all_runs"]
    yield "Model", "; ".join([kind, *(PARTS[each].label for each in facts["transforms"]), *every])
    ending = "Converged in" if facts["converged"] else "Did not converge in"
    ending = "Took" if STILL_IMPROVING in facts["notes"] else ending
    steps = f"{facts['n_iter']} steps on {facts['estimated_from']:,} runs"
    yield "Estimation", f"{ending} {steps}: {facts['stopped']}"
    for trial in _kept(facts["trials"]).values():
        gain = trial["log_score_gain"]
        score = f"{abs(gain):.2f} nats a run {'better' if gain >= 0 else 'worse'}"
        yield (
            "Chosen",
            f"{trial['description']}: error {_change(trial['rmse_ratio'])}, log score {score}",
        )
    if refused := [trial for trial in facts["trials"] if not trial["accepted"]]:
        yield "No gain from", ", ".join(trial["description"] + _why(trial) for trial in refused)


def _why(refused: Facts) -> str:
    """Why a change lost though it lowered the held-out error, if it did."""
    if (refused["rmse_ratio"] or 1) > 0.95:
        return ""
    if (refused["stated_ratio"] or 1) > 1:
        return " (closer at the runs, but less sure between them)"
    return " (closer at the runs, but too flexible to be trusted between them)"
