"""The test with added molecules, on the chosen movie and with the settings on show."""

from __future__ import annotations

from typing import Any

from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.controllers.windows import show_plot
from napari_psfit.plugin.views.form import Task


class AssessController:
    def __init__(self, session: Session, panel: Task) -> None:
        self._session, self._panel = session, panel
        self._edits = 0
        session.on_click(panel.start, self._assess)
        session.draft.changed.connect(self._forget)

    def _forget(self) -> None:
        """A verdict holds only for the movie and the settings that it was made with."""
        self._edits += 1
        self._panel.note.say("")

    def _assess(self) -> None:
        session, edits = self._session, self._edits
        source, settings = session.source(), session.draft.settings()

        def work() -> Any:
            from napari_psfit.pipeline.assess.run import assess_job

            return assess_job(session.surveys.job(source, settings))

        def done(report: Any) -> None:
            if edits == self._edits:
                self._panel.note.say(str(report))

        show_plot(session, self._panel, f"Assessment of {source.layer.name}", ".csv", work, done)
