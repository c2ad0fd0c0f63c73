"""What `fit` and `update` say of the model that they saved."""

import textwrap
from typing import Any

from dask_svecchia.cli.placement import processes_of


def described(emulator: Any, verbose: bool = False) -> tuple[str, dict[str, Any]]:
    """A model of any kind in words, and as the entries of a JSON result."""
    model, summary = processes_of(emulator), emulator.summary()
    parts = summary if model is emulator else model.summary()
    text, facts = str(summary), {"outputs": parts.outputs}
    if verbose:
        text = parts.details() if model is emulator else f"{text}\n\n{parts.details()}"
    if model is not emulator:
        facts["fields"] = summary.facts
    if (failures := model._failures(None)).count:
        text += "\n\n" + textwrap.fill(str(failures), 98)
        facts["failures"] = failures.facts()
    return text, facts
