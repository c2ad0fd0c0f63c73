"""Where runs are few, try conditioning each query on all of them."""

from dask_svecchia.gp.fit.judge import Trial, best_diagonal
from dask_svecchia.gp.fit.problem import Problem
from dask_svecchia.gp.model.dense import MOST_DENSE
from dask_svecchia.gp.model.process import Process

NAME, _WORDS = "all runs", "conditioning on all the runs"
_TESTED = 1000


def with_all_runs(problem: Problem, local: Process, sites: int) -> tuple[Process, list[Trial]]:
    """The better of the two, for a process with so many `sites`.

    Neighbours only approximate the process, so the whole needs no margin to be kept. Groups would
    each need a factor of their own to be held out, and go without.
    """
    if problem.grouped or not local.model.m + 1 < sites <= MOST_DENSE:
        return local, []
    held = problem.held_out(slice(-_TESTED, None), local.model.parameters)
    whole = local.changed(dense=True)
    old, new = (best_diagonal(problem, each, held, damp=True).losses for each in (local, whole))
    trial = new.against(old, NAME, _WORDS, likelier=True)
    return whole if trial.accepted else local, [trial]
