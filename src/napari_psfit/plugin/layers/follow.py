"""What every layer of ours does: lie on its movie, and redraw as the viewer changes."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from napari_psfit.plugin.layers.placement import to_data

if TYPE_CHECKING:
    from collections.abc import Iterator

_TRANSFORMS = ("scale", "translate", "rotate", "shear", "affine", "units")


class Connections:
    """Callbacks on napari's events, which can all be cut at once."""

    def __init__(self) -> None:
        self._made: list[tuple[Any, Callable[..., None]]] = []

    def add(self, callback: Callable[..., None], *emitters: Any) -> None:
        for emitter in emitters:
            emitter.connect(callback, position="last")
            self._made.append((emitter, callback))

    def cut(self) -> None:
        while self._made:
            emitter, callback = self._made.pop()
            emitter.disconnect(callback)


def transform_events(image: Any | None) -> list[Any]:
    return [] if image is None else [getattr(image.events, name) for name in _TRANSFORMS]


def view_events(viewer: Any) -> list[Any]:
    camera = viewer.scene.camera.events
    return [camera.zoom, camera.center, viewer.canvas.events.size, viewer.dims.events.order]


def slider_position(viewer: Any, image: Any) -> list[int]:
    """Where the viewer's sliders are in `image`, for each axis but y and x."""
    position = to_data(viewer, image, viewer.dims.point)[:-2]
    sizes = image.level_shapes[0][:-2]
    return [min(max(round(at), 0), int(size) - 1) for at, size in zip(position, sizes, strict=True)]


@contextmanager
def one_redraw(layer: Any) -> Iterator[None]:
    """napari slices and uploads a visible layer again at each property that is set."""
    visible, layer.visible = layer.visible, False
    try:
        yield
    finally:
        layer.visible = visible


@contextmanager
def same_selection(viewer: Any) -> Iterator[None]:
    """Adding a layer selects it, which would take the layer controls from under the user."""
    selected = list(viewer.layers.selection)
    yield
    if selected := [layer for layer in selected if layer in viewer.layers]:
        viewer.layers.selection = selected
