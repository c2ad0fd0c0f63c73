"""What a campaign leaves."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_svecchia.errors import InputError
from dask_svecchia.notebook import frame_table
from dask_svecchia.storage import schema
from dask_svecchia.storage.readers.names import position
from dask_svecchia.studies.campaign.register import DONE, Register
from dask_svecchia.studies.campaign.tables import runs_frame

_SHOWN_CAUSES = 5


@dataclass(frozen=True, eq=False, repr=False)
class Campaign:
    """A campaign that has ended.

    Attributes
    ----------
    runs : DataFrame
        By number, each run's inputs, its outputs, and its `status`: "done", or why it failed.
    model : ScaledVecchia or FieldEmulator
        Of all the runs. It is None if too few succeeded.
    stopped : {"goal", "budget", "stuck"}
        The last means that more runs would not help. `reached` says whether it is the first.
    verdict : str
        The same, in words.
    progress : DataFrame
        The goal's `value` against the number of `runs`.
    result : DataFrame, Match or Exceedance
        The goal's answer: the errors, the best runs, the last wave, or the chance.
    folder : Path
    """

    register: Register
    model: Any
    stopped: str
    verdict: str
    progress: pd.DataFrame
    result: Any

    def __repr__(self) -> str:
        causes = [f"  {n:,} with {cause}" for cause, n in self.register.causes().items()]
        more = [f"  and {len(causes) - _SHOWN_CAUSES:,} other causes"] * (
            len(causes) > _SHOWN_CAUSES
        )
        return "\n".join([self.verdict, self.tally, *causes[:_SHOWN_CAUSES], *more])

    def _repr_html_(self) -> str:
        return frame_table(self.verdict, self.progress, [self.tally])

    @property
    def folder(self) -> Path:
        return self.register.folder

    @property
    def files(self) -> list[str]:
        """The goal's own tables and pages, in the folder."""
        return list(self.register.facts["files"])

    @property
    def reached(self) -> bool:
        return self.stopped == "goal"

    @property
    def counts(self) -> dict[str, int]:
        """Of the runs that are `done` or `failed`; and how many of all those came `earlier`."""
        status = self.register.status
        done, failed = int(np.sum(status == DONE)), int(np.sum(status > DONE))
        return {"done": done, "failed": failed, "earlier": self.register.earlier}

    @property
    def tally(self) -> str:
        """The same, in words."""
        done, failed, earlier = self.counts.values()
        given = f", counting {earlier:,} that were made before" * bool(earlier)
        return f"Runs: {done:,} done and {failed:,} failed{given}."

    @cached_property
    def runs(self) -> pd.DataFrame:
        return runs_frame(self.register)

    def field(self, name: str) -> xr.DataArray:
        """One output of every run in `runs`, with its coordinates. It is read lazily."""
        if (layout := self.register.layout) is None:
            raise InputError("No run has succeeded, so there are no outputs.")
        name, axes = layout.quantities[position([*layout.spans], name, "output")]
        rows = np.flatnonzero(self.register.status)
        cells = xr.open_zarr(self.register.store)[schema.Y.name].data[rows, layout.spans[name]]
        coords: list[Any] = [(schema.RUN, rows), *((dim, list(ticks)) for dim, ticks in axes)]
        return xr.DataArray(cells.reshape([len(ticks) for _, ticks in coords]), coords, name=name)
