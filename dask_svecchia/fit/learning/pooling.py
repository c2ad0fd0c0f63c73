"""Train networks on the runs of several species together, and offer them to each as its trend."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import permutations
from typing import NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats, Integers, Mask, root_mean_square
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import INLINE, Executor
from dask_svecchia.fit import fidelity, starts
from dask_svecchia.fit.fisher_scoring import maximise
from dask_svecchia.fit.learning.embedding import embeddings, site_keys
from dask_svecchia.fit.learning.network import Recipe, train
from dask_svecchia.fit.learning.search import most_runs
from dask_svecchia.fit.learning.shards import plan_folds
from dask_svecchia.fit.outliers import suspects_of
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.settings import Settings
from dask_svecchia.fit.sketch import COARSE
from dask_svecchia.fit.survey import Survey
from dask_svecchia.geometry.partition import Cells
from dask_svecchia.model.process import Process
from dask_svecchia.model.terms.learned import Withheld
from dask_svecchia.model.terms.network import Network
from dask_svecchia.model.terms.shared import Embedding, Offer
from dask_svecchia.model.training_runs import Selection, finite
from dask_svecchia.storage.runs import Dataset, Piece, Runs
from dask_svecchia.storage.scratch import MEMORY, Parcel, Scratch

_MOST_NUMBERS = 2**21  # in the runs of all the species, so that a task can hold them
_FEWEST_RUNS, _PILOT_RUNS, _PILOT_NEIGHBORS, _PILOT_STEPS = 10, 500, 30, 8
_FINEST = 1e-3  # of the spread; where a pilot errs by less, a finished process beats any network
_LIKE = 0.3  # the least correlation of one species' runs with another's pilot

# So many runs in all; then the units in a layer, and how many runs each of four members sees.
_SIZES = (1e2, 1e3, 3e3, 1e4, 1e5)
_WIDTHS = (16, 24, 32, 48, 48)
_WORK = (0.4e6, 1.2e6, 2e6, 2.8e6, 4e6)
_SHRINKING = 25.0  # less than a lone species needs, since the species hold each other in check
_FAINTEST, _MARK = 0.25, 0.5  # see `_spreads`


class Lender(NamedTuple):
    """The runs of one species that may be learned from, with one output."""

    dataset: Dataset
    selection: Selection
    settings: Settings


def obstacle(settings: Settings) -> str:
    """Why species share nothing under these settings; empty if they may."""
    return settings.plain_because or 'effort="quick" learns no trend' * (
        not settings.effort.budgets
    )


def like_outputs(datasets: Mapping[str, Dataset]) -> list[dict[str, int]]:
    """The position in each species of outputs that go together: by name, unless all are alone."""
    if all(len(each.outputs) == 1 for each in datasets.values()):
        return [dict.fromkeys(datasets, 0)]
    names = dict.fromkeys(name for each in datasets.values() for name in each.outputs)
    return [
        {species: d.outputs.index(name) for species, d in datasets.items() if name in d.outputs}
        for name in names
    ]


def offers(executor: Executor, lenders: Mapping[str, Lender], scratch: Scratch) -> dict[str, Offer]:
    """For those species that are like another, unless none of them could gain."""
    if len(lenders) < 2 or any(obstacle(each.settings) for each in lenders.values()):
        return {}
    lenders = dict(sorted(lenders.items()))  # so that their order has no effect
    rows = _MOST_NUMBERS // sum(len(each.dataset.inputs) + 2 for each in lenders.values())
    if all(each.dataset.size > rows * len(lenders) for each in lenders.values()):
        return {}  # each has more runs of its own than the whole pool would
    looks = executor.lead(partial(_SpeciesPilot.of, rows), [*lenders.values()], "Comparing species")
    pilots = _alike({name: each for name, each in zip(lenders, looks, strict=True) if each})
    if all(each.error < _FINEST for each in pilots.values()):
        return {}
    embedded = embeddings({name: each.problem for name, each in pilots.items()})
    pairs = [(pilots[name], embedding) for name, embedding in embedded.items()]
    settings, folds = pairs[0][0].problem.settings, max(p.withheld.folds for p in pilots.values())
    count = max(math.ceil(4 * settings.effort.budgets**0.3), folds)
    pool = {
        "features": np.vstack([embedding(each.runs.x) for each, embedding in pairs]),
        "values": np.concatenate([embedding.output(p.runs.y[:, 0]) for p, embedding in pairs]),
        "barred": _barred(pairs, count, executor),
    }
    recipe = _recipe(len(pool["values"]), len(pairs), count, settings.effort.budgets)
    with scratch.section() as section:
        member = partial(
            _member, section.put(pool), _spreads(pairs, pool["features"]), recipe, settings.seed
        )
        networks = tuple(executor.map(member, range(count), "Learning a shared trend"))
    if None in networks:
        return {}
    return {name: Offer(networks, embedded[name], p.withheld) for name, p in pilots.items()}  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class _SpeciesPilot:
    """A quick look at one species."""

    lender: Lender
    problem: Problem  # of a sample of its runs
    runs: Runs  # those of the sample that can be learned from
    withheld: Withheld  # as the species would withhold them alone
    process: Process
    error: float  # of the process, as a share of the spread

    @classmethod
    def of(cls, rows: int, executor: Executor, lender: Lender) -> "_SpeciesPilot | None":
        """None if it has nothing to lend. If its runs are at fault, its own fit will say so."""
        data, selection, settings = lender
        try:
            cheapest = fidelity.levels(data, settings, selection, executor)[0]
            selection = replace(selection, level=cheapest, failed_values=settings.failed_values)
            survey = Survey.of(data, [selection], executor, rows, settings.seed)
            extent = survey.extent(selection, settings.drop_failed)
            if extent.size < _FEWEST_RUNS or not extent.varies[-1] or not extent.varies[:-1].any():
                return None
            sample = survey.sample(selection, extent, executor)
            cells = Cells.single(
                sample, replace(data, outputs=(data.outputs[selection.output],)), MEMORY
            )
            counts = {
                k: np.array(np.unique(sample.x[:, k], return_counts=True), float)
                for k in settings.categories
            }
            problem = Problem(cells, Selection(0), extent, sample, settings, INLINE, counts)
            process, (floor, ceiling), y = _rough(problem), problem.bounds, sample.y[:, 0]
        except InputError:
            return None
        usable = ~np.isin(sample.row, suspects_of(problem)) & (floor < y) & (y < ceiling)
        if len(np.unique(y[usable])) < 2:
            return None
        sites = problem.held_out(slice(-_PILOT_RUNS, None), process.model.parameters)
        values = process.model.parameters.output(sites.y)
        error = root_mean_square(process.leave_out(sites)[0].mean - values)
        withheld = plan_folds(problem, most_runs(settings))
        lender = lender._replace(selection=selection)
        return cls(lender, problem, sample.take(usable), withheld, process, error)

    def resembles(self, other: "_SpeciesPilot") -> bool:
        """Whether its process follows the other's runs, or follows what a plane leaves of them."""
        runs, names = other.runs.take(slice(_PILOT_RUNS)), other.lender.dataset.inputs
        x, low, high = np.tile(self.runs.x[0], (len(runs.row), 1)), *self.problem.extent[2:]
        for k, name in enumerate(self.lender.dataset.inputs):
            if name in names and k not in self.problem.counts:
                x[:, k] = np.clip(runs.x[:, names.index(name)], low[k], high[k])
        both = np.column_stack([self.process.means(x), runs.y[:, 0]])
        both = both.argsort(axis=0).argsort(axis=0) * (np.ptp(both, axis=0) > 0)
        plane = np.column_stack(
            [np.ones(len(x)), other.process.model.parameters.inputs.unit(runs.x)]
        )
        for basis in plane[:, :1], plane:
            ours, theirs = (both - basis @ np.linalg.lstsq(basis, both)[0]).T
            if abs(ours @ theirs) > _LIKE * math.sqrt((ours @ ours) * (theirs @ theirs)):
                return True
        return False


