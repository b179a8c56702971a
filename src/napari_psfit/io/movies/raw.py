"""Uncompressed frames, read straight from a file into the result.

They are read, not mapped: the pages of a mapped file count as the process's memory.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.movies.stack import Indices, Stack, with_stored

_SMALL_PLANE_BYTES = 2**16  # below this, a call to the system for each plane costs the most
_BLOCK_BYTES = 2**20  # stays in the processor's cache


@dataclass(frozen=True)
class RawPlanes:
    """Reads planes of `shape` and `dtype` that begin at the bytes which `locate` gives."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    locate: Callable[[Indices], Indices]

    def __call__(self, planes: Indices) -> NDArray[Any]:
        result = np.empty((len(planes), *self.shape), self.dtype.newbyteorder("="))
        rows = result.reshape(len(planes), -1)
        offsets = self.locate(planes)
        with FileIO(self.path) as file:
            if self.dtype.isnative and (np.diff(offsets) == rows[0].nbytes).all():
                self._fill(file, offsets[0], rows)
                return result
            step = max(1, _BLOCK_BYTES // rows[0].nbytes)
            for at in range(0, len(planes), step):
                self._read_block(file, offsets[at : at + step], rows[at : at + step])
        return result

    def _read_block(self, file: FileIO, offsets: Indices, rows: NDArray[Any]) -> None:
        size, first = rows[0].nbytes, offsets.min()
        span = offsets.max() + size - first
        raw = rows.view(np.uint8) if self.dtype.isnative else np.empty((len(rows), size), np.uint8)
        if (np.diff(offsets) == size).all():
            self._fill(file, first, raw)
        elif size < _SMALL_PLANE_BYTES and span <= 4 * _BLOCK_BYTES:
            block = np.empty(span, np.uint8)
            self._fill(file, first, block)
            raw[:] = sliding_window_view(block, size)[offsets - first]
        else:
            for offset, row in zip(offsets, raw, strict=True):
                self._fill(file, offset, row)
        if not self.dtype.isnative:
            rows[:] = raw.view(self.dtype)  # several times as fast as byteswap()

    def _fill(self, file: FileIO, offset: int, array: NDArray[Any]) -> None:
        file.seek(offset)
        rest = array.reshape(-1).view(np.uint8).data
        while len(rest):
            count = file.readinto(rest)
            if not count:
                raise PsfitError(f"{str(self.path)!r} has shrunk since it was opened: reopen it.")
            rest = rest[count:]


def raw_stack(
    path: Path,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    axes: tuple[str, ...],
    *,
    start: int = 0,
    stride: int | None = None,
) -> Stack:
    """The stack of planes that lie `stride` bytes apart, as far as the file holds them whole."""
    size = math.prod(shape[-2:]) * dtype.itemsize
    step = stride or size
    reader = RawPlanes(path, shape[-2:], dtype, lambda planes: start + step * planes)
    stack = Stack(reader=reader, shape=shape, dtype=dtype, axes=axes, path=path, files=(path,))
    return with_stored(stack, max(0, (path.stat().st_size - start - size) // step + 1))
