"""A movie in an HDF5 file."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.extras import load_filters
from napari_psfit.io.movies import pyme
from napari_psfit.io.movies.arrays import ArrayPlanes, array_stack
from napari_psfit.io.movies.containers import axis_labels, holder, movie_names, only_movie
from napari_psfit.io.movies.extended import ExtendedFile
from napari_psfit.io.movies.metadata import scale_camera
from napari_psfit.io.movies.raw import raw_stack
from napari_psfit.io.movies.stack import Indices, Stack, with_stored

_LOST_BYTES = 2**50  # more than any file can have lost


def recognises(path: Path) -> bool:
    """Whether the file holds frames, and not for instance a table."""
    with _opened(holder(path)) as file:
        return bool(movie_names(_datasets(file)))


def open_format(path: Path) -> Stack:
    """The movie in an HDF5 file, or the one that `path` leads to within it."""
    file_path = holder(path)
    with _opened(file_path) as file:
        inner = path.relative_to(file_path).as_posix()
        node = file.get(inner)
        if node is None:
            raise PsfitError(f"{str(file_path)!r} holds nothing called {inner!r}: check the name.")
        if "PZFImageData" in file:
            raise PsfitError(
                f"{str(file_path)!r} holds frames in PYME's own compression, PZF: "
                "export it from PYME as TIFF."
            )
        if isinstance(node, h5py.Group):
            inner += "/" + only_movie(path, movie_names(_datasets(node)))
        stack = _dataset_stack(file, inner, path)
        if pyme.is_pyme(file[inner]):
            stack = replace(pyme.with_axes(stack, file[inner]), camera=pyme.recorded_camera(file))
        sizes = np.ravel(file[inner].attrs.get("element_size_um", []))  # as Fiji writes it
    if len(sizes) >= 2:
        stack = replace(stack, camera=scale_camera(sizes[-2], sizes[-1], "um"))
    return replace(stack, path=path, files=(file_path,))


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    with ExitStack() as closing:
        try:
            file = h5py.File(path)
        except OSError as error:
            if "truncated file" not in str(error):
                raise
            file = h5py.File(closing.enter_context(ExtendedFile(path, zeros=_LOST_BYTES)))
        yield closing.enter_context(file)


def _datasets(group: h5py.Group) -> dict[str, h5py.Dataset]:
    found: dict[str, Any] = {}
    group.visititems(found.__setitem__)
    return {name: item for name, item in found.items() if isinstance(item, h5py.Dataset)}


def _dataset_stack(file: h5py.File, name: str, path: Path) -> Stack:
    dataset, file_path = file[name], holder(path)
    load_filters(dataset)
    labels = axis_labels(dataset.ndim, dataset.attrs, dataset.parent.attrs)
    stack = array_stack(dataset, ("time", "x", "y") if pyme.is_pyme(dataset) else labels, path)
    assert isinstance(stack.reader, ArrayPlanes)
    order, start = stack.reader.order, dataset.id.get_offset()
    is_usual = order == tuple(sorted(order)) and dataset.id.fileno == file.id.fileno
    if is_usual and start and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype):
        # Not through h5py, which lets in one thread at a time.
        return raw_stack(file_path, stack.shape, dataset.dtype, stack.axes, start=start)

    def read(planes: Indices) -> NDArray[Any]:
        with _opened(file_path) as file:
            return ArrayPlanes(file[name], order)(planes)

    stack = replace(stack, reader=read)
    if order[:-2] == tuple(range(dataset.ndim - 2)) and dataset.chunks and dataset.ndim > 2:
        written = _written(dataset, file_path.stat().st_size)
        return with_stored(stack, written * math.prod(stack.shape[1:-2]))
    if file.driver == "fileobj":
        raise ValueError("it was cut short")
    return stack


def _written(dataset: h5py.Dataset, size: int) -> int:
    """How far along its first axis all of a dataset's chunks are in a file of `size` bytes."""
    depth = int(dataset.chunks[0])
    grid = [math.ceil(n / step) for n, step in zip(dataset.shape, dataset.chunks, strict=True)]
    found = np.zeros(grid[0] + 1, int)

    def count(chunk: Any) -> None:
        found[chunk.chunk_offset[0] // depth] += chunk.byte_offset + chunk.size <= size

    with suppress(RuntimeError, OSError):  # the index itself may break off
        dataset.id.chunk_iter(count)
    if dataset.file.driver == "fileobj":
        return int(np.argmax(found < math.prod(grid[1:]))) * depth
    # In a whole file, a chunk that is left out between others is one that holds only zeros.
    return len(np.trim_zeros(found, "b")) * depth
