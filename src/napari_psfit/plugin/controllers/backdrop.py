"""The background that the fits take the current frame to have, as an Image layer."""

from __future__ import annotations

from typing import Any

from qtpy.QtWidgets import QCheckBox

from napari_psfit.base.errors import PsfitError
from napari_psfit.plugin.background import post
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.layers.overlays import BackgroundImage


class BackdropController:
    def __init__(self, session: Session, switch: QCheckBox) -> None:
        self._session, self._switch = session, switch
        self._image = BackgroundImage(session.viewer)
        self._worker = session.worker(self._fail)
        switch.toggled.connect(self._on_toggled)
        self._image.deleted.connect(lambda: switch.setChecked(False))
        session.draft.changed.connect(self._refresh)
        session.connections.add(self._refresh, session.viewer.dims.events.point)
        session.table_changed.connect(self._give_way)
        session.closing.connect(self._close)

    def _on_toggled(self, on: bool) -> None:
        if on:
            self._session.hide_tables()
            self._refresh()
        else:
            self._worker.cancel()
            post(self._remove)  # this may be in the middle of another change to the layers

    def _remove(self) -> None:
        if not self._session.is_closed and not self._switch.isChecked():
            self._image.remove()

    def _give_way(self) -> None:
        if self._session.scatter is not None:
            self._switch.setChecked(False)

    def _refresh(self) -> None:
        if not self._switch.isChecked():
            return
        try:
            source, settings = self._session.source(), self._session.draft.settings()
        except PsfitError as error:
            self._fail(error)
            return

        def show(photons: Any) -> None:
            if source.layer in self._session.viewer.layers:
                self._image.show(source.layer, photons)

        surveys = self._session.surveys
        self._worker.submit(lambda: surveys.job(source, settings).background(source.frame), show)

    def _fail(self, error: Exception) -> None:
        self._switch.setChecked(False)  # or the layer would go on showing other settings' result
        self._session.fail(error)

    def _close(self) -> None:
        self._image.deleted.disconnect()
        self._image.close()
