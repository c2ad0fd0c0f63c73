"""A fit in the user's units: as numbers for scripts, and in words for people."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.gp.fit.record import Fit
from dask_svecchia.gp.fit.remarks import STILL_IMPROVING
from dask_svecchia.gp.model.learned.trend import Learned
from dask_svecchia.gp.model.parts import PARTS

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
    rmse = np.sqrt(np.mean((laws.mean - y) ** 2))
    return {
        "runs": record.runs,
        "failed_runs": record.failed,
        "repeated_runs": record.repeats,
        "estimated_from": record.estimated_from,
        **values,
        "stopped": record.stopped,
        "standard_errors": errors,
        "noise_std": math.sqrt(parameters.nugget * model.variance) / slope,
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
        "notes": record.notes,
        "warnings": record.warnings,
        "doubts": record.doubts,
    }


def _learned(learned: Learned) -> dict[str, Any]:
    return {"kind": learned.name, "members": len(learned.members), "weight": learned.weight}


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
    rows = [
        (
            "Held-out error",
            f"RMSE {held['rmse']:.3g}{share} ({held['runs']:,} runs left out in turn)",
        ),
        ("95% intervals", f"cover {100 * held['coverage']:.1f}% of them"),
        (
            "Noise",
            f"standard deviation {facts['noise_std']:.3g}"
            + " beyond the known" * facts["known_noise"],
        ),
        ("Model", "; ".join([kind, *(PARTS[each].label for each in facts["transforms"])])),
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
    lines = [f"{name}: {facts['runs']:,} runs, {len(relevance)} inputs"]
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
    gain = trial["log_score_gain"]
    score = f"{abs(gain):.2f} nats a run {'better' if gain >= 0 else 'worse'}"
    return f"{trial['description']}: error {error}, log score {score}"
