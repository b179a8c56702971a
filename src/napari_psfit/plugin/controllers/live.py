"""What is shown beside the picture while a run follows its movie: the plot, and the resolution."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from typing import Any

from qtpy.QtCore import Qt

import napari_psfit as psfit
from napari_psfit.analysis.plots import save_result
from napari_psfit.analysis.timeline import timeline
from napari_psfit.base.errors import PsfitError
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.models.run import Run
from napari_psfit.plugin.views import dialogs
from napari_psfit.progress import taking_notes

_PAUSE_S, _PAUSES = 2.0, 10  # at least, and as many times as a measurement takes


class LiveView:
    def __init__(self, session: Session, run: Run, parent: Any) -> None:
        self._session, self.run, self._parent = session, run, parent
        self._worker, self._due = session.worker(), 0.0
        self._chunks = 0  # that were measured last
        self._timeline: Any = None
        self._figure: Any = None
        self.window: dialogs.PlotWindow | None = None
        self.words: list[str] = []

    def update(self) -> None:
        chunks = self.run.chunks[:]
        if len(chunks) > self._chunks and not self._worker.busy and time.monotonic() > self._due:
            self._chunks = len(chunks)
            self._worker.submit(lambda: self._measure(chunks), self._show)

    def close(self) -> None:
        """The finished table has both on the Measure tab."""
        self._worker.cancel()
        if self.window is not None:
            self.window.close()

    def _measure(self, chunks: list[Any]) -> tuple[Any, float]:
        start, rows = time.monotonic(), self.run.so_far(chunks)
        frc_nm = math.nan
        with taking_notes(), suppress(PsfitError):  # a figure that cannot be had yet is left out
            frc_nm = psfit.resolution(rows).frc_nm
        over_time = timeline(rows)
        self._due = time.monotonic() + max(_PAUSE_S, _PAUSES * (time.monotonic() - start))
        return over_time, frc_nm

    def _show(self, found: tuple[Any, float]) -> None:
        is_first, (self._timeline, frc_nm) = self._timeline is None, found
        self.words = [] if math.isnan(frc_nm) else [f"resolution {frc_nm:.0f} nm so far"]
        if is_first:
            self._figure = self._timeline.plot()
            self.window = dialogs.PlotWindow(self._parent, "The movie so far", self._figure)
            self.window.setAttribute(Qt.WidgetAttribute.WA_ShowWithoutActivating)
            self.window.finished.connect(self._on_closed)
            self.window.save.clicked.connect(self._session.guarded(self._save))
            self.window.show()
        elif self.window is not None:
            self._figure.clear()
            self._timeline.plot(self._figure).canvas.draw_idle()

    def _on_closed(self) -> None:
        self.window = None

    def _save(self) -> None:
        start = self._session.suggest_file().with_suffix(".csv")
        if path := dialogs.ask_save(self.window, "Save", start, {".csv": "Numbers"}):
            save_result(self._timeline, path)
