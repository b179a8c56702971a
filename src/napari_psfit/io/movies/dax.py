"""The .dax movies of the Zhuang lab's software: 16-bit pixels, described in a .inf file."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.headers import read_header
from napari_psfit.io.movies.sidecar import bare_stack, find_header, header_error, tidy
from napari_psfit.io.movies.stack import Stack

HEADER_MAY_LAG = True

# The lines that we need: what their values look like, and an example.
_LINES = {
    "number of frames": (r"(\d{1,12})(?:\.0*)?", "1000"),
    "frame dimensions": (r"(\d{1,12}) ?[x×] ?(\d{1,12})", "256 x 256"),  # width first
    "data type": (r"16[ -]?bit.*(big|little).?endian.*", "16 bit integers (binary, little endian)"),
}


def recognises(path: Path) -> bool:
    """No other format has this extension."""
    return True


def open_format(path: Path, is_growing: bool = False) -> Stack:
    """The frames of a .dax file."""
    header = find_header(path, ".inf")
    lines = [line.partition("=") for line in read_header(header).splitlines()]
    found: list[str] = []
    for key, (pattern, example) in _LINES.items():
        values = {tidy(value) for name, _, value in lines if tidy(name) == key}
        if len(values) > 1:
            raise PsfitError(f"{str(header)!r} has lines for {key!r} that differ: keep one.")
        value = next(iter(values), None)
        match = re.fullmatch(pattern, (value or "")[:200])
        if not match:
            raise header_error(header, key, value, f"{key} = {example}")
        found += match.groups()
    frames, width, height, order = found
    dtype = np.dtype(">u2" if order == "big" else "<u2")
    return bare_stack(path, header, (int(frames), int(height), int(width)), dtype, is_growing)
