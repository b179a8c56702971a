"""Reading HDF5 datasets that a file may lie about."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.extras import load_filters
from napari_psfit.io.tables.limits import BEST_COMPRESSION, MAX_METADATA_BYTES


def member(group: Any, name: str) -> Any:
    """What the file itself holds under `name`, or None. Links to other files are not followed."""
    for part in name.split("/"):
        is_group = isinstance(group, h5py.Group)
        if not is_group or not isinstance(group.get(part, getlink=True), h5py.HardLink):
            return None
        group = group[part]
    return group


def dataset(group: Any, name: str) -> Any:
    """The dataset `name`, if there is one with values, checked to be safe to read."""
    found = member(group, name)
    if not isinstance(found, h5py.Dataset) or found.shape is None:
        return None
    path = Path(found.file.filename)
    room = BEST_COMPRESSION * found.id.get_storage_size() + 2**20
    if found.is_virtual or found.external or found.nbytes > room:
        raise PsfitError(
            f"{path.name!r} does not itself hold the {found.size:,} values that it declares for "
            f"{found.name!r}: copy or export it again."
        )
    load_filters(found)
    return found


def numbers(group: Any, name: str, span: Any = ()) -> NDArray[Any] | None:
    """The values of the dataset `name` in this machine's byte order, if they are numbers."""
    found = dataset(group, name)
    if found is None or found.dtype.kind not in "biuf":
        return None
    return np.asarray(found[span], found.dtype.newbyteorder("="))


def text(group: Any, name: str) -> bytes | None:
    """The single string in the dataset `name`, if it is one."""
    found = dataset(group, name)
    value = found[()] if found is not None and found.shape == () else None
    if isinstance(value, bytes) and len(value) > MAX_METADATA_BYTES:
        raise PsfitError(
            f"{Path(found.file.filename).name!r} has over {MAX_METADATA_BYTES >> 20} MiB of "
            "metadata, which is the limit: save it again with less."
        )
    return value if isinstance(value, bytes) else None
