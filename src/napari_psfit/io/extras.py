"""The libraries of the "formats" extra, which are too large or too rarely needed to be required."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from napari_psfit.base.errors import PsfitError


def library(name: str, need: str) -> Any:
    """The module `name`. If it is missing, the error begins with `need`."""
    try:
        return import_module(name)
    except ImportError as error:
        raise PsfitError(
            f"{need}, which needs {name.partition('.')[0]}: "
            'install that with pip install "napari-psfit[formats]".'
        ) from error


def load_filters(dataset: Any) -> None:
    """Make the plugins available that an HDF5 dataset is compressed with."""
    import h5py

    pipeline = dataset.id.get_create_plist()
    for code, _, _, label in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if h5py.h5z.filter_avail(code):
            continue
        name = label.decode(errors="replace").partition(";")[0][:40] or "unnamed"
        need = f"{dataset.file.filename!r} is compressed with the HDF5 filter {code} ({name})"
        library("hdf5plugin", need)  # importing it registers its filters
        if not h5py.h5z.filter_avail(code):
            raise PsfitError(
                f"{need}, which hdf5plugin lacks: point HDF5_PLUGIN_PATH at that filter, or save "
                "the file again with gzip."
            )
