"""A click on a point shows its pixels, its fitted model and the residual."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from napari_psfit.base.errors import PsfitError
from napari_psfit.plugin.controllers.session import Session, explain
from napari_psfit.plugin.layers.placement import to_data, visible_region
from napari_psfit.plugin.layers.scatter import Scatter
from napari_psfit.plugin.models.guesses import true_pixel_size
from napari_psfit.plugin.models.spot import describe_row, view_of
from napari_psfit.plugin.views.display import DisplayPage

_REACH = 8  # screen pixels within which a click finds a point
_DRAG = 3  # screen pixels beyond which it is no click


class SpotController:
    def __init__(self, session: Session, page: DisplayPage, reveal: Callable[[], None]) -> None:
        self._session, self._page, self._reveal = session, page, reveal
        self._worker = session.worker(self._fail)
        self._facts = ""
        self._scatter: Scatter | None = None  # whose spot is on show
        session.table_changed.connect(self._on_table)
        session.viewer.mouse_drag_callbacks.append(self._on_mouse)
        session.closing.connect(self._close)

    def inspect(self, scatter: Scatter, point: int) -> None:
        version, self._scatter = scatter.current().version, scatter
        label, row = scatter.drawn.rows.index[point], scatter.drawn.rows.iloc[point]
        self._facts = describe_row(row, true_pixel_size(version.base.attrs))
        self._page.spot.say(self._facts)
        self._reveal()
        self._worker.submit(lambda: view_of(version, label, scatter.image), self._show)

    def _on_table(self) -> None:
        if self._scatter is not self._session.scatter:
            self._scatter = None
            self._worker.cancel()
            self._page.clear_spot()

    def _show(self, images: tuple[Any, Any, Any]) -> None:
        self._page.show_spot(*images)

    def _fail(self, error: Exception) -> None:
        self._page.tiles.hide()
        self._page.spot.say(
            f"{self._facts}\n{explain(error)}".strip(), not isinstance(error, PsfitError)
        )

    def _on_mouse(self, viewer: Any, event: Any) -> Iterator[None]:
        start, is_left = np.array(event.pos), event.button == 1
        yield
        while event.type == "mouse_move":
            if np.hypot(*(event.pos - start)) > _DRAG:
                return
            yield
        scatter, active = self._session.scatter, viewer.layers.selection.active
        is_drawing = active is not None and active.mode not in ("pan_zoom", "select")
        if is_left and scatter is not None and scatter.layer.visible and not is_drawing:
            point = _point_at(scatter, event)
            if point is not None:
                if scatter.layer.mode != "select":  # in which napari does this, and more
                    scatter.layer.selected_data = {point}
                self.inspect(scatter, point)

    def _close(self) -> None:
        self._session.viewer.mouse_drag_callbacks.remove(self._on_mouse)


def _point_at(scatter: Scatter, event: Any) -> int | None:
    """The nearest point. napari's own picking misses markers smaller than a screen pixel."""
    layer, viewer = scatter.layer, scatter.viewer
    view = visible_region(viewer, scatter.placement)
    if not len(layer.data):
        return None
    if view is None:
        where = {"view_direction": event.view_direction, "dims_displayed": event.dims_displayed}
        point = layer.get_value(event.position, world=True, **where)
        return None if point is None else int(point)
    distance = np.hypot(*(layer.data - to_data(viewer, layer, event.position))[:, -2:].T)
    nearest = int(np.argmin(distance))
    return nearest if distance[nearest] <= max(_REACH * view[1], layer.size[nearest] / 2) else None
