"""A fit in the user's units, as facts for scripts. `wording` puts them in words."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.fit.record import Fit
from dask_svecchia.model.coordinates import Coordinates
from dask_svecchia.model.parts import parts_in
from dask_svecchia.model.terms.fidelity import LinkedTrend
from dask_svecchia.model.terms.learned import Learned
from dask_svecchia.notebook import table
from dask_svecchia.storage.category import Category, by_input
from dask_svecchia.summary import wording
from dask_svecchia.summary.baseline import baseline_rmse
from dask_svecchia.summary.verdict import is_noisy, judged, next_steps, spread_of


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
        return wording.text_of(self.outputs, verbose=False)

    def details(self) -> str:
        """Every output in full, with how it was estimated and all that was tried."""
        return wording.text_of(self.outputs, verbose=True)

    def _repr_html_(self) -> str:
        if len(self.outputs) > wording.MOST_IN_FULL:
            said = dict.fromkeys(
                text for each in self.outputs.values() for text in each["warnings"]
            )
            return table(f"{len(self.outputs):,} outputs", wording.table_of(self.outputs), said)
        return "".join(map(_html, self.outputs.items()))


def _html(output: tuple[str, dict[str, Any]]) -> str:
    name, facts = output
    relevance = "; ".join(line.strip(" #") for line in wording.bars(facts["relevance"])[1:])
    rows = [*wording.rows_of(facts), ("Relevance", relevance), ("Next", facts["next"])]
    return table(wording.heading(name, wording.verdict_of(facts)), rows, head=False)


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
    for each, name in ((values, "ranges"), (values, "relevance"), (errors, "ranges")):
        each[name] = dict(zip(inputs, each[name], strict=True))
    y, laws = fit.held_out.y, fit.held_out_marginals
    low, high = laws.interval()
    slope = np.median(parameters.output.slope(y))
    loudness = np.broadcast_to(parameters.loudness(fit.held_out.x), len(y))
    variances = (parameters.nugget * loudness + model.added_nugget) * model.variance
    noises = np.sqrt(variances) / parameters.output.slope(y)
    varies = [inputs[k] for k in parameters.noise.inputs]
    rmse = fit.rmse
    noise = math.sqrt(np.median(variances)) / slope
    if model.term(Learned) and record.own_rmse is not None:  # the nugget was estimated without it
        noise = np.minimum(noise, record.noise_rmse)
    spread = spread_of(y)
    verdict, own, worst = judged(laws, y, fit.held_out.row, spread, record, record.between_levels)
    loud = max(noise, math.sqrt(np.mean(noises**2)) * bool(varies))
    noisy = bool(own) or is_noisy(loud, rmse, spread)
    outgrown = any(each.record.outgrown for each in fit.levels)
    return {
        "verdict": {kind: finding._asdict() for kind, finding in verdict._asdict().items()},
        "next": " ".join(filter(None, next_steps(verdict, noisy, outgrown, record.grouped))),
        "outgrown": outgrown,
        "grouped": record.grouped,
        "noisy": noisy,
        "runs": record.runs,
        "failed_runs": record.failed,
        "repeated_runs": record.repeats,
        "outliers": [row for each in fit.levels for row in each.record.outliers],
        "estimated_from": record.estimated_from,
        **values,
        "stopped": record.stopped,
        "standard_errors": errors,
        "noise_std": noise,
        "noise_varies": {"inputs": varies, "std": np.quantile(noises, [0.01, 0.99])}
        if varies
        else None,
        "categories": {
            inputs[c.input]: _levels(fit, c) for c in fit.levels[0].parameters.inputs.categories
        },
        "fidelity": _fidelity(fit),
        "known_noise": model.observation.known_noise,
        "transforms": list(parts_in(parameters)),
        "learned_trend": None,
        **{key: fact for term in model.terms for key, fact in term.facts().items()},
        "all_runs": model.solver.uses_all_runs,
        "calibration": model.correction.kind,
        "variance_factor": model.correction.factor,
        "largest_raised_jitter": fit.held_out.raised.max(),
        "held_out": {
            "runs": len(y),
            "rmse": math.hypot(rmse, record.between_levels),
            "rmse_at_levels": rmse,
            "noise_rmse": record.noise_rmse,
            "stated_rmse": record.own_rmse,
            "own": own and {"rmse": own.rmse, "share": own.share},
            "worst_run": worst and {"row": worst[0], "rmse_of_others": worst[1]},
            "baseline_rmse": baseline_rmse(fit),
            "between_levels": record.between_levels,
            "output_std": np.std(y),
            "coverage": np.mean((low <= y) & (y <= high)),
            "log_score": -np.mean(laws.log_density(y)),
        },
        "trials": [asdict(trial) for trial in record.trials],
        "family": record.family,
        "not_tried": record.not_tried,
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
    trend = fit.process.model.term(LinkedTrend)
    units = trend.units if trend and not trend.output.warp else 1.0
    return {
        "input": fit.process.cells.dataset.inputs[level[0]],
        "level": _named(fit, level[0], np.array(level[1:]))[0],
        "gain": trend.gain_in(fit.process.model.frame.net) * units if trend else 0.0,
        "lower": fit.lower and _facts(fit.lower),
    }
