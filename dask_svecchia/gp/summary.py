"""A fit in the user's units: as numbers for scripts, and in words for people."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.gp.fit.record import Fit
from dask_svecchia.gp.fit.remarks import STILL_IMPROVING
from dask_svecchia.gp.model.coordinates import Coordinates
from dask_svecchia.gp.model.learned.expansion import Expansion
from dask_svecchia.gp.model.learned.trend import Learned
from dask_svecchia.gp.model.parts import PARTS
from dask_svecchia.storage.category import Category, by_input, label_of, listed

_SHOWN_INPUTS, _BAR = 20, 20


def estimates(fit: Fit) -> dict[str, Any]:
    """The parameters as `ScaledVecchia` names them."""
    parameters, record = fit.parameters, fit.record
    with np.errstate(divide="ignore"):
        ranges = parameters.inputs.span / parameters.inputs.relevance
    return {
        "ranges": ranges,
        "variance": parameters.variance * parameters.output.scale**2,
        "nugget": parameters.nugget,
        "nu": parameters.nu,
        "beta": parameters.trend.coefficients(
            parameters.beta, parameters.inputs, parameters.output
        ),
        "relevance": fit.process.model.relevance,
        "log_likelihood": record.log_likelihood,
        "converged": record.converged,
        "n_iter": record.iterations,
    }


def standard_errors(fit: Fit) -> dict[str, Any]:
    """Of ranges, variance, nugget and ν, by the delta method; 0 for what was not estimated."""
    record, values = fit.record, estimates(fit)
    errors = {}
    for name in ("ranges", "variance", "nugget", "nu"):
        value, at = np.atleast_1d(values[name]), record.free[name]
        error: Floats = np.zeros(len(value))
        error[at] = value[at] * record.errors.get(name, 0.0)
        errors[name] = error if name == "ranges" else float(error[0])
    return errors


@dataclass(frozen=True)
class Summary:
    """What a fit found. Print it to read it; `outputs` holds the same as JSON values."""

    outputs: dict[str, dict[str, Any]]

    @classmethod
    def of(cls, fits: Sequence[Fit]) -> "Summary":
        names = fits[0].process.cells.dataset.outputs
        return cls({names[fit.process.selection.output]: plain_json(_facts(fit)) for fit in fits})

    def __repr__(self) -> str:
        return "\n\n".join(_words(name, facts) for name, facts in self.outputs.items())


def plain_json(value: Any) -> Any:
    """Strict JSON values: arrays become lists, infinity "inf", and NaN null."""
    if isinstance(value, np.ndarray | np.generic):
        return plain_json(value.tolist())
    if isinstance(value, dict):
        return {key: plain_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else repr(value)
    return value


def _facts(fit: Fit) -> dict[str, Any]:
    record, parameters, model = fit.record, fit.parameters, fit.process.model
    values, errors, inputs = estimates(fit), standard_errors(fit), fit.process.cells.dataset.inputs
    for table, name in ((values, "ranges"), (values, "relevance"), (errors, "ranges")):
        table[name] = dict(zip(inputs, table[name], strict=True))
    y, laws = fit.held_out.y, fit.held_out_marginals
    low, high = laws.interval()
    slope = np.median(parameters.output.slope(y))
    loudness = np.broadcast_to(parameters.loudness(fit.held_out.x), len(y))
    noises = np.sqrt(parameters.nugget * model.variance * loudness) / parameters.output.slope(y)
    rmse = np.sqrt(np.mean((laws.mean - y) ** 2))
    return {
        "runs": record.runs,
        "failed_runs": record.failed,
        "repeated_runs": record.repeats,
        "estimated_from": record.estimated_from,
        **values,
        "stopped": record.stopped,
        "standard_errors": errors,
        "noise_std": math.sqrt(parameters.nugget * model.variance * np.median(loudness)) / slope,
        "noise_varies": (law := parameters.noise_law)
        and {"inputs": [inputs[k] for k in law.inputs], "std": np.quantile(noises, [0.01, 0.99])},
        "categories": {
            inputs[c.input]: _levels(fit, c) for c in fit.levels[0].parameters.inputs.categories
        },
        "fidelity": _fidelity(fit),
        "known_noise": model.known_noise,
        "transforms": [name for name, part in PARTS.items() if part.values(parameters)],
        "learned_trend": model.learned and _learned(model.learned),
        "all_runs": model.dense,
        "calibration": model.correction.kind,
        "variance_factor": model.correction.factor,
        "largest_raised_jitter": fit.held_out.raised.max(),
        "held_out": {
            "runs": len(y),
            "rmse": math.hypot(rmse, record.between_levels),
            "rmse_at_levels": rmse,
            "between_levels": record.between_levels,
            "output_std": np.std(y),
            "coverage": np.mean((low <= y) & (y <= high)),
            "log_score": -np.mean(laws.log_density(y)),
        },
        "trials": [asdict(trial) for trial in record.trials],
        "notes": list(dict.fromkeys(note for each in fit.levels for note in each.record.notes)),
        "warnings": fit.warnings,
        "doubts": record.doubts,
    }


def _named(fit: Fit, k: int, codes: Floats) -> list[Any]:
    category = by_input(fit.process.cells.dataset.categories).get(k, Category(k))
    return list(category.shown(codes))


def _levels(fit: Fit, category: Coordinates) -> list[Any]:
    """In the order of their places, in which like levels are neighbours."""
    return _named(fit, category.input, category.codes[np.argsort(category.places, kind="stable")])


def _fidelity(fit: Fit) -> dict[str, Any] | None:
    if (level := fit.process.selection.level) is None:
        return None
    return {
        "input": fit.process.cells.dataset.inputs[level[0]],
        "level": _named(fit, level[0], np.array(level[1:]))[0],
        "gain": fit.process.model.gain,
        "lower": fit.lower and _facts(fit.lower),
    }


def _parts(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Rows on the parts that come with the data."""
    for name, levels in facts["categories"].items():
        yield (
            "Category",
            f"{name} has {len(levels)} levels; like ones are together in: {listed(levels)}",
        )
    while (rank := facts["fidelity"]) and (lower := rank["lower"]):
        ours, theirs = (
            f"{rank['input']} {label_of(f['fidelity']['level'])}" for f in (facts, lower)
        )
        error = f"held-out RMSE {lower['held_out']['rmse']:.3g}"
        cheap = f"{lower['runs']:,} runs at {theirs} ({error})"
        how = f"are emulated as {rank['gain']:.3g} times the emulator of {cheap}, plus a correction"
        how = how if rank["gain"] else f"do better without the {cheap}"
        yield "Fidelity", f"the {facts['runs']:,} runs at {ours} {how}"
        facts = lower


