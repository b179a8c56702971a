"""The look of the regions, and stepping through them to keep or drop each."""

from __future__ import annotations

from typing import Any
from weakref import WeakSet

import numpy as np

from napari_psfit.analysis.region import AREAS
from napari_psfit.base.errors import PsfitError
from napari_psfit.base.table import ASSUMED_PIXEL_SIZE_NM
from napari_psfit.plugin.background import Debounced
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.layers.follow import is_open
from napari_psfit.plugin.layers.scale import look_at
from napari_psfit.plugin.layers.shapes import shapes_in, shapes_on, suit_look
from napari_psfit.plugin.views.measure import MeasurePage

_ROOM = 1.0  # of a region's size, on each side of it


class RegionsController:
    def __init__(self, session: Session, page: MeasurePage) -> None:
        self._session, self._page = session, page
        self._known: WeakSet[Any] = WeakSet()
        self._suit_soon = Debounced(session.guarded(self._suit), 200)
        self._keys = {
            ",": session.guarded(lambda: self._step(-1)),
            ".": session.guarded(lambda: self._step(1)),
            "/": session.guarded(self._drop),
        }
        for button, action in zip(
            (page.previous, page.next, page.drop), self._keys.values(), strict=True
        ):
            button.clicked.connect(action)
        session.timers.append(self._suit_soon)
        session.connections.add(self._on_change, session.viewer.scene.camera.events.zoom)
        session.layers_changed.connect(self._list)
        session.row_picked.connect(self._go_to_row)
        session.closing.connect(self._close)

    def _list(self) -> None:
        for layer in shapes_in(self._session.viewer):
            if layer not in self._known:
                self._known.add(layer)
                self._session.connections.add(self._on_change, layer.events.data)
                for key, action in self._keys.items():
                    layer.bind_key(key, action, overwrite=True)

    def _close(self) -> None:
        for layer in self._known:
            for key in self._keys:
                layer.bind_key(key, None, overwrite=True)

    def _on_change(self) -> None:
        self._suit_soon()

    def _suit(self) -> None:
        scatter = self._session.scatter
        if scatter is not None and is_open(scatter.viewer):
            for layer in shapes_in(scatter.viewer):
                suit_look(scatter, layer)

    def _regions(self) -> dict[int, Any]:
        """The corners of each, by its place among the layer's shapes."""
        scatter, layer = self._session.scatter, self._page.form["shapes"]
        shapes = shapes_on(scatter, layer, AREAS) if scatter and layer is not None else {}
        return {place: corners for place, (corners, _) in shapes.items()}

    def _selected(self, places: list[int]) -> int | None:
        if not places:
            raise PsfitError("There is no region: draw some, or load them.")
        chosen = self._page.form["shapes"].selected_data & set(places)
        return places.index(max(chosen)) if chosen else None

    def _step(self, by: int) -> None:
        places = list(self._regions())
        number = self._selected(places)
        self._go_to((min(by, 0) if number is None else number + by) % len(places))

    def _drop(self) -> None:
        places, layer = list(self._regions()), self._page.form["shapes"]
        if (number := self._selected(places)) is None:
            raise PsfitError("No region is selected: step to one first.")
        layer.selected_data = {places[number]}
        layer.remove_selected()
        if len(places) > 1:
            self._go_to(min(number, len(places) - 2))

    def _go_to(self, number: int) -> None:
        regions, layer = self._regions(), self._page.form["shapes"]
        place, corners = list(regions.items())[number]
        self._zoom(corners.mean(axis=0), (0.5 + _ROOM) * np.ptp(corners, axis=0).max())
        self._session.viewer.layers.selection.active, layer.visible = layer, True
        layer.mode = "select"  # in which napari marks what is selected
        layer.selected_data = {place}
        self._session.say(
            f"Region {number}, of {len(regions):,}. Keys: “,” back, “.” next, “/” drop."
        )

    def _go_to_row(self, row: Any) -> None:
        """Of a table of measurements. Its region may have been deleted or moved since."""
        centre = np.array([row.get("y", np.nan), row.get("x", np.nan)], float)
        if not np.isfinite(centre).all() or self._session.scatter is None:
            return
        holding = [
            number
            for number, corners in enumerate(self._regions().values())
            if (corners.min(axis=0) <= centre).all() and (centre <= corners.max(axis=0)).all()
        ]
        if "region" in row and holding:
            self._go_to(int(row["region"]) if row["region"] in holding else holding[0])
        else:
            size = (
                self._session.scatter.result.version.base.attrs.get("pixel_size_nm")
                or ASSUMED_PIXEL_SIZE_NM
            )
            self._zoom(centre, max(5 * np.nan_to_num(row.get("spread_nm", 0)) / size, 1))

    def _zoom(self, centre: Any, reach: float) -> None:
        if (scatter := self._session.scatter) is not None:
            (top, left), (bottom, right) = centre - reach, centre + reach
            look_at(scatter.viewer, scatter.placement, (top, bottom, left, right))
