"""Movies, opened lazily from files, arrays and layers.

Each format's module gives a `Stack` of all the file's axes, and a `Movie` is one line through it.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.movies.arrays import array_stack, layer_stack
from napari_psfit.io.movies.movie import Movie, axes_to_pick
from napari_psfit.io.movies.opening import first_file, is_movie, open_stack
from napari_psfit.io.movies.stack import Stack

__all__ = [
    "Movie",
    "Stack",
    "as_movie",
    "as_stack",
    "axes_to_pick",
    "first_file",
    "is_layer",
    "is_movie",
    "open_movie",
    "open_stack",
]


def open_movie(path: str | os.PathLike[str], *, index: Mapping[str, int] | None = None) -> Movie:
    """Open a movie without reading its frames.

    Parameters
    ----------
    path
        A TIFF, ND2, CZI, LIF, SIF, DCIMG, IMS, Picasso .raw, .dax, SPE, HDF5, Zarr or .npy file,
        or a folder of single TIFF frames. Any part of a movie that was split opens all of it. To
        choose within an HDF5 or LIF file, go on as if it were a folder: ``"run.h5/left/frames"``.
    index
        For a file with more axes than frames, y and x, the place on each of the others, counted
        from 0: ``{"channel": 1, "position": 0}``.

    Returns
    -------
    Movie
        Indexed like an array of (frames, y, x). Its `camera` holds what the metadata tells.

    Warns
    -----
    PsfitWarning
        If the file was cut short. Its whole frames are used.

    Examples
    --------
    >>> movie = open_movie("run.nd2", index={"channel": 1})
    >>> first_ten = movie[:10]
    """
    return Movie(open_stack(path), index)


def as_movie(source: Any, index: Mapping[str, int] | None = None) -> Movie:
    """A `Movie` from a movie, a path, an array (2D is one frame) or a napari Image layer."""
    movie = source.data if is_layer(source) else source
    if isinstance(movie, Movie) and (not index or index == movie.index):
        return movie
    return Movie(as_stack(source), index)


def as_stack(source: Any) -> Stack:
    """All the axes of whatever `as_movie` takes."""
    if isinstance(source, Stack):
        return source
    if isinstance(source, str | os.PathLike):
        return open_stack(source)
    if is_layer(source):
        return layer_stack(source)
    if all(hasattr(source, name) for name in ("shape", "dtype", "__getitem__")):
        stack = array_stack(source, getattr(source, "dims", ()))
        return replace(stack, camera=source.camera) if isinstance(source, Movie) else stack
    raise PsfitError(
        "A movie must be a path, an array of (frames, y, x) or an Image layer, "
        f"not {type(source).__name__}."
    )


def is_layer(source: Any) -> bool:
    """Whether it is a napari Image layer."""
    return all(hasattr(source, name) for name in ("rgb", "multiscale", "data"))
