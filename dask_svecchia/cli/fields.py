"""What a command takes as its outputs: the numbers beside the inputs, or curves or maps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from dask_svecchia.cli.console import Console
from dask_svecchia.cli.placement import Site
from dask_svecchia.cli.reading import Reading, columns_of
from dask_svecchia.cli.values import Parser, number, whole
from dask_svecchia.errors import InputError

if TYPE_CHECKING:
    from dask_svecchia.fields.pairs import Paired
    from dask_svecchia.storage.atomic import Kind
    from dask_svecchia.storage.runs import Dataset
    from dask_svecchia.surrogate.surrogate import Surrogate

_ROLES = ("inputs", "exclude", "group", "categorical")


class Opened(NamedTuple):
    data: Any  # as an estimator takes them
    runs: "Dataset"


@dataclass(frozen=True)
class OutputOptions:
    """The outputs are columns beside the inputs. `settings` are arguments of the estimator."""

    settings: dict[str, Any] = field(default_factory=dict)
    paths: tuple[str, ...] = ()  # of files that hold the outputs apart
    kind: ClassVar["Kind"] = "model"
    swept: ClassVar[dict[str, Parser]] = {}  # its own settings, which a sweep may vary
    misfit: ClassVar[str] = "is a model of fields; name the new runs' with --fields"

    def estimator(self, **settings: Any) -> Any:
        from dask_svecchia.estimators.regressor import ScaledVecchia

        return ScaledVecchia(**settings)

    def fitted(
        self, data: Any, settings: dict[str, Any], site: Site
    ) -> tuple[Any, Mapping[str, str]]:
        """An estimator, and why any outputs could not be fitted."""
        from dask_svecchia.estimators.emulator import Emulator  # without scikit-learn, so sooner

        emulator = Emulator(**settings, **site.settings)
        return emulator, emulator.fit(data, skip_failed=True, executor=site.executor).failures_

    def check(self, model: str) -> None:
        """Refuse new runs whose outputs are not of the saved model's kind."""
        from dask_svecchia.storage.manifest import stored_kind

        if stored_kind(model) in {OutputOptions.kind, FieldOptions.kind} - {self.kind}:
            raise InputError(f"{model} {self.misfit}.")

    def open(
        self,
        design: Sequence[str],
        reading: Reading,
        site: Site,
        console: Console,
        model: "Surrogate | None" = None,
    ) -> Opened:
        """The runs in `design`. A `model` names their columns."""
        runs = reading.runs(design, site, **(columns_of(model) if model else {}))
        console.notes(runs.notes)
        return Opened(runs, runs)


