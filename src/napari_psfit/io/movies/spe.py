"""Princeton Instruments' SPE, versions 2 and 3.

imageio has a reader, but it overlooks the time stamps that version 3 puts between the frames.
"""

from __future__ import annotations

import math
import struct
from pathlib import Path
from typing import BinaryIO
from xml.etree import ElementTree

import numpy as np

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.headers import MAX_HEADER_BYTES
from napari_psfit.io.movies.raw import raw_stack
from napari_psfit.io.movies.stack import Stack, check_frames

_HEADER_BYTES = 4100
_FIELDS = {  # byte offset, type
    "width": (42, "<H"),
    "type": (108, "<h"),
    "height": (656, "<H"),
    "footer": (678, "<Q"),
    "frames": (1446, "<i"),
    "version": (1992, "<f"),
}
_TYPES = {0: "<f4", 1: "<i4", 2: "<i2", 3: "<u2", 5: "<f8", 6: "u1", 8: "<u4"}


def recognises(path: Path) -> bool:
    """Whether the file opens: gamma spectra have the same extension."""
    return bool(open_format(path))


def open_format(path: Path) -> Stack:
    """The frames of an SPE file."""
    name, size = repr(str(path)), path.stat().st_size
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if len(header) < _HEADER_BYTES:
            raise PsfitError(f"{name} ends within its header: copy or export it again.")
        field = {
            key: struct.unpack_from(code, header, at)[0] for key, (at, code) in _FIELDS.items()
        }
        if field["type"] not in _TYPES:
            raise ValueError(f"unknown pixel type {field['type']}")
        shape = (field["frames"], field["height"], field["width"])
        dtype = np.dtype(_TYPES[field["type"]])
        stride, end = math.prod(shape[1:]) * dtype.itemsize, size
        if field["version"] >= 3:
            stride, end = _version_3(name, file, field["footer"], shape[0], stride, size)
    check_frames(name, (1, *shape[1:]), dtype)
    stored = (end - _HEADER_BYTES) // stride
    if stored > shape[0] or (end < size and stored < shape[0]):
        raise PsfitError(
            f"The header of {name} disagrees with its size: it declares {shape[0]:,} frames of "
            f"{shape[1]} × {shape[2]}, and the data make {stored:,}. Export it again."
        )
    return raw_stack(path, shape, dtype, ("time", "y", "x"), start=_HEADER_BYTES, stride=stride)


def _version_3(
    name: str, file: BinaryIO, footer: int, frames: int, frame_bytes: int, size: int
) -> tuple[int, int]:
    """The bytes from one frame to the next, and where the frames end."""
    file.seek(min(footer, size))
    try:
        block = ElementTree.fromstring(file.read(MAX_HEADER_BYTES)).find("{*}DataFormat/{*}*")
    except ElementTree.ParseError:
        block = None
    if block is not None:
        if len(block) > 1:
            raise PsfitError(
                f"{name} holds {len(block)} regions: export each to a file of its own."
            )
        stride = int(block.get("stride", frame_bytes))
    else:  # the footer is lost, but the header may know where it was to begin
        stride, rest = divmod(footer - _HEADER_BYTES, max(1, frames))
        if rest or not frame_bytes <= stride <= frame_bytes + 1024:
            raise PsfitError(
                f"{name} was cut short, and lost the footer that says how far apart its frames "
                "lie: repair it in LightField."
            )
    if stride < frame_bytes:
        raise ValueError("its frames overlap")
    return stride, min(footer, size)
