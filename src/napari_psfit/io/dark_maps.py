"""The pair of TIFF files that hold a camera's offset and variance maps."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import tifffile

from napari_psfit.base.errors import PsfitError
from napari_psfit.camera import Camera
from napari_psfit.io.atomic import as_path, atomic_paths, check_writable

MAPS = ("offset", "variance")


def map_paths(
    name: str | os.PathLike[str], *, movie: Iterable[Path] = (), overwrite: bool = True
) -> dict[str, Path]:
    """``NAME_offset.tif`` and ``NAME_variance.tif``, checked before the maps are made.

    `name` may be that of either map. The files of the `movie` are never replaced.
    """
    path = as_path(name)
    if path.is_dir():
        raise PsfitError(f"{str(path)!r} is a folder: name the maps, as in {str(path / 'dark')!r}.")
    stem = path.stem if path.suffix.lower() in (".tif", ".tiff") else path.name
    stem = stem.removesuffix("_offset").removesuffix("_variance")
    paths = {field: path.absolute().with_name(f"{stem}_{field}.tif") for field in MAPS}
    taken = {file.resolve() for file in movie}
    for one in paths.values():
        if one.resolve() in taken:
            raise PsfitError(f"{str(one)!r} is the dark movie itself: choose another name.")
        check_writable(one, overwrite=overwrite)
    return paths


def write_maps(camera: Camera, paths: dict[str, Path]) -> None:
    """Write both maps, or neither."""
    with atomic_paths(*paths.values()) as drafts:
        for field, draft in zip(paths, drafts, strict=True):
            tifffile.imwrite(draft, np.asarray(getattr(camera, field)), photometric="minisblack")
