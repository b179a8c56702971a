"""Putting planes from several files or series together."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import pairwise, takewhile
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.movies.stack import Indices, PlaneReader, Stack, check_frames, name_axes, noted

Place: TypeAlias = Mapping[str, Any]
"""Where a plane belongs: for each axis a number, a name, or a tuple of those."""

MAX_CHANNELS = 4
"""Some writers label a plain stack's axis "channel". More real channels than this are rare."""

_AXIS_ORDER = ("position", "time", "z", "channel")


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


def arranged(stack: Stack, places: Sequence[Place | None]) -> Stack:
    """The planes of `stack` along the axes on which their `places` differ.

    They stay in a row if they differ only in time. Otherwise a plane with no place is left out.
    """
    known = [place for place in places if place is not None]
    names = dict.fromkeys([*_AXIS_ORDER, *(axis for place in known for axis in place)])
    ranks = {axis: _ranks([place.get(axis) for place in known]) for axis in names}
    ranks = {axis: column for axis, column in ranks.items() if column.any()}
    others = [column.tolist() for axis, column in ranks.items() if axis != "time"]
    if not others:
        return stack
    if "time" not in ranks or ranks["time"].max() + 1 == len(known):  # one count for all channels
        ranks["time"] = _turns(list(zip(*others, strict=True)), ranks.get("time"))
    ranks = {axis: ranks[axis] for axis in names if axis in ranks and ranks[axis].any()}
    stored = np.arange(len(places)) if stack.slots is None else stack.slots.ravel()
    stack = _placed(stack, ranks, stored[[place is not None for place in places]])
    if unplaced := len(places) - len(known):
        return noted(
            stack,
            f"{stack.name} does not say where {unplaced:,} of its planes belong: "
            "they are left out.",
        )
    return stack


def _ranks(values: list[Any]) -> Indices:
    """Numbers are ranked by value, and names as they first appear: in the acquisition's order."""

    def numbers(value: Any) -> tuple[Any, ...]:
        parts = value if isinstance(value, tuple) else (value,)
        return tuple(takewhile(lambda part: isinstance(part, int | float | Decimal), parts))

    rank = {value: i for i, value in enumerate(sorted(dict.fromkeys(values), key=numbers))}
    return np.array([rank[value] for value in values], np.int64)


def _turns(others: list[tuple[int, ...]], time: Indices | None) -> Indices:
    """For each plane, how many with the same place on the `others` axes came before it."""
    seen: Counter[tuple[int, ...]] = Counter()
    turns = np.zeros(len(others), np.int64)
    for plane in range(len(others)) if time is None else np.argsort(time).tolist():
        turns[plane] = seen[others[plane]]
        seen[others[plane]] += 1
    return turns


def _placed(stack: Stack, ranks: dict[str, Indices], stored: Indices) -> Stack:
    """`stack` with the plane `stored[i]` at ``ranks[axis][i]`` along each axis."""
    shape = (*(int(rank.max()) + 1 for rank in ranks.values()), *stack.shape[-2:])
    check_frames(stack.name, shape, stack.dtype)
    slots = np.full(shape[:-2], -1)
    slots[tuple(ranks.values())] = stored
    if (slots >= 0).sum() < (stored >= 0).sum():
        raise PsfitError(
            f"{stack.name} has several frames for one {' and '.join(ranks)}: "
            "keep each acquisition in a folder of its own."
        )
    return replace(stack, shape=shape, axes=name_axes([*ranks, "y", "x"]), slots=slots)
