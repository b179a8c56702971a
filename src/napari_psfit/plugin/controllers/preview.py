"""The live preview: the current frame's detections and fits."""

from __future__ import annotations

from typing import Any

import pandas as pd
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.plugin.background import Debounced, post
from napari_psfit.plugin.controllers.session import Session, explain
from napari_psfit.plugin.layers.overlays import PreviewMarks
from napari_psfit.plugin.models.run import Source
from napari_psfit.plugin.views.localize import LocalizePage
from napari_psfit.progress import compiling
from napari_psfit.settings import Settings

PREPARING = "Measuring the movie…"


class PreviewController:
    def __init__(self, session: Session, page: LocalizePage) -> None:
        self._session, self._page = session, page
        self._marks = PreviewMarks(session.viewer)
        self._worker = session.worker(self._fail)
        self._say_if_slow = Debounced(self._say_preparing, 300)
        self._movie: Any | None = None
        self._gave_way = False

        page.preview.setChecked(True)
        page.preview.toggled.connect(self._on_toggled)
        self._marks.deleted.connect(lambda: page.preview.setChecked(False))
        session.draft.changed.connect(self._on_settings)
        session.connections.add(self._refresh, session.viewer.dims.events.point)
        session.table_changed.connect(self._on_table)
        session.closing.connect(self._close)

    @property
    def busy(self) -> bool:
        return self._worker.busy

    def _on_toggled(self, on: bool) -> None:
        self._gave_way = False
        if on:
            self._session.hide_tables()  # they cover the raw frame
            self._refresh()
        else:
            self._clear("")

    def give_way(self) -> None:
        """Turn off for a result, until there is a new movie to look at."""
        if self._page.preview.isChecked():
            self._page.preview.setChecked(False)
            self._gave_way = True

    def _come_back(self) -> None:
        session = self._session
        if self._gave_way and not session.is_closed and self._page.preview.isEnabled():
            shown = [None, *(scatter.image for scatter in session.scatters())]
            self._page.preview.setChecked(session.movie not in shown)

    def _on_table(self) -> None:
        if self._session.scatter is not None and self._session.scatter.layer.visible:
            self.give_way()

    def _on_settings(self) -> None:
        if self._session.movie is not self._movie:
            self._movie = self._session.movie
            self._clear("")
            post(self._come_back)  # once an open table has had the chance to claim the movie
        self._refresh()

    def _refresh(self) -> None:
        if not self._page.preview.isChecked():
            return
        try:
            source, settings = self._session.source(), self._session.draft.settings()
        except PsfitError as error:
            self._clear(explain(error), is_error=self._session.movie is not None)
            return
        if not self._worker.busy:
            self._say_if_slow()
        self._worker.submit(lambda: self._fit(source, settings), self._show)

    def _fit(self, source: Source, settings: Settings) -> tuple[Any, ...]:
        job = self._session.surveys.job(source, settings)
        return source, job, *job.preview(min(source.frame, len(job.movie) - 1))

    def _show(self, outcome: tuple[Source, Any, NDArray[Any], pd.DataFrame]) -> None:
        source, job, detections, fits = outcome
        self._say_if_slow.cancel()
        if source.layer in self._session.viewer.layers:
            self._marks.show(source.layer, detections, fits, job.survey.box)
            self._page.preview_note.say(f"{len(detections):,} detected, {len(fits):,} fitted")
            self._session.surveyed.emit(source, job)

    def _say_preparing(self) -> None:
        if self._worker.busy:
            self._page.preview_note.say(compiling.status() or PREPARING)
            self._say_if_slow()

    def _fail(self, error: Exception) -> None:
        self._say_if_slow.cancel()
        self._marks.hide()
        self._page.preview_note.say(explain(error), is_error=True)

    def _clear(self, words: str, is_error: bool = False) -> None:
        self._worker.cancel()
        self._say_if_slow.cancel()
        self._marks.hide()
        self._page.preview_note.say(words, is_error)

    def _close(self) -> None:
        self._say_if_slow.cancel()
        self._marks.deleted.disconnect()
        self._marks.close()
