"""The Points layer of a table, kept in step with the view, the filters and the user's edits."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from napari.layers import Points
from psygnal import Signal

from napari_psfit.plugin.background import Debounced, Latest, has_event_loop, post
from napari_psfit.plugin.layers import follow, hands
from napari_psfit.plugin.layers.depth import Depth
from napari_psfit.plugin.layers.looks import Looks
from napari_psfit.plugin.layers.paint import DRAWN, layer_keywords
from napari_psfit.plugin.layers.picture import PictureLayer
from napari_psfit.plugin.layers.placement import Placement, place_table, visible_region
from napari_psfit.plugin.layers.seat import Seat
from napari_psfit.plugin.layers.tracks import TracksLayer
from napari_psfit.plugin.models import markers
from napari_psfit.plugin.models.markers import Drawn, Style
from napari_psfit.plugin.models.result import Result
from napari_psfit.plugin.models.undrawn import Box


def scatter_of(layer: Any) -> Scatter | None:
    return getattr(layer, "psfit_scatter", None)


class Scatter:
    """Keeps the rows of one layer for as long as that is in the viewer, and lives on that layer.

    Its `seat` says where it lies, its `looks` what is seen of it, and its `depth` follows the
    viewer between 2D and 3D.
    """

    changed = Signal()  # what is drawn
    result_changed = Signal()

    def __init__(self, viewer: Any, layer: Any, image: Any | None, style: Style) -> None:
        self.viewer, self.layer, self.style = viewer, layer, style
        self.seat = Seat(self, image)
        self.picture: PictureLayer | None = None
        self.family: list[Scatter] = [self]  # the channels that are shown with it
        self._redraws = Latest()
        self._redraw_soon = Debounced(self.redraw, 120)
        self._connections = follow.Connections()
        self.is_filling = False
        self.hand = hands.Hand(viewer, self._on_released)
        self.seat.moved.connect(self.on_edit)
        self.result_changed.connect(self.seat.place)
        self.looks, self.depth = Looks(self), Depth(self)
        self._timers = (self._redraw_soon, self.looks.show_later, self.depth.suit_later)
        self._attach()
        self.seat.place()
        self.looks.suit()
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
        is_due = any(timer.pending for timer in (*self._timers, self.looks.cap_note))
        return self._redraws.busy or is_due or is_rendering or self.tracks.busy

    @property
    def has_z(self) -> bool:
        return "z" in self.result.quantities

    @property
    def placement(self) -> Placement:
        return place_table(self.result.version.base, self.image)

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

    def set_result(self, result: Result) -> None:
        """Show `result`, which should stem from `current()`."""
        if result.version is self.result.version:
            self.layer.metadata[DRAWN] = replace(self.drawn, result=result)
        else:  # the old points are no rows of it, so must not be there to be edited or saved
            empty = Drawn(result, result.version.base.iloc[:0], 0)
            if self.layer.ndim == 3 and "z" not in result.quantities:
                self.swap_layer(empty, 2)
                self.depth.leave_if_empty()
            self._fill(empty)
        self.result_changed.emit()
        self.redraw()

    def redraw(self) -> None:
        if self.hand.is_editing:  # its release comes back here
            return
        self.seat.undo_stretch()
        result, cap = self.current(), self.style.cap
        view = visible_region(self.viewer, self.placement)
        region = None if view is None else view[0]
        frame = self.seat.frame_on_show if self.style.one_frame else None
        self._redraws.submit(lambda: markers.choose(result, cap, region, frame), self._deliver)

    def _deliver(self, drawn: Drawn) -> None:
        if self.hand.is_editing or drawn.result is not self.current():
            self.redraw()
            return
        if not drawn.rows.index.equals(self.drawn.rows.index):
            self._fill(drawn)
        else:  # which keeps the user's selection
            self.layer.metadata[DRAWN] = replace(drawn, boxes=self.drawn.boxes)
            if self.looks.is_stale:
                with self._changing():
                    self.looks.paint()
        self.looks.suit()

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """For changes to the layer that are ours, not the user's."""
        self.is_filling = True
        try:
            with follow.one_redraw(self.layer):
                yield
        finally:
            self.is_filling = False

    def _fill(self, drawn: Drawn) -> None:
        layer = self.layer
        with self._changing():
            layer.selected_data = set()
            layer.metadata[DRAWN] = drawn
            follow.set_points(layer, drawn.coordinates(layer.ndim))
            layer.features = drawn.features()
            self.looks.paint()

    def _attach(self) -> None:
        viewer, events, add = self.viewer, self.layer.events, self._connections.add
        self.layer.psfit_scatter = self
        self.layer.current_border_width = 0
        self.layer.current_size = 2 * markers.UNKNOWN_RADIUS
        add(self.on_edit, events.data, events.features)
        add(self._on_visible, events.visible)
        add(self.looks.suit, events.mode)
        self.hand.watch(self.layer)
        add(self.follow_view, *follow.view_events(viewer))
        add(self.follow_view, viewer.scene.camera.events.angles)
        add(self.depth.frame, viewer.events.reset_view)
        add(self._on_slider, viewer.dims.events.point)
        add(self.depth.on_ndisplay, viewer.dims.events.ndisplay)
        add(self._on_removed, viewer.layers.events.removed)
        self.seat.attach()

    def _on_released(self, box: Box | None, adds: bool) -> None:
        boxes = (self.drawn.boxes if adds else ()) + (() if box is None else (box,))
        self.layer.metadata[DRAWN] = replace(self.drawn, boxes=boxes)
        self._redraw_soon()

    def on_edit(self) -> None:
        if (
            has_event_loop() and not self.is_filling
        ):  # without one, the edit would still be under way
            self._redraw_soon()

    def _on_visible(self) -> None:
        if not self.is_filling:
            self.follow_view()
            self.looks.report()

    def follow_view(self) -> None:
        """Which points are drawn, and how faintly, depends on the view."""
        if self.layer.visible:
            self._redraw_soon()

    def _on_slider(self) -> None:
        if self.style.one_frame:
            self.redraw()

    def swap_layer(self, drawn: Drawn, ndim: int) -> None:
        old, layers = self.layer, self.viewer.layers
        keywords = layer_keywords(drawn, self.style, self.seat.last, ndim)
        keywords["metadata"] = {**old.metadata, DRAWN: replace(drawn, boxes=())}
        for name in ("name", "visible", "opacity", "canvas_size_limits"):
            keywords[name] = getattr(old, name)
        self._connections.cut()
        self.seat.detach()
        self.layer = Points(drawn.coordinates(ndim), **keywords)
        self.looks.start_over()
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
            for timer in self._timers:
                timer.cancel()
            self.looks.cap_note.hide()
            self.layer.psfit_scatter = None
            if self.picture is not None:
                post(self.picture.remove)  # napari may be going through its list
            if self.layer.ndim == 3:
                post(self.depth.leave_if_empty)
