"""Imaris's IMS: HDF5 with a padded volume for each time and channel."""

from __future__ import annotations

import math
from itertools import count, groupby, takewhile
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.camera import Camera
from napari_psfit.io.extras import load_filters
from napari_psfit.io.movies.metadata import number, scale_camera
from napari_psfit.io.movies.stack import Indices, Stack, with_stored

_FULL_RESOLUTION = "DataSet/ResolutionLevel 0"


def recognises(path: Path) -> bool:
    """Whether this is HDF5 in Imaris's layout, as its files are since version 5.5."""
    with h5py.File(path) as file:
        return _FULL_RESOLUTION in file


def open_format(path: Path) -> Stack:
    """The times, planes and channels of an IMS file at full resolution."""
    if not h5py.is_hdf5(path) or not recognises(path):
        raise PsfitError(
            f"{str(path)!r} is not in the format of Imaris 5.5 or later: convert it in Imaris."
        )
    with h5py.File(path) as file:
        level = file[_FULL_RESOLUTION]
        times = _how_many(level, "TimePoint {}")
        channels = _how_many(level, "TimePoint 0/Channel {}")
        first, image = level["TimePoint 0/Channel 0"], file.get("DataSetInfo/Image")
        depth, height, width = _sizes(first, image)
        load_filters(first["Data"])
        dtype, camera = first["Data"].dtype, _camera(image, height, width)
        empty = takewhile(lambda t: not _is_written(level, t, channels), reversed(range(times)))
        written = times - len(list(empty))

    def read(planes: Indices) -> NDArray[Any]:
        time, z, channel = np.unravel_index(planes, (times, depth, channels))
        result = np.empty((len(planes), height, width), dtype)
        order = np.lexsort((z, channel, time)).tolist()
        with h5py.File(path) as file:
            # Neighbouring planes share their chunks, so they are read together.
            runs = groupby(enumerate(order), lambda i: (time[i[1]], channel[i[1]], z[i[1]] - i[0]))
            for (t, c, _), run in runs:
                rows = [row for _, row in run]
                data = file[f"{_FULL_RESOLUTION}/TimePoint {t}/Channel {c}/Data"]
                result[rows] = data[z[rows[0]] : z[rows[-1]] + 1, :height, :width]
        return result

    lengths = {"time": times, "z": depth, "channel": channels}
    lengths = {axis: n for axis, n in lengths.items() if n > 1} or {"time": 1}
    stack = Stack(
        reader=read,
        shape=(*lengths.values(), height, width),
        dtype=dtype,
        axes=(*lengths, "y", "x"),
        camera=camera,
        path=path,
        files=(path,),
    )
    return with_stored(stack, written * depth * channels)


def _how_many(group: h5py.Group, name: str) -> int:
    return next(n for n in count() if name.format(n) not in group)


def _is_written(level: h5py.Group, time: int, channels: int) -> bool:
    """An acquisition that was stopped leaves the times that it did not reach empty."""
    volumes = (level.get(f"TimePoint {time}/Channel {c}/Data") for c in range(channels))
    return all(volume is not None and volume.id.get_storage_size() for volume in volumes)


def _text(group: h5py.Group | None, key: str) -> str:
    """Imaris keeps each value as an array of single characters."""
    parts = np.ravel([] if group is None else group.attrs.get(key, [])).tolist()
    raw = b"".join(part if isinstance(part, bytes) else str(part).encode() for part in parts)
    return raw.decode(errors="replace")


def _sizes(channel: h5py.Group, image: h5py.Group | None) -> list[int]:
    """The size in z, y and x without the padding that fills the last chunks."""
    sizes = [number(_text(channel, f"ImageSize{axis}") or _text(image, axis)) for axis in "ZYX"]
    stored = channel["Data"].shape
    if not all(0 < size <= most for size, most in zip(sizes, stored, strict=True)):
        raise ValueError("the size of its images is missing or wrong")
    return [math.floor(size) for size in sizes]


def _camera(image: h5py.Group | None, height: int, width: int) -> Camera:
    """The extents run from edge to edge."""
    x, y = (number(_text(image, f"ExtMax{i}")) - number(_text(image, f"ExtMin{i}")) for i in (0, 1))
    return scale_camera(y / height, x / width, _text(image, "Unit") or "um")
