"""Pseudo-trajectories: chains of nearest runs, held out together and predicted jointly."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from dask_svecchia import SvecchiaError
from dask_svecchia.studies import scores
from pipelines.satellite.study import METHODS, Study

_COLUMNS = [*scores.SCORES[1:], "energy_score"]
_PUBLISHED = {  # the paper's table for atomic oxygen, without its factors of 10 and 100
    "SVecchia": (0.383, 0.958, 0.019, 0.052, -3.29, 0.005, 0.067),
    "Vecchia": (1.377, 0.968, 0.095, 0.259, -1.85, 0.020, 0.287),
}


def pseudo(study: Study) -> None:
    """Score the first species on each chain, and average the scores as the paper does."""
    (species, dataset), size = next(iter(study.runs.items())), study.size
    runs = dataset.load()
    paths = chains(runs.x, size.paths, size.length)
    rest = runs.take(~np.isin(runs.row, paths))
    rows, source = [], "stand-in" if study.stand_in else "hst*.dat"
    for method, label in ((each, METHODS[each]) for each in study.methods):
        model = study.estimator(method, n_jobs=study.executor.threads).fit(rest.x, rest.y[:, 0])
        each = []
        for seed, path in enumerate(paths):
            law, y = model.predict_joint(runs.x[path]), runs.y[path, 0]
            energy = scores.energy_score(law.sample(size.samples, seed), y)
            each.append({**scores.score(law.marginals, y), "energy_score": energy})
        rows.append((source, species, label, *pd.DataFrame(each)[_COLUMNS].mean()))
    rows += [("paper, Hubble runs", "O", label, *row) for label, row in _PUBLISHED.items()]
    table = pd.DataFrame(rows, columns=["source", "species", "method", *_COLUMNS])
    caption = f"{size.paths} pseudo-trajectories of {size.length} points; the paper has 100 of 100"
    study.table("pseudo", caption, table)


def chains(x: np.ndarray, count: int, length: int) -> np.ndarray:
    """(count, length) rows. Each begins at random, and steps to the nearest unused row.

    Distances are taken in the unit box, so that they favour neither method's ranges.
    """
    if 2 * count * length > len(x):
        raise SvecchiaError(
            f"{count} chains of {length} need {2 * count * length:,} runs; use more."
        )
    unit = x / np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1)
    tree, generator = KDTree(unit), np.random.default_rng(0)
    used, paths = np.zeros(len(x), bool), np.empty((count, length), np.int64)
    for path in paths:
        row = generator.choice(np.flatnonzero(~used))
        for step in range(length):
            k = 8
            while used[row]:
                near = tree.query(unit[path[step - 1]], min(k, len(x)))[1]
                row, k = near[np.argmin(used[near])], 4 * k
            path[step], used[row] = row, True
    return paths