def _noise(facts: dict[str, Any]) -> str:
    if varying := facts["noise_varies"]:
        (low, high), along = varying["std"], ", ".join(varying["inputs"])
        return f"standard deviation from {low:.2g} to {high:.2g}, changing with {along}"
    return (
        f"standard deviation {facts['noise_std']:.3g}" + " beyond the known" * facts["known_noise"]
    )


def _learned(learned: Learned) -> dict[str, Any]:
    facts = {"kind": learned.name, "members": len(learned.members), "weight": learned.weight}
    if isinstance(first := learned.members[0], Expansion):
        facts |= {"terms": len(first.terms), "jumps": np.count_nonzero(first.degree == 0)}
    return facts


def _trend(facts: dict[str, Any]) -> str:
    count, what = facts["members"], "small neural networks"
    if facts["kind"] == "expansion":
        jumps = f", with {facts['jumps']} jump{'s' * (facts['jumps'] > 1)}" * bool(facts["jumps"])
        what = f"sum{'s' * (count > 1)} of about {facts['terms']} polynomial terms{jumps}"
    share = f", at {facts['weight']:.0%} weight" * (facts["weight"] < 1)
    start = f"the mean of {count}" if count > 1 else "a"
    return f"{start} {what}{share}; the Gaussian process models what is left"


def _words(name: str, facts: dict[str, Any]) -> str:
    held, relevance = facts["held_out"], facts["relevance"]
    share = (
        f", {100 * held['rmse'] / held['output_std']:.2g}% of its spread"
        if held["output_std"]
        else ""
    )
    kind = (
        "Squared exponential" if facts["nu"] == "inf" else f"Matérn, smoothness {facts['nu']:.3g}"
    )
    ending = "Converged in" if facts["converged"] else "Did not converge in"
    if STILL_IMPROVING in facts["notes"]:
        ending = "Stopped after"
    if held["rmse"] > 1.05 * held["rmse_at_levels"]:
        share += f", expected between the inputs' levels; at them, {held['rmse_at_levels']:.3g}"
    every = ["each query uses every run"] * facts["all_runs"]
    rows = [
        (
            "Held-out error",
            f"RMSE {held['rmse']:.3g}{share} ({held['runs']:,} runs left out in turn)",
        ),
        ("95% intervals", f"cover {100 * held['coverage']:.1f}% of them"),
        ("Noise", _noise(facts)),
        *_parts(facts),
        ("Model", "; ".join([kind, *(PARTS[each].label for each in facts["transforms"]), *every])),
        *([("Learned trend", _trend(facts["learned_trend"]))] if facts["learned_trend"] else []),
        (
            "Estimation",
            f"{ending} {facts['n_iter']} steps on {facts['estimated_from']:,} runs: "
            + facts["stopped"],
        ),
        *(("Chosen", _gain(trial)) for trial in facts["trials"] if trial["accepted"]),
    ]
    if refused := [trial["description"] for trial in facts["trials"] if not trial["accepted"]]:
        rows.append(("No gain from", ", ".join(refused)))
    rows += [("Note", note) for note in facts["notes"]]
    rows += [("Warning", warning) for warning in facts["warnings"]]
    runs = f"{facts['runs']:,} runs" + " at the best fidelity" * bool(facts["fidelity"])
    lines = [f"{name}: {runs}, {len(relevance)} inputs"]
    for label, text in rows:
        lines.append(
            textwrap.fill(text, 98, initial_indent=f"  {label:<16}", subsequent_indent=" " * 18)
        )
    ranked = sorted(relevance, key=relevance.get, reverse=True)
    width, top = max(map(len, ranked[:_SHOWN_INPUTS])), max(relevance.values()) or 1.0
    lines.append("  Relevance       (how quickly the output changes along each input)")
    for each in ranked[:_SHOWN_INPUTS]:
        bar = "#" * round(_BAR * relevance[each] / top)
        lines.append(f"    {each:<{width}}  {relevance[each]:<9.3g} {bar}".rstrip())
    if len(ranked) > _SHOWN_INPUTS:
        lines.append(f"    and {len(ranked) - _SHOWN_INPUTS} more")
    return "\n".join(lines)


def _gain(trial: dict[str, Any]) -> str:
    change = 100 * (1 - trial["rmse_ratio"])
    error = f"{abs(change):.0f}% {'lower' if change >= 0 else 'higher'}"
    if change >= 90:
        error = f"{1 / max(trial['rmse_ratio'], 1e-16):,.0f} times smaller"
    gain = trial["log_score_gain"]
    score = f"{abs(gain):.2f} nats a run {'better' if gain >= 0 else 'worse'}"
    return f"{trial['description']}: error {error}, log score {score}"
