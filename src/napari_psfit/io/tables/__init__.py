"""Localization tables on disk: many formats in; ThunderSTORM's, Picasso's and Parquet out."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from napari_psfit.base.errors import MissingFileError, PsfitError, check_choice, check_number
from napari_psfit.base.memory import check_memory
from napari_psfit.io.atomic import as_path, check_writable, remove_drafts
from napari_psfit.io.formats import TABLE_WRITERS, Format, by_suffix, listed, suffixes_of
from napari_psfit.io.long_table import LongTable, head_of
from napari_psfit.io.tables import binary, delimited, journal, thunderstorm
from napari_psfit.io.tables.foreign import UNITS, convert
from napari_psfit.io.tables.journal import Journal, journal_of
from napari_psfit.io.tables.stored import check_table

EXTENSIONS = suffixes_of(TABLE_WRITERS)
"""Of the files that `write_localizations` writes."""

_ABANDONED_S = 3600  # a draft that has not grown for so long belongs to no running program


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
        _check_room_for_text(path)
        ours = thunderstorm.read_own(path, pixel_size_nm, unit)
        return convert(delimited.read(path), pixel_size_nm, unit) if ours is None else ours
    except PsfitError:
        raise
    except OSError as error:
        raise PsfitError(
            f"Cannot read {str(path)!r} ({error.strerror or error}): check that you may, and "
            "close any program that holds it."
        ) from error


def open_table(
    path: str | os.PathLike[str], *, pixel_size_nm: float | None = None, unit: str | None = None
) -> pd.DataFrame | LongTable:
    """As `read_localizations`, but a file that is as we wrote it is left to be read in parts."""
    path, table = as_path(path), None
    if path.is_file() and unit in (None, *UNITS):
        if pixel_size_nm is not None:
            pixel_size_nm = check_number("pixel_size_nm", pixel_size_nm, 0, above=True)
        reader = binary.reader_of(path) or thunderstorm
        with binary.explained(path):
            if hasattr(reader, "long_table"):
                table = reader.long_table(path, pixel_size_nm, unit)
    if table is None:
        return read_localizations(path, pixel_size_nm=pixel_size_nm, unit=unit)
    found: LongTable = table

    def state() -> tuple[int, ...]:
        status = path.stat()
        return () if reader is journal else (status.st_size, status.st_mtime_ns)  # which grows

    def read(names: list[Any]) -> Iterator[pd.DataFrame]:
        with binary.explained(path):
            yield from found.read(names)
            if state() != opened:
                raise PsfitError(f"{path.name!r} was changed while it was read: run this again.")

    opened = state()
    return replace(found, read=read)


def _check_room_for_text(path: Path) -> None:
    """From the cells in its first lines, which parsing holds twice."""
    with path.open("rb") as file:
        start = file.read(2**16)
    cells = max(map(start.count, (b",", b"\t", b";", b" "))) + start.count(b"\n")
    check_memory(16 * cells * path.stat().st_size / max(len(start), 1), f"Reading {path.name!r}")


def write_localizations(
    locs: pd.DataFrame | Iterable[pd.DataFrame], path: str | os.PathLike[str]
) -> None:
    """Write a table of localizations in the format that the extension names.

    A file that is already there is replaced, but stays whole if the writing fails.

    Parameters
    ----------
    locs
        The table, with at least the columns x and y. Its index is not stored. Or any number of
        tables with the same columns, as from `localize_iter`, which need not fit in memory
        together. The file gets the ``attrs`` of the last. Until it is whole, the rows are in
        ``run.csv.unfinished``, which stays if the tables break off, for `read_localizations`.
    path
        ``run.csv`` is for ThunderSTORM, with the table's `attrs` beside it in ``run.csv.json``.
        ``run.hdf5`` or ``run.h5`` is for Picasso, with ``run.yaml`` beside it, and is lossless.
        ``run.parquet`` is lossless too, and for pandas, R or DuckDB.

    Examples
    --------
    >>> write_localizations(locs, "run.hdf5")  # doctest: +SKIP
    >>> write_localizations(localize_iter("run.ome.tif"), "run.parquet")  # doctest: +SKIP
    """
    path = check_output(path)
    is_one = isinstance(locs, str | bytes | Mapping) or hasattr(locs, "shape")
    if is_one or not isinstance(locs, Iterable):
        write_table(locs, path)  # type: ignore[arg-type]
        return
    with journal_of(path) as kept:
        count = 0
        try:
            for count, part in enumerate(locs, 1):
                if count == 1:  # only now is earlier work given up
                    check_table(part)  # type: ignore[arg-type]
                    kept.clear()
                kept.append(part)  # type: ignore[arg-type]
            if not count:
                raise PsfitError(f"There is no table to write to {path.name!r}: give at least one.")
            finish(kept, kept.table(), path)
        except BaseException as error:
            if count > 1 and isinstance(locs, Sequence):  # whose tables are not lost
                kept.clear()
            elif count and kept.records:
                error.add_note(f"The rows so far are in {str(kept.path)!r}.")
            raise


def write_table(locs: pd.DataFrame | LongTable, path: Path) -> None:
    """As `write_localizations` of one table, which may be a long one."""
    check_table(head_of(locs))
    table = LongTable.of(locs)

    def checked(names: list[Any]) -> Iterator[pd.DataFrame]:
        for part in table.parts([*names, "x", "y"]):
            check_table(part)
            yield part

    remove_drafts(path, _ABANDONED_S)
    _writer(path).load().write(table if table is not locs else replace(table, read=checked), path)


def finish(kept: Journal, table: pd.DataFrame | LongTable, path: Path) -> None:
    """Write the `table` that is made of the rows that were `kept`, and leave nothing else."""
    for file in (path, thunderstorm.side_path(path), path.with_suffix(".yaml")):
        remove_drafts(file)
    write_table(table, path)
    kept.clear()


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
