"""Keeping a table's markers from spoiling its picture, and saying when not all are drawn."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from napari_psfit.plugin.layers.cap_note import CapNote
from napari_psfit.plugin.layers.paint import DRAWN, overdraw, paint
from napari_psfit.plugin.layers.placement import Placement, visible_region
from napari_psfit.plugin.models.markers import Style

_SMALLEST, _SMALLEST_OF_FEW = 3, 6  # screen pixels across
_INK, _INK_OVER = 1.5, 0.3  # opacity times overdraw, alone and over the picture
_FAINTEST = 0.02  # below which 8 bits would lose a marker


class Shown(NamedTuple):
    """A Points layer, and all that its markers' look depends on."""

    layer: Any
    style: Style
    placed: Placement
    is_over_picture: bool
    is_sparse: bool


class Paintwork:
    """Markers are as faint as it takes for their density to show. Over the picture they are thin
    outlines, and unseen until the user asks for them or takes a tool."""

    def __init__(self, viewer: Any, style: Style) -> None:
        self._viewer, self.cap_note = viewer, CapNote(viewer)
        self._opacity, self._has_tool = 1.0, False
        self.start_over(style)

    def start_over(self, style: Style) -> None:
        """For a new layer, which was made with discs in this `style`."""
        self._style = style
        self._outline: float | None = None

    def is_stale(self, shown: Shown) -> bool:
        return shown.style != self._style or self._has_wrong_form(shown)

    def paint(self, shown: Shown) -> None:
        self._style, self._outline = shown.style, self._outline_for(shown)
        paint(shown.layer, shown.style, self._outline)

    def suit_picture(self, shown: Shown) -> bool:
        """Show or fade the markers. Returns whether they must now be painted anew."""
        layer, is_over = shown.layer, shown.is_over_picture
        self._has_tool = layer.mode != "pan_zoom"  # napari drops the tool while we fill, unseen
        smallest = _SMALLEST_OF_FEW if shown.is_sparse else _SMALLEST
        if smallest != layer.canvas_size_limits[0]:
            layer.canvas_size_limits = (smallest, layer.canvas_size_limits[1])
        opacity = 0.0
        if not self._is_unseen(shown):
            cover = overdraw(self._viewer, layer, shown.placed, as_outlines=is_over)
            opacity = min(max((_INK_OVER if is_over else _INK) / max(cover, 1e-9), _FAINTEST), 1)
        if not math.isclose(opacity, self._opacity, rel_tol=0.2):  # otherwise it is the user's
            if not layer.visible:  # its slice may be stale, and napari draws the thumbnail from it
                layer.set_view_slice()
            self._opacity = layer.opacity = opacity
        return self._has_wrong_form(shown)

    def say_cap(self, layer: Any) -> None:
        drawn = layer.metadata[DRAWN]
        if drawn.in_view > len(drawn.rows) and layer.visible and layer.opacity:
            self.cap_note.show(len(drawn.rows), drawn.in_view, can_zoom=layer.ndim == 2)
        else:
            self.cap_note.hide()

    def _is_unseen(self, shown: Shown) -> bool:
        return shown.is_over_picture and not (self._has_tool or shown.style.over_picture)

    def _outline_for(self, shown: Shown) -> float | None:
        """A screen pixel, to the nearest half power of two. Unseen markers are quicker as discs."""
        view = visible_region(self._viewer, shown.placed)
        if view is None or not shown.is_over_picture or self._is_unseen(shown):
            return None
        return float(2 ** (round(2 * math.log2(view[1])) / 2))

    def _has_wrong_form(self, shown: Shown) -> bool:
        return not self._is_unseen(shown) and self._outline_for(shown) != self._outline
