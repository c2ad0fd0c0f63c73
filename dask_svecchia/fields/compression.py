"""From a user's fields to the scores that are emulated: gaps, the choice of basis, and noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError, silenced, warn
from dask_svecchia.execution.executor import Executor
from dask_svecchia.fields.basis import compress_source
from dask_svecchia.fields.checks import held_out_at, held_out_rows
from dask_svecchia.fields.components import leverage
from dask_svecchia.fields.gaps import filler_of, without_runs
from dask_svecchia.fields.local import localised
from dask_svecchia.fields.modes import Basis, flattened
from dask_svecchia.fields.noise import noise_in
from dask_svecchia.fields.pairs import Paired, require_complete
from dask_svecchia.fields.source import Source
from dask_svecchia.fit.families.members import FEWEST_OUTPUTS
from dask_svecchia.geometry.partition import scramble
from dask_svecchia.storage.runs import Dataset, Runs

_PILOT_RUNS = 200
_TELLING = 0.25  # the share of the squared error that gaps may cause without a warning
_PAYS = 0.95  # the share of the principal components' error that local ones must come below


class Compressed(NamedTuple):
    basis: Basis
    scores: Floats  # NaN for a run that is left out
    leverage: Floats
    noise: Floats | None = None  # the scores' known variances


def _localised(found: Compressed) -> Compressed:
    return Compressed(*localised(*found[:2]), found.leverage)


@dataclass(frozen=True, eq=False)
class Compressor:
    """The settings are those of `FieldEmulator`, and `pilot` makes a quick fit of some scores."""

    data: Paired
    inputs: Runs
    pilot: Callable[[Dataset], Any]
    executor: Executor
    drop_failed: bool
    components: int | None
    explained: float
    standardize: bool
    mask_gaps: bool

    def __call__(self) -> Compressed:
        source = self._filled() if self.drop_failed and not self.mask_gaps else self.data.source
        found = self._principal(source, self.components, self.explained)
        require_complete(found.scores, self.drop_failed)
        if self.components is None and found.scores.shape[1] >= FEWEST_OUTPUTS:
            found = self._local(source, found)
        if self.data.noise is None:
            return found
        flat = flattened(found.basis)
        noise, left = noise_in(flat, self.data.source, self.data.noise, self.executor)
        basis = replace(found.basis, noise_variance=flat.unflattened(left).rename(flat.name))
        return found._replace(basis=basis, noise=noise)

    def _principal(self, source: Source, components: int | None, explained: float) -> Compressed:
        choices = components, explained, self.standardize, self.mask_gaps
        basis, labelled = compress_source(source, *choices, self.executor)
        scores = labelled.to_numpy()
        pulls = leverage(scores, np.nansum(scores**2, axis=0), np.isfinite(scores[:, 0]).sum())
        return Compressed(basis, scores, pulls)

    def _local(self, source: Source, principal: Compressed) -> Compressed:
        """The cells themselves, if compressing would not even halve them; or the better basis."""
        cells = int(flattened(principal.basis).modes.any(axis=0).sum())
        runs = np.isfinite(principal.scores[:, 0]).sum()
        if cells <= min(2 * len(principal.basis.modes), runs // 2):
            return _localised(self._principal(source, cells, 1.0))
        local = _localised(principal)
        return local if self._error(local) < _PAYS * self._error(principal) else principal

    def _filled(self) -> Source:
        """A run is left out only if its gaps leave more open than the emulator will."""
        if not (filler := filler_of(self.data.source, self.standardize, self.executor)):
            return self.data.source
        source, doubts = (
            filler.source(self.data.source),
            filler.doubts(self.data.source, self.executor),
        )
        if np.nanmax(doubts) <= (least := 1 - self.explained):
            return source
        surest = without_runs(source, doubts > np.nanmedian(doubts))
        found = self._principal(surest, None, self.explained)
        variance = np.nanvar(found.scores, axis=0).sum() / found.basis.explained
        left = np.sum(self._errors(found) ** 2) / variance
        if (usual := float(np.nanmedian(doubts))) > max(least, _TELLING * left):
            warn(
                f"The cells say little of each other: gaps leave {usual:.1%} of a usual run's "
                "variance open, which adds to the error. ScaledVecchia(drop_failed=True), without "
                "--fields, gives each cell all its own runs."
            )
        return without_runs(source, doubts > max(least, left, usual))

    def _error(self, found: Compressed) -> float:
        return float(np.mean(self._errors(found)))

    def _errors(self, found: Compressed) -> Floats:
        """Each scaled cell's held-out RMSE, in a quick fit of some of the runs."""
        flat, usable = flattened(found.basis), np.isfinite(found.scores[:, 0])
        rows = np.flatnonzero(usable & np.isfinite(self.inputs.x).all(axis=1))
        rows = np.sort(rows[np.argsort(scramble(rows + 1))[:_PILOT_RUNS]])
        try:
            with silenced():
                some = self.data.holding(self.inputs.take(rows), found.scores[rows])
                fits = self.pilot(some).fits_
        except InputError:  # the fit of all the runs will say so, if it is not of these alone
            return np.full(len(flat.cells), np.inf)
        held = held_out_rows(fits)
        errors = held_out_at(fits, held)[0] - found.scores[rows[held]]
        root = np.linalg.qr(errors, "r") / np.sqrt(len(held))
        return np.sqrt(np.sum((root @ flat.modes) ** 2, axis=0) + flat.truncation) / flat.scale
