"""Accuracy and calibration in plain words."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats

Grade = Literal["good", "fair", "poor"]

GRADES: tuple[Grade, ...] = ("good", "fair", "poor")
LEVEL, SLACK = 0.95, 0.02
"""Intervals of this level are right if their true coverage is within `SLACK` of it."""

_CONFIDENCE, _ROUNDING = 0.95, 1e-15
_FEWEST = 60  # even if all of fewer runs are covered, the true coverage could be 94%
_ACCURACY: tuple[tuple[float, Grade, str], ...] = (
    (0.01, "good", "Very accurate"),
    (0.1, "good", "Accurate"),
    (0.3, "fair", "Roughly right"),
    (0.9, "poor", "Inaccurate"),
    (float("inf"), "poor", "Little or no better than the mean"),
)


class Finding(NamedTuple):
    """A judgement, and the evidence for it."""

    grade: Grade
    headline: str
    evidence: str


class Verdict(NamedTuple):
    """Whether predictions are close, and whether their intervals can be believed."""

    accuracy: Finding
    calibration: Finding

    @property
    def rank(self) -> int:
        """The place in `GRADES` of the worse finding."""
        return max(GRADES.index(finding.grade) for finding in self)


def spread_of(y: Floats) -> float:
    """The standard deviation, or 0 if the values differ only by rounding."""
    return float(np.std(y)) if len(y) and np.ptp(y) > _ROUNDING * abs(y).max() else 0.0


def verdict_on(rmse: float, spread: float, coverage: float, runs: int) -> Verdict:
    """The verdict on so many runs of an output with the standard deviation `spread`.

    Examples
    --------
    >>> [finding.headline for finding in verdict_on(0.05, 1.0, 0.9, 100)]
    ['Accurate', 'Intervals hold']
    >>> verdict_on(0.05, 1.0, 0.9, 2000).calibration.headline
    'Intervals too narrow'
    """
    if spread == 0:
        return Verdict(
            Finding("good", "Constant", "The output has the same value in every run."),
            Finding("good", "No intervals needed", "There is no error for them to cover."),
        )
    share = rmse / spread
    evidence = f"The RMSE is {rmse:.3g}, or {percent(share)} of the output's standard deviation."
    return Verdict(Finding(*_accuracy(share), evidence), _intervals(coverage, runs))


def without_one_run(verdict: Verdict, rmse: float, spread: float) -> Verdict:
    """Graded by the `rmse` of all but one run, which held most of the error."""
    return _regraded(verdict, rmse, spread, "Most of that is one run's, and the others give")


def with_levels(verdict: Verdict, rmse: float, between: float, spread: float) -> Verdict:
    """Graded with the error that queries add `between` the levels at which runs were tested."""
    if between <= rmse / 3:
        return verdict
    words = "That is at the inputs' levels; between them, expect"
    return _regraded(verdict, math.hypot(rmse, between), spread, words)


def _regraded(verdict: Verdict, rmse: float, spread: float, words: str) -> Verdict:
    if not spread:
        return verdict
    evidence = f"{verdict.accuracy.evidence} {words} {rmse:.3g}, or {percent(rmse / spread)}."
    return verdict._replace(accuracy=Finding(*_accuracy(rmse / spread), evidence))


def doubted(verdict: Verdict, doubts: Sequence[str]) -> Verdict:
    """No accuracy is good while the data may not be what they seem."""
    if not doubts:
        return verdict
    grade = max(verdict.accuracy.grade, "fair", key=GRADES.index)
    evidence = " ".join([verdict.accuracy.evidence, *doubts])
    return verdict._replace(accuracy=Finding(grade, "Check the data first", evidence))


def overall(verdicts: Sequence[Verdict], noun: str) -> Verdict:
    """Several verdicts in one, graded as the worst of them."""
    merged = []
    for findings in zip(*verdicts, strict=True):
        ranked = sorted(findings, key=lambda finding: GRADES.index(finding.grade), reverse=True)
        counts = Counter(finding.headline for finding in ranked)
        grade, headline, _ = ranked[0]
        if grade == "good":
            headline = counts.most_common(1)[0][0]
        many = counts[headline]
        share = "all" if many == len(ranked) else f"{many:,} of"
        rest = " ".join(f"{key}: {count:,}." for key, count in counts.items() if key != headline)
        merged.append(Finding(grade, f"{headline}: {share} {len(ranked):,} {noun}", rest))
    return Verdict(*merged)


def percent(share: float) -> str:
    """To two significant digits, or as a whole number."""
    return f"{100 * share:,.0f}%" if share >= 0.1 else f"{100 * share:.2g}%"


def _accuracy(share: float) -> tuple[Grade, str]:
    return next((grade, words) for most, grade, words in _ACCURACY if share <= most)


def _intervals(coverage: float, runs: int) -> Finding:
    """Intervals are faulted only if chance cannot explain their coverage."""
    from scipy.stats import binomtest

    low, high = binomtest(round(coverage * runs), runs).proportion_ci(_CONFIDENCE, "exact")
    evidence = (
        f"The {LEVEL:.0%} intervals cover {coverage:.1%} of {runs:,} runs; allowing for chance, "
        f"{low:.1%} to {high:.1%}."
    )
    if high < LEVEL - SLACK:
        return Finding("poor", "Intervals too narrow", f"{evidence} They understate the error.")
    if low > LEVEL + SLACK:
        return Finding("fair", "Intervals too wide", f"{evidence} They overstate the error.")
    if runs < _FEWEST:
        return Finding("fair", "Too few runs to judge the intervals", evidence)
    return Finding("good", "Intervals hold", evidence)
