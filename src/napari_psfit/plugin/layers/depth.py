"""The viewer in 3D, without the movies, which napari would load whole as volumes."""

from __future__ import annotations

from typing import Any

import napari
import numpy as np

from napari_psfit.base.table import ASSUMED_PIXEL_SIZE_NM, pixel_size_of
from napari_psfit.plugin.background import Debounced
from napari_psfit.plugin.layers.follow import is_open
from napari_psfit.plugin.layers.placement import movies_in, unit_factor

_TILT = (0, 0, -40)  # degrees: from above and in front, so that z points up
_FALSE_ALARM = "Displayed dimensions have mismatched dimensionality"


def close_false_alarm(notice: Any) -> None:
    """napari takes the unit of the hidden movies' frames for z's, and covers a true scale bar."""
    viewer = napari.current_viewer()
    if viewer is None or not notice.message.startswith(_FALSE_ALARM):
        return
    if not any(movie.visible and movie.ndim > 2 for movie in movies_in(viewer)):
        from qtpy.QtWidgets import QApplication

        for toast in QApplication.allWidgets():
            if toast.inherits("NapariQtNotification") and toast.message.text() == notice.message:
                toast.close()


class Depth:
    """That of one `Scatter`.

    napari slices a third axis away in 2D, so a table with z gets a new layer whenever the viewer
    goes between 2D and 3D.
    """

    def __init__(self, scatter: Any) -> None:
        self._scatter, self._viewer = scatter, scatter.viewer
        self._hidden: list[Any] = []
        self.suit_later = Debounced(self._suit_viewer, 0)

    def turn(self, on: bool) -> None:
        scatter, camera = self._scatter, self._viewer.scene.camera
        for movie in movies_in(self._viewer) if on else ():
            if movie.ndim > 2 and movie.visible:
                self._hidden.append(movie)
                movie.visible = False
        self._viewer.dims.ndisplay = 3 if on else 2
        self._suit_viewer()
        if on and scatter.has_z:
            size = pixel_size_of(scatter.result.version.base) or ASSUMED_PIXEL_SIZE_NM
            middle = np.mean(scatter.result.range_of("z")) / size
            camera.center = (scatter.layer.data_to_world((middle, 0, 0))[0], *camera.center[1:])
            if not any(camera.angles):  # from straight above, it would look flat
                camera.angles = _TILT
            if scatter.image is None:
                self.frame()

    def on_ndisplay(self) -> None:
        # Within an event of its own, napari's `dims` cannot gain or lose an axis.
        keeps_axes = any(image.ndim > 2 for image in movies_in(self._viewer))
        self._suit_viewer() if keeps_axes else self.suit_later()

    def _suit_viewer(self) -> None:
        self.suit_later.cancel()
        if not is_open(self._viewer):
            return
        scatter, ndim = self._scatter, self._viewer.dims.ndisplay
        if scatter.has_z and ndim != scatter.layer.ndim:
            scatter.current()
            scatter.swap_layer(scatter.drawn, ndim)
            scatter.looks.set_visible(scatter.layer.visible)
            scatter.redraw()
        if ndim == 2:
            self._show_movies()
        scatter.changed.emit()

    def frame(self) -> None:
        """Fill the canvas with the tables that are shown, and turn about their middle.

        napari's Home would also frame the hidden movies, whose frames lie along z.
        """
        viewer, camera = self._viewer, self._viewer.scene.camera
        tables = [one for one in viewer.layers if getattr(one, "psfit_scatter", None)]
        shown = [one for one in tables if one.visible and one.ndim == 3 and len(one.data)]
        if shown and viewer.dims.ndisplay == 3:
            ends = [
                one.extent.world * unit_factor(viewer, one.psfit_scatter.placement) for one in shown
            ]
            low, high = np.min(ends, axis=(0, 1)), np.max(ends, axis=(0, 1))
            up = np.array(camera.up_direction)
            seen = np.abs([up, np.cross(camera.view_direction, up)]) @ (high - low)
            camera.center = (low + high) / 2
            if seen.any():
                camera.zoom = 0.95 / np.max(seen / np.maximum(viewer.canvas.size, 1))

    def _show_movies(self) -> None:
        while self._hidden:
            self._hidden.pop().visible = True

    def leave_if_empty(self) -> None:
        """Or the next movie would open as a volume."""
        viewer = self._viewer
        if is_open(viewer) and not any(one.ndim > 2 and one.visible for one in viewer.layers):
            viewer.dims.ndisplay = 2
            self._show_movies()
