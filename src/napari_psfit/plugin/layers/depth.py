"""The viewer in 3D, without the movies, which napari would load whole as volumes."""

from __future__ import annotations

from typing import Any

from napari_psfit.plugin.layers.follow import is_open
from napari_psfit.plugin.layers.placement import movies_in

_TILT = (0, 0, -40)  # degrees: from above and in front, so that z points up


class Depth:
    _is_framing = False  # which napari reports as a Home of its own

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._hidden: list[Any] = []

    def turn(self, on: bool) -> None:
        for movie in movies_in(self._viewer) if on else ():
            if movie.ndim > 2 and movie.visible:
                self._hidden.append(movie)
                movie.visible = False
        self._viewer.dims.ndisplay = 3 if on else 2

    def aim_at(self, z: float) -> None:
        camera = self._viewer.scene.camera
        camera.center = (z, *camera.center[1:])
        if not any(camera.angles):  # from straight above, it would look flat
            camera.angles = _TILT

    def frame(self) -> None:
        """Fill the canvas with the tables that are shown, and turn about their middle.

        napari's Home would also frame the hidden movies, whose frames lie along z.
        """
        viewer = self._viewer
        tables = [one for one in viewer.layers if getattr(one, "psfit_scatter", None)]
        shown = [one for one in tables if one.visible and one.ndim == 3 and len(one.data)]
        if shown and viewer.dims.ndisplay == 3 and not Depth._is_framing:
            Depth._is_framing = True
            try:
                viewer.fit_to_view(layers=shown)
            finally:
                Depth._is_framing = False

    def show_movies(self) -> None:
        while self._hidden:
            self._hidden.pop().visible = True

    def leave_if_empty(self) -> None:
        """Or the next movie would open as a volume."""
        viewer = self._viewer
        if is_open(viewer) and not any(one.ndim > 2 and one.visible for one in viewer.layers):
            viewer.dims.ndisplay = 2
            self.show_movies()
