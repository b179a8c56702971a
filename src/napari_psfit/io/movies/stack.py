"""`Stack`: all the images of a file, lazily, along named axes. Every format opens as one."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.camera import Camera

MAX_FRAME_SIDE = 2**16
MAX_FRAME_PIXELS = 2**28  # 16,384 × 16,384
MAX_PLANES = 2**26

Indices: TypeAlias = NDArray[np.int64]
PlaneReader: TypeAlias = Callable[[Indices], NDArray[Any]]
"""Gives the stored planes of these numbers as (n, y, x). Several threads may call it at once."""

_ALIASES = {
    "time": ("t", "frame", "frames"),
    "channel": ("c", "ch", "channels", "s", "sample"),
    "position": ("p", "r", "pos", "positions", "series"),
    "z": ("slice", "slices", "depth"),
    "y": ("height", "row", "rows"),
    "x": ("width", "column", "columns", "col", "cols"),
}


class LazyArray:
    """NumPy's indexing for an array of which whole planes can be read."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def read_planes(self, planes: Indices) -> NDArray[Any]:
        """The planes at these flat positions along the leading axes, as (n, y, x)."""
        raise NotImplementedError

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self[...], dtype, copy=copy or None)

    def __getitem__(self, key: Any) -> Any:
        leading, within = _split_key(key, self.ndim)
        numbers = np.arange(math.prod(self.shape[:-2])).reshape(self.shape[:-2])
        wanted = np.asarray(numbers[leading])
        has_arrays = any(np.ndim(item) for item in (*leading, *within))
        if not has_arrays or all(isinstance(item, slice) for item in within):
            planes = self.read_planes(wanted.ravel()).reshape(*wanted.shape, *self.shape[-2:])
            return planes[(slice(None),) * wanted.ndim + within]
        # Index arrays on several axes pair up, so NumPy must see the whole key at once.
        grids = numbers[..., None, None], *np.ogrid[: self.shape[-2], : self.shape[-1]]
        plane, y, x = (np.broadcast_to(grid, self.shape)[key] for grid in grids)
        wanted = np.unique(wanted)
        return self.read_planes(wanted)[np.searchsorted(wanted, plane), y, x]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Stack(LazyArray):
    """A lazy array whose last two axes are y and x.

    Attributes
    ----------
    axes
        A name for every axis: time, channel, position, z, y, x, or ``axis0`` and so on.
    frame_axis
        The axis that counts the frames, where its name would not suggest that.
    slots
        For each place along the leading axes the number of its stored plane, or -1 where there is
        none and zeros are shown. None if all planes are stored in order.
    path, files
        What opens this stack again, and every file that it is made of.
    notes
        What the user must be warned of.
    reopen
        Gives this stack again from its path and shape, which are then all that is pickled.
    """

    reader: PlaneReader
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    axes: tuple[str, ...]
    frame_axis: str | None = None
    slots: Indices | None = None
    camera: Camera = field(default_factory=Camera)
    path: Path | None = None
    files: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()
    reopen: Callable[[str, tuple[int, ...]], Stack] | None = None

    def __post_init__(self) -> None:
        check_frames(self.name, self.shape, self.dtype)
        object.__setattr__(self, "dtype", self.dtype.newbyteorder("="))

    @property
    def name(self) -> str:
        """What a message calls this stack."""
        return repr(str(self.path)) if self.path else "The image"

    def read_planes(self, planes: Indices) -> NDArray[Any]:
        stored = planes if self.slots is None else self.slots.ravel()[planes]
        present = stored >= 0
        with explained(self.path):
            if len(stored) and present.all():
                return np.ascontiguousarray(self.reader(stored), self.dtype)
            result = np.zeros((len(stored), *self.shape[-2:]), self.dtype)
            if present.any():
                result[present] = self.reader(stored[present])
            return result

    def __repr__(self) -> str:
        lengths = ", ".join(f"{a}: {n}" for a, n in zip(self.axes, self.shape, strict=True))
        return f"<Stack ({lengths}) {self.dtype}>"

    def __reduce_ex__(self, protocol: Any) -> Any:
        if self.reopen is None:
            return super().__reduce_ex__(protocol)
        return self.reopen, (str(self.path), self.shape)


