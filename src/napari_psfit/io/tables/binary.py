"""Telling the tables that are HDF5 or MATLAB files apart. h5py loads only when one turns up."""

from __future__ import annotations

import zlib
from pathlib import Path
from typing import Any

import pandas as pd

from napari_psfit.errors import PsfitError
from napari_psfit.io.tables.foreign import convert

_HDF5 = b"\x89HDF\r\n\x1a\n"
_OLD_MATLAB = b"MATLAB 5.0 MAT-file"
# What h5py and SciPy raise on a damaged file.
_DAMAGE = (OSError, ValueError, KeyError, IndexError, TypeError, RuntimeError, zlib.error)


def is_binary(path: Path) -> bool:
    """Whether the file is HDF5 or MATLAB's."""
    start = _start(path)
    return start.startswith((_HDF5, _OLD_MATLAB)) or start[512:] == _HDF5


def is_table(path: Path) -> bool:
    """Whether this binary file holds a table that we read."""
    try:
        return _tool(path) is not None
    except _DAMAGE:
        return False


def holds_other_data(path: Path) -> bool:
    """Whether this is a sound binary file with no table in it."""
    try:
        return is_binary(path) and _tool(path) is None
    except _DAMAGE:
        return False


def read(path: Path, pixel_size_nm: float | None, unit: str | None) -> pd.DataFrame:
    """The table in a binary file, in our conventions."""
    try:
        return _read(path, pixel_size_nm, unit)
    except PsfitError:
        raise
    except _DAMAGE as error:
        raise PsfitError(
            f"{path.name!r} is damaged, cut short or in use ({error}): close any program that "
            "holds it, or copy or export it again."
        ) from error


def description(path: Path) -> dict[str, Any] | None:
    """What the file says of its table, if it is one of our own."""
    import h5py

    from napari_psfit.io.tables import picasso

    try:
        with h5py.File(path, "r") as file:
            return picasso.description(path, file)
    except PsfitError:
        raise
    except _DAMAGE:
        return None


def _read(path: Path, pixel_size_nm: float | None, unit: str | None) -> pd.DataFrame:
    import h5py

    from napari_psfit.io.tables import decode, picasso, smap

    tool = _tool(path)
    if tool is None:
        raise PsfitError(
            f"{path.name!r} holds no table of Picasso, DECODE or SMAP: if it is a movie, "
            "open it with open_movie."
        )
    if _start(path).startswith(_OLD_MATLAB):
        return convert(smap.read_old(path), pixel_size_nm, unit)
    with h5py.File(path, "r") as file:
        if tool == "Picasso":
            return picasso.read(path, file, pixel_size_nm, unit)
        source = smap.read(path, file) if tool == "SMAP" else decode.read(path, file)
    return convert(source, pixel_size_nm, unit)


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(512 + len(_HDF5))  # MATLAB 7.3 is HDF5 after 512 bytes of its own


def _tool(path: Path) -> str | None:
    if _start(path).startswith(_OLD_MATLAB):
        from scipy.io.matlab import MatReadError, whosmat

        try:
            return "SMAP" if any(name == "saveloc" for name, *_ in whosmat(path)) else None
        except MatReadError as error:
            raise OSError(error) from error
    import h5py

    from napari_psfit.io.tables.hdf5 import member

    with h5py.File(path, "r") as file:
        records: Any = getattr(member(file, "locs"), "dtype", None)
        if records is not None and {"x", "y"} <= set(records.names or ()):
            return "Picasso"
        if member(file, "data/xyz") is not None and member(file, "data/frame_ix") is not None:
            return "DECODE"
        return "SMAP" if member(file, "saveloc/loc/xnm") is not None else None
