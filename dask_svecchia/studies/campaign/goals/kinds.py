"""The goals that a plan may have."""

from dask_svecchia.studies.campaign.goals.goal import Goal

GOALS: dict[str, type[Goal]] = {}
