"""Adapting the Localize tab's measured PSF to its movie."""

from __future__ import annotations

import json
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import napari_psfit as psfit
from napari_psfit.base.errors import PsfitError
from napari_psfit.io.atomic import atomic_path
from napari_psfit.plugin.controllers.refine import calibrate
from napari_psfit.plugin.controllers.run_channels import RunChannelsController
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.models import memory
from napari_psfit.plugin.models.draft import parse_number
from napari_psfit.plugin.views.adapt import OPTICS, AdaptPanel

_FILE = "last-optics.json"


class AdaptController:
    def __init__(
        self, session: Session, panel: AdaptPanel, channels: RunChannelsController
    ) -> None:
        self._session, self._panel, self._channels = session, panel, channels
        panel.adapt.clicked.connect(session.guarded(self._adapt))
        panel.crop.clicked.connect(session.guarded(self._crop))
        with suppress(OSError, ValueError, LookupError, TypeError):
            typed = json.loads((memory.folder() / _FILE).read_text("utf-8"))
            panel.form.set_values({name: str(typed[name]) for name in OPTICS})

    def _adapt(self) -> None:
        session, form = self._session, self._panel.form
        options = {name: parse_number(name, form[name]) for name in form.fields}
        use: Callable[[str], None]
        if path := self._channels.psfs_in_use():
            sources, use = self._channels.sources(), partial(self._channels.use, together=True)
            movie: Any = [source.movie() for source in sources]
            cameras = [session.draft.camera_of(source.layer) for source in sources]
            camera: Any = cameras if len(cameras) > 1 else cameras[0]
        else:
            path, movie, use = self._psf(), session.source().movie(), self._use
            camera = session.draft.settings().camera
        with suppress(OSError):
            memory.folder().mkdir(parents=True, exist_ok=True)
            with atomic_path(memory.folder() / _FILE) as draft:
                draft.write_text(json.dumps({name: form[name] for name in OPTICS}), "utf-8")
        make = partial(psfit.adapt_psf, path, movie, camera=camera, **options)
        calibrate(session, self._panel, "Adapted PSF", ".h5", make, use)

    def _crop(self) -> None:
        path, form = self._psf(), self._panel.corner_form
        corner = [parse_number(axis, form[axis]) or 0 for axis in "yx"]

        def make() -> Any:
            from napari_psfit.calibration.psf import PsfCalibration
            from napari_psfit.calibration.read import as_calibration

            return as_calibration(path, PsfCalibration).cropped_at(*corner)

        calibrate(self._session, self._panel, "Cropped PSF", ".h5", make, self._use)

    def _psf(self) -> str:
        if not (path := self._session.draft.values["z_calibration"].strip()):
            raise PsfitError(
                "There is no measured PSF: calibrate one above, or choose its file under “More "
                "settings” on the Localize tab."
            )
        return str(path)

    def _use(self, path: str) -> None:
        self._session.draft.update({"z_calibration": path})
