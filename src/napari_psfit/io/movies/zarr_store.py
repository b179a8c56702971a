"""A movie in a Zarr folder: a plain array, a group that holds one, or OME-Zarr."""

from __future__ import annotations

import json
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_psfit.base.errors import PsfitError
from napari_psfit.camera import Camera
from napari_psfit.io.headers import read_header
from napari_psfit.io.movies.arrays import array_stack
from napari_psfit.io.movies.containers import axis_labels, movie_names, only_movie
from napari_psfit.io.movies.metadata import number, scale_camera
from napari_psfit.io.movies.stack import Stack, with_stored

_MAX_DEPTH = 8


def recognises(path: Path) -> bool:
    """Whether the folder holds frames."""
    return bool(_movies(path))


def open_format(path: Path) -> Stack:
    """The movie in a Zarr folder, at full resolution."""
    movies = _movies(path)
    name = only_movie(path, list(movies))
    array, pyramid = movies[name]
    axes = [a if isinstance(a, dict) else {"name": a} for a in pyramid.get("axes", [])]
    labels = (
        [axis.get("name") for axis in axes]
        or getattr(array.metadata, "dimension_names", None)
        or axis_labels(array.ndim, array.attrs)
    )
    stack = replace(array_stack(array, labels, path), camera=_camera(pyramid, axes))
    if array.ndim == 2 or stack.shape != array.shape:
        return stack
    return with_stored(stack, _written(array, path / name) * math.prod(stack.shape[1:-2]))


def _written(array: zarr.Array[Any], folder: Path) -> int:
    """How far along its first axis an array has chunks. It may be made larger than it is filled."""
    blocks = array.shards or array.chunks
    grid = [math.ceil(n / step) for n, step in zip(array.shape, blocks, strict=True)]
    for first in reversed(range(grid[0])):
        keys = (array.metadata.encode_chunk_key((first, *rest)) for rest in np.ndindex(*grid[1:]))
        if any((folder / key).is_file() for key in keys):
            return (first + 1) * blocks[0]
    return array.shape[0]  # Zarr stores no chunk that is all zeros


def _movies(path: Path) -> dict[str, tuple[zarr.Array[Any], dict[str, Any]]]:
    """Each array that could be the movie, with its OME-Zarr description if it has one."""
    found = {
        folder.relative_to(path).as_posix(): (_array(folder), pyramid)
        for folder, pyramid in _array_folders(path, _MAX_DEPTH)
    }
    return {name: found[name] for name in movie_names({k: v[0] for k, v in found.items()})}


def _array_folders(folder: Path, depth: int) -> list[tuple[Path, dict[str, Any]]]:
    metadata = _json(folder / "zarr.json")
    if metadata.get("node_type") == "array" or (folder / ".zarray").is_file():
        return [(folder, {})]
    attributes = metadata.get("attributes") or _json(folder / ".zattrs")
    if pyramids := attributes.get("ome", attributes).get("multiscales"):
        return [(folder / pyramids[0]["datasets"][0]["path"], pyramids[0])]
    children = [child for child in folder.iterdir() if child.is_dir()] if depth else []
    return [item for child in children for item in _array_folders(child, depth - 1)]


def _json(path: Path) -> dict[str, Any]:
    return dict(json.loads(read_header(path))) if path.is_file() else {}


def _array(folder: Path) -> zarr.Array[Any]:
    # A Zarr array names its own codecs, and one that is on offer would run a pickle's code.
    metadata = _json(folder / "zarr.json") | {"2": _json(folder / ".zarray"), "attributes": None}
    if re.search(r'"(numcodecs\.)?pickle"', json.dumps(metadata)):
        raise PsfitError(
            f"{str(folder)!r} is stored as pickles, which can run code and are never read: "
            "save it with another codec."
        )
    return zarr.open_array(folder, mode="r")


def _camera(pyramid: dict[str, Any], axes: list[dict[str, Any]]) -> Camera:
    if [axis.get("name") for axis in axes[-2:]] != ["y", "x"]:
        return Camera()
    y = x = 1.0
    for owner in (pyramid["datasets"][0], pyramid):
        for step in owner.get("coordinateTransformations", []):
            scale = step.get("scale", [1, 1])
            y, x = y * number(scale[-2]), x * number(scale[-1])
    return scale_camera(y, x, axes[-1].get("unit"))
