"""What the formats of bare pixels with a text header beside them have in common."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_psfit.base.errors import MissingFileError, PsfitError
from napari_psfit.io.movies.raw import raw_stack
from napari_psfit.io.movies.stack import Stack, noted

_AXES = ("time", "y", "x")


def find_header(path: Path, suffix: str) -> Path:
    """The header of the movie at `path`."""
    for header in (path.with_suffix(suffix), path.with_suffix(suffix.upper())):
        if header.is_file():
            return header
    raise MissingFileError(
        f"{str(path)!r} needs its header {path.with_suffix(suffix).name!r}, which gives the size "
        "of its frames: put that beside it."
    )


def tidy(key: object) -> str:
    """A header's key without differences of case and spacing."""
    return " ".join(str(key).lower().split())


def header_error(header: Path, key: str, found: object, example: str) -> PsfitError:
    """The refusal of a header whose line for `key` is missing or makes no sense."""
    problem = f"has no line for {key!r}" if found is None else f"gives {found!r:.60} for {key!r}"
    return PsfitError(f"{str(header)!r} {problem}: write one such as {example!r}.")


def bare_stack(
    path: Path, header: Path, shape: tuple[int, ...], dtype: np.dtype[Any], is_growing: bool
) -> Stack:
    """The frames of a file that holds nothing else."""
    size, declared = path.stat().st_size, math.prod(shape) * dtype.itemsize
    if (
        size > declared
        and is_growing
        and (count := size // (math.prod(shape[1:]) * dtype.itemsize))
    ):
        return noted(
            replace(raw_stack(path, (count, *shape[1:]), dtype, _AXES), files=(path, header)),
            f"{path.name!r} holds {count:,} frames of {shape[1]} × {shape[2]}, which are all used, "
            f"but {str(header)!r} declares {shape[0]:,}: check that size, and correct the count.",
        )
    if size > declared:
        raise PsfitError(
            f"The header {str(header)!r} disagrees with the size of {path.name!r}: "
            f"{shape[0]:,} frames of {shape[1]} × {shape[2]} {dtype.name} make {declared:,} bytes, "
            f"but there are {size:,}. Correct the header."
        )
    return replace(raw_stack(path, shape, dtype, _AXES), files=(path, header))
