"""The Points layer of a table, kept in step with the view, the filters and the user's edits."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Points
from napari.utils.notifications import show_error
from psygnal import Signal

from napari_psfit.analysis.blur import blurred
from napari_psfit.base.table import ASSUMED_PIXEL_SIZE_NM, pixel_size_of
from napari_psfit.plugin.background import Debounced, Latest, has_event_loop, post
from napari_psfit.plugin.layers import follow, hands
from napari_psfit.plugin.layers.depth import Depth
from napari_psfit.plugin.layers.paint import DRAWN, layer_keywords
from napari_psfit.plugin.layers.paintwork import Paintwork, Shown
from napari_psfit.plugin.layers.picture import PictureLayer
from napari_psfit.plugin.layers.placement import (
    Placement,
    movies_in,
    place_table,
    visible_region,
)
from napari_psfit.plugin.layers.seat import Seat
from napari_psfit.plugin.layers.source import source_of
from napari_psfit.plugin.layers.tracks import TracksLayer
from napari_psfit.plugin.models import markers
from napari_psfit.plugin.models.markers import Drawn, Style
from napari_psfit.plugin.models.result import Result, Version
from napari_psfit.plugin.models.undrawn import Box

_FEW_POINTS = 500


def scatter_of(layer: Any) -> Scatter | None:
    return getattr(layer, "psfit_scatter", None)


class Scatter:
    """Looks after one layer for as long as it is in the viewer, and lives on that layer.

    napari slices a third axis away in 2D, so a table with z gets a new layer whenever the viewer
    goes between 2D and 3D.
    """

    changed = Signal()  # what is drawn
    result_changed = Signal()

    def __init__(self, viewer: Any, layer: Any, image: Any | None, style: Style) -> None:
        self.viewer, self.layer, self.style = viewer, layer, style
        self.seat = Seat(self, image)
        self.frame = 0  # the one that is shown if there is no movie to go by
        self.picture: PictureLayer | None = None
        self.family: list[Scatter] = [self]  # the channels that are shown with it
        self._redraws = Latest()
        self._redraw_soon = Debounced(self.redraw, 120)
        self._show_soon = Debounced(lambda: self.set_visible(True), 50)
        self._paintwork = Paintwork(viewer, style)
        self._connections = follow.Connections()
        self._filling = False
        self._hand = hands.Hand(viewer, self._on_released)
        self._suit_viewer_soon = Debounced(self._suit_viewer, 0)
        self.depth = Depth(viewer)
        self.seat.moved.connect(self._on_edit)
        self.result_changed.connect(self.seat.place)
        self.result_changed.connect(self._feed_picture)
        self._attach()
        self.seat.place()
        self._suit_picture()
        self.tracks = TracksLayer(self)

    @property
    def image(self) -> Any:
        """The movie that it lies on, or None."""
        return self.seat.image

    @property
    def drawn(self) -> Drawn:
        drawn: Drawn = self.layer.metadata[DRAWN]
        return drawn

    @property
    def result(self) -> Result:
        return self.drawn.result

    @property
    def busy(self) -> bool:
        is_rendering = self.picture is not None and self.picture.busy
        timers = (self._redraw_soon, self._show_soon, self._suit_viewer_soon)
        is_due = any(timer.pending for timer in timers) or self._paintwork.cap_note.pending
        return self._redraws.busy or is_due or is_rendering or self.tracks.busy

    @property
    def has_z(self) -> bool:
        return "z" in self.result.quantities

    @property
    def has_slider(self) -> bool:
        """Whether there is a movie, whose slider tells the current frame."""
        image = self.image
        return (
            image is not None and image in self.viewer.layers and image.ndim > 2 and not image.rgb
        )

    @property
    def placement(self) -> Placement:
        return place_table(self.result.version.base, self.image)

    @property
    def _is_sparse(self) -> bool:
        """Whether so few points are drawn that they say more on the raw frame than as a picture."""
        return self.style.one_frame or len(self.result.version.base) < _FEW_POINTS

    @property
    def _wants_picture(self) -> bool:
        return bool(self.layer.visible and self.layer.ndim == 2 and not self._is_sparse)

    @property
    def _is_over_picture(self) -> bool:
        return self.picture is not None and self.picture.visible

    @property
    def _shown(self) -> Shown:
        return Shown(self.layer, self.style, self.seat.last, self._is_over_picture, self._is_sparse)

    def current(self) -> Result:
        """The result, with what the user has just done to the layer."""
        drawn = self.drawn.with_edits(self.layer.data, self.layer.features)
        if drawn is not self.drawn:
            if self.drawn.motion is None:
                self.layer.metadata[DRAWN] = drawn
                self.layer.features = drawn.features()
            else:
                self._fill(drawn)
                self._redraw_soon()
            self.result_changed.emit()
        return drawn.result

    def set_version(self, version: Version) -> None:
        self.set_result(self.result.with_version(version))

    def set_result(self, result: Result) -> None:
        """Show `result`, which should stem from `current()`."""
        if result.version is self.result.version:
            self.layer.metadata[DRAWN] = replace(self.drawn, result=result)
        else:  # the old points are no rows of it, so must not be there to be edited or saved
            empty = Drawn(result, result.version.base.iloc[:0], 0)
            if self.layer.ndim == 3 and "z" not in result.quantities:
                self._swap_layer(empty, 2)
                self.depth.leave_if_empty()
            self._fill(empty)
        self.result_changed.emit()
        self.redraw()

    def restyle(self, **changes: Any) -> None:
        before, self.style = self.style, replace(self.style, **changes)
        if (before.colour_by, before.blur_nm) != (self.style.colour_by, self.style.blur_nm):
            self._feed_picture()
        if before.channel != self.style.channel:
            self.layer.blending = self.style.blending
            if self.picture is not None:
                self.picture.set_channel(self.style.channel)
        self._suit_picture()
        self.redraw()

    def set_picture(self, picture: PictureLayer) -> None:
        """Have `picture` show this table from now on, just below the points."""
        self.picture, picture.below = picture, lambda: self.layer
        picture.set_channel(self.style.channel)
        picture.changed.connect(self._suit_picture)
        picture.moved.connect(self.seat.on_moved)
        self._feed_picture()

    def add_picture(self, visible: bool | None = None) -> None:
        """Give the table a picture, which by default is shown if that suits it."""
        name = f"{self.layer.name} picture"
        picture = PictureLayer(self.viewer, name, self.image, lambda error: show_error(str(error)))
        picture.visible = self._wants_picture if visible is None else visible
        self.set_picture(picture)

    def set_visible(self, visible: bool) -> None:
        self._show_soon.cancel()
        if visible != self.layer.visible:
            self.layer.visible = visible
        if self.picture is not None:
            self.picture.visible = self._wants_picture
        if self.tracks.layer is not None:
            self.tracks.layer.visible = visible and self.layer.ndim == 2

    def show_soon(self) -> None:
        """Adding a layer and first painting it each take a while: let the window answer between."""
        if self.picture is not None:
            self.picture.visible = not self._is_sparse
        self._show_soon()

    def set_3d(self, on: bool) -> None:
        self.depth.turn(on)
        self._suit_viewer()
        if on and self.has_z:
            size = pixel_size_of(self.result.version.base) or ASSUMED_PIXEL_SIZE_NM
            middle = np.mean(self.result.range_of("z")) / size
            self.depth.aim_at(self.layer.data_to_world((middle, 0, 0))[0])
            if self.image is None:
                self.depth.frame()

    def redraw(self) -> None:
        if self._hand.is_editing:  # its release comes back here
            return
        self.seat.undo_stretch()
        result, cap = self.current(), self.style.cap
        view = visible_region(self.viewer, self.placement)
        region = None if view is None else view[0]
        frame = self._current_frame() if self.style.one_frame else None
        self._redraws.submit(lambda: markers.choose(result, cap, region, frame), self._deliver)

    def _feed_picture(self) -> None:
        result = self.result
        if self.picture is not None and not self.picture.is_closed:
            name, blur_nm = self.style.colour_by, self.style.blur_nm
            self.picture.set_table(
                result.version.base,
                lambda: blurred(result.positions, blur_nm or result.version.usual_blur_nm),
                result.colours(name),
                lambda: result.values_of(name),
            )

    def _deliver(self, drawn: Drawn) -> None:
        if self._hand.is_editing or drawn.result is not self.current():
            self.redraw()
            return
        if not drawn.rows.index.equals(self.drawn.rows.index):
            self._fill(drawn)
        else:  # which keeps the user's selection
            self.layer.metadata[DRAWN] = replace(drawn, boxes=self.drawn.boxes)
            if self._paintwork.is_stale(self._shown):
                with self._changing():
                    self._paintwork.paint(self._shown)
        self._suit_picture()

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """For changes to the layer that are ours, not the user's."""
        self._filling = True
        try:
            with follow.one_redraw(self.layer):
                yield
        finally:
            self._filling = False

    def _fill(self, drawn: Drawn) -> None:
        layer = self.layer
        with self._changing():
            layer.selected_data = set()
            layer.metadata[DRAWN] = drawn
            follow.set_points(layer, drawn.coordinates(layer.ndim))
            layer.features = drawn.features()
            self._paintwork.paint(self._shown)

    def _current_frame(self) -> int:
        if not self.has_slider:
            return self.frame
        return source_of(self.viewer, self.image).frame

    def _attach(self) -> None:
        viewer, events, add = self.viewer, self.layer.events, self._connections.add
        self.layer.psfit_scatter = self
        self.layer.current_border_width = 0
        self.layer.current_size = 2 * markers.UNKNOWN_RADIUS
        add(self._on_edit, events.data, events.features)
        add(self._on_visible, events.visible)
        add(self._suit_picture, events.mode)
        self._hand.watch(self.layer)
        add(self.follow_view, *follow.view_events(viewer))
        add(self.follow_view, viewer.scene.camera.events.angles)
        add(self.depth.frame, viewer.events.reset_view)
        add(self._on_slider, viewer.dims.events.point)
        add(self._on_ndisplay, viewer.dims.events.ndisplay)
        add(self._on_removed, viewer.layers.events.removed)
        self.seat.attach()

    def _on_released(self, box: Box | None, adds: bool) -> None:
        boxes = (self.drawn.boxes if adds else ()) + (() if box is None else (box,))
        self.layer.metadata[DRAWN] = replace(self.drawn, boxes=boxes)
        self._redraw_soon()

    def _on_edit(self) -> None:
        if has_event_loop() and not self._filling:  # without one, the edit would still be under way
            self._redraw_soon()

    def _on_visible(self) -> None:
        if not self._filling:
            self._paintwork.say_cap(self.layer)
            self.follow_view()
            self.changed.emit()

    def _suit_picture(self) -> None:
        if self._filling or scatter_of(self.layer) is not self:  # or deleted, before its picture
            return
        if self._is_over_picture and self.picture is not None and self.picture.layer is not None:
            self._hand.watch(self.picture.layer)
        if self._paintwork.suit_picture(self._shown):
            self._on_edit()  # which paints, once it has taken in any edit
        self._paintwork.say_cap(self.layer)
        self.changed.emit()

    def follow_view(self) -> None:
        """Which points are drawn, and how faintly, depends on the view."""
        if self.layer.visible:
            self._redraw_soon()

    def _on_slider(self) -> None:
        if self.style.one_frame:
            self.redraw()

    def _on_ndisplay(self) -> None:
        # Within an event of its own, napari's `dims` cannot gain or lose an axis.
        keeps_axes = any(image.ndim > 2 for image in movies_in(self.viewer))
        self._suit_viewer() if keeps_axes else self._suit_viewer_soon()

    def _suit_viewer(self) -> None:
        self._suit_viewer_soon.cancel()
        if not follow.is_open(self.viewer):
            return
        ndim = self.viewer.dims.ndisplay
        if self.has_z and ndim != self.layer.ndim:
            self.current()
            self._swap_layer(self.drawn, ndim)
            self.set_visible(self.layer.visible)
            self.redraw()
        if ndim == 2:
            self.depth.show_movies()
        self.changed.emit()

    def _swap_layer(self, drawn: Drawn, ndim: int) -> None:
        old, layers = self.layer, self.viewer.layers
        keywords = layer_keywords(drawn, self.style, self.seat.last, ndim)
        keywords["metadata"] = {**old.metadata, DRAWN: replace(drawn, boxes=())}
        for name in ("name", "visible", "opacity", "canvas_size_limits"):
            keywords[name] = getattr(old, name)
        self._connections.cut()
        self.seat.detach()
        self.layer = Points(drawn.coordinates(ndim), **keywords)
        self._paintwork.start_over(self.style)
        self._attach()
        old.psfit_scatter = None
        layers.insert(layers.index(old), self.layer)
        layers.remove(old)
        self.layer.name = keywords["name"]

    def _on_removed(self, event: Any) -> None:
        if event.value is self.layer:
            self._connections.cut()
            self.seat.detach()
            self._redraws.cancel()
            self._redraw_soon.cancel()
            self._show_soon.cancel()
            self._suit_viewer_soon.cancel()
            self._paintwork.cap_note.hide()
            self.layer.psfit_scatter = None
            if self.picture is not None:
                post(self.picture.remove)  # napari may be going through its list
            if self.layer.ndim == 3:
                post(self.depth.leave_if_empty)
