"""The movie that an Image layer and the viewer's sliders point at."""

from __future__ import annotations

from typing import Any

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.movies import Stack, as_stack, axes_to_pick
from napari_psfit.io.movies.growing import grown
from napari_psfit.plugin.layers.placement import to_data
from napari_psfit.plugin.models.run import Source


def take_new_frames(layer: Any | None) -> None:
    """Those that the layer's file has got since it was opened."""
    if (
        isinstance(stack := getattr(layer, "data", None), Stack)
        and (now := grown(stack)) is not stack
    ):
        layer.data = now  # type: ignore[union-attr]


def source_of(viewer: Any, layer: Any | None) -> Source:
    if layer is None:
        raise PsfitError("There is no movie: drop one on the viewer, or try File > Open Sample.")
    stack = as_stack(layer)
    if stack.shape != tuple(layer.level_shapes[0]):
        raise PsfitError(f"The last axes of {layer.name!r} are not y and x: transpose its data.")
    position = to_data(viewer, layer, viewer.dims.point)
    places = {
        axis: min(max(round(at), 0), length - 1)
        for axis, length, at in zip(stack.axes[:-2], stack.shape, position, strict=False)
    }
    index = {axis: places.pop(axis) for axis in axes_to_pick(stack)}
    return Source(layer, stack, index, max(places.values(), default=0))  # the rest are at 0