def _rough(problem: Problem) -> Process:
    plain = problem.having(nu=2.5, nugget=None, parts=(), sharing=1)
    plain = plain.having(m_fit=_PILOT_NEIGHBORS, m_predict=_PILOT_NEIGHBORS)
    start = starts.plain(plain, active := problem.extent.varies[:-1])
    found = maximise(plain.on_sample(_PILOT_RUNS, active), *start, _PILOT_STEPS, level=COARSE)
    return plain.process(found.parameters)


def _alike(pilots: Mapping[str, _SpeciesPilot]) -> dict[str, _SpeciesPilot]:
    """Without any that is like no other, and could only distract the networks."""
    found: set[str] = set()
    for pair in permutations(pilots, 2):
        if not found >= set(pair) and pilots[pair[0]].resembles(pilots[pair[1]]):
            found |= set(pair)
    return {name: each for name, each in pilots.items() if name in found}


def _barred(
    pairs: Sequence[tuple[_SpeciesPilot, Embedding]], count: int, executor: Executor
) -> Mask:
    """(runs, members) which runs of the pool each member must not see.

    A new query is new to every species. So a run that one species holds out takes with it the
    runs of the others at the same inputs, or in the same group.
    """
    inputs = sorted(set.intersection(*({*each.numbers[1], *each.levels[1]} for _, each in pairs)))
    keys = np.hstack([site_keys(embedding, inputs, each.runs) for each, embedding in pairs])
    known, places = np.unique(keys, return_inverse=True)
    barred = np.zeros((len(known), count), bool)
    for pilot, embedding in pairs:
        look = partial(_held_out, pilot.lender.selection, pilot.withheld, embedding, inputs)
        for held, folds in executor.scan(look, pilot.lender.dataset.pieces):
            at = np.minimum(np.searchsorted(known, held), len(known) - 1)
            there = known[at] == held
            at, folds = at[there], np.broadcast_to(folds, held.shape)[there, None]
            np.logical_or.at(
                barred, at, (folds < 0) | (folds == np.arange(count) % pilot.withheld.folds)
            )
    return np.asarray(barred[places].any(axis=0))


