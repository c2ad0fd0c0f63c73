"""Where the runs leave much of their box empty, widen the error bars in the empty part."""

from dataclasses import replace

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.fit.problem import Problem
from dask_svecchia.fit.record import Fit
from dask_svecchia.model.footprint import spacings
from dask_svecchia.model.terms.remote import Remote

_MOST_POINTS, _PROBES = 1000, 256
_BEYOND = 2.0  # times the widest gap that a held-out run had to bridge
_MUCH = 0.05  # of the box
_SHORTFALL = 3.0  # over the runs: the share of their range by which they may stop short by chance


def with_remote(problem: Problem, fit: Fit) -> Fit:
    """The box of a fidelity is that of the cheaper ones too, and so are its categories' levels."""
    footprint, process, sample = fit.record.footprint, fit.process, problem.sample
    if not (problem.settings.correction == "local" and problem.extent.varies[-1]):
        return fit
    if footprint is None or not footprint.views:
        return fit
    inputs, varies = fit.parameters.inputs, footprint.views[0].inputs
    u, groups = footprint.unit(sample.x), problem.groups(sample.row[:_MOST_POINTS])
    radius = _BEYOND * spacings(u[:_MOST_POINTS, varies], groups, _MOST_POINTS)[1].max()
    box, size = np.outer([0, 1], np.ones(u.shape[1])), np.std(fit.parameters.output(sample.y))
    probes = inputs.raw(np.random.default_rng(0).random((_PROBES, u.shape[1])))
    known: tuple[tuple[int, Floats], ...] = ()
    if fit.lower:  # its runs show where queries will be, and how much the output varies there
        cheap, ends = fit.levels[0].held_out.x, np.array([u.min(axis=0), u.max(axis=0)])
        probes = process.selection.moved(cheap[:: -(-len(cheap) // _PROBES)])
        ends += np.outer([-1, 1], np.ptp(u, axis=0) * _SHORTFALL / len(u))
        box = np.where(inputs.continuous & problem.extent.varies[:-1], ends, box)
        size = max(size, np.std(process.means(probes)))
        every = {each.input: each.codes for each in fit.levels[0].parameters.inputs.categories}
        own = ((k, counts[0]) for k, counts in problem.counts.items())
        known = tuple((k, codes) for k, codes in own if not np.isin(every[k], codes).all())
    term = Remote(
        footprint, u[:_MOST_POINTS], float(radius), box, known, float(size), problem.selection.level
    )
    if np.mean(term.deviation(probes) > 0) < _MUCH and not known:
        return fit
    return replace(fit, process=process.changed(terms=(*process.model.terms, term), sharp=False))
