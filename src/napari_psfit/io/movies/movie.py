"""`Movie`: the frames along one axis of a stack, the other axes being fixed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError, check_integer, warn
from napari_psfit.io.movies.joining import MAX_CHANNELS
from napari_psfit.io.movies.stack import Indices, LazyArray, Stack, axis_name


class Movie(LazyArray):
    """Frames that are read when they are asked for. `open_movie` makes one.

    It is indexed like a NumPy array, by any number of threads. A movie from a file is
    pickled as its path.

    Attributes
    ----------
    shape
        (frames, y, x).
    dtype
        Of the pixels, in this machine's byte order.
    camera
        What the file's metadata tells of the camera; None in the other fields.
    path
        The file or folder, or the first file of a series. None for an array.
    index
        The place on each of the file's other axes, such as ``{"channel": 1}``.
    """

    def __init__(self, stack: Stack, index: Mapping[str, int] | None = None) -> None:
        lengths = dict(zip(stack.axes[:-2], stack.shape[:-2], strict=True))
        self.index = _checked_index(stack.name, lengths, index)
        along = _frame_axis(stack, lengths, self.index)
        strides = {name: math.prod(stack.shape[i + 1 : -2]) for i, name in enumerate(lengths)}
        self._stack = stack
        self._first = sum(strides[name] * place for name, place in self.index.items())
        self._step = strides[along] if along else 1
        self.shape = (self._count(lengths[along] if along else 1), *stack.shape[-2:])
        self.dtype = stack.dtype
        self.camera = stack.camera
        self.path = stack.path

    def read(self, start: int, stop: int) -> NDArray[Any]:
        """Frames `start` to `stop` as a C-contiguous array, which may be a view: do not write."""
        return self.read_planes(np.arange(*slice(start, stop).indices(len(self))))

    def read_planes(self, planes: Indices) -> NDArray[Any]:
        return self._stack.read_planes(self._first + self._step * planes)

    @cached_property
    def frame_time_s(self) -> float | None:
        """From one frame to the next, if a TIFF records that."""
        from napari_psfit.io.movies.tiff.timing import tiff_frame_time

        is_tiff = self.path is not None and self.path.suffix.lower() in (".tif", ".tiff")
        return tiff_frame_time(self.path) if self.path is not None and is_tiff else None

    @property
    def card_index(self) -> int | None:
        """Of the card on which its frames can be fitted where they lie, as a CuPy array."""
        planes = getattr(self._stack.reader, "on_card", None)
        return None if planes is None else int(planes.device.id)

    def planes_on_card(self, frames: Indices) -> tuple[Any, Indices]:
        """With a `card_index`: all planes of that array, and which of them are these frames."""
        return self._stack.reader.on_card, self._first + self._step * frames  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        source = f" from {self._stack.name}" if self.path else ""
        return f"<Movie {self.shape} {self.dtype}{source}>"

    def _count(self, length: int) -> int:
        """Frames up to the last that was recorded, which differs by channel after a crash."""
        if self._stack.slots is None:
            return length
        slots = self._stack.slots.ravel()[self._first :: self._step][:length]
        recorded = np.flatnonzero(slots >= 0)
        if not recorded.size:
            raise PsfitError(f"{self._stack.name} has no frames at {self.index}: pick another.")
        if recorded.size <= recorded[-1]:
            warn(
                f"{self._stack.name} lacks {recorded[-1] + 1 - recorded.size:,} of its first "
                f"{recorded[-1] + 1:,} frames, which are read as black."
            )
        return int(recorded[-1]) + 1


def axes_to_pick(stack: Stack) -> dict[str, int]:
    """The axes, with their lengths, on which a user must choose to get a movie."""
    lengths = dict(zip(stack.axes[:-2], stack.shape[:-2], strict=True))
    return _spare_axes({name: n for name, n in lengths.items() if n > 1}, stack.frame_axis)


def _checked_index(name: str, lengths: dict[str, int], index: Any) -> dict[str, int]:
    if not isinstance(index, Mapping | None):
        raise PsfitError(f"index must name its axes, as in {{'channel': 0}}, not be {index!r}.")
    checked = {}
    for label, place in (index or {}).items():
        axis = axis_name(str(label))
        if axis in lengths:
            checked[axis] = check_integer(f"The index of {axis}", place, 0, lengths[axis] - 1)
        elif axis not in ("channel", "position", "z") or place != 0:  # of which it has just one
            cure = f"choose among {', '.join(lengths)}" if len(lengths) > 1 else "give no index"
            raise PsfitError(f"{name} has no axis {label!r}: {cure}.")
    return checked


def _frame_axis(stack: Stack, lengths: dict[str, int], index: dict[str, int]) -> str | None:
    free = {axis: n for axis, n in lengths.items() if n > 1 and axis not in index}
    if spare := _spare_axes(free, stack.frame_axis):
        choices = " and ".join(f"{axis} (0 to {n - 1})" for axis, n in spare.items())
        example = dict.fromkeys([*index, *spare], 0) | index
        flags = " ".join(f"--index {axis}={place}" for axis, place in example.items())
        raise PsfitError(
            f"{stack.name} holds more than one movie: pick an index for {choices}, "
            f"as in index={example} or {flags}."
        )
    return next(iter(free), None)


def _spare_axes(free: dict[str, int], frame_axis: str | None) -> dict[str, int]:
    """`free` without the axis that most likely counts the frames."""

    def rank(axis: str) -> tuple[bool, bool, bool, int]:
        return axis == "time", axis not in ("channel", "position"), axis != "z", free[axis]

    best = frame_axis if frame_axis in free else max(free, key=rank, default=None)
    is_few = best == "channel" and free[best] <= MAX_CHANNELS
    if best != frame_axis and (best == "position" or is_few):
        return free
    return {axis: n for axis, n in free.items() if axis != best}
