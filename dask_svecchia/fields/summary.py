"""A model of fields, as numbers for scripts and in words for people."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.fields.checks import Check
from dask_svecchia.fields.flat_basis import FlatBasis
from dask_svecchia.fields.modes import Basis, flattened
from dask_svecchia.fit.record import Fit
from dask_svecchia.notebook import table
from dask_svecchia.summary.facts import plain_json
from dask_svecchia.summary.verdict import (
    Verdict,
    at_every_level,
    doubted,
    next_steps,
    percent,
    verdict_on,
)
from dask_svecchia.summary.wording import bars, heading, laid_out, verdict_of

_MINOR = 0.01  # a component with less than this share of the variance is not worth a warning
_NEGLECTED = 0.25  # the share of a cell's own variance that may be truncated without a note
_SHOWN_INPUTS = 8


def relevance(fits: Sequence[Fit], flat: FlatBasis) -> Floats:
    """Each input's relevance to the components, weighted by their shares."""
    each = [fit.process.model.relevance for fit in fits]
    return np.average(each, axis=0, weights=flat.shares)


def major(fits: Sequence[Fit], flat: FlatBasis, kind: str) -> list[str]:
    """The "warnings" or "doubts" of the components that matter. The last few are often noise."""
    chosen = (
        f
        for f, share in zip(fits, flat.shares, strict=True)
        if share >= min(_MINOR, flat.shares[0])
    )
    return list(dict.fromkeys(text for fit in chosen for text in getattr(fit.record, kind)))


@dataclass(frozen=True)
class FieldSummary:
    """What a fit found. Print it to read it; `facts` holds the same as JSON values."""

    facts: dict[str, Any]

    @classmethod
    def of(cls, fits: Sequence[Fit], basis: Basis, check: Check | None) -> "FieldSummary":
        flat, inputs = flattened(basis), fits[0].process.cells.dataset.inputs
        verdict = verdict_from(check, fits)._asdict() if check else {}
        facts = {
            "verdict": {kind: finding._asdict() for kind, finding in verdict.items()},
            "name": flat.name,
            "runs": sum(level.record.runs for level in fits[0].levels),
            "shape": {str(dim): size for dim, size in basis.mean.sizes.items()},
            "masked": basis.mean.size - len(flat.cells),
            "components": len(fits),
            "explained": basis.explained,
            "standardized": bool((flat.scale != 1).any()),
            "aligned": False,
            "held_out": check and check.facts(),
            "relevance": dict(zip(inputs, relevance(fits, flat), strict=True)),
            "notes": _notes(check) if check else [],
            "warnings": major(fits, flat, "warnings"),
        }
        return cls(plain_json(facts))

    def __repr__(self) -> str:
        lines = [self._heading(), *laid_out(self._rows()), *bars(self.facts["relevance"])]
        return "\n".join(lines + laid_out(self._next()))

    def _repr_html_(self) -> str:
        return table(self._heading(), [*self._rows(), *self._next()], head=False)

    def _heading(self) -> str:
        facts = self.facts
        return heading(facts["name"], verdict_of(facts)) if facts["verdict"] else facts["name"]

    def _next(self) -> list[tuple[str, str]]:
        steps = next_steps(verdict_of(self.facts), False) if self.facts["verdict"] else ()
        return [("Next", " ".join(filter(None, steps)))] * bool(steps)

    def _rows(self) -> list[tuple[str, str]]:
        facts, held = self.facts, self.facts["held_out"]
        shape = " × ".join(f"{size:,} ({dim})" for dim, size in facts["shape"].items())
        masked = f", of which {facts['masked']:,} are masked" if facts["masked"] else ""
        rows = [
            ("Runs", f"{facts['runs']:,}, of {len(facts['relevance']):,} inputs"),
            ("Cells", shape + masked),
            ("Components", f"{facts['components']}, with {facts['explained']:.3%} of the variance"),
        ]
        if facts.get("aligned"):
            words = "A feature moves between runs, so the curves were shifted to line it up first"
            rows.insert(2, ("Aligned", words))
        if held:
            unit = " deviations of a cell" if facts["standardized"] else ""
            share = percent(held["rmse"] / held["spread"])
            error = (
                f"RMSE {held['rmse']:.3g}{unit}, {share} of the spread "
                f"between runs ({held['runs']:,} runs left out in turn)"
            )
            error += f"; truncation alone gives {held['truncation']:.3g}" * (
                not facts.get("aligned")
            )
            rows += [
                ("Error", error),
                ("95% intervals", f"cover {held['coverage']:.1%} of their cells"),
            ]
        return rows + [(kind.title(), t) for kind in ("note", "warning") for t in facts[f"{kind}s"]]


def verdict_from(check: Check, fits: Sequence[Fit]) -> Verdict:
    """On all the cells together. Those of one run err alike, so chance goes by the runs."""
    facts, runs = check.facts(), len(check.row)
    verdict = verdict_on(facts["rmse"], facts["spread"], facts["coverage"], runs)
    errors = check.laws.standardized(check.counted(check.actual))
    return doubted(at_every_level(verdict, errors, runs), major(fits, check.flat, "doubts"))


def _notes(check: Check) -> list[str]:
    flat, facts, notes = check.flat, check.facts(), []
    variance = check.rms(check.actual - flat.mean) ** 2
    if facts["truncation"] > max(0.7 * facts["rmse"], 0.01 * facts["spread"]):
        notes.append(
            "Most of the error is in what the components leave out. Unless that is noise, ask for "
            "more of them (--components)."
        )
    elif (flat.scale == 1).all() and (lost := flat.truncation > _NEGLECTED * variance).any():
        notes.append(
            f"{lost.sum():,} of {len(lost):,} cells, such as {flat.labels[lost.argmax()]}, vary "
            "too little to shape the components, and are predicted poorly. If they matter, pass "
            "standardize=True (--standardize)."
        )
    return notes
