"""How each kind of estimator is cross-validated."""

from dask_svecchia.studies.sweep.classes import ClassSubject
from dask_svecchia.studies.sweep.fields import FieldSubject
from dask_svecchia.studies.sweep.numbers import NumberSubject
from dask_svecchia.studies.sweep.plan import Subject

SUBJECTS: dict[str, type[Subject]] = {
    "model": NumberSubject,
    "fields": FieldSubject,
    "classifier": ClassSubject,
}
