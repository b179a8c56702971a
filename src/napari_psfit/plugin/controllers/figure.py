"""Save picture: what is on the screen, drawn again from every row."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np

from napari_psfit.analysis.columns import nm_per_pixel
from napari_psfit.base.errors import PsfitError, check_number
from napari_psfit.io.atomic import check_writable
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.layers.picture import MAX_ZOOM, usual_look
from napari_psfit.plugin.layers.placement import unit_factor, visible_region
from napari_psfit.plugin.layers.scatter import Scatter
from napari_psfit.plugin.models.draft import parse_number
from napari_psfit.plugin.models.figure import Channel, save_channels, save_screen
from napari_psfit.plugin.models.guesses import true_pixel_size
from napari_psfit.plugin.models.markers import Region
from napari_psfit.plugin.views import dialogs
from napari_psfit.plugin.views.footer import Footer
from napari_psfit.plugin.views.form import Form

_KINDS = {".png": "PNG with a scale bar", ".tif": "TIFF with its scale"}
_SHARPER = 2  # pixels for each of the screen's, which is enough for print


class FigureController:
    def __init__(self, session: Session, footer: Footer, options: Form) -> None:
        self._session, self._footer, self._options = session, footer, options
        footer.save_picture.clicked.connect(session.with_table(self._save))

    def _save(self, scatter: Scatter) -> None:
        session, bin_nm = self._session, parse_number("bin_nm", self._options["bin_nm"])
        if bin_nm is not None:
            check_number("bin_nm", bin_nm, 0, above=True)
        if chosen := dialogs.ask_save(self._footer, "Save picture", session.suggest_file(), _KINDS):
            path = check_writable(chosen)
            shown = session.shown()
            pictured = [one for one in shown if one.looks.has_picture]
            can_copy = hasattr(session.viewer, "screenshot") and not self._options["whole"]
            if shown and not pictured and can_copy:
                write = self._of_screen(path, shown)
            else:
                write = self._of_rows(path, pictured or shown or [scatter], bin_nm)
            session.work("Saving", write, session.say, writes=True)

    def _of_screen(self, path: Path, shown: list[Scatter]) -> Callable[[], str]:
        viewer, placement = self._session.viewer, shown[0].placement
        bar = viewer.canvas.overlays.scale_bar
        had_bar, bar.visible = bar.visible, False  # the legend has one
        try:
            rgb = viewer.screenshot(canvas_only=True, flash=False)[..., :3]
        finally:
            bar.visible = had_bar
        side = abs(np.linalg.det(placement.matrix())) ** 0.5 * unit_factor(viewer, placement)
        pixels = viewer.canvas.size[1] / rgb.shape[1] / viewer.scene.camera.zoom / side
        size = true_pixel_size(shown[0].result.version.base.attrs)
        pixel = (pixels, "camera px") if size is None else (pixels * size, "nm")
        scales = [one.result.colours(one.style.colour_by) for one in shown]
        return lambda: save_screen(path, rgb, pixel, scales)

    def _of_rows(self, path: Path, shown: list[Scatter], bin_nm: float | None) -> Callable[[], str]:
        viewer, first = self._session.viewer, shown[0]
        channels = [_channel(scatter, first) for scatter in shown]
        view = None if self._options["whole"] else visible_region(viewer, first.placement)

        def write() -> str:
            from napari_psfit.analysis.render import default_zoom

            region, table = _field(channels), channels[0].result.version.base
            zoom = default_zoom(region)
            if view is not None:
                region = _within(region, view[0])
                zoom = min(_SHARPER / view[1], MAX_ZOOM[True])
            zoom = zoom if bin_nm is None else nm_per_pixel(table) / bin_nm
            return save_channels(path, channels, region, zoom)

        return write


def _channel(scatter: Scatter, first: Scatter) -> Channel:
    result, viewer = scatter.current(), scatter.viewer
    to_world, first_to_world = (
        np.diag([*[unit_factor(viewer, one.placement)] * 2, 1]) @ one.placement.matrix()
        for one in (scatter, first)
    )
    look = usual_look() if scatter.picture is None else scatter.picture.look()
    onto = np.asarray(np.linalg.solve(first_to_world, to_world), float)
    return Channel(
        scatter.layer.name, result, scatter.style.colour_by, look, onto, scatter.style.blur_nm
    )


def _field(channels: list[Channel]) -> Region:
    """The first channel's pixels that hold the fields of all."""
    from napari_psfit.analysis.render import default_region

    corners = []
    for channel in channels:
        edges = np.subtract(default_region(channel.result.version.base), 0.5)
        corners += [channel.onto @ (y, x, 1) + 0.5 for y in edges[:2] for x in edges[2:]]
    (top, left, _), (bottom, right, _) = np.min(corners, axis=0), np.max(corners, axis=0)
    return top, bottom, left, right


def _within(field: Region, view: Region) -> Region:
    top, left = np.maximum(field[::2], np.add(view[::2], 0.5))
    bottom, right = np.minimum(field[1::2], np.add(view[1::2], 0.5))
    if top >= bottom or left >= right:
        raise PsfitError("The table is out of view: reset the view, or save the whole field.")
    return top, bottom, left, right
