"""A copy of a model of fields: copies of its components, with the same basis."""

from dataclasses import dataclass

from dask_svecchia.arrays import Floats
from dask_svecchia.distilled.record import CopyRecord
from dask_svecchia.distilled.surrogate import CopiedOutputs, CopiedSurrogate
from dask_svecchia.fields.modes import Basis, with_noise
from dask_svecchia.fields.outputs import FieldOutputs
from dask_svecchia.fields.surrogate import FieldSurrogate
from dask_svecchia.surrogate.surrogate import Usage


@dataclass(frozen=True, eq=False)
class CopiedFieldOutputs(CopiedOutputs, FieldOutputs):
    """The cells of a field, made by copied components."""

    @property
    def ends(self) -> Floats:
        """A field's bounds outlive its fits."""
        return super(CopiedOutputs, self).ends

    @property
    def quiet(self) -> Floats:
        """`truncation`, without the part that is known noise."""
        return with_noise(self.basis, False).truncation_variance.to_numpy().astype(float).ravel()


@dataclass(frozen=True, eq=False)
class CopiedFieldSurrogate(CopiedSurrogate, FieldSurrogate):
    """It has a field's results, and a copy's processes."""

    outputs: CopiedFieldOutputs

    @classmethod
    def with_basis(
        cls, record: CopyRecord, usage: Usage, basis: Basis, bounds: tuple[float, float]
    ) -> "CopiedFieldSurrogate":
        outputs = CopiedFieldOutputs((), record.processes, False, basis, bounds, record)
        return cls(record.inputs, outputs, None, usage, None, None)  # type: ignore[arg-type]
