"""Give the levels of categories their codes: a fixed order in runs, and a model's in queries."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.execution.executor import INLINE, Executor
from dask_svecchia.limits import MOST_LEVELS
from dask_svecchia.storage.category import Category, by_input, canonical, label_of, listed, unified
from dask_svecchia.storage.deferred import Deferred
from dask_svecchia.storage.pieces import with_inputs
from dask_svecchia.storage.readers.names import fold
from dask_svecchia.storage.readers.vocabulary import Vocabulary, too_many_levels
from dask_svecchia.storage.runs import Dataset, Piece, Runs

Changes = Mapping[int, Mapping[float, float]]
"""For some inputs, the new code in place of each old one."""


def recoded(dataset: Dataset, changes: Changes) -> Dataset:
    tables = tuple(
        (k, tuple(sorted(pairs)), tuple(map(pairs.__getitem__, sorted(pairs))))
        for k, pairs in changes.items()
        if any(old != new for old, new in pairs.items())
    )
    pieces = tuple(Deferred(piece.size, _recoded, (piece, tables)) for piece in dataset.pieces)
    return replace(dataset, pieces=pieces) if tables else dataset


def settled(
    dataset: Dataset, read: Mapping[int, Vocabulary], found: Collection[int], queries: bool
) -> Dataset:
    """With the inputs that were `read` as text made categories, whose levels are sorted.

    One that was only `found` is left out unless it has a few levels, each of several runs. In
    `queries` every spelling is kept, for the model to match.
    """
    changes, categories, unused, notes = {}, [], [], []
    for k, vocabulary in read.items():
        levels = {each: each for each in vocabulary.codes} if queries else unified(vocabulary.codes)
        name, labels = dataset.inputs[k], sorted({*levels.values()}, key=level_order)
        if k in found and (vocabulary.full or not 1 < len(labels) <= dataset.size / 2):
            unused.append(k)
            continue
        if vocabulary.full:
            raise too_many_levels(name)
        codes = {label: float(code) for code, label in enumerate(labels)}
        changes[k] = {old: codes[levels[label]] for label, old in vocabulary.codes.items()}
        if merged := sorted({level for label, level in levels.items() if label != level}):
            notes.append(
                f"In {name!r}, took as one level the spellings of {listed(merged, 6)} that differ "
                "only in spaces or in Unicode form."
            )
        categories.append(Category(k, tuple(labels), found=k in found))
        if k in found:
            notes.append(
                f"Took {name!r} as a category, with the levels {listed(labels, 6)}. If it is no "
                "input, exclude it (--exclude)."
            )
    if len(unused) == len(dataset.inputs):
        raise InputError(
            f"There is no column left for the inputs but the text of {listed(dataset.inputs)}; "
            "check the choice of columns."
        )
    if unused:
        names = listed([dataset.inputs[k] for k in unused])
        notes.append(
            f"Left out {names}: text is a category only if it has a few levels that recur. To fit "
            "it, name it in categorical (--categorical)."
        )
    dataset = replace(
        recoded(dataset, changes),
        categories=(*dataset.categories, *categories),
        notes=(*dataset.notes, *notes),
        cautions=tuple(
            dict.fromkeys(dataset.cautions + cautions_on_levels(dataset.inputs, categories))
        ),
    )
    kept = [k for k in range(len(dataset.inputs)) if k not in unused]
    return with_inputs(dataset, kept, range(len(dataset.outputs))) if unused else dataset


def level_order(label: str) -> tuple[str, str]:
    """A key by which levels are sorted alike however they are spelled."""
    return canonical(label), label


def cautions_on_levels(inputs: Sequence[str], categories: Sequence[Category]) -> tuple[str, ...]:
    """Of empty levels, and of those that may be slips for one another."""
    cautions = []
    for category in categories:
        name, alike = inputs[category.input], dict[str, list[str]]()
        if "" in category.levels:
            cautions.append(f"Some runs have no {name!r}; they count as a level of their own.")
        for level in map(label_of, category.levels):
            alike.setdefault(fold(level), []).append(level)
        if slips := [listed(levels) for levels in alike.values() if len(levels) > 1]:
            cautions.append(
                f"{name!r} has levels that differ only in letter case or form: "
                f"{'; '.join(slips[:5])}{'; ...' * (len(slips) > 5)}. They are fitted apart; if "
                "they are one level, spell it one way."
            )
    return tuple(cautions)


def matched(dataset: Dataset, categories: Sequence[Category], grow: bool = False) -> Dataset:
    """`dataset`, which has a model's inputs, with the codes of its `categories`.

    A level that they lack is an error, unless they may `grow`.
    """
    own, changes, result, notes = by_input(dataset.categories), {}, [], []
    for category in categories:
        k, name = category.input, dataset.inputs[category.input]
        if grow and not category.levels and own.get(k, category).is_text:
            continue  # which leaves it to be refused
        theirs = own.pop(k, Category(k))
        if theirs == category or not category.levels:
            result.append(theirs if theirs.levels else category)
            continue
        if not theirs.levels:
            theirs = Category(k, levels_in(dataset, k))
        elif theirs.is_text and not category.is_text and "" in theirs.levels:
            raise InputError(
                f"Some rows have no {name!r}; give each one of {listed(category.levels)}."
            )
        new = [level for level in theirs.levels if category.find(level) is None]
        if grow and (category.is_text or not theirs.is_text):
            added = [*map(label_of, new)] if category.is_text else new
            category = replace(category, levels=(*category.levels, *added))
        elif new and category.idle:
            notes.append(
                f"The runs had no {name!r} of {listed(new)}. Its other levels made no difference, "
                "so it is taken to make none."
            )
        spare = category.levels[0]
        codes = [
            category.code(spare if category.idle and level in new else level, name)
            for level in theirs.levels
        ]
        changes[k] = dict(zip(theirs.codes.tolist(), codes, strict=True))
        result.append(category)
    for k, theirs in own.items():
        if theirs.is_text:
            raise InputError(
                f"{dataset.inputs[k]!r} holds text, such as {theirs.levels[-1]!r}, but it is a "
                "number in the model; give numbers."
            )
    dataset = recoded(dataset, changes)
    if grow:  # a new level may be a slip for an old one
        cautions = dataset.cautions + cautions_on_levels(dataset.inputs, result)
        dataset = replace(dataset, cautions=tuple(dict.fromkeys(cautions)))
    return replace(dataset, categories=tuple(result), surmises=(*dataset.surmises, *notes))


def levels_in(dataset: Dataset, k: int, executor: Executor = INLINE) -> tuple[float, ...]:
    """The distinct finite numbers of one input, in rising order."""
    values = np.unique(np.concatenate([[], *executor.map(partial(_distinct, k), dataset.pieces)]))
    if len(values) > MOST_LEVELS:
        raise too_many_levels(dataset.inputs[k])
    return tuple(values.tolist())


def _distinct(k: int, piece: Piece) -> Floats:
    column = piece.load().x[:, k]
    return np.unique(column[np.isfinite(column)])[: MOST_LEVELS + 1]


def _recoded(piece: Piece, tables: Sequence[tuple[int, Sequence[float], Sequence[float]]]) -> Runs:
    runs = piece.load()
    x = runs.x.copy()
    for k, old, new in tables:
        x[:, k] = np.append(new, np.nan)[np.searchsorted(old, x[:, k])]
    return runs._replace(x=x)
