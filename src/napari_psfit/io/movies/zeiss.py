"""Zeiss's CZI. czifile finds the planes, and imagecodecs decodes those that are compressed.

Python 3.11 gets the czifile of 2019, which knows no Zstandard and names some things differently.
"""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import czifile
import imagecodecs
import numpy as np
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.camera import Camera
from napari_psfit.io.movies.joining import Place, arranged
from napari_psfit.io.movies.metadata import scale_camera
from napari_psfit.io.movies.raw import RawPlanes
from napari_psfit.io.movies.stack import Indices, PlaneReader, Stack, noted, rgb_error

_NONE, _JPEG, _LZW, _JPEG_XR, _ZSTD_0, _ZSTD_1 = 0, 1, 2, 4, 5, 6
_AXES = {
    **{"T": "time", "C": "channel", "Z": "z"},
    **{"R": "rotation", "I": "illumination", "H": "phase", "V": "view", "B": "block"},
}


class _Plane(NamedTuple):
    place: Place
    frame: tuple[int, int]
    dtype: np.dtype[Any]
    compression: int
    start: int
    size: int


def open_format(path: Path) -> Stack:
    """The planes of a CZI file at full resolution. Scenes and tiles are positions."""
    name, size = repr(str(path)), path.stat().st_size
    with warnings.catch_warnings(action="ignore"), czifile.CziFile(path) as czi:
        blocks, is_cut = _subblocks(name, czi)
        planes = [plane for block in blocks if (plane := _plane(name, block))]
        camera = _camera(czi)
    whole = [plane for plane in planes if plane.start + plane.size <= size]
    if not whole:
        raise PsfitError(f"{name} ends before its first whole frame: copy or export it again.")
    kinds = Counter((plane.frame, plane.dtype) for plane in whole)
    frame, dtype = max(kinds, key=lambda kind: kinds[kind] * kind[0][0] * kind[0][1])
    kept = [plane for plane in whole if (plane.frame, plane.dtype) == (frame, dtype)]
    kept.sort(key=lambda plane: plane.place.get("time", 0))
    stack = Stack(
        reader=_reader(path, kept),
        shape=(len(kept), *frame),
        dtype=dtype,
        axes=("time", "y", "x"),
        camera=camera if len(kinds) == 1 else Camera(),  # else it may be another image's
        path=path,
        files=(path,),
    )
    if is_cut or len(whole) < len(planes):
        stack = noted(stack, f"{name} was cut short: its {len(kept):,} whole frames are used.")
    if others := len(whole) - len(kept):
        note = f"{name} also holds {others:,} planes of another shape or type, which are left out"
        stack = noted(stack, f"{note}: export them to a file of their own to use them.")
    if len({tuple(plane.place.items()) for plane in kept}) < len(kept):
        raise PsfitError(f"{name} holds tiles that it does not number: export each by itself.")
    return arranged(stack, [plane.place for plane in kept])


def _subblocks(name: str, czi: Any) -> tuple[list[Any], bool]:
    """The file's blocks of pixels, and whether they had to be found without their directory."""
    listed: list[Any] = []
    with suppress(Exception):
        listed = czi.subblock_directory if czi.header.directory_position else []
    if czi.header.file_part or any(entry.file_part for entry in listed):
        raise PsfitError(f"{name} is one of several files of an image: save it in ZEN as one.")
    found = list(_until_damaged(czi.subblocks())) if listed else []
    if listed and len(found) == len(listed):
        return found, False
    return list(_until_damaged(czi.segments("ZISRAWSUBBLOCK"))), True


def _until_damaged(blocks: Iterator[Any]) -> Iterator[Any]:
    with suppress(Exception):
        yield from blocks


def _plane(name: str, block: Any) -> _Plane | None:
    """What the file says of a block; None for one of a pyramid's smaller levels."""
    entry = block.directory_entry
    codes = (entry.dims if hasattr(entry, "dims") else entry.axes)[:-1]
    starts, sizes, stored = (
        dict(zip(codes, values, strict=False))
        for values in (entry.start, entry.shape, entry.stored_shape)
    )
    if entry.shape[-1] > 1:
        raise rgb_error(name)
    if stored["X"] < sizes["X"]:
        return None
    if any(n > 1 for code, n in stored.items() if code not in "YX"):
        raise PsfitError(f"{name} is stored in 3D blocks: export it again as single planes.")
    place = {axis: starts[code] for code, axis in _AXES.items() if code in starts}
    place["position"] = starts.get("S", getattr(entry, "scene_index", 0)), entry.mosaic_index or 0
    frame, dtype = (stored["Y"], stored["X"]), np.dtype(entry.dtype)
    return _Plane(place, frame, dtype, int(entry.compression), block.data_offset, block.data_size)


def _reader(path: Path, planes: list[_Plane]) -> PlaneReader:
    frame, dtype = planes[0].frame, planes[0].dtype
    used = {plane.compression for plane in planes}
    if unknown := used - {_NONE, _JPEG, _LZW, _JPEG_XR, _ZSTD_0, _ZSTD_1}:
        raise PsfitError(
            f"{str(path)!r} has a compression that only ZEN knows (number {min(unknown)}): "
            "save it there again, uncompressed or with Zstandard."
        )
    size = frame[0] * frame[1] * dtype.itemsize
    if used == {_NONE} and all(plane.size == size for plane in planes):
        return RawPlanes(path, frame, dtype, np.array([p.start for p in planes]).__getitem__)

    def read(numbers: Indices) -> NDArray[Any]:
        result = np.empty((len(numbers), *frame), dtype)
        with path.open("rb") as file:
            for image, number in zip(result, numbers.tolist(), strict=True):
                file.seek(planes[number].start)
                _decode(file.read(planes[number].size), planes[number].compression, image)
        return result

    return read


def _decode(data: bytes, compression: int, image: NDArray[Any]) -> None:
    """Fill `image`. Its size bounds what is decoded."""
    if compression in (_JPEG, _JPEG_XR):
        decode: Any = (
            imagecodecs.jpeg8_decode if compression == _JPEG else imagecodecs.jpegxr_decode
        )
        decode(data, out=image)
        return
    is_split = False
    if compression == _ZSTD_1:  # its header's length, then whether all low bytes come first
        is_split, data = data[:2] == b"\x03\x01" and bool(data[2] & 1), data[data[0] :]
    if compression != _NONE:
        decode = imagecodecs.lzw_decode if compression == _LZW else imagecodecs.zstd_decode
        data = decode(data, out=image.nbytes)
    raw = np.frombuffer(data, np.uint8)
    raw = raw.reshape(2, -1).T.ravel() if is_split and image.itemsize == 2 else raw
    image[:] = raw.view(image.dtype).reshape(image.shape)


def _camera(czi: Any) -> Camera:
    with suppress(Exception):  # the frames are good without their metadata
        root = ElementTree.fromstring(czi.metadata())
        y, x = (root.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value") for axis in "YX")
        return scale_camera(y, x, "m")
    return Camera()
