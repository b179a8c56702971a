"""Putting planes from several files or series together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.errors import PsfitError
from napari_psfit.io.movies.stack import Indices, PlaneReader, Stack, check_frames, name_axes


def join_readers(readers: Sequence[PlaneReader], counts: Sequence[int]) -> PlaneReader:
    """One reader that numbers the planes of several in a row."""
    firsts = np.cumsum([0, *counts])

    def read(planes: Indices) -> NDArray[Any]:
        owners = np.searchsorted(firsts, planes, side="right") - 1
        edges = [0, *np.flatnonzero(np.diff(owners)) + 1, len(planes)]
        parts = [readers[owners[a]](planes[a:b] - firsts[owners[a]]) for a, b in pairwise(edges)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    return readers[0] if len(readers) == 1 else read


def join_stacks(parts: Sequence[Stack], new_axis: str | None = None) -> Stack:
    """Stacks that differ only in length, along a new first axis or else one after the other."""
    main = max(parts, key=len)
    if len(parts) == 1:
        return main
    counts = [math.prod(part.shape[:-2]) for part in parts]
    firsts = np.cumsum([0, *counts])
    blocks: list[Indices] = []
    for part, first, count in zip(parts, firsts, counts, strict=False):
        numbers = np.arange(first, first + count).reshape(part.shape[:-2])
        blocks.append(numbers if part.slots is None else np.where(part.slots < 0, -1, numbers))
    if new_axis:
        slots = np.full((len(parts), *main.shape[:-2]), -1)
        for row, block in zip(slots, blocks, strict=True):
            row[: len(block)] = block
    else:
        slots = np.concatenate(blocks)
    return replace(
        parts[0],
        reader=join_readers([part.read_planes for part in parts], counts),
        shape=(*slots.shape, *main.shape[-2:]),
        axes=name_axes([new_axis, *main.axes]) if new_axis else main.axes,
        slots=slots,
        files=tuple(dict.fromkeys(file for part in parts for file in part.files)),
        notes=tuple(note for part in parts for note in part.notes),
    )


def place_planes(stack: Stack, places: dict[str, Indices], stored: Indices) -> Stack:
    """`stack` with the plane `stored[i]` at ``places[axis][i]`` along each axis."""
    ranks = [np.unique(column, return_inverse=True)[1] for column in places.values()]
    shape = (*(int(rank.max()) + 1 for rank in ranks), *stack.shape[-2:])
    check_frames(stack.name, shape, stack.dtype)
    slots = np.full(shape[:-2], -1)
    slots[tuple(ranks)] = stored
    if (slots >= 0).sum() < (stored >= 0).sum():
        raise PsfitError(
            f"{stack.name} has several frames for one {' and '.join(places)}: "
            "keep each acquisition in a folder of its own."
        )
    return replace(stack, shape=shape, axes=(*places, "y", "x"), slots=slots)
