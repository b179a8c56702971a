"""What is seen of a table: its picture, its markers or both, and how faint those are."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from napari.utils.notifications import show_error

from napari_psfit.analysis.blur import blurred
from napari_psfit.plugin.background import Debounced
from napari_psfit.plugin.layers.cap_note import CapNote
from napari_psfit.plugin.layers.paint import overdraw, paint
from napari_psfit.plugin.layers.picture import PictureLayer
from napari_psfit.plugin.layers.placement import visible_region
from napari_psfit.plugin.models.markers import Style

_FEW_POINTS = 500
_SMALLEST, _SMALLEST_OF_FEW = 3, 6  # screen pixels across
_INK, _INK_OVER = 1.5, 0.3  # opacity times overdraw, alone and over the picture
_FAINTEST = 0.02  # below which 8 bits would lose a marker


class Looks:
    """Those of one `Scatter`. Its markers are as faint as it takes for their density to show.

    Over the picture they are thin outlines, and unseen until the user asks or takes a tool.
    """

    def __init__(self, scatter: Any) -> None:
        self._scatter, self.cap_note = scatter, CapNote(scatter.viewer)
        self.show_later = Debounced(lambda: self.set_visible(True), 50)
        self._opacity, self._has_tool = 1.0, False
        scatter.result_changed.connect(self._feed_picture)
        self.start_over()

    def start_over(self) -> None:
        """For a new layer, which was made with discs."""
        self._painted: tuple[Style, float | None] = self._scatter.style, None

    @property
    def has_picture(self) -> bool:
        return self._scatter.picture is not None and self._scatter.picture.visible

    @property
    def is_stale(self) -> bool:
        return self._scatter.style != self._painted[0] or self._has_wrong_form

    def set_picture(self, picture: PictureLayer) -> None:
        """Have `picture` show this table from now on, just below the points."""
        scatter = self._scatter
        scatter.picture, picture.below = picture, lambda: scatter.layer
        picture.set_channel(scatter.style.channel)
        picture.changed.connect(self.suit)
        picture.moved.connect(scatter.seat.on_moved)
        self._feed_picture()

    def add_picture(self, visible: bool | None = None) -> None:
        """Give the table a picture, which by default is shown if that suits it."""
        scatter, name = self._scatter, f"{self._scatter.layer.name} picture"
        picture = PictureLayer(scatter.viewer, name, scatter.image, lambda e: show_error(str(e)))
        picture.visible = self._wants_picture if visible is None else visible
        self.set_picture(picture)

    def set_visible(self, visible: bool) -> None:
        scatter = self._scatter
        self.show_later.cancel()
        if visible != scatter.layer.visible:
            scatter.layer.visible = visible
        if scatter.picture is not None:
            scatter.picture.visible = self._wants_picture
        if scatter.tracks.layer is not None:
            scatter.tracks.layer.visible = visible and scatter.layer.ndim == 2

    def show_soon(self) -> None:
        """Adding a layer and first painting it each take a while: let the window answer between."""
        if self._scatter.picture is not None:
            self._scatter.picture.visible = not self._is_sparse
        self.show_later()

    def restyle(self, **changes: Any) -> None:
        scatter, before = self._scatter, self._scatter.style
        style = scatter.style = replace(before, **changes)
        if (before.colour_by, before.blur_nm) != (style.colour_by, style.blur_nm):
            self._feed_picture()
        if before.channel != style.channel:
            scatter.layer.blending = style.blending
            if scatter.picture is not None:
                scatter.picture.set_channel(style.channel)
        self.suit()
        scatter.redraw()

    def paint(self) -> None:
        self._painted = self._scatter.style, self._outline
        paint(self._scatter.layer, *self._painted)

    def suit(self) -> None:
        """Show or fade the markers, as the picture, the tool and the view ask."""
        scatter, layer, is_over = self._scatter, self._scatter.layer, self.has_picture
        if scatter.is_filling or layer.psfit_scatter is not scatter:  # deleted, before its picture
            return
        if is_over and scatter.picture.layer is not None:
            scatter.hand.watch(scatter.picture.layer)
        self._has_tool = layer.mode != "pan_zoom"  # napari drops the tool while we fill, unseen
        smallest = _SMALLEST_OF_FEW if self._is_sparse else _SMALLEST
        if smallest != layer.canvas_size_limits[0]:
            layer.canvas_size_limits = (smallest, layer.canvas_size_limits[1])
        opacity = 0.0
        if not self._is_unseen:
            cover = overdraw(scatter.viewer, layer, scatter.seat.last, as_outlines=is_over)
            opacity = min(max((_INK_OVER if is_over else _INK) / max(cover, 1e-9), _FAINTEST), 1)
        if not math.isclose(opacity, self._opacity, rel_tol=0.2):  # otherwise it is the user's
            if not layer.visible:  # its slice may be stale, and napari draws the thumbnail from it
                layer.set_view_slice()
            self._opacity = layer.opacity = opacity
        if self._has_wrong_form:
            scatter.on_edit()  # which paints, once it has taken in any edit
        self.report()

    def report(self) -> None:
        """Say on the canvas if not all points are drawn, and tell the panels."""
        layer, drawn = self._scatter.layer, self._scatter.drawn
        if drawn.in_view > len(drawn.rows) and layer.visible and layer.opacity:
            self.cap_note.show(len(drawn.rows), drawn.in_view, can_zoom=layer.ndim == 2)
        else:
            self.cap_note.hide()
        self._scatter.changed.emit()

    def _feed_picture(self) -> None:
        picture, result, style = self._scatter.picture, self._scatter.result, self._scatter.style
        if picture is not None and not picture.is_closed:
            picture.set_table(
                result.version.base,
                lambda: blurred(result.positions, style.blur_nm or result.version.usual_blur_nm),
                result.colours(style.colour_by),
                lambda: result.values_of(style.colour_by),
            )

    @property
    def _is_sparse(self) -> bool:
        """Whether so few points are drawn that they say more on the raw frame than as a picture."""
        return self._scatter.style.one_frame or len(self._scatter.result.version.base) < _FEW_POINTS

    @property
    def _wants_picture(self) -> bool:
        layer = self._scatter.layer
        return bool(layer.visible and layer.ndim == 2 and not self._is_sparse)

    @property
    def _is_unseen(self) -> bool:
        return self.has_picture and not (self._has_tool or self._scatter.style.over_picture)

    @property
    def _outline(self) -> float | None:
        """A screen pixel, to the nearest half power of two. Unseen markers are quicker as discs."""
        view = visible_region(self._scatter.viewer, self._scatter.seat.last)
        if view is None or not self.has_picture or self._is_unseen:
            return None
        return float(2 ** (round(2 * math.log2(view[1])) / 2))

    @property
    def _has_wrong_form(self) -> bool:
        return not self._is_unseen and self._outline != self._painted[1]
