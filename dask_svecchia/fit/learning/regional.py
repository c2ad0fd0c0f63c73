"""From very many runs, train a network for each region, so that more runs give a finer trend.

Regions have far more weights than one network, and would follow noise. So a few are trained
first, and the rest only if those clearly beat a network of all the runs.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask, root_mean_square
from dask_svecchia.fit.checkpoint import KeptStage
from dask_svecchia.fit.learning.learners import LEARNING, Learner, Loaders, Networks
from dask_svecchia.fit.learning.network import Recipe, train
from dask_svecchia.fit.learning.shards import Shard
from dask_svecchia.fit.problem import Problem
from dask_svecchia.model.terms.learned import Features, Withheld, lots
from dask_svecchia.model.terms.network import Network
from dask_svecchia.model.terms.regions import Border, Regions
from dask_svecchia.model.training_runs import Selection
from dask_svecchia.storage.runs import Piece
from dask_svecchia.storage.scratch import Scratch
from dask_svecchia.storage.shuffle import Bucket, Spill, buckets_of, regrouped

FEWEST_RUNS = 2**19

# For a million runs: the regions, and how many runs each one's steps go through. The first grows
# as the root of the runs, and the second as the root of that.
_COUNT, _WORK = 16, 1.5e6
_WIDTH, _BATCH = 48, 256
_MOST_REGIONS, _MOST_NUMBERS = 256, 2**22  # the second is in a region, before it overlaps others
_OVERLAP = 0.1  # of the span of what a border divides
_DISTINCT = 1000  # an input with fewer values is not divided, or the gaps would become steps
_SAMPLED = 256  # runs for each region, to draw the borders by
_TRIED = 4  # one region in so many is trained first
_RIVAL, _CLEAR = 0.25, 0.6  # their rival's share of a member's work; and the error to be under

Job = tuple[int, Bucket | None, KeptStage]


class Division(NamedTuple):
    """Borders, whose regions as yet have no networks. A side that is None is one region."""

    border: Border
    sides: tuple["Division | None", ...]


def region_count(problem: Problem, learner: Learner) -> int:
    """How many regions these runs could have; 0 if they are too few, or come in groups."""
    if problem.extent.size < FEWEST_RUNS or learner.folds > 1 or problem.grouped:
        return 0
    growth = math.sqrt(problem.extent.size / 1e6)
    return min(round(_COUNT * growth * learner.effort**0.3), _MOST_REGIONS)


def regional(
    problem: Problem, learner: Networks, shards: list[Shard], withheld: Withheld, scratch: Scratch
) -> Regions | None:
    """None where plain networks are the better choice. The sample holds the withheld runs."""
    runs, view, seed = problem.extent.size, learner.view, problem.settings.seed
    if not (count := region_count(problem, learner)):
        return None
    growth, effort = math.sqrt(runs / 1e6), learner.effort
    u = view(shards[0].load(max(_SAMPLED * count, 4 * _DISTINCT))[0].x)
    dense = np.array([len(np.unique(column)) >= _DISTINCT for column in u.T])
    if not (division := divided(u, view.parameters.inputs.relevance * dense, count)):
        return None
    steps = round(_WORK * math.sqrt(growth * effort) / _BATCH)
    recipe = Recipe(8 * round(_WIDTH * effort**0.125 / 8), _BATCH, steps, effort**-0.25)
    share = min(_MOST_NUMBERS * count / (u.shape[1] + 2) / runs, 1.0)
    held, actual = view.examples(problem.sample)
    tested = [*rows_of(division, held, np.arange(len(held)), 0.5)]
    with scratch.section() as section:
        deal = partial(_deal, problem.selection, view, withheld, division, share, section)
        spills = problem.executor.scan(deal, problem.cells.dataset.pieces, "Sorting into regions")
        buckets = buckets_of(regrouped(spills, problem.executor, section))
        if len(buckets) < len(tested):
            return None
        stage = problem.checkpoint.next
        jobs: list[Job] = [(k, each, stage("region")) for k, each in enumerate([*buckets, None])]
        everywhere = [partial(shard.seen_by, view, 0) for shard in shards]
        work = partial(_network, learner, everywhere, recipe, seed)
        first = jobs[:-1:_TRIED]
        rival, *found = problem.executor.map(work, [jobs[-1], *first], "Trying regional trends")
        rows = np.concatenate(tested[::_TRIED])
        own = (each(held[at]) for each, at in zip(found, tested[::_TRIED], strict=True))
        errors = np.concatenate([*own]) - actual[rows], rival(held[rows]) - actual[rows]
        if not root_mean_square(errors[0]) < _CLEAR * root_mean_square(errors[1]):
            return None
        rest = iter(problem.executor.map(work, [j for j in jobs[:-1] if j[0] % _TRIED], LEARNING))
    networks = (next(rest) if k % _TRIED else found[k // _TRIED] for k in range(len(buckets)))
    return joined(division, networks)


def divided(u: Floats, relevance: Floats, count: int) -> Division | None:
    """Into `count` like shares of the points, each time where the output has most room to vary."""
    if count < 2 or len(u) < 2 or not (sizes := u.std(axis=0) * relevance).any():
        return None
    k = int(np.argmax(sizes))
    low, middle, high = np.quantile(u[:, k], [0.01, count // 2 / count, 0.99]).tolist()
    if not low < middle < high:
        return None
    width, below = _OVERLAP * (high - low), u[:, k] < middle
    sides = (u[below], count // 2), (u[~below], count - count // 2)
    border = Border(k, middle - width / 2, width)
    return Division(border, tuple(divided(some, relevance, n) for some, n in sides))


def rows_of(
    division: Division | None, u: Floats, rows: Integers, beyond: float = 0.0
) -> Iterator[Integers]:
    """For each region, those of the `rows` that are at least so far across each border to it."""
    if division is None:
        yield rows
        return
    across = division.border.across(u[rows])
    masks: tuple[Mask, Mask] = across < 1 - beyond, across > beyond
    for side, mask in zip(division.sides, masks, strict=True):
        yield from rows_of(side, u, rows[mask], beyond)


def joined(division: Division, networks: Iterator[Network]) -> Regions:
    """With a network for each region in turn."""
    sides = [joined(side, networks) if side else next(networks) for side in division.sides]
    return Regions(division.border, *sides)


def _deal(
    selection: Selection,
    view: Features,
    withheld: Withheld,
    division: Division,
    share: float,
    scratch: Scratch,
    piece: Piece,
) -> Spill:
    runs = selection(piece.load())
    seen = withheld(runs.x, runs.row, runs.group) < 0
    runs = runs.take(seen & (lots(runs.row, withheld.seed + 1) < share))
    u, y = view.examples(runs)
    regions = [*rows_of(division, u, np.arange(len(y)))]
    rows, labels = np.concatenate(regions), np.repeat(range(len(regions)), [*map(len, regions)])
    arrays = {"u": u.astype(np.float32)[rows], "y": y[rows], "row": runs.row[rows]}
    return Spill.of(arrays, labels, scratch)


def _network(
    learner: Networks, everywhere: Loaders, recipe: Recipe, seed: int, job: Job
) -> Network:
    """That of a region, or without one their rival."""
    k, bucket, kept = job

    def trained() -> Network:
        if bucket is None:
            return learner.member(everywhere, [seed], _RIVAL)
        runs = bucket.load(by="row")
        examples = runs.pop("u").astype(float), runs["y"]
        return train([lambda: examples], learner.seen, recipe, np.random.default_rng((seed, k)))

    return kept(trained)
