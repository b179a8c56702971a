"""The layers that come and go: the preview, the background, the region and z's errors."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from napari.layers import Image, Points, Shapes, Vectors
from numpy.typing import NDArray
from psygnal import Signal

from napari_psfit.base.table import ASSUMED_PIXEL_SIZE_NM, pixel_size_of
from napari_psfit.plugin.background import post
from napari_psfit.plugin.layers import follow
from napari_psfit.plugin.layers.placement import HELPER, placement_of
from napari_psfit.plugin.models import markers

Bounds = tuple[int, int, int, int]

_MOST_BARS = 20_000
_YELLOW, _RED, _CLEAR = (1, 0.85, 0, 1), (1, 0.15, 0.15, 1), (0, 0, 0, 0)


class _Overlay:
    """At most one layer, which lies on the movie and comes back if needed after deletion."""

    deleted = Signal()

    def __init__(self, viewer: Any) -> None:
        self.viewer = viewer
        self.layer: Any | None = None
        self._image: Any | None = None
        self._connections, self._following = follow.Connections(), follow.Connections()
        self._connections.add(self._on_removed, viewer.layers.events.removed)

    def remove(self) -> None:
        layer, self.layer = self.layer, None
        if layer in self.viewer.layers:
            self.viewer.layers.remove(layer)

    def close(self) -> None:
        self._connections.cut()
        self._following.cut()
        if follow.is_open(self.viewer):
            self.remove()

    def _lie_on(self, image: Any) -> Any:
        """The layer, made if need be, above `image` and in its place."""
        layers = self.viewer.layers
        if image is not self._image:
            self._image = image
            self._following.cut()
            self._following.add(self._place, *follow.transform_events(image))
        if self.layer is None:
            self.layer = self._make(metadata={HELPER: True}, **placement_of(image).keywords())
            follow.insert_unselected(self.viewer, len(layers), self.layer)
        elif layers.index(self.layer) < layers.index(image):
            layers.move(layers.index(self.layer), len(layers))
        self._place()
        return self.layer

    def _make(self, **keywords: Any) -> Any:
        raise NotImplementedError

    def _place(self) -> None:
        if self.layer is not None:
            placement_of(self._image).apply(self.layer)

    def _on_removed(self, event: Any) -> None:
        if event.value is self.layer:
            self.layer = None
            self.deleted.emit()
        elif event.value is self._image and self.layer is not None:
            self.layer.visible = False


class PreviewMarks(_Overlay):
    def show(self, image: Any, detections: NDArray[Any], fits: pd.DataFrame, box: int) -> None:
        layer, counts = self._lie_on(image), [len(detections), len(fits)]
        with layer.events.blocker_all():  # one redraw at the end will do
            follow.set_points(layer, np.concatenate([detections, fits[["y", "x"]].to_numpy(float)]))
            if len(layer.data):
                layer.symbol = np.repeat(["square", "cross"], counts)
                layer.size = np.repeat([box, box / 6], counts)
                layer.face_color = np.repeat([_CLEAR, _RED], counts, axis=0)
                layer.border_color = np.repeat([_YELLOW, _RED], counts, axis=0)
                layer.border_width = np.repeat([0.06, 0], counts)
        layer.editable = False
        if layer.visible:
            layer.refresh()
        else:
            layer.visible = True

    def hide(self) -> None:
        """Not `remove`: napari then collects garbage, which halts the window."""
        if self.layer is not None:
            self.layer.visible = False

    def _make(self, **keywords: Any) -> Any:
        return Points(
            ndim=2,
            name="PSFIT preview",
            canvas_size_limits=(4, 10_000),
            antialiasing=0.5,
            **keywords,
        )


class BackgroundImage(_Overlay):
    def show(self, image: Any, photons: NDArray[Any]) -> None:
        """The contrast is kept from frame to frame, so that bleaching can be seen."""
        is_new = self.layer is None or image is not self._image
        layer = self._lie_on(image)
        layer.data, layer.visible = photons, True
        if is_new:
            low, high = float(np.nanmin(photons)), float(np.nanmax(photons))
            layer.contrast_limits = limits = (low, max(high, low + 1))
            layer.contrast_limits_range = (min(low, 0), 2 * max(limits[1], 1))

    def _make(self, **keywords: Any) -> Any:
        return Image(np.zeros((1, 1), np.float32), name="PSFIT background (photons)", **keywords)


class DepthErrors(_Overlay):
    """A bar of ± one standard error along z through each marker, which can only be round."""

    _shown: tuple[Any, ...] = ()

    def show(self, scatter: Any) -> None:
        drawn, points, zoom = scatter.drawn, scatter.layer, self.viewer.scene.camera.zoom
        state = (id(drawn.rows), scatter.style, points.opacity, round(np.log2(zoom)))
        if (self.layer is not None and state == self._shown) or not len(drawn.rows):
            return
        self._shown, every = state, slice(None, None, 1 + len(drawn.rows) // _MOST_BARS)
        size = pixel_size_of(drawn.result.version.base) or ASSUMED_PIXEL_SIZE_NM
        reach = np.nan_to_num(drawn.rows["z_err_nm"].to_numpy(float)[every], posinf=0) / size
        # napari draws a bar as two crossed ribbons, of which one has no width if it is upright.
        half = np.outer(reach * scatter.style.multiplier, (1, 1e-3, 0))
        bars = np.stack([drawn.coordinates(3)[every] - half, 2 * half], axis=1)
        if self.layer is None:
            look = {"vector_style": "line", "blending": "translucent_no_depth"}
            keywords = {"metadata": {HELPER: True}, **look, **scatter.placement.keywords(3)}
            self.layer = Vectors(bars, name="PSFIT z errors", **keywords)
            follow.insert_unselected(self.viewer, self.viewer.layers.index(points), self.layer)
        self.layer.data = bars
        self.layer.edge_color = markers.colours(drawn, scatter.style)[every]
        self.layer.edge_width = 1 / (zoom * points.scale[-1])
        self.layer.opacity = points.opacity
        scatter.placement.apply(self.layer)


class RegionRectangle(_Overlay):
    drawn = Signal(object)  # Bounds, or None

    def start_drawing(self, image: Any) -> None:
        layer = self._lie_on(image)
        self.viewer.layers.selection.active = layer
        layer.visible, layer.mode = True, "add_rectangle"

    def show(self, image: Any | None, bounds: Bounds | None) -> None:
        if image is None or bounds is None:
            if self.layer is not None and len(self.layer.data):
                self._set([])
        elif bounds != self._bounds() or image is not self._image:
            self._lie_on(image).visible = True
            top, bottom, left, right = np.array(bounds) - 0.5
            self._set([np.array([(top, left), (top, right), (bottom, right), (bottom, left)])])

    def _make(self, **keywords: Any) -> Any:
        look = {"edge_color": "lime", "face_color": "transparent", "edge_width": 0.4}
        layer = Shapes(ndim=2, name="PSFIT region", **look, **keywords)
        self._connections.add(self._on_data, layer.events.data)
        return layer

    def _set(self, rectangles: list[NDArray[Any]]) -> None:
        if self.layer is not None:
            with self.layer.events.data.blocker(self._on_data):
                self.layer.data = rectangles

    def _bounds(self) -> Bounds | None:
        """The whole pixels whose centres lie inside the newest shape's bounding box."""
        if self.layer is None or self._image is None or not len(self.layer.data):
            return None
        corners, shape = self.layer.data[-1], self._image.level_shapes[0][-2:]
        start = np.clip(np.ceil(corners.min(axis=0)), 0, shape).astype(int).tolist()
        stop = np.clip(np.floor(corners.max(axis=0)) + 1, 0, shape).astype(int).tolist()
        is_empty = start[0] >= stop[0] or start[1] >= stop[1]
        return None if is_empty else (start[0], stop[0], start[1], stop[1])

    def _on_data(self, event: Any) -> None:
        if event.action in ("added", "changed", "removed"):
            post(self._settle)  # napari is still in the middle of the user's drag

    def _settle(self) -> None:
        if self.layer is not None:
            if len(self.layer.data) > 1:
                self._set(self.layer.data[-1:])
            if self.layer.mode == "add_rectangle":
                self.layer.mode = "select"
            self.drawn.emit(self._bounds())
