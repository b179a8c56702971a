"""The Refine tab's ways to z: a measured PSF, astigmatism and iPALM."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import napari_psfit as psfit
from napari_psfit.base.errors import PsfitError
from napari_psfit.camera import Camera, fill_camera
from napari_psfit.pipeline.steps import Step
from napari_psfit.plugin.controllers.operations import run_step
from napari_psfit.plugin.controllers.refine import calibrate
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.layers.placement import movies_in
from napari_psfit.plugin.layers.scatter import Scatter
from napari_psfit.plugin.layers.source import source_of
from napari_psfit.plugin.models.channel_runs import IpalmRun
from napari_psfit.plugin.models.draft import changed_keywords, parse_number
from napari_psfit.plugin.models.run import Run
from napari_psfit.plugin.views import dialogs
from napari_psfit.plugin.views.form import Form
from napari_psfit.plugin.views.refine import CAMERAS, RefinePage
from napari_psfit.settings import RUN_SETTINGS, Settings


class DepthController:
    def __init__(
        self, session: Session, page: RefinePage, start: Callable[[Callable[[], list[Run]]], None]
    ) -> None:
        self._session, self._page, self._start = session, page, start
        for button, action in (
            (page.calibrate_psf, self._calibrate_psf),
            (page.calibrate_astigmatism, self._calibrate_astigmatism),
            (page.calibrate_ipalm, self._calibrate_ipalm),
            (page.pick_ipalm, self._pick_ipalm),
            (page.localize_ipalm, self._localize_ipalm),
        ):
            button.clicked.connect(session.guarded(action))
        page.add_z.clicked.connect(session.with_table(self._add_z))
        session.layers_changed.connect(self._list_layers)

    def _list_layers(self) -> None:
        images = reversed(movies_in(self._session.viewer))
        options = [("choose…", None), *((layer.name, layer) for layer in images)]
        self._page.psf_form.set_options("stack", options)
        self._page.astigmatism_form.set_options("stack", options)
        for camera in CAMERAS:
            self._page.scan_form.set_options(f"scan{camera}", options)
            self._page.ipalm_form.set_options(f"movie{camera}", options)

    def _calibrate_psf(self) -> None:
        self._from_beads("PSF", ".h5", psfit.calibrate_psf, self._page.psf_form)

    def _calibrate_astigmatism(self) -> None:
        function = partial(psfit.calibrate_astigmatism, device=self._session.draft.values["device"])
        self._from_beads("Astigmatism", ".yaml", function, self._page.astigmatism_form)

    def _from_beads(self, kind: str, suffix: str, function: Callable[..., Any], form: Form) -> None:
        session, draft = self._session, self._session.draft
        if form["stack"] is None:
            raise PsfitError("There is no bead stack: drop one on the viewer, and choose it above.")
        make = partial(
            function,
            source_of(session.viewer, form["stack"]).movie(),
            camera=bead_camera(session, form, form["stack"]),
            **stage_numbers(form, "focal_shift"),
        )
        calibrate(
            session, self._page, kind, suffix, make, lambda p: draft.update({"z_calibration": p})
        )

    def _calibrate_ipalm(self) -> None:
        form, draft = self._page.scan_form, self._session.draft
        scans = _three_layers(form, "scan")
        make = partial(
            psfit.calibrate_ipalm,
            scans,
            camera=[bead_camera(self._session, form, layer) for layer in scans],
            device=draft.values["device"],
            **stage_numbers(form, "wavelength_nm", "period_nm"),
        )
        calibrate(self._session, self._page, "iPALM", ".yaml", make, self._use_ipalm)

    def _add_z(self, scatter: Scatter) -> None:
        if path := dialogs.ask_calibration(self._page):
            step = Step("add_z", {"calibration": str(path)})
            run_step(self._session, self._page, step, lambda: scatter.set_3d(True))

    def _pick_ipalm(self) -> None:
        if path := dialogs.ask_calibration(self._page):
            self._use_ipalm(str(path))

    def _use_ipalm(self, path: str) -> None:
        self._page.ipalm_form.set_values({"calibration": path})

    def _localize_ipalm(self) -> None:
        session, form = self._session, self._page.ipalm_form
        movies = _three_layers(form, "movie")
        if not form["calibration"].strip():
            raise PsfitError("There is no iPALM calibration: make one above, or choose its file.")
        taken = inspect.signature(psfit.localize_ipalm).parameters
        settings = session.draft.settings()
        unused = [name for name in changed_keywords(settings) if name not in taken]
        usual = {name: getattr(Settings(), name) for name in unused}
        run = IpalmRun(
            [source_of(session.viewer, layer) for layer in movies],
            replace(settings, **usual),
            [session.draft.camera_of(layer) for layer in movies],
            form["calibration"].strip(),
        )
        if labels := [RUN_SETTINGS[name].label for name in unused if name in RUN_SETTINGS]:
            run.news = f"iPALM has no use for: {', '.join(labels)}."
        self._start(lambda: [run])


def _three_layers(form: Form, prefix: str) -> list[Any]:
    layers = [form[f"{prefix}{camera}"] for camera in CAMERAS]
    if len(set(layers) - {None}) < len(CAMERAS):
        raise PsfitError(f"iPALM needs a {prefix} from each of three cameras: choose three layers.")
    return layers


def bead_camera(session: Session, form: Form, layer: Any) -> Camera:
    """What was typed for this layer on the Localize tab, with the pixel size of the `form`."""
    typed = Camera(pixel_size_nm=parse_number("pixel_size_nm", form["pixel_size_nm"]))
    return fill_camera(typed, session.draft.camera_of(layer))


def stage_numbers(form: Form, *optional: str) -> dict[str, Any]:
    """The stage's step, which is needed, and those of the `optional` fields that are filled in."""
    found = {name: parse_number(name, form[name]) for name in ("z_step_nm", *optional)}
    if found["z_step_nm"] is None:
        raise PsfitError("The stage step is blank: type the distance between the planes, in nm.")
    return {name: value for name, value in found.items() if value is not None}
