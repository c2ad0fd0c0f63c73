"""Accuracy and calibration in plain words."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, root_mean_square
from dask_svecchia.fit.record import Record
from dask_svecchia.fit.sentinels import rows_in_words
from dask_svecchia.model.marginals import Marginals

Grade = Literal["good", "fair", "poor"]

GRADES: tuple[Grade, ...] = ("good", "fair", "poor")
LEVEL, SLACK = 0.95, 0.02
"""Intervals of this level are right if their true coverage is within `SLACK` of it."""

_CONFIDENCE, _ROUNDING = 0.95, 1e-15
_FEWEST = 60  # even if all of fewer runs are covered, the true coverage could be 94%
_MANY, _ALONE = 20, 0.5  # of so many runs, one is named if it has this share of the squared error
_NOISY = 0.7  # noise of this share of the RMSE is most of the squared error
_MISTAKEN = 1.3  # runs cannot be predicted so many times better than their noise allows
_NEGLIGIBLE = 1e-3  # of the spread
_LEVELS = np.append(np.arange(1, 20) / 20, 0.99)
_ACCURACY: tuple[tuple[float, Grade, str], ...] = (
    (0.01, "good", "Very accurate"),
    (0.1, "good", "Accurate"),
    (0.3, "fair", "Roughly right"),
    (0.9, "poor", "Inaccurate"),
    (float("inf"), "poor", "Little or no better than the mean"),
)
_DOUBTED, _PARTLY = "Check the data first", "95% intervals hold, but not all others"
_NARROW = "Intervals too narrow"
_NOISE = (
    "Most of the error looks like noise, which no emulator can predict. If the simulator is not "
    "random, an input may be missing, or the runs too few for its detail."
)
_GROUP = " If several rows come from one run, name it as the group (--group)."
_REMEDIES = {
    _NARROW: "Do not rely on the error bars; add runs like those that it missed.",
    "Intervals hold": "The error bars can be used as they are.",
    "Intervals too wide": "The error bars are safe to use, if cautious.",
    "Too few runs to judge the intervals": "Treat the error bars as rough until there are 60 runs.",
    _PARTLY: "Prefer 95% intervals to those of other levels.",
}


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


class Error(NamedTuple):
    """An RMSE, and the standard deviation of what was predicted."""

    rmse: float
    spread: float

    @property
    def share(self) -> float:
        return self.rmse / self.spread if self.spread else 0.0

    def adding(self, independent: float) -> "Error":
        return self._replace(rmse=math.hypot(self.rmse, independent))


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


def own_error(
    rmse: float, errors: Floats, spread: float, noise: float, stated: float | None
) -> Error | None:
    """The error of the mean response, where noise is most of the `rmse`. `errors` are a sample.

    It is what the model has `stated`, or more if the errors surely exceed the `noise` by more. What
    other runs show to be predictable was no noise.
    """
    if stated is None or not is_noisy(noise, rmse, spread) or noise > _MISTAKEN * rmse:
        return None
    chance = rmse**2 * np.std(errors**2) / np.mean(errors**2) / math.sqrt(len(errors))
    excess = rmse**2 - noise**2 - min(2 * chance, noise**2)
    own = min(math.sqrt(max(stated**2, excess)), rmse)
    return Error(own, math.sqrt(max(spread**2 - rmse**2, 0) + own**2))


def worst_run(errors: Floats, rows: Integers) -> tuple[int, float] | None:
    """The row of a run that holds most of the squared error, and the RMSE of the others."""
    squares, worst = errors**2, np.argmax(abs(errors))
    if len(squares) < _MANY or not squares[worst] > _ALONE * squares.sum():
        return None
    return int(rows[worst]), math.sqrt(np.delete(squares, worst).mean())


def worst_in_words(row: int, others: float) -> str:
    where = rows_in_words([row])
    return f"Most of the error is in {where}; the other runs have an RMSE of {others:.3g}."


class Judgement(NamedTuple):
    """A verdict, and what it rests on beside the RMSE and the coverage."""

    verdict: Verdict
    own: Error | None  # see `own_error`
    worst: tuple[int, float] | None  # see `worst_run`


def judged(
    laws: Marginals, y: Floats, rows: Integers, spread: float, record: Record, between: float
) -> Judgement:
    """On predictions of some runs. Other queries add an error `between` levels."""
    errors, (low, high) = laws.mean - y, laws.interval(LEVEL)
    rmse, coverage = root_mean_square(errors), float(np.mean((low <= y) & (y <= high)))
    own = own_error(rmse, errors, spread, record.noise_rmse, record.own_rmse)
    verdict = refined(verdict_on(rmse, spread, coverage, len(y)), Error(rmse, spread), own, between)
    if worst := worst_run(errors, rows) if rmse > _NEGLIGIBLE * spread > 0 else None:
        evidence = f"{verdict.accuracy.evidence} {worst_in_words(*worst)}"
        verdict = verdict._replace(accuracy=verdict.accuracy._replace(evidence=evidence))
    verdict = at_every_level(verdict, laws.standardized(y), len(y)) if spread else verdict
    return Judgement(doubted(verdict, record.doubts), own and own.adding(between), worst)


def coverage_curve(standardized: Floats, runs: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Levels, the share that each one's intervals cover, and the least and most that would pass.

    The band is `SLACK` about each level, and what chance adds anywhere along it in so many `runs`.
    """
    from scipy.special import ndtri

    sizes, runs = np.sort(abs(standardized)), min(runs, len(standardized))
    covered = np.searchsorted(sizes, ndtri((1 + _LEVELS) / 2), side="right") / len(sizes)
    reach = SLACK + 3 * np.sqrt(_LEVELS * (1 - _LEVELS) / runs) + 1 / runs
    return _LEVELS, covered, np.maximum(_LEVELS - reach, 0), np.minimum(_LEVELS + reach, 1)


