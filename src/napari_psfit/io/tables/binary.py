"""Tables that are not text, told apart by their first bytes."""

from __future__ import annotations

import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.formats import TABLE_READERS

# What the formats' libraries raise on a damaged file.
_DAMAGE = (
    *(OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError, EOFError),
    *(OverflowError, struct.error, zipfile.BadZipFile, zlib.error),
)


def reader_of(path: Path) -> ModuleType | None:
    """The module that reads this file; None if it is not of a binary format that holds tables."""
    return next((one.load() for one in TABLE_READERS if one.is_marked(path)), None)


def is_table(reader: ModuleType, path: Path) -> bool:
    """Whether the file holds a table that we read."""
    try:
        return bool(reader.is_table(path))
    except _DAMAGE:
        return False


def holds_other_data(path: Path) -> bool:
    """Whether this is a sound binary file with no table in it."""
    try:
        reader = reader_of(path)
        return reader is not None and not reader.is_table(path)
    except _DAMAGE:
        return False


def read(
    reader: ModuleType, path: Path, pixel_size_nm: float | None, unit: str | None
) -> pd.DataFrame:
    """The table in the file, in our conventions."""
    with explained(path):
        table: pd.DataFrame = reader.read(path, pixel_size_nm, unit)
    return table


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn what a format's library raises on a damaged file into our own error."""
    try:
        yield
    except PsfitError:
        raise
    except _DAMAGE as error:
        raise PsfitError(
            f"{path.name!r} is damaged, cut short or in use ({error}): close any program that "
            "holds it, or copy or export it again."
        ) from error


def description(reader: ModuleType, path: Path) -> dict[str, Any] | None:
    """What the file says of its table, if it is one of our own."""
    try:
        return reader.description(path) if hasattr(reader, "description") else None
    except PsfitError:
        raise
    except _DAMAGE:
        return None
