"""Unfinished work: the rows of a table that is still being made, in a file beside it.

Parts are only ever appended, each with its length and checksum. So whatever stops the writing, the
file holds every part but the last one.
"""

from __future__ import annotations

import errno
import os
import struct
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import FileIO
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from napari_psfit.base.errors import PsfitError, warn
from napari_psfit.base.table import pixel_size_of
from napari_psfit.io.atomic import explained
from napari_psfit.io.formats import UNFINISHED
from napari_psfit.io.long_table import PART_ROWS, LongTable
from napari_psfit.io.tables import stored
from napari_psfit.io.tables.foreign import check_unit

_MARK = UNFINISHED.marks[0][1]
_SIZES = struct.Struct("<QQI")  # of a part's description and numbers, and their checksum
_LOCKED_BYTE = 2**40  # past any end, as on Windows nobody else can read what is locked
_LONGEST_NAME = 255  # bytes


class Record(NamedTuple):
    """Where one part lies in the file, and what its writer noted with it."""

    start: int
    stop: int
    rows: int
    note: Any


class Journal:
    """The whole parts that the file at `path` holds."""

    def __init__(self, path: Path, file: FileIO | None = None) -> None:
        self.path, self._file = path, file
        self.records: list[Record] = []
        self._head = pd.DataFrame()
        with path.open("rb") as reader:
            if not _MARK.startswith(reader.read(len(_MARK))):
                raise PsfitError(
                    f"{str(path)!r} is where unfinished rows are kept, but holds something else: "
                    "move it, or choose another output."
                )
            while found := self._read(reader, start := reader.tell()):
                part, note = found
                self._count(part, Record(start, reader.tell(), len(part), note))

    def append(self, part: pd.DataFrame, note: Any = None) -> None:
        """Put `part` on the disk, with a `note` of plain values."""
        assert self._file is not None
        stored.check_table(bare := _bare(part))
        self._check_alike(part)
        entries, columns = zip(*(stored.encode(name, bare[name]) for name in bare), strict=True)
        numbers = [np.ascontiguousarray(stored.narrowed(values)) for values in columns]
        details = {"rows": len(part), "numbers": [one.dtype.str for one in numbers], "note": note}
        text = stored.describe(part, list(entries), **details).encode()
        data = b"".join([text, *(one.tobytes() for one in numbers)])
        sizes = _SIZES.pack(len(text), len(data) - len(text), zlib.crc32(data))
        start = self.records[-1].stop if self.records else len(_MARK)
        with explained(self.path):
            self._file.truncate(self._file.seek(start if self.records else 0))
            rest = memoryview(_MARK * (not self.records) + sizes + data)
            while rest:
                rest = rest[self._file.write(rest) :]
            os.fsync(self._file.fileno())
        self._count(part, Record(start, self._file.tell(), len(part), note))

    def clear(self) -> None:
        """Forget all parts. The file goes when it is closed, unless more come."""
        self.records = []

    def parts(self) -> Iterator[pd.DataFrame]:
        """Each as it was appended, but without ``attrs``."""
        with self.path.open("rb") as reader:
            for record in self.records[:]:
                if (found := self._read(reader, record.start)) is None:
                    raise PsfitError(f"{str(self.path)!r} was changed while in use: run again.")
                found[0].attrs = {}
                yield found[0]

    def table(self) -> LongTable:
        """All parts, with the ``attrs`` of the last."""
        head = self._head.copy()

        def read(_: list[Any]) -> Iterator[pd.DataFrame]:
            waiting, rows = [], 0
            for part in filter(len, self.parts()):
                waiting.append(part.astype(head.dtypes[head.dtypes != part.dtypes].to_dict()))
                if (rows := rows + len(part)) >= PART_ROWS:
                    yield pd.concat(waiting)
                    waiting, rows = [], 0
            yield from [pd.concat(waiting)] if waiting else []

        return LongTable(head, sum(record.rows for record in self.records), read)

    def _check_alike(self, part: pd.DataFrame) -> None:
        if not self.records:
            return
        which = f"Table {len(self.records) + 1:,} differs from the first in"
        if list(part.columns) != list(self._head.columns):
            other = set(part.columns) ^ set(self._head.columns)
            what = f"the column {min(map(str, other))!r}" if other else "the order of its columns"
            raise PsfitError(f"{which} {what}: give all tables the same columns.")
        if (size := pixel_size_of(part)) != (first := pixel_size_of(self._head)):
            raise PsfitError(
                f"{which} its pixel_size_nm, {size} for {first}: align them, or write a file each."
            )

    def _count(self, part: pd.DataFrame, record: Record) -> None:
        head = part.iloc[:0].copy()
        if any(earlier.rows for earlier in self.records) and any(head.dtypes != self._head.dtypes):
            # The types that hold both, where an empty part has no say.
            head = pd.concat([self._head, head] if len(part) else [self._head])
            head.attrs = part.iloc[:0].attrs
        self._head = head
        self.records.append(record)

    def _read(self, reader: BinaryIO, start: int) -> tuple[pd.DataFrame, Any] | None:
        """The part at `start` and its note, if it is whole."""
        left = reader.seek(0, os.SEEK_END) - reader.seek(start) - _SIZES.size
        if left < 0:
            return None
        at, length, checksum = _SIZES.unpack(reader.read(_SIZES.size))
        if at + length > left or zlib.crc32(data := reader.read(at + length)) != checksum:
            return None
        if (document := stored.parse_description(data[:at], self.path)) is None:
            return None
        columns = []
        for dtype in document["numbers"]:
            columns.append(np.frombuffer(data, dtype, document["rows"], at))
            at += columns[-1].nbytes
        return stored.restore(document, columns, None), document["note"]


