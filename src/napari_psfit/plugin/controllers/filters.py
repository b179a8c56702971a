"""The Filter tab: histograms of the whole table, and the ranges that the user drags on them."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.analysis.filtering import NO_LIMITS, Limits
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.layers.scatter import Scatter
from napari_psfit.plugin.models.quantities import FILTERS, Axis
from napari_psfit.plugin.models.result import Result, Version
from napari_psfit.plugin.views.filters import FilterPage
from napari_psfit.plugin.views.gate import GateWindow

Histograms = dict[str, tuple[str, NDArray[Any], Axis]]

_BINS = 90
_GATE_ROWS = 500_000


class FilterController:
    def __init__(self, session: Session, page: FilterPage) -> None:
        self._session, self._page = session, page
        self._worker = session.worker()
        self._version: Version | None = None
        self._wanted = list(FILTERS)
        page.edited.connect(session.set_filter)
        page.form.edited.connect(self._on_added)
        session.on_click(page.clear, session.clear_filters)
        page.gate.clicked.connect(session.with_table(self._gate))
        session.table_changed.connect(self._show)
        self._show_histograms({})
        self._show()

    def _gate(self, scatter: Scatter) -> None:
        result = scatter.current()
        window = GateWindow(self._page, list(result.quantities))
        rows = result.version.table.iloc[:: 1 + len(result.version.table) // _GATE_ROWS]

        def draw() -> None:
            chosen = [result.quantities[name] for name in window.names]
            axes = [Axis.of(one.sample(rows)) for one in chosen]
            window.draw([one.title for one in chosen], [one.values(rows) for one in chosen], axes)

        def keep(limits: list[Limits]) -> None:
            for name, ends in zip(window.names, limits, strict=True):
                self._session.set_filter(name, ends)
                self._on_added("more", name)

        window.form.edited.connect(self._session.guarded(draw))
        window.gated.connect(keep)
        draw()
        window.show()

    def _on_added(self, _: str, name: str | None) -> None:
        if name is not None:
            self._wanted.append(name)
            self._version = None
            self._show()

    def _show(self) -> None:
        scatter = self._session.scatter
        self._page.form.setEnabled(scatter is not None)
        self._page.gate.setEnabled(scatter is not None)
        self._page.clear.setEnabled(scatter is not None and bool(scatter.result.filters))
        if scatter is None:
            self._worker.cancel()
            self._version = None
            self._show_histograms({})
            self._page.note.say("Run a movie, or drop a table on the viewer.")
            return
        result = scatter.result
        for name, view in self._page.ranges.items():
            view.set_limits(result.filters.get(name, NO_LIMITS))
        if result.version is not self._version:
            self._version = result.version
            names = list(dict.fromkeys([*self._wanted, *result.filters]))
            others = [(name, name) for name in result.quantities if name not in names]
            self._page.form.set_options("more", [("choose…", None), *others])
            self._worker.submit(lambda: _histograms(result, names), self._show_histograms)

    def _show_histograms(self, histograms: Histograms) -> None:
        self._page.note.say("" if histograms else "Choose a column to filter by, below.")
        filters = {} if self._session.scatter is None else self._session.scatter.result.filters
        for name, histogram in histograms.items():
            self._page.range_of(name).limits = filters.get(name, NO_LIMITS)
            self._page.range_of(name).set_histogram(*histogram)
        for name, view in self._page.ranges.items():
            view.setVisible(name in histograms)


def _histograms(result: Result, names: list[str]) -> Histograms:
    found = {}
    for name in names:
        if (quantity := result.quantities.get(name)) is not None:
            axis = Axis.of(quantity.sample(result.version.base))
            counts, _ = np.histogram(quantity.sample(result.version.table), axis.edges(_BINS))
            is_word = name in FILTERS and name != "z"
            found[name] = (quantity.title.capitalize() if is_word else quantity.title, counts, axis)
    return found
