"""A file with a made-up ending, for libraries that refuse a file which was cut short."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any


class ExtendedFile(io.RawIOBase):
    """Reads as the file at `path`, then `ending`, then so many `zeros`. The file is not changed."""

    def __init__(self, path: Path, ending: bytes = b"", zeros: int = 0) -> None:
        self._file = path.open("rb")
        self._real = path.stat().st_size
        self._size = self._real + len(ending) + zeros
        self._ending = ending
        self._at = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def read(self, size: int | None = -1) -> bytes:
        left = max(0, self._size - self._at)
        size = left if size is None or size < 0 else min(size, left)
        self._file.seek(min(self._at, self._real))
        data = self._file.read(max(0, min(size, self._real - self._at)))
        beyond = max(0, self._at - self._real)
        self._at += size
        return (data + self._ending[beyond : beyond + size - len(data)]).ljust(size, b"\0")

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        memoryview(buffer).cast("B")[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._file.close()
        super().close()
