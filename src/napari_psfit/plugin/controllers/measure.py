"""The Measure tab's shapes: the regions and the line that `select` and `profile` are given."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_psfit.analysis.channels import as_one_table
from napari_psfit.analysis.operation import plain
from napari_psfit.analysis.region import AREAS, Region, as_regions, save_regions
from napari_psfit.analysis.similar import find_similar, likeness_of
from napari_psfit.base.errors import PsfitError
from napari_psfit.base.table import pixel_size_of
from napari_psfit.pipeline.steps import Step, operation_of
from napari_psfit.plugin.controllers.operations import run_step, show_extra
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.layers.scatter import Scatter
from napari_psfit.plugin.layers.shapes import (
    SEARCH,
    add_regions,
    new_shapes,
    shapes_in,
    shapes_on,
    suit_edge,
)
from napari_psfit.plugin.views import dialogs
from napari_psfit.plugin.views.measure import MeasurePage

_SAME_PLACE = 0.002  # pixels


class MeasureController:
    def __init__(self, session: Session, page: MeasurePage) -> None:
        self._session, self._page = session, page
        self._known: list[Any] = []
        self._tabulate = partial(show_extra, session, page, operation_of("select").extras[0])
        for mode, button in page.draw.items():
            button.clicked.connect(session.with_table(partial(self._draw, mode)))
        actions: tuple[tuple[Any, Callable[[Scatter], None]], ...] = (
            (page.keep, partial(self._select, "keep")),
            (page.remove, partial(self._select, "remove")),
            (page.number, partial(self._select, "number")),
            (page.regions, lambda _: self._tabulate()),
            (page.similar, self._find_similar),
            (page.save, self._save),
            (page.load, self._load),
            (page.cut, self._profile),
        )
        for button, action in actions:
            button.clicked.connect(session.with_table(action))
        session.layers_changed.connect(self._list)
        session.table_changed.connect(self._show)
        session.task_changed.connect(self._show)
        self._show()

    def _list(self) -> None:
        form, layers = self._page.form, shapes_in(self._session.viewer)
        form.set_options("shapes", [*((one.name, one) for one in layers), ("a new one", None)])
        if new := [layer for layer in layers if layer not in self._known]:
            form.set_values({"shapes": new[0]})
        self._known = layers

    def _show(self) -> None:
        page, scatter = self._page, self._session.scatter
        page.controls.setEnabled(scatter is not None and not self._session.task)
        page.regions.setEnabled(scatter is not None and "region" in scatter.result.quantities)

    def _layer(self, scatter: Scatter) -> Any:
        layer = self._page.form["shapes"]
        return new_shapes(scatter) if layer is None else layer

    def _draw(self, mode: str, scatter: Scatter) -> None:
        if scatter.viewer.dims.ndisplay == 3:
            scatter.depth.turn(False)
        layer, layers = self._layer(scatter), scatter.viewer.layers
        layers.move(layers.index(layer), len(layers))  # or a later picture would cover it
        suit_edge(scatter, layer)
        layers.selection.active, layer.visible, layer.mode = layer, True, mode

    def _shapes(self, scatter: Scatter, kinds: tuple[str, ...]) -> dict[int, tuple[Any, str]]:
        layer = self._page.form["shapes"]
        return {} if layer is None else shapes_on(scatter, layer, kinds)

    def _regions(self, scatter: Scatter) -> list[Region]:
        table = scatter.current().version.base
        return as_regions(list(self._shapes(scatter, AREAS).values()), table)

    def _rows(self) -> list[Any]:
        """Changes whenever the rows that a search would go through do."""
        results = [one.current() for one in self._session.channels()]
        return [[one.query, repr(one.version.table.attrs.get("history"))] for one in results]

    def _select(self, action: str, scatter: Scatter) -> None:
        """If most regions come from a search, the step is that search, whatever came of it here."""
        regions, search = self._regions(scatter), self._page.form["shapes"].metadata.get(SEARCH)
        options = {"polygon": [region.plain() for region in regions], "action": action}
        step = Step("select", options)
        if search is not None:
            from scipy.spatial import KDTree

            away, _ = KDTree(search["boxes"]).query([_box(one) for one in regions], p=np.inf)
            meant = {"polygon": search["picks"], "action": action, "similar": search["likeness"]}
            is_untouched = len(away) == len(search["boxes"]) and away.max() < _SAME_PLACE
            if is_untouched and search["rows"] == self._rows():
                step = Step("select", meant)
            elif np.mean(away < _SAME_PLACE) > 0.5 and len(regions) > len(search["picks"]):
                step = Step("select", options, meant=meant | {"polygon": None})
        run_step(self._session, self._page, step, self._tabulate if action == "number" else None)

    def _find_similar(self, scatter: Scatter) -> None:
        picks, layer, rows = self._regions(scatter), self._layer(scatter), self._rows()
        results = [one.current() for one in self._session.channels()]

        def find() -> tuple[dict[str, Any], list[Region]]:
            table = as_one_table([one.positions for one in results], ())
            likeness = likeness_of(table, picks)
            return likeness, find_similar(table, picks, likeness)

        def done(outcome: tuple[dict[str, Any], list[Region]]) -> None:
            likeness, found = outcome
            add_regions(scatter, layer, found)
            shapes, boxes = [one.plain() for one in picks], [_box(one) for one in picks + found]
            search = {"picks": shapes, "likeness": likeness, "boxes": boxes, "rows": rows}
            layer.metadata[SEARCH] = plain(search)
            self._session.say(f"Found {len(found):,} more like the {len(picks):,} that were drawn.")

        self._session.work("Searching", find, done)

    def _save(self, scatter: Scatter) -> None:
        """By default under the name that a batch looks for."""
        regions, table = self._regions(scatter), scatter.result.version.base
        kinds, start = (
            {".json": "Regions", ".yaml": "Picasso's picks"},
            self._session.suggest_file(),
        )
        stem = Path(table.attrs.get("source") or start).stem.removesuffix(".ome")
        start = start.with_name(f"{stem}_regions")
        if path := dialogs.ask_save(self._page, "Save regions", start, kinds):
            save_regions(regions, path, pixel_size_of(table))
            self._session.say(f"Saved {len(regions):,} regions to {path}.")

    def _load(self, scatter: Scatter) -> None:
        def done(regions: list[Region]) -> None:
            add_regions(scatter, self._layer(scatter), regions)
            self._session.say(f"Loaded {len(regions):,} regions.")

        if path := dialogs.ask_open(self._page, "Load regions", "Regions (*.json *.yaml)"):
            table = scatter.current().version.base
            self._session.work("Loading", lambda: as_regions(path, table), done)

    def _profile(self, scatter: Scatter) -> None:
        if not (lines := self._shapes(scatter, ("line",))):
            raise PsfitError("There is no line: press Draw a line, and drag across the structure.")
        selected = self._page.form["shapes"].selected_data & lines.keys()
        start, stop = lines[max(selected or lines)][0].tolist()
        options = {"start": start, "stop": stop, **self._page.profile.options()}
        run_step(self._session, self._page, Step("profile", options))


def _box(region: Region) -> list[float]:
    return [*region.vertices.min(axis=0), *region.vertices.max(axis=0)]