def at_every_level(verdict: Verdict, standardized: Floats, runs: int) -> Verdict:
    """Intervals are not called good if those of some other level fail."""
    if verdict.calibration.grade != "good" or not len(standardized):
        return verdict
    levels, covered, low, high = coverage_curve(standardized, runs)
    if (excess := np.maximum(low - covered, covered - high)).max() <= 0:
        return verdict
    k = excess.argmax()
    evidence = (
        f"{verdict.calibration.evidence} But {levels[k]:.0%} intervals cover {covered[k]:.0%}."
    )
    return verdict._replace(calibration=Finding("fair", _PARTLY, evidence))


def is_noisy(noise: float, rmse: float, spread: float) -> bool:
    """Whether an error that is worth mending is mostly noise."""
    return bool(noise > _NOISY * rmse and rmse > _NEGLIGIBLE * spread > 0)


def next_steps(
    verdict: Verdict, noisy: bool, outgrown: bool = False, grouped: bool = False
) -> tuple[str, str]:
    """What to do about each of its findings."""
    accuracy, calibration = verdict
    if accuracy.headline == _DOUBTED:
        first = "Settle the warning about the data, and fit again."
    elif outgrown:
        first = (
            "Fit again to all the runs, or update with --refit; the added ones need another model."
        )
    elif accuracy.grade == "good":
        first = "Use it within the range of the runs (svecchia predict)."
        first += " Most of the error that is left looks like noise." * noisy
    elif noisy:
        first = f"{_NOISE} If it is random, more runs would pin down its mean."
    else:
        first = (
            "Add runs where they help most (svecchia design), and check that no input is missing."
        )
    second = _REMEDIES.get(calibration.headline, "")
    return first, second + _GROUP * (calibration.headline == _NARROW and not grouped)


def refined(verdict: Verdict, whole: Error, own: Error | None, between: float) -> Verdict:
    """Graded by the emulator's `own` error, and with what queries add `between` levels."""
    error, evidence = own or whole, verdict.accuracy.evidence
    if not whole.spread:
        return verdict
    if own:
        evidence = (
            f"Its own error is about {own.rmse:.2g}, or {percent(own.share)} of the mean "
            f"response's standard deviation. Noise in the runs raises the RMSE to {whole.rmse:.3g}."
        )
    if between > error.rmse / 3:
        error = error.adding(between)
        evidence += (
            " That is at the inputs' levels; between them, expect "
            f"{error.rmse:.3g}, or {percent(error.share)}."
        )
    return verdict._replace(accuracy=Finding(*_accuracy(error.share), evidence))


def doubted(verdict: Verdict, doubts: Sequence[str]) -> Verdict:
    """No accuracy is good while the data may not be what they seem."""
    if not doubts:
        return verdict
    grade = max(verdict.accuracy.grade, "fair", key=GRADES.index)
    evidence = " ".join([verdict.accuracy.evidence, *doubts])
    return verdict._replace(accuracy=Finding(grade, _DOUBTED, evidence))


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
        share = f"all {many:,}" if many == len(ranked) else f"{many:,} of {len(ranked):,}"
        share = "both" if many == len(ranked) == 2 else share
        rest = " ".join(f"{key}: {count:,}." for key, count in counts.items() if key != headline)
        merged.append(Finding(grade, f"{headline}: {share} {noun}", rest))
    return Verdict(*merged)


def percent(share: float) -> str:
    """To two significant digits, or as a whole number."""
    if share >= 0.1:
        return f"{100 * share:,.0f}%"
    digits = np.format_float_positional(100 * share, 2, fractional=False, trim="-")
    return f"{digits}%" if share >= 1e-6 or not share else "under 0.0001%"


def _accuracy(share: float) -> tuple[Grade, str]:
    return next((grade, words) for most, grade, words in _ACCURACY if share <= most)


def _intervals(coverage: float, runs: int) -> Finding:
    """Intervals are faulted only if chance cannot explain their coverage."""
    from scipy.special import betaincinv

    inside, tail = round(coverage * runs), (1 - _CONFIDENCE) / 2
    low = betaincinv(inside, runs - inside + 1, tail) if inside else 0.0
    high = betaincinv(inside + 1, runs - inside, 1 - tail) if inside < runs else 1.0
    evidence = (
        f"The {LEVEL:.0%} intervals cover {coverage:.1%} of {runs:,} runs; allowing for chance, "
        f"{low:.1%} to {high:.1%}."
    )
    if high < LEVEL - SLACK:
        return Finding("poor", _NARROW, f"{evidence} They understate the error.")
    if low > LEVEL + SLACK:
        return Finding("fair", "Intervals too wide", f"{evidence} They overstate the error.")
    if runs < _FEWEST:
        return Finding("fair", "Too few runs to judge the intervals", evidence)
    return Finding("good", "Intervals hold", evidence)
