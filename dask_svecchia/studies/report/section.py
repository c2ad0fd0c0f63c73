"""What the report on a model shows of one output."""

from typing import Any

import numpy as np

from dask_svecchia.errors import silenced
from dask_svecchia.execution.executor import Executor
from dask_svecchia.studies import scores
from dask_svecchia.studies.report import plots
from dask_svecchia.studies.report.page import Cases, panels, picture
from dask_svecchia.studies.sensitivity import main_effects, sobol_indices
from dask_svecchia.summary.verdict import is_noisy, next_steps, percent
from dask_svecchia.summary.wording import is_technical
from dask_svecchia.surrogate.evidence import Evidence
from dask_svecchia.surrogate.surrogate import Surrogate

_EFFECTS, _SHARES = 6, 12
_SOBOL_POINTS = 12_000  # about how many predictions the indices may take
_NEAR_ZERO = 1e-3  # of the largest; percentage errors of smaller values mean nothing


def section_of(each: Evidence, executor: Executor | None) -> dict[str, Any]:
    summary, model = each.summary, each.model
    (facts,) = summary.outputs.values()
    noisy = facts["noisy"] and is_noisy(1.3 * facts["held_out"]["rmse"], each.rmse, each.spread)
    section: dict[str, Any] = {
        "name": each.name,
        "verdict": each.verdict,
        "steps": next_steps(each.verdict, noisy, facts["outgrown"], facts["grouped"]),
        "warnings": facts["warnings"],
        "notes": [*each.notes, *(note for note in facts["notes"] if not is_technical(note))],
        "summary": summary.details(),
        "panels": None,
    }
    if not each.spread:
        return section
    cases = Cases(each.row, each.x, each.y, each.laws.mean, each.laws.standardized(each.y))
    relevance, ends = each.relevance, each.laws.interval()
    names, categories = model.inputs.names, model.inputs.categories
    section["panels"] = panels(names, relevance, cases, cases, 8, categories, ends)
    section["scores"] = list(_scores(each, facts))
    if relevance.any():
        section["effects"] = _effects(model, each.spread, executor)
        section["shares"] = _shares(model, executor)
    return section


def _scores(each: Evidence, facts: dict[str, Any]) -> Any:
    """The name, value and meaning of each score that has one here."""
    found, sizes = scores.score(each.laws, each.y), abs(each.y)
    left = each.share**2
    yield "RMSE", each.rmse, "the typical error, in the output's units"
    yield "Straight-line fit", each.baseline, "the RMSE of a linear regression, to compare"
    digits = int(np.clip(1 - np.floor(np.log10(left + 1e-300)), 2, 6))
    r2 = f"{1 - left:.{digits}f}" if left > 1e-6 else "over 0.999999"
    yield "R²", r2, "the share of the output's variance that is explained"
    if (
        np.ptp(np.sign(each.y)) == 0
        and sizes.min() > _NEAR_ZERO * sizes.max()
        and found["rmspe"] < 100
    ):
        yield "RMSPE", percent(found["rmspe"] / 100), "the typical error, relative to each value"
    yield "Largest error", abs(each.laws.mean - each.y).max(), "among these runs"
    yield "95% intervals", found["interval_width"], "their mean width"
    if facts["noisy"] or facts["noise_varies"]:
        yield "Noise", facts["noise_std"], "the scatter of one run that the inputs do not explain"


def _effects(model: Surrogate, spread: float, executor: Executor | None) -> dict[str, str]:
    """Pictures of the largest main effects, all on one scale."""
    samples = 128 if len(model.inputs.names) <= 10 else 32
    table = main_effects(model, points=15, samples=samples, executor=executor)
    curves = table.groupby("input", sort=False)
    low, high = table["mean"].min(), table["mean"].max()
    margin = 0.05 * max(high - low, 0.2 * spread)

    def draw(name: str, ax: Any) -> None:
        curve = curves.get_group(name)
        plots.plot_main_effect(curve["value"], curve["mean"], name, ax=ax)
        ax.set_ylim(low - margin, high + margin)

    largest = curves["effect"].agg(lambda effect: (effect**2).mean()).nlargest(_EFFECTS).index
    return {name: picture(draw, name, size=(2.3, 1.75)) for name in largest}


def _shares(model: Surrogate, executor: Executor | None) -> str:
    """A picture of rough Sobol indices."""
    samples = 2 ** max(7, int(np.log2(_SOBOL_POINTS / (len(model.inputs.names) + 2))))
    with silenced():  # as the effects' were
        table = sobol_indices(model, samples=samples, executor=executor)
    table = table.nlargest(_SHARES, "total")
    columns = (table[name].tolist() for name in ("input", "first_order", "total"))
    return picture(plots.plot_sobol, *columns, size=(3.4, max(1.8, 1.0 + 0.28 * len(table))))
