"""The file of results: one line for each fit, appended as it ends."""

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from benchmarks.league.cases import Case
from benchmarks.league.entrants import Entrant

REVISION = 1
"""Of the way that a fit is measured."""


class Fit(NamedTuple):
    """One entrant on one case, with one seed."""

    case: Case
    entrant: Entrant
    seed: int

    @property
    def key(self) -> str:
        """All that decides the result. Names do not, so two names for one thing share theirs."""
        settings = sorted(self.entrant.settings.items())
        return f"{REVISION} {self.case.digest} {self.seed} {self.entrant.code.name} {settings}"


class Results:
    """The figures in a file, by key. Several leagues may append to it at once."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._figures: dict[str, dict[str, Any]] = {}
        for line in path.read_bytes().splitlines() if path.exists() else ():
            with suppress(ValueError, KeyError, TypeError):  # a line that a kill cut short
                record = json.loads(line)
                self._figures[record["key"]] = record["figures"]

    def missing(self, fits: Iterable[Fit]) -> list[Fit]:
        """Those still to be made, each once."""
        return list({fit.key: fit for fit in fits if fit.key not in self._figures}.values())

    def add(self, fit: Fit, figures: dict[str, Any]) -> None:
        record = {"case": fit.case.name, "entrant": fit.entrant.name, "key": fit.key}
        # The break comes first, so that a torn line never swallows the next.
        with self._path.open("ab", buffering=0) as file:
            file.write(b"\n" + json.dumps(record | {"figures": figures}).encode())
        self._figures[fit.key] = figures

    def table(self, fits: Iterable[Fit]) -> pd.DataFrame:
        """A row for each of these fits that has been made."""
        return pd.DataFrame(
            {
                "case": fit.case.name,
                "family": fit.case.family,
                "design": fit.case.design,
                "noise": fit.case.noise,
                "runs": fit.case.data.X.shape[0],
                "inputs": fit.case.data.X.shape[1],
                "entrant": fit.entrant.name,
                "seed": fit.seed,
                **self._figures[fit.key],
            }
            for fit in fits
            if fit.key in self._figures
        )
