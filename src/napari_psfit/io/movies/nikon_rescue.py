"""The ending that an ND2 file lacks after a crash.

An ND2 file is a row of named chunks, each on a 4 kB boundary. The last two, written when the
acquisition ends, hold the size of the frames and the map of all chunks. Both are rebuilt here, in
memory, so that the nd2 library reads the rest as usual.
"""

from __future__ import annotations

import math
import struct
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.headers import MAX_HEADER_BYTES

_HEAD = struct.Struct("<IIQ")  # magic, length of the name, length of the data
_MAGIC = 0x0ABECEDA
_ALIGNMENT = 4096
_MAP_NAME = b"ND2 FILEMAP SIGNATURE NAME 0001!"
_MAP_END = b"ND2 CHUNK MAP SIGNATURE 0000001!"
_TIME_STAMP_BYTES = 8  # before the pixels of each frame
_SAMPLE_BYTES = 2**23
_MIN_SIDE = 8
_SIGNIFICANCE = 8  # standard errors


class _Chunk(NamedTuple):
    offset: int
    data_offset: int
    size: int


def lost_ending(path: Path) -> bytes:
    """What must follow the file at `path` to make it whole: nothing, unless it was cut short."""
    size = path.stat().st_size
    with path.open("rb") as file:
        is_modern = file.read(4) == struct.pack("<I", _MAGIC)
        file.seek(max(0, size - len(_MAP_END) - 8))
        if not is_modern or file.read(len(_MAP_END)) == _MAP_END:
            return b""
        chunks = _scan(file, size)
        attributes = _attributes(file, chunks)
    if not attributes:
        raise PsfitError(
            f"{str(path)!r} was cut short, and the size of its {len(_frames(chunks)):,} whole "
            "frames is lost: repair it in NIS-Elements, or give that size to nd2.rescue_nd2."
        )
    ending = _chunk(b"ImageAttributesLV!", attributes)
    chunks[b"ImageAttributesLV!"] = _Chunk(size, 0, len(attributes))
    entries = b"".join(name + struct.pack("<QQ", c.offset, c.size) for name, c in chunks.items())
    return ending + _chunk(_MAP_NAME, entries + _MAP_END + struct.pack("<Q", size + len(ending)))


def _chunk(name: bytes, data: bytes) -> bytes:
    return _HEAD.pack(_MAGIC, len(name), len(data)) + name + data


def _scan(file: BinaryIO, size: int) -> dict[bytes, _Chunk]:
    """The whole chunks, by name."""
    chunks, offset = {}, _ALIGNMENT
    while offset + _HEAD.size <= size:
        file.seek(offset)
        magic, name_size, data_size = _HEAD.unpack(file.read(_HEAD.size))
        start = offset + _HEAD.size + name_size
        if magic != _MAGIC:
            offset += _ALIGNMENT
            continue
        if start + data_size > size:
            break
        name = file.read(min(name_size, 256)).partition(b"!")[0] + b"!"
        chunks[name] = _Chunk(offset, start, data_size)
        offset = math.ceil((start + data_size) / _ALIGNMENT) * _ALIGNMENT
    return chunks


def _frames(chunks: dict[bytes, _Chunk]) -> list[_Chunk]:
    frames: list[_Chunk] = []
    while frame := chunks.get(b"ImageDataSeq|%d!" % len(frames)):
        frames.append(frame)
    return frames


def _attributes(file: BinaryIO, chunks: dict[bytes, _Chunk]) -> bytes | None:
    """The chunk that describes uncompressed 16-bit frames, if that is what they clearly are."""
    frames, channels = _frames(chunks), _channels(file, chunks)
    if not channels or len({frame.size for frame in frames}) != 1:
        return None
    pixels, rest = divmod(frames[0].size - _TIME_STAMP_BYTES, 2 * channels)
    if rest or pixels < _MIN_SIDE**2:
        return None
    sample = bytearray()
    for frame in frames[:: math.ceil(len(frames) * frames[0].size / _SAMPLE_BYTES)]:
        file.seek(frame.data_offset + _TIME_STAMP_BYTES)
        sample += file.read(2 * channels * min(pixels, _SAMPLE_BYTES))
    low, high = np.frombuffer(sample, np.uint8).reshape(-1, 2).T
    if abs(low.std() - high.std()) < 0.05 * low.std():  # two 8-bit pixels, not one of 16 bits
        return None
    width = _width(np.frombuffer(sample, "<u2").reshape(-1, channels).sum(1, np.float32), pixels)
    if not width:
        return None
    values = {
        "uiWidth": width,
        "uiWidthBytes": 2 * channels * width,
        "uiHeight": pixels // width,
        "uiComp": channels,
        "uiBpcInMemory": 16,
        "uiBpcSignificant": 16,
        "uiSequenceCount": len(frames),
        "eCompression": 2,  # none
    }
    items = "".join(f'<{key} runtype="lx_uint32" value="{n}"/>' for key, n in values.items())
    return f'<variant><no_name runtype="CLxListVariant">{items}</no_name></variant>'.encode()


def _channels(file: BinaryIO, chunks: dict[bytes, _Chunk]) -> int:
    """The number of values in a pixel, from the description of the first frame; 0 if unknown."""
    chunk = chunks.get(b"ImageMetadataSeqLV|0!", _Chunk(0, 0, 0))
    file.seek(chunk.data_offset)
    data = file.read(min(chunk.size, MAX_HEADER_BYTES))
    return int.from_bytes(data.partition("uiCompCount\0".encode("utf-16-le"))[2][:4], "little")


def _width(values: NDArray[np.float32], pixels: int) -> int | None:
    """The length of a row: the distance, among those that divide a frame, at which edges recur."""
    edges = np.diff(values)
    edges /= edges.std() or 1
    edges.clip(-3, 3, out=edges)  # or two bright pixels alone could make a peak
    small = [n for n in range(_MIN_SIDE, math.isqrt(pixels) + 1) if pixels % n == 0]
    widths = {*small, *(pixels // n for n in small)}
    likeness = {n: float(np.mean(edges[n:] * edges[:-n])) / float(edges.var() or 1) for n in widths}
    best, *others = sorted(likeness, key=likeness.__getitem__, reverse=True) or [0]
    lead = likeness.get(best, 0) - max([0, *(likeness[n] for n in others)])
    return best if lead * math.sqrt(len(edges)) > _SIGNIFICANCE else None
