"""Which module opens which path."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from napari_psfit.base.errors import MissingFileError, PsfitError, warn
from napari_psfit.camera import Camera
from napari_psfit.io.atomic import as_path
from napari_psfit.io.formats import FOLDER, MOVIE_READERS, TIFF, ZARR, Format, by_suffix, listed
from napari_psfit.io.movies.containers import holder
from napari_psfit.io.movies.movie import axes_to_pick
from napari_psfit.io.movies.stack import Stack, explained

_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def open_stack(path: str | os.PathLike[str], *, is_growing: bool = False) -> Stack:
    """Open a file or folder whole: a lazy array with its `axes`, `camera` and `path`.

    If it `is_growing`, a header beside it may lag behind its frames.
    """
    stack = _open(as_path(path).absolute(), is_growing)
    for note in stack.notes:
        warn(note)
    return stack


def reopen_stack(path: str, shape: tuple[int, ...]) -> Stack:
    """Unpickle a stack. A worker gets it with every task, and parses the file only once."""
    file = holder(Path(path))
    with explained(file):
        status = file.stat()
    stack = _open_once(Path(path), shape, status.st_size, status.st_mtime_ns)
    if stack.shape != shape:
        raise PsfitError(
            f"{path!r} had the shape {shape} and now has {stack.shape}: "
            "wait until it is written, then open it again."
        )
    return stack


def is_movie(path: str | os.PathLike[str]) -> bool:
    """Whether `path` looks like one of our movies. This is quick, and never raises."""
    try:
        path = as_path(path)
        with explained(path):
            found = _format(path)
            return found.is_marked(path) if found.marks else bool(found.load().recognises(path))
    except PsfitError:
        return False


def first_file(path: str | os.PathLike[str]) -> Path:
    """The absolute `path`, or the first file of its series: the same for all parts of a movie."""
    path = Path(os.path.abspath(as_path(path)))  # noqa: PTH100 - drops "..", but follows no link
    if path.suffix.lower() in TIFF.suffixes and os.path.isfile(path):  # noqa: PTH113 - never raises
        from napari_psfit.io.movies.tiff.parts import series_files

        with suppress(PsfitError, OSError):  # opening it will tell
            return series_files(path)[0]
    return path


def _open(path: Path, is_growing: bool = False) -> Stack:
    with explained(path):
        reader = _format(path).load()
        lags = is_growing and getattr(reader, "HEADER_MAY_LAG", False)
        stack: Stack = reader.open_format(path, lags) if lags else reader.open_format(path)
    if "channel" in axes_to_pick(stack):  # each may have camera settings of its own
        stack = replace(stack, camera=Camera(pixel_size_nm=stack.camera.pixel_size_nm))
    return replace(stack, reopen=reopen_stack)


@lru_cache(maxsize=4)
def _open_once(path: Path, *_state: object) -> Stack:
    return _open(path)


def _format(path: Path) -> Format:
    path = holder(path)
    if path.is_dir():
        return ZARR if any((path / name).is_file() for name in _ZARR_MARKERS) else FOLDER
    if not path.is_file():
        raise MissingFileError(f"There is no movie {str(path)!r}: check the path.")
    found = by_suffix(MOVIE_READERS, path)
    if found is None:
        raise PsfitError(
            f"{str(path)!r} is not a movie that psfit reads: "
            f"give {listed(one.name for one in MOVIE_READERS)}."
        )
    if not path.stat().st_size:
        raise PsfitError(f"{str(path)!r} is empty: copy or export it again.")
    return found
