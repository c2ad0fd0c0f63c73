"""Open a saved model of any kind."""

from collections.abc import Callable
from typing import Any

from dask_svecchia.arrays import Floats
from dask_svecchia.errors import InputError
from dask_svecchia.estimators.emulator import Emulator
from dask_svecchia.storage.manifest import stored_kind
from dask_svecchia.storage.places import Name, Place
from dask_svecchia.surrogate.surrogate import Surrogate, surrogate_of


def load(path: Name, *, trend: Callable[[Floats], Any] | None = None) -> Any:
    """Open a saved `ScaledVecchia`, `FieldEmulator`, `VecchiaClassifier` or distilled copy.

    It predicts bit for bit as it did. A callable trend is not stored, so pass it again. A model of
    more than one cell reads its runs from the store as it needs them, so the store must stay where
    it is.
    """
    match stored_kind(path):
        case "fields":
            from dask_svecchia.estimators.fields import FieldEmulator

            return FieldEmulator.load(path, trend=trend)
        case "distilled":
            from dask_svecchia.estimators.distilled import DistilledEmulator

            return DistilledEmulator.load(path)
        case "classifier":
            from dask_svecchia.estimators.classifier import VecchiaClassifier

            if trend is not None:
                raise InputError(f"{path} is a classifier, which has no trend; leave out trend.")
            return VecchiaClassifier.load(path)
    from dask_svecchia.estimators.regressor import ScaledVecchia

    return ScaledVecchia.load(path, trend=trend)


def load_changed(path: Name, trend: Any = None, **settings: Any) -> Any:
    """An estimator of numbers or fields, with some settings of its processes changed."""
    model = (load if stored_kind(path) == "fields" else Emulator.load)(path, trend=trend)
    vars(getattr(model, "model_", model)).update(settings)
    return model


def load_surrogate(path: Name, trend: Any = None, **settings: Any) -> Surrogate:
    """The same, to be used as it is, which needs no scikit-learn."""
    if (kind := stored_kind(path)) == "distilled":
        from dask_svecchia.distilled.store import read_copy
        from dask_svecchia.distilled.surrogate import usage_of

        return read_copy(path, usage_of(settings.get("n_jobs", -1), settings.get("work_dir")))
    if kind != "fields":
        return surrogate_of(load_changed(path, trend, **settings))
    from dask_svecchia.fields.store import MODEL, read_fields
    from dask_svecchia.fields.surrogate import FieldSurrogate

    stored, model = read_fields(path), load_changed(Place.of(path) / MODEL, trend, **settings)
    return FieldSurrogate.over(model, stored.basis, stored.kept, stored.bounds)
