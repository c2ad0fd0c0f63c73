"""History matching: rule out the values of the parameters that cannot give the observations."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dask_svecchia.arguments import seed_of
from dask_svecchia.errors import InputError, warn
from dask_svecchia.estimators.loading import load_surrogate
from dask_svecchia.execution.blas import serial_blas
from dask_svecchia.execution.executor import Executor
from dask_svecchia.storage.places import local_path
from dask_svecchia.storage.writers import write_table
from dask_svecchia.studies.calibration.checkpoint import checkpoint_in, write_tables
from dask_svecchia.studies.calibration.comparison import Compared
from dask_svecchia.studies.calibration.implausibility import Implausibility, Wave
from dask_svecchia.studies.calibration.match import Match
from dask_svecchia.studies.calibration.members import Models
from dask_svecchia.studies.calibration.prior import Beliefs, Prior
from dask_svecchia.studies.calibration.table import Sheet, TextOptions
from dask_svecchia.studies.calibration.waves import has_waves, read_waves, write_waves
from dask_svecchia.studies.domain import Bounds, Constraints, Correlation, Distributions, Kinds
from dask_svecchia.studies.sampling.stages import Run, descend, particles_for
from dask_svecchia.studies.sampling.target import in_batches


def history_match(
    model: Models,
    observations: Any,
    threshold: float = 3.0,
    *,
    rank: int | None = None,
    previous: Match | str | Path | None = None,
    bounds: Bounds = None,
    distributions: Distributions = None,
    correlation: Correlation = None,
    kinds: Kinds = None,
    constraints: Constraints = None,
    text_options: TextOptions = None,
    noise: bool = True,
    particles: int | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    random_state: int | None = 0,
    executor: Executor | None = None,
) -> Match:
    """Find the values of the parameters that the observations do not rule out.

    A row's misfit is |value − prediction| / √(std² + discrepancy² + the emulator's variance).
    A value's implausibility is the `rank`-th largest of its misfits.

    Parameters
    ----------
    model, observations, text_options
        As in `calibrate`.
    threshold : float
        Values of greater implausibility are ruled out.
    rank : int, optional
        By default 1 for up to 18 observations. With more, it is the least at which chance alone
        would take the true values over 3 less than one time in twenty.
    previous : Match or path, optional
        The wave before, or the folder in which Python or the command left it. What it ruled out
        stays so, and its prior is kept but for what is given.
    bounds, distributions, correlation, kinds, constraints
        The prior, as in `calibrate`.
    noise, particles, out, overwrite, random_state, executor
        Likewise.

    Examples
    --------
    >>> import dask_svecchia as sv
    >>> runs = sv.latin_hypercube({"a": (0, 1), "b": (0, 1)}, 30)
    >>> gp = sv.ScaledVecchia(warping=None).fit(runs, runs.a + runs.b)
    >>> match = history_match(gp, {"value": [1.0], "std": [0.02]}, bounds=[(0, 1), (0, 1)])
    >>> round(match.fraction, 1), match.sample(20).shape
    (0.1, (20, 2))
    """
    earlier = _earlier(previous, out)
    beliefs = Beliefs(bounds, distributions, kinds, correlation, constraints)
    wave = Wave.of(model, Sheet.of(observations, text_options), beliefs, threshold, rank, noise)
    return match_waves([*earlier, wave], particles, out, overwrite, random_state, executor)


def _earlier(previous: Any, out: str | Path | None) -> Sequence[Wave]:
    if isinstance(previous, Match | None):
        return previous.waves if previous else ()
    if not isinstance(previous, str | Path):
        raise InputError(f"previous is a {type(previous).__name__}; pass the last wave's match.")
    if not has_waves(previous):
        raise InputError(f"previous is {previous}, which holds no finished wave; pass its out.")
    check_apart(previous, out)
    return read_waves(previous, load_surrogate)


def check_apart(before: str | Path, out: str | Path | None) -> None:
    """Refuse to write a wave over the one that it refines."""
    if out is not None and local_path(before).resolve() == local_path(out).resolve():
        raise InputError(f"{out} holds the wave before; give each wave a folder of its own.")


@serial_blas()
def match_waves(
    waves: Sequence[Wave],
    particles: int | None,
    out: str | Path | None,
    overwrite: bool,
    random_state: int | None,
    executor: Executor | None,
    runs: int | None = None,
) -> Match:
    """`history_match`, for waves that have been checked. `out` gets so many next `runs`."""
    seed, executor = seed_of(random_state), waves[-1].observed.members[0].surrogate.placed(executor)
    prior = Prior.of([w.observed for w in waves], [w.beliefs for w in waves], executor)
    with Implausibility.opened(waves, prior, executor) as target:
        count = particles_for(target, particles)
        models, observed, *rule = waves[-1].fingerprint
        recipe = {
            "the models": models,
            "the observations": observed,
            "the earlier waves": [wave.fingerprint for wave in waves[:-1]],
            "the prior": prior.fingerprint,
            "the settings": [*rule, count, seed],
        }
        with checkpoint_in(out, "match", recipe, overwrite) as (state, save, moves):
            run = Run(seed, count, executor, save, moves)
            state = descend(run, state or run.start(target), target, target.threshold)
            compared = []
            for judge in target.judges:
                found = prior(judge.rows.few(state.z))
                before, after = (
                    Compared(*in_batches(judge.compared, theta, target.work, executor))
                    for theta in (prior.sample[: len(found)], found)
                )
                compared.append((before, after))
            match = Match(tuple(waves), prior, state, seed, tuple(compared))
            if out is not None:
                write_tables(match.tables, out, overwrite)
                write_waves(local_path(out), waves, overwrite)
                if not match.empty:
                    next_runs = match.sample(runs, executor=executor)
                    write_table(next_runs, local_path(out) / "next.csv", overwrite=True)
    for text in match.warnings.values():
        warn(text)
    return match
