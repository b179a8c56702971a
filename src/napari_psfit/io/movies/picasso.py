"""Picasso's .raw movies: bare pixels, described in a YAML file."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_psfit.io.headers import read_yaml
from napari_psfit.io.movies.metadata import number, scale_camera
from napari_psfit.io.movies.sidecar import bare_stack, find_header, header_error, tidy
from napari_psfit.io.movies.stack import Stack

HEADER_MAY_LAG = True


def recognises(path: Path) -> bool:
    """Many programs write .raw files, and only Picasso's have this header."""
    return "datatype" in _values(find_header(path, ".yaml"))


def open_format(path: Path, is_growing: bool = False) -> Stack:
    """The frames of a .raw file."""
    header = find_header(path, ".yaml")
    values = _values(header)
    shape = tuple(_count(header, values, key) for key in ("Frames", "Height", "Width"))
    stack = bare_stack(path, header, shape, _dtype(header, values), is_growing)
    size = values.get("pixelsize", values.get("camera.pixelsize"))
    return replace(stack, camera=scale_camera(size, size, "nm"))


def _values(header: Path) -> dict[str, Any]:
    """The first document describes the movie. Later ones record what was done to it."""
    documents = [item for item in reversed(read_yaml(header)) if isinstance(item, dict)]
    return {tidy(key).replace(" ", ""): item[key] for item in documents for key in item}


def _count(header: Path, values: dict[str, Any], key: str) -> int:
    value = values.get(key.lower())
    count = number(value)
    if not count.is_integer() or count < 0 or re.search(r"[.,]\d{3}$", str(value)):  # 1,000
        raise header_error(header, key, value, f"{key}: 256")
    return int(count)


def _dtype(header: Path, values: dict[str, Any]) -> np.dtype[Any]:
    name, order = values.get("datatype"), values.get("byteorder")
    if not re.fullmatch(r"u?int(8|16|32|64)|float(16|32|64)", tidy(name)):
        raise header_error(header, "Data Type", name, "Data Type: uint16")
    if order not in ("<", ">"):
        raise header_error(header, "Byte Order", order, "Byte Order: '<'")
    return np.dtype(tidy(name)).newbyteorder(order)
