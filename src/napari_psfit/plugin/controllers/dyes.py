"""Dyes by their ratio: the histogram's window, and a layer for each channel of a table."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_psfit.analysis.colours import CHANNEL_COLOURS
from napari_psfit.analysis.dyes import CONFIDENCE, Ratios, checked_boundaries
from napari_psfit.base.errors import PsfitError
from napari_psfit.pipeline.steps import SPLIT, Step
from napari_psfit.plugin.controllers.operations import run_step
from napari_psfit.plugin.controllers.session import RUN_CAP, Session, explain
from napari_psfit.plugin.layers.adding import add_scatter
from napari_psfit.plugin.layers.scatter import Scatter
from napari_psfit.plugin.models.acting import one_channel
from napari_psfit.plugin.models.draft import parse_number
from napari_psfit.plugin.models.markers import Drawn, choose
from napari_psfit.plugin.models.result import Action, Result
from napari_psfit.plugin.views.dyes import DyesWindow
from napari_psfit.plugin.views.refine import RefinePage

_MOST_ROWS = 200_000  # that the histogram is drawn from, so that it follows the mouse


class DyesController:
    def __init__(self, session: Session, page: RefinePage) -> None:
        self._session, self._page = session, page
        page.dyes.clicked.connect(session.with_table(self._open))
        page.split_channels.clicked.connect(session.with_table(self._split))
        session.table_changed.connect(self._show)
        self._show()

    def _show(self) -> None:
        scatter = self._session.scatter
        known = () if scatter is None else scatter.result.quantities
        self._page.dyes.setEnabled("photons_1" in known)
        self._page.split_channels.setEnabled("channel" in known)

    def _open(self, scatter: Scatter) -> None:
        result = scatter.current()

        def measure() -> Ratios:
            import matplotlib.backends.backend_qtagg  # noqa: F401 (too slow for the window's thread)

            rows = result.kept[:: 1 + len(result.kept) // _MOST_ROWS]
            return Ratios.of(result.version.table.take(rows))

        def show(ratios: Ratios) -> None:
            _Histogram(self._session, self._page, scatter, ratios)

        self._session.work("Ratios", measure, show)

    def _split(self, scatter: Scatter) -> None:
        session, result = self._session, scatter.current()

        def work() -> dict[int, Drawn]:
            numbers = np.unique(result.quantities["channel"].values(result.version.table))
            numbers = numbers[numbers >= 0].astype(int).tolist()
            if not 0 < len(numbers) <= len(CHANNEL_COLOURS):
                raise PsfitError(
                    f"The table has {len(numbers)} channels, and there are colours for 1 to "
                    f"{len(CHANNEL_COLOURS)}: pick one on the Filter tab instead."
                )
            action = Action(Step(SPLIT), len(numbers))
            parts = {k: one_channel(result.version, k, action) for k in numbers}
            return {k: choose(Result(part, result.filters), RUN_CAP) for k, part in parts.items()}

        def done(parts: dict[int, Drawn]) -> None:
            session.hide_tables()
            family: list[Scatter] = []
            for k, drawn in parts.items():
                style = replace(scatter.style, colour_by=None, channel=k)
                name = f"{scatter.layer.name} channel {k}"
                family.append(add_scatter(session.viewer, drawn, style, scatter.image, name))
                family[-1].family = family
                family[-1].looks.add_picture()
            session.layers_changed.emit()

        session.work("Splitting", work, done)


class _Histogram:
    """One window. It shows the rows that pass the filters, and its choice holds for all rows."""

    def __init__(self, session: Session, page: Any, scatter: Scatter, ratios: Ratios) -> None:
        self._session, self._scatter, self._ratios = session, scatter, ratios
        window = self._window = DyesWindow(page, scatter.layer.name, CONFIDENCE)
        window.controller = self  # which lives as long as the window
        window.dragged.connect(self._set_boundaries)
        window.form.edited.connect(self._on_edited)
        window.suggest.clicked.connect(lambda: self._suggest())
        window.assign.clicked.connect(lambda: self._assign())
        self._suggest()
        window.show()

    def _options(self) -> dict[str, Any]:
        form = self._window.form
        typed = [
            parse_number("A boundary", word.rstrip(",;")) for word in form["boundaries"].split()
        ]
        limits = {name: round(form[name], 3) for name in ("margin", "confidence")}
        return {"boundaries": checked_boundaries(typed), **limits}

    def _suggest(self) -> None:
        form, dyes = self._window.form, self._window.form["dyes"]
        try:
            (boundaries, margin), trouble = self._ratios.suggest(dyes, form["confidence"]), ""
        except PsfitError as error:
            boundaries, margin = (np.arange(1, dyes) / dyes).round(3).tolist(), 0.0
            trouble = explain(error)
        form.set_values({"margin": margin})
        self._set_boundaries(boundaries)
        if trouble:
            self._window.note.say(trouble, is_error=True)

    def _set_boundaries(self, boundaries: list[float]) -> None:
        self._window.form.set_values({"boundaries": " ".join(f"{cut:g}" for cut in boundaries)})
        self._on_edited("boundaries")

    def _on_edited(self, name: str, *_: Any) -> None:
        if name == "dyes":
            self._suggest()
            return
        with suppress(PsfitError):  # half typed
            self._window.show_histogram(partial(self._ratios.draw, **self._options()))
            self._window.note.say("Drag a line to move its boundary.")

    def _assign(self) -> None:
        try:
            if self._scatter not in self._session.channels():
                raise PsfitError("This histogram's table is closed or hidden: show it again.")
            run_step(self._session, self._window, Step("assign_dyes", self._options()))
        except PsfitError as error:
            self._window.note.say(explain(error), is_error=True)