def check_frames(name: str, shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    """Refuse what cannot be camera frames, and sizes past the limits."""
    if len(shape) < 2 or min(shape) < 1:
        raise PsfitError(f"{name} has the shape {tuple(shape)}: a movie is (frames, y, x).")
    if dtype.kind not in "biuf":
        raise PsfitError(f"{name} holds values of type {dtype}: a movie holds real numbers.")
    height, width = shape[-2:]
    if max(height, width) > MAX_FRAME_SIDE or height * width > MAX_FRAME_PIXELS:
        raise PsfitError(
            f"{name} declares frames of {height:,} × {width:,} pixels, over the limit of "
            f"{MAX_FRAME_SIDE:,} a side and {MAX_FRAME_PIXELS:,} in all: check its header, "
            "or crop it."
        )
    if math.prod(shape[:-2]) > MAX_PLANES:
        raise PsfitError(
            f"{name} declares {math.prod(shape[:-2]):,} frames, over the limit of {MAX_PLANES:,}: "
            "check its header, or split it."
        )


def rgb_error(name: str) -> PsfitError:
    """The refusal of a colour image."""
    return PsfitError(
        f"{name} is an RGB image, whose values are not camera counts: "
        "use the camera's own greyscale frames."
    )


@contextmanager
def explained(path: Path | None) -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file into our own error."""
    try:
        yield
    except PsfitError:
        raise
    except Exception as error:
        if path is None:  # a user's own array, whose error says more than we could
            raise
        if isinstance(error, OSError) and error.errno:
            reason, cure = error.strerror, "check that it is there and that you may read it"
        else:
            reason = str(error).partition("\n")[0][:200] or type(error).__name__
            cure = "it is damaged or not what its extension says, so copy or export it again"
        raise PsfitError(f"Cannot read {str(path)!r} ({reason}): {cure}.") from error


def axis_name(label: str) -> str:
    """Our name for an axis that a file or a user calls `label`."""
    label = label.strip().lower()
    return next((name for name, others in _ALIASES.items() if label in others), label)


def name_axes(labels: Sequence[object]) -> tuple[str, ...]:
    """Distinct names for axes with these labels, where anything but a word means unknown."""
    names = [axis_name(item) if isinstance(item, str) else "" for item in labels]
    known = [name.isidentifier() and names.count(name) == 1 for name in names]
    if "y" not in names and "x" not in names:
        names[-2:], known[-2:] = ["y", "x"], [True, True]
    return tuple(name if known[i] else f"axis{i}" for i, name in enumerate(names))


def with_stored(stack: Stack, stored: int | Indices) -> Stack:
    """`stack` cut down to the planes that its file really holds, with a note if any are missing.

    `stored` is the slot of each declared plane, or how many of the first are there.
    """
    lengths = stack.shape[:-2]
    declared = math.prod(lengths)
    if isinstance(stored, int):
        if stored >= declared:
            return stack
        step = math.prod(lengths[1:])
        numbers = np.arange(-(-stored // step) * step)
        slots = np.where(numbers < stored, numbers, -1).reshape(-1, *lengths[1:])
    else:
        slots = stored.reshape(lengths)
    present = slots >= 0
    if not present.any():
        raise PsfitError(
            f"{stack.name} ends before its first whole frame, though its header declares "
            f"{declared:,}: copy the file again, or correct the header."
        )
    slots = slots[tuple(slice(used.max() + 1) for used in present.nonzero())] if lengths else slots
    stack = replace(stack, slots=slots.copy(), shape=(*slots.shape, *stack.shape[-2:]))
    if present.sum() == declared:
        return stack
    return noted(
        stack,
        f"{stack.name} holds {present.sum():,} whole frames, but its header declares "
        f"{declared:,}: it was cut short or the header is wrong. The whole frames are used.",
    )


def noted(stack: Stack, note: str) -> Stack:
    """`stack` with one more thing to warn of."""
    return replace(stack, notes=(*stack.notes, note))


def _split_key(key: Any, ndim: int) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """An index as its part for the leading axes and its part for y and x."""
    items = list(key) if isinstance(key, tuple) else [key]
    taken = sum(item is not None and item is not Ellipsis for item in items)
    if taken > ndim:
        raise IndexError(f"too many indices for {ndim} axes")
    at = next((i for i, item in enumerate(items) if item is Ellipsis), len(items))
    items[at : at + 1] = [slice(None)] * (ndim - taken)
    y = [i for i, item in enumerate(items) if item is not None][-2]
    return tuple(items[:y]), tuple(items[y:])
