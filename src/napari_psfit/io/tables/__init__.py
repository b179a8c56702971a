"""Localization tables on disk: many formats in; ThunderSTORM's, Picasso's and Parquet out."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import pandas as pd

from napari_psfit.base.errors import MissingFileError, PsfitError, check_choice, check_number
from napari_psfit.io.atomic import as_path, check_writable
from napari_psfit.io.formats import TABLE_WRITERS, Format, by_suffix, listed, suffixes_of
from napari_psfit.io.tables import binary, delimited, thunderstorm
from napari_psfit.io.tables.foreign import UNITS, convert
from napari_psfit.io.tables.stored import check_table

EXTENSIONS = suffixes_of(TABLE_WRITERS)
"""Of the files that `write_localizations` writes."""


def read_localizations(
    path: str | os.PathLike[str], *, pixel_size_nm: float | None = None, unit: str | None = None
) -> pd.DataFrame:
    """Read a table of localizations, whichever tool wrote it.

    The format is told from the content: ThunderSTORM, Picasso, PeakSelector, N-STORM, Elyra, ONI,
    rapidSTORM, DECODE, SMAP, PYME, storm-analysis, Insight3, ShareLoc, DoM, Leica GSD, PALMTracer,
    TrackMate, napari, or any text, Parquet or pandas HDF5 with x and y columns.

    Parameters
    ----------
    path
        The file.
    pixel_size_nm
        Size of a camera pixel in the sample, in place of the one that the file records. A file in
        nm that records none is read at 100 nm a pixel, with a warning.
    unit : {"px", "nm", "um"}, optional
        Unit of x and y, for a file that does not record it. Without this it is guessed, with a
        warning, or else the file is refused.

    Returns
    -------
    pandas.DataFrame
        Lengths in camera pixels with the first pixel's centre at 0, z in nm, frames from 0.
        Columns with no counterpart here keep their names and values.

    Examples
    --------
    >>> locs = read_localizations("thunderstorm.csv", pixel_size_nm=108)  # doctest: +SKIP
    """
    path = as_path(path)
    if pixel_size_nm is not None:
        pixel_size_nm = check_number("pixel_size_nm", pixel_size_nm, 0, above=True)
    if unit is not None:
        check_choice("unit", unit, UNITS)
    try:
        if path.is_dir():
            raise MissingFileError(f"{str(path)!r} is a folder: name a table within it.")
        if not path.is_file():
            raise MissingFileError(f"There is no file {str(path)!r}: check the table's path.")
        if reader := binary.reader_of(path):
            return binary.read(reader, path, pixel_size_nm, unit)
        ours = thunderstorm.read_own(path, pixel_size_nm, unit)
        return convert(delimited.read(path), pixel_size_nm, unit) if ours is None else ours
    except PsfitError:
        raise
    except OSError as error:
        raise PsfitError(
            f"Cannot read {str(path)!r} ({error.strerror or error}): check that you may, and "
            "close any program that holds it."
        ) from error


def write_localizations(locs: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table of localizations in the format that the extension names.

    A file that is already there is replaced, but stays whole if the writing fails.

    Parameters
    ----------
    locs
        The table, with at least the columns x and y. Its index is not stored.
    path
        ``run.csv`` is for ThunderSTORM, with the table's `attrs` beside it in ``run.csv.json``.
        ``run.hdf5`` or ``run.h5`` is for Picasso, with ``run.yaml`` beside it, and is lossless.
        ``run.parquet`` is lossless too, and for pandas, R or DuckDB.

    Examples
    --------
    >>> write_localizations(locs, "run.hdf5")  # doctest: +SKIP
    """
    path = check_output(path)
    check_table(locs)
    _writer(path).load().write(locs, path)


def check_output(path: str | os.PathLike[str], *, overwrite: bool = True) -> Path:
    """Refuse a `path` that `write_localizations` would refuse, before the table is made."""
    path = as_path(path)
    writer = _writer(path).load()
    check_writable(path, overwrite=overwrite)
    if hasattr(writer, "check_output"):
        writer.check_output(path)
    if path.suffix.lower() != ".csv" and path.exists() and binary.holds_other_data(path):
        raise PsfitError(
            f"{str(path)!r} holds something other than a table, perhaps a movie, and is never "
            "replaced: choose another name."
        )
    return path


def _writer(path: Path) -> Format:
    found = by_suffix(TABLE_WRITERS, path)
    if found is None:
        choices = listed(f"{one.suffixes[0]} ({one.name})" for one in TABLE_WRITERS)
        raise PsfitError(f"Cannot tell a format from the name {path.name!r}: end it in {choices}.")
    return found


def is_table(path: str | os.PathLike[str]) -> bool:
    """Whether the start of the file looks like a table that `read_localizations` reads."""
    path = as_path(path)
    try:
        if not path.is_file():
            return False
        reader = binary.reader_of(path)
        return binary.is_table(reader, path) if reader else delimited.is_table(path)
    except (OSError, PsfitError):
        return False


def read_attrs(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The `attrs` of a table that we wrote, without parsing its rows; empty for any other file."""
    path = as_path(path)
    try:
        reader = binary.reader_of(path)
        document = binary.description(reader, path) if reader else thunderstorm.description(path)
    except OSError:
        return {}
    return dict(document["attrs"]) if document else {}
