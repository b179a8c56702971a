"""Run all channels: which movies they are, their calibration, and whether they are one fit."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

from napari_psfit.base.errors import PsfitError
from napari_psfit.plugin.controllers.run import RunController
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.layers.source import source_of
from napari_psfit.plugin.models.channel_runs import JointRun, channels_in, each_alone
from napari_psfit.plugin.models.run import Run, Source
from napari_psfit.plugin.views import dialogs
from napari_psfit.plugin.views.channels import RunChannelsPanel


class RunChannelsController:
    def __init__(self, session: Session, panel: RunChannelsPanel, runner: RunController) -> None:
        self._session, self._panel = session, panel
        session.on_click(panel.run, lambda: runner.start(self._runs))
        session.on_click(panel.pick, self._pick)
        panel.form.edited.connect(lambda *_: self._show())
        session.layers_changed.connect(self._list)
        session.draft.changed.connect(self._show)

    def use(self, calibration: str, *, together: bool | None = None) -> None:
        """Have the next run of all channels use the file `calibration`."""
        form = self._panel.form
        together = form["together"] if together is None else together
        form.set_values({"calibration": calibration, "together": together})
        self._panel.button.setChecked(True)
        self._show()

    def psfs_in_use(self) -> str | None:
        """The file of the cameras' measured PSFs, if the channels are to be fitted with one."""
        form = self._panel.form
        path = str(form["calibration"]).strip()
        return path if form["together"] and _is_of_psfs(path) else None

    def _pick(self) -> None:
        if path := dialogs.ask_calibration(self._panel):
            self.use(str(path), together=_is_of_psfs(path) or None)

    def _list(self) -> None:
        self._panel.form.offer(self._session.named_movies())
        self._show()

    def _show(self) -> None:
        form, has_axis = self._panel.form, False
        with suppress(PsfitError):
            has_axis = "channel" in self._session.source().index
        self._panel.run.setText("Run channels together" if form["together"] else "Run all channels")
        self._panel.run.setVisible(bool(has_axis or form.in_use or form["calibration"].strip()))

    def sources(self) -> list[Source]:
        session, others = self._session, self._panel.form.in_use
        if len({session.movie, *others}) <= len(others):
            raise PsfitError("Two channels have the same movie: choose channel 0's as the Movie.")
        layers = (session.movie, *others)
        return [one for layer in layers for one in channels_in(source_of(session.viewer, layer))]

    def _runs(self) -> list[Run]:
        sources, draft = self.sources(), self._session.draft
        calibration = self._panel.form["calibration"].strip()
        if not self._panel.form["together"]:
            return each_alone(sources, draft, calibration)
        cameras = [draft.camera_of(source.layer) for source in sources]
        return [JointRun(sources, draft.settings(), cameras, calibration)]


def _is_of_psfs(path: str | Path) -> bool:
    return Path(path).suffix.lower() in (".h5", ".hdf5")
