"""A model of fields, as numbers for scripts and in words for people."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.gp.fit.record import Fit
from dask_svecchia.gp.summary import plain_json
from dask_svecchia.studies.fields.checks import Check
from dask_svecchia.studies.fields.modes import Basis
from dask_svecchia.studies.flat_basis import FlatBasis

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
        flat, inputs = basis._flat, fits[0].process.cells.dataset.inputs
        facts = {
            "name": flat.name,
            "runs": sum(level.record.runs for level in fits[0].levels),
            "shape": {str(dim): size for dim, size in basis.mean.sizes.items()},
            "masked": basis.mean.size - len(flat.cells),
            "components": len(fits),
            "explained": basis.explained,
            "standardized": bool((flat.scale != 1).any()),
            "held_out": check and check.facts(),
            "relevance": dict(zip(inputs, relevance(fits, flat), strict=True)),
            "notes": _notes(check) if check else [],
            "warnings": major(fits, flat, "warnings"),
        }
        return cls(plain_json(facts))

    def __repr__(self) -> str:
        facts, held, strengths = self.facts, self.facts["held_out"], self.facts["relevance"]
        shape = " × ".join(f"{size:,} ({dim})" for dim, size in facts["shape"].items())
        masked = f", of which {facts['masked']:,} are masked" if facts["masked"] else ""
        rows = [
            ("Cells", shape + masked),
            ("Components", f"{facts['components']}, with {facts['explained']:.3%} of the variance"),
        ]
        if held:
            unit = " deviations of a cell" if facts["standardized"] else ""
            error = (
                f"RMSE {held['rmse']:.3g}{unit}, {held['rmse'] / held['spread']:.1%} of the spread "
                f"between runs ({held['runs']:,} runs left out in turn); truncation alone "
                f"gives {held['truncation']:.3g}"
            )
            rows += [
                ("Held-out error", error),
                ("95% intervals", f"cover {held['coverage']:.1%} of their cells"),
            ]
        ranked = sorted(strengths, key=strengths.get, reverse=True)
        listed = ", ".join(f"{name} {strengths[name]:.2g}" for name in ranked[:_SHOWN_INPUTS])
        rows.append(
            (
                "Relevance",
                listed
                + f", and {len(ranked) - _SHOWN_INPUTS} more" * (len(ranked) > _SHOWN_INPUTS),
            )
        )
        rows += [(kind.title(), text) for kind in ("note", "warning") for text in facts[f"{kind}s"]]
        lines = [f"{facts['name']}: {facts['runs']:,} runs, {len(ranked)} inputs"]
        for label, text in rows:
            lines.append(
                textwrap.fill(text, 98, initial_indent=f"  {label:<16}", subsequent_indent=" " * 18)
            )
        return "\n".join(lines)


def _notes(check: Check) -> list[str]:
    flat, facts, notes = check.flat, check.facts(), []
    variance = np.mean((check.actual - flat.mean) ** 2, axis=0)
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
