"""The forms in which several channels come: a list, an axis, or the halves of one camera."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from napari_psfit.base.errors import PsfitError
from napari_psfit.calibration.channel_calibration import Crop
from napari_psfit.camera import Camera
from napari_psfit.io.movies import Movie, as_movie, as_stack
from napari_psfit.io.movies.stack import axis_name

SPLITS = ("left-right", "top-bottom")


def channel_indices(source: Any, index: Mapping[str, int] | None) -> list[Mapping[str, int] | None]:
    """An index for each channel of `source`, if it has several and `index` picks none."""
    if isinstance(source, Movie) or not isinstance(index, Mapping | None):
        return [index]
    stack = as_stack(source)
    count = dict(zip(stack.axes, stack.shape, strict=True)).get("channel", 1)
    if count == 1 or "channel" in {axis_name(str(axis)) for axis in index or {}}:
        return [index]
    return [{**(index or {}), "channel": k} for k in range(count)]


def along_channel_axis(source: Any, index: Mapping[str, int] | None) -> list[Any]:
    """A movie for each of the `channel_indices`, or else `source` alone."""
    indices = channel_indices(source, index)
    return [as_movie(source, each) for each in indices] if len(indices) > 1 else [source]


def of_cameras(sources: Any, count: int, index: Mapping[str, int] | None) -> list[Movie]:
    """The movies of a list, or along one source's channels, or its spare axis of length `count`.

    The caller checks that there are as many.
    """
    listed = sources if isinstance(sources, list | tuple) else [sources]
    if len(listed) != 1:
        return [as_movie(source, index) for source in listed]
    stack, fixed = as_stack(listed[0]), dict(index or {})
    free = {a: n for a, n in zip(stack.axes[:-2], stack.shape, strict=False) if a not in fixed}
    axes = [a for a, n in free.items() if n == count and a != "time" and len(free) > 1]
    axis = "channel" if free.get("channel", 1) > 1 else next(iter(axes), None)
    if axis is None:
        return [as_movie(listed[0], index)]
    return [as_movie(stack, {**fixed, axis: k}) for k in range(free[axis])]


def halves(frame_shape: Sequence[int], split: str) -> list[Crop]:
    """The two parts of a split camera's frames, which are of one size."""
    height, width = frame_shape
    if split == "left-right":
        return [(0, height, 0, width // 2), (0, height, width - width // 2, width)]
    return [(0, height // 2, 0, width), (height - height // 2, height, 0, width)]


def one_for_each(
    camera: Camera | Sequence[Camera | None] | None, count: int
) -> list[Camera | None]:
    cameras: list[Camera | None] = [*camera] if isinstance(camera, Sequence) else [camera] * count
    if len(cameras) != count:
        raise PsfitError(f"camera must be one Camera or a list of {count}, not of {len(cameras)}.")
    return cameras
