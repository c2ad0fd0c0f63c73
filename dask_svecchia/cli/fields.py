"""The options by which a command takes curves or maps as its outputs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from dask_svecchia.cli.console import Console
from dask_svecchia.cli.placement import Site
from dask_svecchia.cli.reading import Reading, columns_of
from dask_svecchia.errors import InputError

if TYPE_CHECKING:
    from dask_svecchia.estimators.regressor import ScaledVecchia
    from dask_svecchia.fields.pairs import Paired
    from dask_svecchia.surrogate.surrogate import Surrogate

_ROLES = ("inputs", "exclude", "group", "categorical")


@dataclass(frozen=True)
class Fields:
    """The options that were given. `settings` are arguments of `FieldEmulator`."""

    path: str | None = None
    variable: str | None = None
    dim: str | None = None
    settings: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, **given: Any) -> "Fields":
        if given and "fields" not in given:
            flag = next(iter(given)).replace("_", "-")
            raise InputError(f"--{flag} is for curves and maps; name their file with --fields.")
        path, variable, dim = (given.pop(name, None) for name in ("fields", "variable", "dim"))
        return cls(path, variable, dim, given)

    @classmethod
    def each(cls, fields: Sequence[str] = (), **given: Any) -> list["Fields"]:
        """Of several data sets. Without any, there is one that has no `path`."""
        return [cls.of(fields=path, **given) for path in fields] or [cls.of(**given)]

    @property
    def paths(self) -> list[str]:
        return [self.path] if self.path else []

    def estimator(self, emulator: "ScaledVecchia") -> Any:
        """`emulator`, or with --fields a model of fields that has its settings."""
        if not self.path:
            return emulator
        from dask_svecchia.estimators.fields import FieldEmulator

        return FieldEmulator(emulator, **self.settings)

    def check(self, model: str) -> None:
        """Refuse new runs whose outputs are not of the saved model's kind."""
        from dask_svecchia.storage.manifest import stored_kind

        kind = stored_kind(model)
        if kind == "fields" and not self.path:
            raise InputError(f"{model} is a model of fields; name the new runs' with --fields.")
        if kind == "model" and self.path:
            raise InputError(f"{model} is not a model of fields; leave out --fields.")

    def open(
        self,
        design: Sequence[str],
        reading: Reading,
        site: Site,
        console: Console,
        model: "Surrogate | None" = None,
    ) -> "Paired":
        """The inputs in `design`, with their fields. A `model` names the columns of both."""
        from dask_svecchia.fields.source import is_gridded

        if extra := reading.given.keys() & {"outputs_from", "outputs_sheet", "noise"}:
            flag = extra.pop().replace("_", "-")
            raise InputError(f"--{flag} cannot go with --fields; leave it out.")
        if model and model.inputs.named:
            known = {k: v for k, v in columns_of(model).items() if k != "outputs"}
            reading = Reading(known | reading.given)
        opened = self._gridded if is_gridded(self.path) else self._tabled
        paired, notes = opened(design, reading, site, model)
        console.notes([*notes, *paired.runs.notes])
        return paired

    def _gridded(
        self, design: Sequence[str], reading: Reading, site: Site, model: "Surrogate | None"
    ) -> tuple["Paired", Sequence[str]]:
        from dask_svecchia.fields.pairs import Paired
        from dask_svecchia.fields.source import as_array, open_path
        from dask_svecchia.storage.datasets import from_xarray

        if "outputs" in reading.given:
            raise InputError(f"{self.path} is not a table; choose its fields with --variable.")
        file: Any = open_path(self.path)
        known = model and model.outputs.names[0]
        fields = as_array(file, self.variable or (str(known) if known in file else None), self.dim)
        if self.path not in design:
            return Paired.of(
                reading.runs(design, site, outputs=()), fields, dim=str(fields.dims[0])
            ), ()
        # The inputs are x(run, input), or else the variables with one value for each run.
        beside = [
            n for n, v in file.items() if v.dims == fields.dims[:1] or (n == "x" and v.ndim == 2)
        ]
        if not beside:
            raise InputError(
                f"{self.path} holds no inputs beside its fields; name a table of them."
            )
        roles = {k: v for k, v in reading.given.items() if k in _ROLES}
        runs = from_xarray(file[beside], outputs=(), **roles)
        return Paired.of(runs, fields, dim=str(fields.dims[0])), ()

    def _tabled(
        self, design: Sequence[str], reading: Reading, site: Site, model: "Surrogate | None"
    ) -> tuple["Paired", Sequence[str]]:
        from dask_svecchia.fields.pairs import Paired
        from dask_svecchia.fields.source import open_path

        given = dict(reading.given)
        columns = given.pop("outputs", None)
        if self.path in design:
            labels = model.outputs.labels if model and "inputs" in given else None
            both = Reading(given).runs(design, site, outputs=columns or labels)
            if len(both.outputs) < 2:
                raise InputError(
                    f"{self.path} holds the inputs too; name its fields with --outputs."
                )
            return Paired.of(both, None, self.variable, self.dim), ()
        text = {
            k: v for k, v in given.items() if k not in (*_ROLES, "sheet", "file_column", "optional")
        }
        fields: Any = open_path(
            self.path, outputs=columns, scratch=reading.scratch(self.paths, site), **text
        )
        runs = Reading(given).runs(design, site, outputs=())
        return Paired.of(runs, fields, self.variable, self.dim), fields.notes
