"""Parquet. Our own files hold the columns as they are, with their description in the metadata."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.base.memory import check_memory
from napari_psfit.io.atomic import atomic_path
from napari_psfit.io.extras import library
from napari_psfit.io.long_table import PART_ROWS, LongTable
from napari_psfit.io.tables import dialects, stored
from napari_psfit.io.tables.foreign import check_unit, convert
from napari_psfit.io.tables.limits import check_column_count, check_expansion
from napari_psfit.io.tables.tools import recognise

_KEY = b"psfit"
_CELL_BYTES = 8
_ALL_BITS = 2**32 - 1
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
    arrow, document = _pyarrow(path), description(path)
    with _open(path) as file:
        size = file.metadata.num_rows * file.metadata.num_columns * _CELL_BYTES
        purpose = f"Reading the {file.metadata.num_rows:,} rows of {path.name!r}"
        if document is not None and _has_columns_of(document, file):
            check_memory(size, purpose)
            entries = document["columns"]
            own = [_numbers(arrow, one, file.read([str(one["name"])])[0]) for one in entries]
            if _checksum(entries, [own]) == document.get("crc32"):
                check_unit(path, "px", unit)
                return stored.restore(document, own, pixel_size_nm)
        check_memory(2 * size, purpose)
        flat = [field.name for field in file.schema_arrow if not arrow.types.is_nested(field.type)]
        nested = [name for name in file.schema_arrow.names if name not in flat]
        table = file.read(flat)
    columns = [name for name in flat if not name.startswith("__index_level_")]
    source = dialects.labelled(path, table.select(columns).to_pandas(ignore_metadata=True))
    if document is not None:
        source.warn("was changed by another program, so it is read without its description.")
    if nested:
        source.warn(f"has fields without one value a row, which are left out: {nested}.")
    return convert(source, pixel_size_nm, unit)


def long_table(path: Path, pixel_size_nm: float | None, unit: str | None) -> LongTable | None:
    """The table in parts, if the file is as we wrote it."""
    arrow, document = _pyarrow(path), description(path)
    with _open(path) as file:
        if document is None or not _has_columns_of(document, file):
            return None
        rows, empty = file.metadata.num_rows, file.schema_arrow.empty_table()

    def numbers(entries: list[stored.Entry]) -> Iterator[list[NDArray[Any]]]:
        with _open(path) as file:
            for batch in file.iter_batches(PART_ROWS, columns=[str(e["name"]) for e in entries]):
                yield [_numbers(arrow, *pair) for pair in zip(entries, batch.columns, strict=True)]

    def parts(names: list[Any]) -> Iterator[pd.DataFrame]:
        some = stored.only(document, names)
        return (stored.restore(some, part, None) for part in numbers(some["columns"]))

    entries = document["columns"]
    if _checksum(entries, numbers(entries)) != document.get("crc32"):
        return None
    check_unit(path, "px", unit)
    head = [_numbers(arrow, *pair) for pair in zip(entries, empty.columns, strict=True)]
    return LongTable(stored.restore(document, head, pixel_size_nm), rows, parts)


def check_output(path: Path) -> None:
    """Refuse to write without pyarrow."""
    _pyarrow(path)


def write(table: LongTable, path: Path) -> None:
    """Write the file, with a row group for each part."""
    arrow, encoded = _pyarrow(path), stored.Encoded(table)
    entries = encoded.entries

    def as_arrow(numbers: list[NDArray[Any]]) -> Any:
        pairs = zip(entries, numbers, strict=True)
        return arrow.table({str(one["name"]): _as_arrow(arrow, one, v) for one, v in pairs})

    def written(file: Any) -> Iterator[list[NDArray[Any]]]:
        for part in encoded:
            numbers = [np.asarray(values, values.dtype.newbyteorder("=")) for values in part]
            file.write_table(as_arrow(numbers))
            yield numbers

    schema = as_arrow([np.empty(0, one.dtype.newbyteorder("=")) for one in encoded.empty]).schema
    # A stored schema would hide the description, which is known only at the end.
    options: dict[str, Any] = {"compression": "zstd", "store_schema": False}
    options["use_dictionary"] = [
        one.name for one in schema if not arrow.types.is_floating(one.type)
    ]
    with (
        atomic_path(path) as draft,
        _pyarrow(path, ".parquet").ParquetWriter(draft, schema, **options) as file,
    ):
        checksum = _checksum(entries, written(file))
        file.add_key_value_metadata({_KEY: stored.describe(table.head, entries, crc32=checksum)})


def _open(path: Path) -> Any:
    """The file, checked to be safe to read."""
    file = _pyarrow(path, ".parquet").ParquetFile(path, pre_buffer=False)
    with ExitStack() as on_failure:
        on_failure.enter_context(file)
        groups = [file.metadata.row_group(i) for i in range(file.metadata.num_row_groups)]
        check_column_count(file.metadata.num_columns, repr(path.name))
        cells = sum(group.num_rows * group.num_columns for group in groups)
        unpacked = max(cells * _CELL_BYTES, sum(group.total_byte_size for group in groups))
        check_expansion(path, unpacked - _ALWAYS_ROOM)
        on_failure.pop_all()
    return file


def _pyarrow(path: Path, module: str = "") -> Any:
    return library(f"pyarrow{module}", f"{path.name!r} is a Parquet file")


def _as_arrow(arrow: Any, entry: stored.Entry, values: NDArray[Any]) -> Any:
    """Text is stored as text. A column that mixes it with numbers stays indices into its values."""
    if "values" in entry and all(isinstance(one, str) for one in entry["values"]):
        with suppress(UnicodeError):
            return arrow.array(entry["values"], "string").take(arrow.array(values, mask=values < 0))
    return arrow.array(values)


def _has_columns_of(document: dict[str, Any], file: Any) -> bool:
    return bool(file.schema_arrow.names == [str(entry["name"]) for entry in document["columns"]])


def _numbers(arrow: Any, entry: stored.Entry, column: Any) -> NDArray[Any]:
    if "values" in entry and column.type == "string":
        texts = arrow.array(entry["values"], "string")
        column = library("pyarrow.compute", "").index_in(column, texts).fill_null(-1)
    return np.array(column.to_numpy(zero_copy_only=False))


def _checksum(entries: list[stored.Entry], parts: Iterable[list[NDArray[Any]]]) -> int | None:
    """Of one column after the other, with any NaN as 0; None if they are not all numbers.

    A dictionary of values may keep only one kind of NaN.
    """
    checksums, lengths = [0] * len(entries), [0] * len(entries)
    for numbers in parts:
        for k, (entry, values) in enumerate(zip(entries, numbers, strict=True)):
            if values.dtype.kind not in "biuf":
                return None
            if "values" in entry:
                values = values.astype(np.int64)
            elif not np.isfinite(values).all():
                values = np.nan_to_num(values)
            checksums[k] = zlib.crc32(
                np.ascontiguousarray(values).view(np.uint8).data, checksums[k]
            )
            lengths[k] += values.nbytes
    # A CRC is linear: that of A and B is B's, xor A's as it is after as many zeros as B is long.
    total, zeros = 0, memoryview(bytes(2**20))
    for checksum, length in zip(checksums, lengths, strict=True):
        total ^= _ALL_BITS
        for start in range(0, length, len(zeros)):
            total = zlib.crc32(zeros[: length - start], total)
        total ^= _ALL_BITS ^ checksum
    return total
