"""The Points layer of a table, kept in step with the view, the filters and the user's edits."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from napari.layers import Points
from psygnal import Signal

from napari_psfit.plugin.background import Debounced, Latest, has_event_loop, post
from napari_psfit.plugin.layers import follow
from napari_psfit.plugin.layers.cap_note import CapNote
from napari_psfit.plugin.layers.picture import PictureLayer
from napari_psfit.plugin.layers.placement import Placement, movies_in, place_table, visible_region
from napari_psfit.plugin.layers.source import source_of
from napari_psfit.plugin.models import markers
from napari_psfit.plugin.models.markers import Drawn, Style
from napari_psfit.plugin.models.result import Result

DRAWN = "psfit_table"
"""Where a Points layer's metadata holds its `Drawn`."""

_TILT = (0, 0, 40)  # degrees
_FEW_POINTS = 500
_OPACITY_OVER_PICTURE = 0.25


def layer_keywords(drawn: Drawn, style: Style, placement: Placement, ndim: int) -> dict[str, Any]:
    """What `Points` takes beside ``drawn.coordinates(ndim)``."""
    return {
        "ndim": ndim,
        "features": drawn.features(),
        "size": markers.diameters(drawn.rows, style.multiplier),
        "face_color": markers.colours(drawn, style.colour_by) if len(drawn.rows) else "cyan",
        "border_width": 0,
        "border_color": "transparent",
        "blending": "translucent_no_depth",
        "antialiasing": 0.5,
        "metadata": {DRAWN: drawn},
        **placement.keywords(ndim),
    }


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
        self.viewer, self.layer, self.image, self.style = viewer, layer, image, style
        self.frame = 0  # the one that is shown if there is no movie to go by
        self.picture: PictureLayer | None = None
        self._redraws = Latest()
        self._redraw_soon = Debounced(self.redraw, 120)
        self._show_soon = Debounced(lambda: self.set_visible(True), 50)
        self._cap_note = CapNote(viewer)
        self._connections = follow.Connections()
        self._filling = False
        self._filled_style = style
        self._hidden_movies: list[Any] = []
        self.result_changed.connect(self._feed_picture)
        self._attach()
        self._place()
        self._say_cap()
        self._suit_picture()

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
        is_due = self._redraw_soon.pending or self._show_soon.pending or self._cap_note.pending
        return self._redraws.busy or is_due or is_rendering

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

    def current(self) -> Result:
        """The result, with what the user has just done to the layer."""
        drawn = self.drawn.with_edits(self.layer.data, self.layer.features)
        if drawn is not self.drawn:
            self.layer.metadata[DRAWN] = drawn
            self.layer.features = drawn.features()
            self.result_changed.emit()
        return drawn.result

    def set_result(self, result: Result) -> None:
        """Show `result`, which should stem from `current()`."""
        if result.version is self.result.version:
            self.layer.metadata[DRAWN] = replace(self.drawn, result=result)
        else:  # the old points are no rows of it, so must not be there to be edited or saved
            self._fill(Drawn(result, result.version.base.iloc[:0], 0))
        self.result_changed.emit()
        self.redraw()

    def restyle(self, **changes: Any) -> None:
        before, self.style = self.style, replace(self.style, **changes)
        if (before.colour_by == "z") != (self.style.colour_by == "z"):
            self._feed_picture()
        self._suit_picture()
        self.redraw()

    def set_picture(self, picture: PictureLayer) -> None:
        """Have `picture` show this table from now on, just below the points."""
        self.picture, picture.below = picture, lambda: self.layer
        picture.changed.connect(self._suit_picture)
        self._feed_picture()

    def set_visible(self, visible: bool) -> None:
        self._show_soon.cancel()
        if visible != self.layer.visible:
            self.layer.visible = visible
        if self.picture is not None:
            self.picture.visible = visible and self.layer.ndim == 2 and not self._is_sparse

    def show_soon(self) -> None:
        """Adding a layer and first painting it each take a while: let the window answer between."""
        if self.picture is not None:
            self.picture.visible = not self._is_sparse
        self._show_soon()

    def set_3d(self, on: bool) -> None:
        """Turn the viewer to 3D, without the movies, which napari would load whole as volumes."""
        if on:
            movies = [image for image in movies_in(self.viewer) if image.ndim > 2 and image.visible]
            self._hidden_movies += movies
            for movie in movies:
                movie.visible = False
        self.viewer.dims.ndisplay = 3 if on else 2
        if on and len(self.layer.data):
            camera = self.viewer.scene.camera
            camera.center = (self.layer.extent.world[:, 0].mean(), *camera.center[1:])
            if not any(camera.angles):  # from straight above, it would look flat
                camera.angles = _TILT
            if self.image is None:
                self.viewer.fit_to_view()

    def redraw(self) -> None:
        result, cap = self.current(), self.style.cap
        view = visible_region(self.viewer, self.placement)
        region = None if view is None else view[0]
        frame = self._current_frame() if self.style.one_frame else None
        self._redraws.submit(lambda: markers.choose(result, cap, region, frame), self._deliver)

    def _feed_picture(self) -> None:
        result = self.result
        if self.picture is not None and not self.picture.is_closed:
            z_range = result.range_of("z") if self.style.colour_by == "z" else None
            self.picture.set_table(result.version.base, lambda: result.positions, z_range)

    def _deliver(self, drawn: Drawn) -> None:
        if drawn.result is not self.current():
            self.redraw()
            return
        if not drawn.rows.index.equals(self.drawn.rows.index):
            self._fill(drawn)
        else:  # which keeps the user's selection
            self.layer.metadata[DRAWN] = replace(self.drawn, in_view=drawn.in_view)
            if self.style != self._filled_style:
                with self._changing():
                    self._paint()
        self._say_cap()
        self.changed.emit()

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
            self._paint()

    def _paint(self) -> None:
        self._filled_style = self.style
        if len(self.drawn.rows):
            self.layer.size = markers.diameters(self.drawn.rows, self.style.multiplier)
            self.layer.face_color = markers.colours(self.drawn, self.style.colour_by)

    def _say_cap(self) -> None:
        drawn = self.drawn
        if drawn.in_view > len(drawn.rows) and self.layer.visible:
            self._cap_note.show(len(drawn.rows), drawn.in_view, can_zoom=self.layer.ndim == 2)
        else:
            self._cap_note.hide()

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
        add(self.follow_view, *follow.view_events(viewer))
        add(self._on_slider, viewer.dims.events.point)
        add(self._on_ndisplay, viewer.dims.events.ndisplay)
        add(self._on_removed, viewer.layers.events.removed)
        add(self._on_inserted, viewer.layers.events.inserted)
        add(self._place, *follow.transform_events(self.image))

    def _place(self) -> None:
        self.placement.apply(self.layer)

    def _on_edit(self) -> None:
        if has_event_loop() and not self._filling:  # without one, the edit would still be under way
            self._redraw_soon()

    def _on_visible(self) -> None:
        if not self._filling:
            self._say_cap()
            self.follow_view()
            self.changed.emit()

    def _suit_picture(self) -> None:
        """Over the picture, markers are faint and never enlarged, so that it shows through."""
        is_over = self.picture is not None and self.picture.visible
        smallest = 0 if is_over else 6 if self._is_sparse else 3  # screen pixels
        if smallest != self.layer.canvas_size_limits[0]:
            self.layer.canvas_size_limits = (smallest, self.layer.canvas_size_limits[1])
            opacity = 1.0 if smallest else _OPACITY_OVER_PICTURE
            if opacity != self.layer.opacity:  # napari would draw the thumbnail again regardless
                self.layer.opacity = opacity
        self.changed.emit()

    def follow_view(self) -> None:
        """Choose the points anew, if the cap makes that depend on the view."""
        if self.layer.visible and len(self.result.version.base) > self.style.cap:
            self._redraw_soon()

    def _on_slider(self) -> None:
        if self.style.one_frame:
            self.redraw()

    def _on_ndisplay(self) -> None:
        ndim = self.viewer.dims.ndisplay
        if self.has_z and ndim != self.layer.ndim:
            self._swap_layer(ndim)
            self.set_visible(self.layer.visible)
        while ndim == 2 and self._hidden_movies:
            self._hidden_movies.pop().visible = True
        self.changed.emit()

    def _swap_layer(self, ndim: int) -> None:
        self.current()
        old, layers = self.layer, self.viewer.layers
        keywords = layer_keywords(self.drawn, self.style, self.placement, ndim)
        keywords["metadata"] = dict(old.metadata)
        for name in ("name", "visible", "opacity", "canvas_size_limits"):
            keywords[name] = getattr(old, name)
        self._connections.cut()
        old.psfit_scatter = None
        self.layer = Points(self.drawn.coordinates(ndim), **keywords)
        self._attach()
        layers.insert(layers.index(old), self.layer)
        layers.remove(old)
        self.layer.name = keywords["name"]

    def _on_inserted(self, event: Any) -> None:
        """A table that was opened before its movie moves onto it."""
        if self.image is None and event.value in movies_in(self.viewer):
            self.image = event.value
            self._connections.add(self._place, *follow.transform_events(self.image))
            self._place()
            if self.picture is not None and not self.picture.is_closed:
                self.picture.lie_on(self.image)

    def _on_removed(self, event: Any) -> None:
        if event.value is self.layer:
            self._connections.cut()
            self._redraws.cancel()
            self._redraw_soon.cancel()
            self._show_soon.cancel()
            self._cap_note.hide()
            self.layer.psfit_scatter = None
            if self.layer.ndim == 3:
                post(self._leave_3d)

    def _leave_3d(self) -> None:
        """Or the next movie would open as a volume."""
        layers = self.viewer.layers
        if follow.is_open(self.viewer) and not any(one.ndim > 2 and one.visible for one in layers):
            self.viewer.dims.ndisplay = 2
            for movie in self._hidden_movies:
                movie.visible = True
