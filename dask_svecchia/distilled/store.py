"""The Zarr store of a copy: its record as JSON, and any basis as a model of fields has it."""

import json
from pathlib import Path

import numpy as np

from dask_svecchia.distilled.fields import CopiedFieldSurrogate
from dask_svecchia.distilled.surrogate import CopiedSurrogate
from dask_svecchia.errors import StoreError
from dask_svecchia.fields.store import read_basis, write_basis
from dask_svecchia.model.codec import decode, encode
from dask_svecchia.storage import schema
from dask_svecchia.storage.atomic import replacing
from dask_svecchia.storage.chunks import read_array, write_array
from dask_svecchia.storage.manifest import begin_store, read_manifest, write_manifest
from dask_svecchia.storage.places import Name, Place
from dask_svecchia.surrogate.surrogate import Usage

KIND = "distilled"


def write_copy(path: str | Path, model: CopiedSurrogate, overwrite: bool) -> None:
    text, bounds = json.dumps(encode(model.record), allow_nan=False), None
    known_noise = False
    with replacing(path, "distilled", overwrite=overwrite) as store:
        begin_store(store, KIND)
        write_array(store, schema.DISTILLED, np.frombuffer(text.encode(), np.uint8))
        if isinstance(model, CopiedFieldSurrogate):
            write_basis(store, model.outputs.basis)
            bounds, known_noise = (
                model.outputs.bounds,
                model.outputs.basis.noise_variance is not None,
            )
        entries = {"field_bounds": encode(bounds), "known_noise": known_noise}
        write_manifest(store, KIND, schema.DISTILLED_VERSION, **entries)


def read_copy(path: Name, usage: Usage) -> CopiedSurrogate:
    manifest = read_manifest(path, KIND, schema.DISTILLED_VERSION)
    text = read_array(path, schema.DISTILLED.name).tobytes()
    try:
        record, bounds = decode(json.loads(text)), decode(manifest["field_bounds"])
    except (KeyError, TypeError, ValueError) as error:
        raise StoreError(f"{path} is damaged ({error}); copy or distil it again.") from error
    if bounds is None:
        return CopiedSurrogate.of(record, usage)
    basis = read_basis(Place.of(path), bool(manifest.get("known_noise")))
    return CopiedFieldSurrogate.with_basis(record, usage, basis, bounds)
