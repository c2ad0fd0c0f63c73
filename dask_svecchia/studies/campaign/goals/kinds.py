"""The goals that a plan may have."""

from dask_svecchia.studies.campaign.goals.accuracy import AccuracyGoal
from dask_svecchia.studies.campaign.goals.exceedance import ExceedanceGoal
from dask_svecchia.studies.campaign.goals.goal import Goal
from dask_svecchia.studies.campaign.goals.match import MatchGoal
from dask_svecchia.studies.campaign.goals.optimum import OptimumGoal

GOALS: dict[str, type[Goal]] = {
    each.key: each for each in (AccuracyGoal, OptimumGoal, MatchGoal, ExceedanceGoal)
}
