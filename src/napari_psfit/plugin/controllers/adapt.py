"""Adapting the Localize tab's measured PSF to its movie."""

from __future__ import annotations

import json
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import napari_psfit as psfit
from napari_psfit.base.errors import PsfitError
from napari_psfit.calibration.options import OPTICS
from napari_psfit.io.atomic import atomic_path
from napari_psfit.plugin.controllers.run_channels import RunChannelsController
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.controllers.windows import calibrate
from napari_psfit.plugin.models import memory
from napari_psfit.plugin.views.refine import RefinePage

_FILE = "last-optics.json"


class AdaptController:
    def __init__(self, session: Session, page: RefinePage, channels: RunChannelsController) -> None:
        self._session, self._page, self._channels = session, page, channels
        session.on_click(page.adapt, self._adapt)
        session.on_click(page.crop, self._crop)
        with suppress(OSError, ValueError, LookupError, TypeError):
            typed = json.loads((memory.folder() / _FILE).read_text("utf-8"))
            page.optics.set_values({one.name: str(typed[one.name]) for one in OPTICS})

    def _adapt(self) -> None:
        session, form = self._session, self._page.optics
        options = form.options()
        use: Callable[[str], None]
        if path := self._channels.psfs_in_use():
            sources, use = self._channels.sources(), partial(self._channels.use, together=True)
            movie: Any = [source.movie() for source in sources]
            cameras = [session.draft.camera_of(source.layer) for source in sources]
            camera: Any = cameras if len(cameras) > 1 else cameras[0]
        else:
            path, movie, use = self._psf(), session.source().movie(), session.use_for_z
            camera = session.draft.settings().camera
        with suppress(OSError):
            memory.folder().mkdir(parents=True, exist_ok=True)
            with atomic_path(memory.folder() / _FILE) as draft:
                draft.write_text(json.dumps({one.name: form[one.name] for one in OPTICS}), "utf-8")
        make = partial(psfit.adapt_psf, path, movie, camera=camera, **options)
        calibrate(session, self._page, "Adapted PSF", ".h5", make, use)

    def _crop(self) -> None:
        path, corner = self._psf(), self._page.corner.options(is_whole=True)["corner"]

        def make() -> Any:
            from napari_psfit.calibration.psf import PsfCalibration
            from napari_psfit.calibration.read import as_calibration

            return as_calibration(path, PsfCalibration).cropped_at(*corner)

        calibrate(self._session, self._page, "Cropped PSF", ".h5", make, self._session.use_for_z)

    def _psf(self) -> str:
        if not (path := self._session.draft.values["z_calibration"].strip()):
            raise PsfitError(
                "There is no measured PSF: calibrate one above, or choose its file under “More "
                "settings” on the Localize tab."
            )
        return str(path)
