"""Parquet. Our own files hold the columns as they are, with their description in the metadata."""

from __future__ import annotations

import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.atomic import atomic_path
from napari_psfit.io.extras import library
from napari_psfit.io.tables import dialects, stored
from napari_psfit.io.tables.foreign import check_unit, convert
from napari_psfit.io.tables.limits import check_column_count, check_expansion
from napari_psfit.io.tables.tools import recognise

_KEY = b"psfit"
_CELL_BYTES = 8
_ALWAYS_ROOM = 2**29  # a column of one value takes up no room in the file, however long it is


def is_table(path: Path) -> bool:
    """Whether the file has x and y. Without pyarrow it is taken to, so that reading says so."""
    try:
        parquet = _pyarrow(path, ".parquet")
    except PsfitError:
        return True
    return recognise(parquet.read_schema(path).names) is not None


def description(path: Path) -> dict[str, Any] | None:
    """What the file says of its table, if it is one of our own."""
    metadata = _pyarrow(path, ".parquet").read_schema(path).metadata or {}
    return stored.parse_description(metadata.get(_KEY, b""), path)


def read(path: Path, pixel_size_nm: float | None, unit: str | None) -> pd.DataFrame:
    """The table in the file, in our conventions."""
    arrow = _pyarrow(path)
    with _pyarrow(path, ".parquet").ParquetFile(path) as file:
        groups = [file.metadata.row_group(i) for i in range(file.metadata.num_row_groups)]
        check_column_count(file.metadata.num_columns, repr(path.name))
        cells = sum(group.num_rows * group.num_columns for group in groups)
        unpacked = max(cells * _CELL_BYTES, sum(group.total_byte_size for group in groups))
        check_expansion(path, unpacked - _ALWAYS_ROOM)
        flat = [field.name for field in file.schema_arrow if not arrow.types.is_nested(field.type)]
        nested = [name for name in file.schema_arrow.names if name not in flat]
        table = file.read(flat)
    document = description(path)
    if document is not None and (columns := _own_columns(arrow, document, table)) is not None:
        check_unit(path, "px", unit)
        return stored.restore(document, columns, pixel_size_nm)
    columns = [name for name in flat if not name.startswith("__index_level_")]
    source = dialects.labelled(path, table.select(columns).to_pandas(ignore_metadata=True))
    if document is not None:
        source.warn("was changed by another program, so it is read without its description.")
    if nested:
        source.warn(f"has fields without one value a row, which are left out: {nested}.")
    return convert(source, pixel_size_nm, unit)


def check_output(path: Path) -> None:
    """Refuse to write without pyarrow."""
    _pyarrow(path)


def write(locs: pd.DataFrame, path: Path) -> None:
    """Write the file."""
    arrow = _pyarrow(path)
    entries, numbers = zip(*(stored.encode(name, locs[name]) for name in locs.columns), strict=True)
    columns = [np.asarray(values, values.dtype.newbyteorder("=")) for values in numbers]
    arrays = {
        str(entry["name"]): _as_arrow(arrow, entry, values)
        for entry, values in zip(entries, columns, strict=True)
    }
    text = stored.describe(locs, list(entries), crc32=_checksum(entries, columns))
    with atomic_path(path) as draft:
        table = arrow.table(arrays, metadata={_KEY: text})
        _pyarrow(path, ".parquet").write_table(table, draft, compression="zstd")


def _pyarrow(path: Path, module: str = "") -> Any:
    return library(f"pyarrow{module}", f"{path.name!r} is a Parquet file")


def _as_arrow(arrow: Any, entry: stored.Entry, values: NDArray[Any]) -> Any:
    """Text is stored as text. A column that mixes it with numbers stays indices into its values."""
    if "values" in entry and all(isinstance(one, str) for one in entry["values"]):
        with suppress(UnicodeError):
            return arrow.array(entry["values"], "string").take(arrow.array(values, mask=values < 0))
    return arrow.array(values)


def _own_columns(arrow: Any, document: dict[str, Any], table: Any) -> list[Any] | None:
    """The numbers of each column, if they are still those that we wrote."""
    entries = document["columns"]
    if table.column_names != [str(entry["name"]) for entry in entries]:
        return None
    columns = []
    for entry, column in zip(entries, table.columns, strict=True):
        if "values" in entry and column.type == "string":
            texts = arrow.array(entry["values"], "string")
            column = library("pyarrow.compute", "").index_in(column, texts).fill_null(-1)
        columns.append(np.array(column))
    is_plain = all(values.dtype.kind in "biuf" for values in columns)
    return columns if is_plain and _checksum(entries, columns) == document.get("crc32") else None


def _checksum(entries: Iterable[stored.Entry], columns: list[NDArray[Any]]) -> int:
    """Of the numbers, with any NaN as 0: a dictionary of values may keep only one kind of those."""
    checksum = 0
    for entry, values in zip(entries, columns, strict=True):
        plain = values.astype(np.int64) if "values" in entry else np.nan_to_num(values)
        checksum = zlib.crc32(np.ascontiguousarray(plain).view(np.uint8).data, checksum)
    return checksum