def _held_out(
    selection: Selection, withheld: Withheld, embedding: Embedding, inputs: list[int], piece: Piece
) -> tuple[Integers, Integers]:
    """The keys of the runs that are held out, and the fold of each; -1 if it is a test run."""
    runs = finite(piece.load(), inputs_only=True)
    tested = np.zeros(len(runs.row), bool) if selection.keep is None else ~selection.keep(runs)
    folds = withheld(runs.x, runs.row, runs.group)
    held = tested | (folds >= 0)
    return site_keys(embedding, inputs, runs.take(held)), np.where(tested, -1, folds)[held]


def _recipe(runs: int, species: int, members: int, effort: int) -> Recipe:
    """More species are more to learn, and each is spared the training of a trend of its own."""
    base, work = (np.interp(np.log(runs), np.log(_SIZES), each) for each in (_WIDTHS, _WORK))
    batch = 64 if runs < 500 else 128 if runs < 5000 else 256
    steps = work * (species / 2) ** (1 / 3) * effort**0.65 * math.sqrt(4 / members) / batch
    return Recipe(
        8 * round(base * effort**0.125 / 8), batch, round(steps), effort**-0.4, _SHRINKING
    )


def _spreads(pairs: Sequence[tuple[_SpeciesPilot, Embedding]], features: Floats) -> Floats:
    """The deviation that the networks give each feature.

    Weak inputs get less, so that few runs do not lend them wiggles. Indicators are not stretched as
    numbers are, so that all species start out nearly alike.
    """
    spreads, strongest = _MARK * features.std(axis=0), np.zeros(features.shape[1])
    for pilot, embedding in pairs:
        relevance, (inputs, own) = pilot.process.model.relevance, embedding.numbers
        strengths = np.sqrt(relevance[inputs] / (relevance.max() + 1e-300))
        strongest[own] = np.maximum(strongest[own], np.maximum(strengths, _FAINTEST))
    return np.where(strongest > 0, strongest, spreads)


def _member(pool: Parcel, spreads: Floats, recipe: Recipe, seed: int, k: int) -> Network | None:
    arrays = pool.get()
    if np.count_nonzero(seen := ~arrays["barred"][:, k]) < _FEWEST_RUNS:
        return None
    examples: tuple[Floats, Floats] = arrays["features"][seen], arrays["values"][seen]
    return train([lambda: examples], spreads, recipe, np.random.default_rng((seed, k)))