@dataclass(frozen=True)
class FieldOptions(OutputOptions):
    """The outputs are curves or maps, in the file at `path`."""

    variable: str | None = None
    dim: str | None = None
    kind: ClassVar["Kind"] = "fields"
    swept: ClassVar[dict[str, Parser]] = {"components": whole, "explained": number}
    misfit: ClassVar[str] = "is not a model of fields; leave out --fields"

    @property
    def path(self) -> str:
        return self.paths[0]

    def estimator(self, **settings: Any) -> Any:
        from dask_svecchia.estimators.fields import FieldEmulator

        return FieldEmulator(super().estimator(**settings), **self.settings)

    def fitted(
        self, data: Any, settings: dict[str, Any], site: Site
    ) -> tuple[Any, Mapping[str, str]]:
        return self.estimator(**settings, **site.settings).fit(data, executor=site.executor), {}

    def open(
        self,
        design: Sequence[str],
        reading: Reading,
        site: Site,
        console: Console,
        model: "Surrogate | None" = None,
    ) -> Opened:
        """The inputs in `design`, with their fields. A `model` names the columns of both."""
        from dask_svecchia.fields.source import is_gridded

        if "outputs_from" in reading.given:
            raise InputError("--outputs-from cannot go with --fields; leave it out.")
        if model and model.inputs.named:
            known = {k: v for k, v in columns_of(model).items() if k != "outputs"}
            reading = Reading(known | reading.given)
        opened = self._gridded if is_gridded(self.path) else self._tabled
        paired, notes = opened(design, reading, site, model)
        console.notes([*notes, *paired.runs.notes])
        return Opened(paired, paired.runs)

    def _gridded(
        self, design: Sequence[str], reading: Reading, site: Site, model: "Surrogate | None"
    ) -> tuple["Paired", Sequence[str]]:
        from dask_svecchia.fields.pairs import Paired
        from dask_svecchia.fields.source import as_array, open_path
        from dask_svecchia.storage.datasets import from_xarray

        if "outputs" in reading.given:
            raise InputError(f"{self.path} is not a table; choose its fields with --variable.")
        if "outputs_sheet" in reading.given:
            raise InputError(f"{self.path} has no sheets; leave out --outputs-sheet.")
        file: Any = open_path(self.path)
        name, *more = reading.given.get("noise", [None])
        if more or not (name is None or name in file):
            raise InputError(
                f"--noise must name the one variable of {self.path} that holds variances."
            )
        reading = Reading({k: v for k, v in reading.given.items() if k != "noise"})
        noise, file = (None, file) if name is None else (file[name], file.drop_vars(name))
        site.check_seen(self.path)
        known = model and model.outputs.names[0]
        fields = as_array(file, self.variable or (str(known) if known in file else None), self.dim)
        noise = None if noise is None else noise.broadcast_like(fields).transpose(*fields.dims)
        paired = partial(Paired.of, fields=fields, dim=str(fields.dims[0]), noise=noise)
        if self.path not in design:
            return paired(reading.runs(design, site, outputs=())), ()
        # The inputs are x(run, input), or else the variables with one value for each run.
        beside = [
            n for n, v in file.items() if v.dims == fields.dims[:1] or (n == "x" and v.ndim == 2)
        ]
        if not beside:
            raise InputError(
                f"{self.path} holds no inputs beside its fields; name a table of them."
            )
        roles = {k: v for k, v in reading.given.items() if k in _ROLES}
        return paired(from_xarray(file[beside], outputs=(), **roles)), ()

    def _tabled(
        self, design: Sequence[str], reading: Reading, site: Site, model: "Surrogate | None"
    ) -> tuple["Paired", Sequence[str]]:
        from dask_svecchia.fields.pairs import Paired
        from dask_svecchia.fields.source import open_path

        given = dict(reading.given)
        columns, sheet = given.pop("outputs", None), given.pop("outputs_sheet", None)
        if self.path in design and sheet is None:
            labels = model.outputs.labels if model and "inputs" in given else None
            both = Reading(given).runs(design, site, outputs=columns or labels)
            if len(both.outputs) < 2:
                raise InputError(
                    f"{self.path} holds the inputs too; name its fields with --outputs."
                )
            return Paired.of(both, None, self.variable, self.dim), ()
        tables = given.pop("noise", None)
        text = {
            k: v for k, v in given.items() if k not in (*_ROLES, "sheet", "file_column", "optional")
        }
        scratch = reading.scratch(self.paths, site)
        fields: Any = open_path(self.path, outputs=columns, scratch=scratch, sheet=sheet, **text)
        runs = Reading(given).runs(design, site, outputs=())
        noise = tables and open_path(tables, outputs=columns, scratch=scratch, **text)
        return Paired.of(runs, fields, self.variable, self.dim, noise=noise), fields.notes


def outputs_of(fields: str | None = None, **given: Any) -> OutputOptions:
    """From the options that were given."""
    if fields is not None:
        variable, dim = given.pop("variable", None), given.pop("dim", None)
        return FieldOptions(given, (fields,), variable, dim)
    if given:
        flag = next(iter(given)).replace("_", "-")
        raise InputError(f"--{flag} is for curves and maps; name their file with --fields.")
    return OutputOptions()


def outputs_of_each(fields: Sequence[str] = (), **given: Any) -> list[OutputOptions]:
    """One for each of several files of fields, or else one for all the data sets."""
    return [outputs_of(path, **given) for path in fields] or [outputs_of(**given)]
