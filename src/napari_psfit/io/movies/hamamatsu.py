"""Hamamatsu's DCIMG, as the dcimg library and Bio-Formats describe it.

That library was last released in 2020 and does not run with NumPy 2, so the header is parsed here.
"""

from __future__ import annotations

import struct
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.movies.raw import RawPlanes, raw_stack
from napari_psfit.io.movies.stack import Indices, Stack, check_frames

_OLD, _NEW = (7,), (0x1000000, 0x2000000)
_FOOTER_WITH_PIXELS = 32  # bytes after each frame
_CHIP_ROW_WITH_PIXELS = 1023
_DISPLACED = 4
_MOST_DROPPED_FRAMES = 1000


class _Layout(NamedTuple):
    frames: int
    height: int
    width: int
    pixel_bytes: int
    row_bytes: int
    start: int
    stride: int


class _Displaced(NamedTuple):
    """The camera stamps over the first four pixels of one row, and stores them elsewhere."""

    row: int
    start: int
    stride: int


def open_format(path: Path) -> Stack:
    """The frames of a DCIMG file."""
    name = repr(str(path))
    with path.open("rb") as file:
        magic, version, sessions, session = _unpack(file, 0, "5s3xI20xI4xI")
        if magic != b"DCIMG":
            raise ValueError("not a DCIMG file")
        if version not in (*_OLD, *_NEW) or sessions > 1:
            kind = f"holds {sessions} recordings" if sessions > 1 else f"is of version {version:#x}"
            raise PsfitError(f"{name} {kind}, which psfit does not read: export it as TIFF.")
        layout, displaced = (_old if version in _OLD else _new)(file, session)
    if layout.pixel_bytes not in (1, 2) or layout.row_bytes < layout.width * layout.pixel_bytes:
        raise PsfitError(f"{name} has packed or colour pixels: export it as a 16-bit TIFF.")
    dtype = np.dtype(f"<u{layout.pixel_bytes}")
    check_frames(name, (layout.frames, layout.height, layout.width), dtype)
    padded = (layout.frames, layout.height, layout.row_bytes // layout.pixel_bytes)
    axes = ("time", "y", "x")
    stored = raw_stack(path, padded, dtype, axes, start=layout.start, stride=layout.stride)
    if version in _NEW:
        _check_count(path, layout, len(stored))

    def read(planes: Indices) -> NDArray[Any]:
        frames = stored.reader(planes)[..., : layout.width]
        if displaced and 0 <= displaced.row < layout.height and layout.width >= _DISPLACED:
            offsets = displaced.start + displaced.stride * planes
            there = np.flatnonzero(offsets + _DISPLACED * dtype.itemsize <= path.stat().st_size)
            if there.size:
                pixels = RawPlanes(path, (_DISPLACED,), dtype, offsets.__getitem__)(there)
                frames[there, displaced.row, :_DISPLACED] = pixels
        return frames

    return replace(stored, reader=read, shape=(len(stored), layout.height, layout.width))


def _unpack(file: BinaryIO, offset: int, codes: str) -> tuple[Any, ...]:
    file.seek(offset)
    return struct.unpack(f"<{codes}", file.read(struct.calcsize(f"<{codes}")))


def _old(file: BinaryIO, session: int) -> tuple[_Layout, _Displaced | None]:
    """The frames follow one another, and all that describes them comes last."""
    frames, depth, width, row, height, size, data, footer = _unpack(file, session, "32xII4x4I8xIQ")
    if size != row * height:
        raise ValueError("the size of its frames disagrees with that of their rows")
    layout = _Layout(frames, height, width, depth, row, session + data, size)
    try:
        (table,) = _unpack(file, session + footer, "8xQ")
        pixels, in_frame, pixel_bytes = _unpack(file, session + footer + table, "88xQ4xIQ")
    except struct.error:  # it was cut short
        return layout, None
    displaced = _Displaced(in_frame // row, session + footer + pixels, _DISPLACED * depth)
    return layout, displaced if pixel_bytes else None


def _new(file: BinaryIO, session: int) -> tuple[_Layout, _Displaced | None]:
    """Each frame has a footer: its number, its time and, if it is long, the four pixels."""
    fields = _unpack(file, session, "60xII4x4I8xQ20xI")
    frames, depth, width, height, row, size, data, footer = fields
    if size != row * height:
        raise ValueError("the size of its frames disagrees with that of their rows")
    footer = footer or _FOOTER_WITH_PIXELS
    layout = _Layout(frames, height, width, depth, row, session + data, size + footer)
    if footer != _FOOTER_WITH_PIXELS:
        return layout, None
    top, chip_rows = _unpack(file, session + 712, "4xHH")
    line = (_CHIP_ROW_WITH_PIXELS - top) // max(1, chip_rows // max(1, height))
    return layout, _Displaced(line, layout.start + size + 12, layout.stride)


def _check_count(path: Path, layout: _Layout, frames: int) -> None:
    """The footers must count up, or the frames do not lie where the header was taken to say."""
    footer = layout.start + layout.height * layout.row_bytes
    with path.open("rb") as file:
        counts = [_unpack(file, footer + i * layout.stride, "I")[0] for i in range(frames - 1)[:8]]
    steps = np.diff(counts)
    if ((steps < 0) | (steps > _MOST_DROPPED_FRAMES)).any():
        raise PsfitError(
            f"The frames of {str(path)!r} are not laid out as in the versions that psfit knows: "
            "export it as TIFF."
        )
