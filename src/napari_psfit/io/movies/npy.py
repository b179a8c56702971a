"""NumPy's .npy files. Only numbers are read, so nothing is ever unpickled."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.movies.arrays import ArrayPlanes, array_stack
from napari_psfit.io.movies.raw import raw_stack
from napari_psfit.io.movies.stack import Indices, Stack, check_frames


def recognises(path: Path) -> bool:
    """Whether this is an array of frames."""
    return bool(open_format(path))


def open_format(path: Path) -> Stack:
    """The array in a .npy file."""
    with path.open("rb") as file:
        is_first = npy.read_magic(file) == (1, 0)
        read = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        shape, is_fortran, dtype = read(file)
        start = file.tell()
    check_frames(repr(str(path)), shape, dtype)
    stack = array_stack(np.broadcast_to(np.zeros((), dtype), shape), path=path)
    size, declared = path.stat().st_size - start, math.prod(shape) * dtype.itemsize
    if size > declared or (is_fortran and size < declared):
        raise PsfitError(
            f"The header of {stack.name} disagrees with its size: the shape {shape} makes "
            f"{declared:,} bytes, but there are {size:,}. Save it again as one array."
        )
    if not is_fortran:
        return raw_stack(path, shape, dtype, stack.axes, start=start)

    def read_scattered(planes: Indices) -> NDArray[Any]:
        # Each frame is strewn over the whole file, which is mapped only while it is read.
        array = np.memmap(path, dtype, "r", start, shape, "F")
        return np.array(ArrayPlanes(array, tuple(range(len(shape))))(planes), order="C")

    return replace(stack, reader=read_scattered)