def _bare(part: Any) -> Any:
    """Without the ``attrs``, which pandas copies for every column that is taken."""
    if isinstance(part, pd.DataFrame):
        pixel_size_of(part)
        part = part.copy(deep=False)
        part.attrs = {}
    return part


def journal_path(output: Path) -> Path:
    """Where the rows of the table `output` are kept until it is whole."""
    name, suffix = output.name, UNFINISHED.suffixes[0]
    if len(os.fsencode(name + suffix)) > _LONGEST_NAME:
        name = f"{name[:50]}-{zlib.crc32(os.fsencode(name)):08x}"
    return output.with_name(name + suffix)


@contextmanager
def journal_of(output: Path) -> Iterator[Journal]:
    """The journal of the table `output`, for this process alone. An empty one is removed."""
    path = journal_path(output)
    with explained(path):
        path.touch()
        file = FileIO(path, "r+")
    with file:
        if not _lock(file):
            raise PsfitError(
                f"Another run is making {str(output)!r}: wait for it, or choose another output."
            )
        journal = Journal(path, file)
        try:
            yield journal
        finally:
            if not journal.records:
                if sys.platform == "win32":  # which removes no open file
                    file.close()
                with suppress(OSError):
                    path.unlink()


def _lock(file: FileIO) -> bool:
    """False if another process holds it. The system lets go when a process dies."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(_LOCKED_BYTE)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # some network drives have no locks
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def is_table(path: Path) -> bool:
    """No other file has this mark."""
    return True


def read(path: Path, pixel_size_nm: float | None, unit: str | None) -> pd.DataFrame:
    """The rows that are there."""
    return long_table(path, pixel_size_nm, unit).whole(purpose=f"Reading {path.name!r}")


def long_table(path: Path, pixel_size_nm: float | None, unit: str | None) -> LongTable:
    """As `read`, in parts."""
    check_unit(path, "px", unit)
    journal = Journal(path)
    if not journal.records:
        raise PsfitError(f"{path.name!r} holds no rows yet: go on with its run.")
    table = journal.table()
    if pixel_size_nm is not None:
        table.attrs["pixel_size_nm"] = pixel_size_nm
    words = f"{path.name!r} is unfinished work: it has {len(table):,} rows so far"
    if isinstance(frames := table.attrs.get("frames"), list):
        words += f", up to frame {frames[1] - 1:,}"
    warn(f"{words}.")
    return table
