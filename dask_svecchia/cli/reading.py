"""Open the files that a command was given, as its options say."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dask_svecchia.cli.placement import Site
from dask_svecchia.cli.values import names
from dask_svecchia.errors import InputError

if TYPE_CHECKING:
    from dask_svecchia.storage.places import Place
    from dask_svecchia.storage.readers.table import Table
    from dask_svecchia.storage.runs import Dataset
    from dask_svecchia.storage.scratch import Scratch
    from dask_svecchia.surrogate.surrogate import Surrogate

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}
_HELD_BYTES = 2**24  # files up to this size are read into memory


@dataclass(frozen=True)
class Reading:
    """The reading options that were given, as `open_runs` takes them."""

    given: dict[str, Any]

    @classmethod
    def of(cls, **given: Any) -> "Reading":
        for role in given.keys() & {"outputs", "inputs", "exclude", "noise"}:
            given[role] = names(given[role])
            if not given[role] and role != "exclude":
                raise InputError(f"--{role} names no column; name some, or leave it out.")
        if "delimiter" in given:
            given["delimiter"] = _DELIMITERS.get(given["delimiter"].lower(), given["delimiter"])
        return cls(given)

    def under(self, settings: Mapping[str, Any]) -> "Reading":
        """With the columns that these settings of the estimator name as having levels."""
        from dask_svecchia.fit.settings import LATER_SETTINGS, named_categories

        return Reading(
            {**self.given, "categorical": named_categories({**LATER_SETTINGS, **settings})}
        )

    def sources(self, paths: Sequence[str]) -> list["Place"]:
        """Every file that will be read, and so must not be written. It is an error if one lacks."""
        from dask_svecchia.storage.places import expand_paths

        return expand_paths([*paths, *self.given.get("outputs_from", ())])

    def runs(self, paths: Sequence[str], site: Site, **more: Any) -> "Dataset":
        """Open runs. `more` holds arguments of `open_runs`, which yield to the options."""
        from dask_svecchia.storage.datasets import open_runs

        return open_runs(
            paths, shelf=self.scratch(paths, site), executor=site.executor, **{**more, **self.given}
        )

    def queries(self, paths: Sequence[str], model: "Surrogate", site: Site) -> "Dataset":
        """Open the rows at which `model` is to predict."""
        from dask_svecchia.storage.datasets import open_queries

        return open_queries(
            paths,
            model.inputs.names,
            outputs=model.outputs.processes,
            by_name=model.inputs.named,
            constants=model.inputs.constants,
            categories=model.inputs.categories,
            scratch=self.scratch(paths, site),
            executor=site.executor,
            **self.given,
        )

    def table(self, paths: Sequence[str]) -> "Table":
        """Open files without giving their columns roles."""
        from dask_svecchia.storage.readers.folders import open_all
        from dask_svecchia.storage.readers.options import Options

        text = {key: value for key, value in self.given.items() if key != "file_column"}
        return open_all(paths, Options(**text), self.given.get("file_column"))

    def scratch(self, paths: Sequence[str], site: Site) -> "Scratch":
        """The work folder, if workers share the data or one process should not hold them all."""
        from dask_svecchia.storage.scratch import MEMORY

        large = sum(place.size() for place in self.sources(paths)) > _HELD_BYTES
        return site.scratch if site.executor.remote or large else MEMORY


def columns_of(model: "Surrogate") -> dict[str, Any]:
    """The model's names, unless they say no more than that its inputs come first."""
    from dask_svecchia.storage.readers.table import numbered
    from dask_svecchia.storage.wanted import Wanted

    wanted = Wanted(model.inputs.names, {}, model.inputs.categories)
    if model.inputs.named or model.inputs.names != numbered("x", len(model.inputs.names)):
        names = {"inputs": model.inputs.names, "outputs": model.outputs.processes}
        return names | {"categorical": wanted.texts, "optional": wanted.optional}
    return {"categorical": wanted.texts or None}
