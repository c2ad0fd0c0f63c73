"""What each value of the setting `effort` spends on each step of a fit."""

import math
from typing import NamedTuple


class Effort(NamedTuple):
    """The defaults are the standard effort's."""

    budgets: int = 1  # the work for a learned trend, and for the exact likelihood
    coarsest: float = 0.0  # nats a run; up to this, a candidate stops unless it gains clearly
    polish: float = 1.0  # the share of the usual steps that chosen transforms get
    choice_runs: int = 1000  # held out to choose between candidates
    twice_smoothed: float = math.inf  # up to so many runs, smoothness is tried before the parts too
    all_runs_tested: int = 1000  # held out to try conditioning on every run
    held_out: float = 1.0  # the share of the usual runs that set the error bars
    even_noise: float = 1e-6  # a noise up to this share of the output's variance is taken as even


EFFORTS = {
    "quick": Effort(
        budgets=0,
        coarsest=0.025,
        polish=0.5,
        choice_runs=500,
        twice_smoothed=1500,
        all_runs_tested=250,
        held_out=0.5,
        even_noise=1e-4,
    ),
    "standard": Effort(),
    "thorough": Effort(budgets=10),
}
