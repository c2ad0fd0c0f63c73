"""A formula with named inputs on a box, and data sets of its runs."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from dask_svecchia.arrays import Floats, spans
from dask_svecchia.errors import InputError
from dask_svecchia.storage.deferred import Deferred
from dask_svecchia.storage.runs import Dataset, Runs, piece_rows


@dataclass(frozen=True)
class Simulator:
    """A vectorised function of named inputs. It is hashable and small to pickle.

    Attributes
    ----------
    name, description : str
        Its name on the command line, and one line on what it models.
    formula : callable
        Takes `settings` and then one array of length n for each input.
    box : tuple of (str, float, float)
        The name, lower bound and upper bound of each input, in natural units.
    outputs : tuple of str
        The names of the outputs.
    settings : tuple
        Constants of the formula, such as a molecular mass.
    """

    name: str
    description: str
    formula: Callable[..., Floats] = field(repr=False)
    box: tuple[tuple[str, float, float], ...] = field(repr=False)
    outputs: tuple[str, ...] = field(default=("y",), repr=False)
    settings: tuple[Hashable, ...] = field(default=(), repr=False)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the inputs."""
        return tuple(name for name, _, _ in self.box)

    @property
    def bounds(self) -> Floats:
        """The lower and upper bound of each input, with shape (d, 2)."""
        return np.array([(lower, upper) for _, lower, upper in self.box], dtype=float)

    def __call__(self, x: ArrayLike) -> Floats:
        """Run at the rows of `x` (n, d), giving (n,) for one output and (n, outputs) for more."""
        x = np.atleast_2d(np.asarray(x, dtype=float))
        if x.shape[1:] != (len(self.box),):
            raise InputError(
                f"x has shape {x.shape} but {self.name} takes {len(self.box)} inputs; "
                f"pass one column for each of {', '.join(self.inputs)}."
            )
        return self.formula(*self.settings, *x.T)

    def design(self, n: int, seed: int | Sequence[int] = 0) -> Floats:
        """A Latin hypercube (n, d): each of n equal strata of each input holds one point."""
        from scipy.stats import qmc

        sampler = qmc.LatinHypercube(len(self.box), rng=np.random.default_rng(seed))
        return self._from_unit_cube(sampler.random(n))

    def uniform(self, n: int, seed: int | Sequence[int] = 0) -> Floats:
        """Independent uniform points (n, d) in the box."""
        return self._from_unit_cube(np.random.default_rng(seed).random((n, len(self.box))))

    def _from_unit_cube(self, points: Floats) -> Floats:
        lower, upper = self.bounds.T
        return lower + points * (upper - lower)


def _simulated(simulator: Simulator, seed: int, start: int, stop: int) -> Runs:
    """Rows `start` to `stop` of a data set, generated afresh each time."""
    x = simulator.design(stop - start, (seed, start))
    return Runs(x, simulator(x).reshape(len(x), -1), np.arange(start, stop))


def simulate(simulator: Simulator, n_runs: int, seed: int = 0) -> Dataset:
    """A data set of runs that are only made when a piece of it is loaded.

    Parameters
    ----------
    simulator : Simulator
        What to run.
    n_runs : int
        The number of runs. If they fit in one piece (32 MiB) the inputs are
        ``simulator.design(n_runs, seed)``. Otherwise each piece is its own Latin hypercube.
    seed : int
        Fixes the inputs.

    Examples
    --------
    >>> from dask_svecchia.simulators import piston
    >>> data = simulate(piston, 30_000_000)
    >>> data.size, len(data.pieces), data.in_memory
    (30000000, 65, False)
    """
    if n_runs < 1:
        raise InputError(f"The number of runs is {n_runs}; ask for at least one.")
    if seed < 0:
        raise InputError(f"The seed is {seed}; choose a whole number that is not negative.")
    most = piece_rows(len(simulator.inputs) + len(simulator.outputs))
    pieces = tuple(
        Deferred(rows.stop - rows.start, _simulated, (simulator, seed, rows.start, rows.stop))
        for rows in spans(n_runs, most)
    )
    return Dataset(simulator.inputs, simulator.outputs, pieces, in_memory=len(pieces) == 1)
