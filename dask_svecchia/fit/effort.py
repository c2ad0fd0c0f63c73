"""What each value of the setting `effort` spends on each step of a fit."""

import math
from typing import NamedTuple


class Effort(NamedTuple):
    """The defaults are the standard effort's."""

    budgets: int = 1  # the work for a learned trend, and for the exact likelihood
    least_gain: float = 0.4  # nats; a candidate's climb ends once its steps gain less
    polish: float = 1.0  # the share of the usual steps that chosen transforms get
    choice_runs: int = 1000  # held out to choose between candidates
    width: int = 2  # the most routes of the search, and its finalists
    all_runs_tested: int = 1000  # held out to try conditioning on every run
    held_out: float = 1.0  # the share of the usual runs that set the error bars
    even_noise: float = 1e-6  # a noise up to this share of the output's variance is taken as even
    pooled_runs: int = 600  # the most that a shared covariance is estimated from
    least_split: float = 0.06  # a family splits to lower the mean error of all by this share
    least_search: float = 0.2  # and an output has its own search to lower its error by this


EFFORTS = {
    "quick": Effort(
        budgets=0,
        least_gain=10.0,
        polish=0.5,
        choice_runs=500,
        width=1,
        all_runs_tested=250,
        held_out=0.5,
        even_noise=1e-4,
        pooled_runs=300,
        least_split=0.1,
        least_search=math.inf,
    ),
    "standard": Effort(),
    "thorough": Effort(budgets=10, width=4, least_search=-math.inf),
}
