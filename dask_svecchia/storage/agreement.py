"""Whether files that are pooled give the same outputs at the same inputs."""

from collections.abc import Sequence
from itertools import accumulate
from textwrap import shorten

import numpy as np

from dask_svecchia.arrays import Floats, Integers
from dask_svecchia.storage.runs import Dataset, Runs, piece_rows

DISAGREE = "The files disagree at equal inputs"

_ROUNDING = 1e-3  # of an output's deviation: what writing fewer digits could explain
_NOISE = 2.0  # times the deviation of replicates


def disagreements(
    dataset: Dataset, files: Sequence[tuple[str, int]], *, thorough: bool
) -> tuple[str, ...]:
    """A caution if outputs differ more between files than between replicates within one.

    `files` gives each one's name and rows. Unless `thorough`, only its first piece is read.
    """
    if len(files) < 2 or not (dataset.inputs and dataset.outputs and dataset.size):
        return ()
    starts = np.array([0, *accumulate(size for _, size in files)][:-1])
    runs, site = _sample(dataset, None if thorough else starts)
    file = np.searchsorted(starts, runs.row, "right") - 1
    found = {
        k: pair
        for k in range(len(dataset.outputs))
        if (pair := _worst(runs.y[:, k], 0 if runs.noise is None else runs.noise[:, k], site, file))
    }
    if not found:
        return ()
    k, pair = next(iter(found.items()))
    example = " but ".join(f"{runs.y[i, k]:.6g} in {files[file[i]][0]}" for i in pair)
    names = shorten(", ".join(dataset.outputs[k] for k in found), 100)
    return (
        f"{DISAGREE}, in {names}: {dataset.outputs[k]} is {example}. They are pooled as noisy "
        "replicates. If they differ in a setting, add it as a column (--file-column NAME), or fit "
        "each apart (svecchia batch).",
    )


def _sample(dataset: Dataset, starts: Integers | None) -> tuple[Runs, Integers]:
    """The runs whose inputs have the least hashes, which are the same sites in every file."""
    from pandas import DataFrame
    from pandas.util import hash_pandas_object

    most = min(100_000, piece_rows(len(dataset.inputs) + 2 * len(dataset.outputs)))
    kept: list[Runs] = []
    hashes, start = np.empty(0, np.uint64), 0
    for piece in dataset.pieces:
        if starts is None or ((start <= starts) & (starts < start + piece.size)).any():
            runs = piece.load()
            runs = runs.take(np.flatnonzero(np.isfinite(runs.x).all(axis=1)))
            new = hash_pandas_object(DataFrame(runs.x + 0.0), index=False)  # −0 is 0
            hashes = np.append(hashes, new)
            least = np.argsort(hashes, kind="stable")[:most]
            kept, hashes = [Runs.join([*kept, runs]).take(least)], hashes[least]
        start += piece.size
    return kept[0], np.unique(hashes, return_inverse=True)[1]


def _worst(
    y: Floats, noise: Floats | float, site: Integers, file: Integers
) -> tuple[int, int] | None:
    """Two runs of different files that show how they disagree, if they do."""
    rows = np.flatnonzero(np.isfinite(y + noise))
    if not len(rows):
        return None
    known = np.broadcast_to(noise, y.shape)[rows].mean()
    y, site = y[rows], site[rows]
    _, first, cell = np.unique(site * (file.max() + 1) + file[rows], True, True)
    means, within = _pooled(y, cell)
    shared = np.unique(site[first], return_inverse=True)[1]
    centres, between = _pooled(means, shared)
    rounding = max(_ROUNDING * np.std(y), 1e-12 * np.abs(y).max())
    if between <= max(rounding**2, _NOISE**2 * max(within, known)):
        return None
    cells = np.flatnonzero(shared == shared[np.argmax(np.abs(means - centres[shared]))])
    low, high = rows[first[cells[[means[cells].argmin(), means[cells].argmax()]]]]
    return int(low), int(high)


def _pooled(values: Floats, label: Integers) -> tuple[Floats, float]:
    """The mean under each label, and the variance about those means."""
    means = np.bincount(label, values) / np.bincount(label)
    return means, float(np.sum((values - means[label]) ** 2)) / max(1, len(values) - len(means))
