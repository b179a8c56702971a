"""The Refine tab's calibrations from beads, and their use."""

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
from napari_psfit.plugin.controllers.run_channels import RunChannelsController
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.controllers.windows import calibrate
from napari_psfit.plugin.layers.scatter import Scatter
from napari_psfit.plugin.layers.source import source_of
from napari_psfit.plugin.models.channel_runs import IpalmRun
from napari_psfit.plugin.models.draft import changed_keywords
from napari_psfit.plugin.models.result import Result
from napari_psfit.plugin.models.run import Run
from napari_psfit.plugin.views import dialogs
from napari_psfit.plugin.views.refine import RefinePage
from napari_psfit.settings import RUN_SETTINGS, Settings

Use = Callable[[str], None]  # takes a calibration's file


class BeadsController:
    def __init__(
        self,
        session: Session,
        page: RefinePage,
        channels: RunChannelsController,
        start: Callable[[Callable[[], list[Run]]], None],
    ) -> None:
        self._session, self._page, self._channels, self._start = session, page, channels, start
        ways: dict[str, tuple[str, str, Use]] = {
            "PSF": ("calibrate_psf", ".h5", session.use_for_z),
            "Astigmatism": ("calibrate_astigmatism", ".yaml", session.use_for_z),
            "Biplane": ("calibrate_psf", ".h5", partial(channels.use, together=True)),
            "iPALM": ("calibrate_ipalm", ".yaml", self._use_ipalm),
            "Channels": ("calibrate_channels", ".yaml", self._use_map),
        }
        for kind, way in ways.items():
            session.on_click(page.calibrate[kind], partial(self._calibrate, kind, *way))
        session.on_click(page.pick_ipalm, partial(self._pick, self._use_ipalm))
        session.on_click(page.pick_channels, partial(self._pick, self._use_map))
        session.on_click(page.localize_ipalm, self._localize_ipalm)
        page.add_z.clicked.connect(session.with_table(self._add_z))
        session.layers_changed.connect(self._list)

    def _list(self) -> None:
        page, movies = self._page, self._session.named_movies()
        page.ipalm.offer(movies)
        for kind, form in page.beads.items():
            form.offer(movies + self._session.named_tables() if kind == "Channels" else movies)

    def _calibrate(self, kind: str, name: str, suffix: str, use: Use) -> None:
        session, form, function = self._session, self._page.beads[kind], getattr(psfit, name)
        layers, options = form.chosen(), form.options(is_whole=True)
        typed = Camera(pixel_size_nm=options.pop("pixel_size_nm", None))
        cameras = [fill_camera(typed, session.draft.camera_of(one)) for one in layers]
        if "device" in inspect.signature(function).parameters:
            options["device"] = session.draft.values["device"]
        if kind in ("PSF", "Astigmatism"):  # of one channel, where its slider is
            layers = [source_of(session.viewer, layers[0]).movie()]
        elif kind == "Biplane" and layers[1:]:
            options.pop("split", None)
        elif kind == "Biplane" and not (
            form["split"] or "channel" in source_of(session.viewer, layers[0]).index
        ):
            raise PsfitError("Choose channel 1's bead stack, or say how one camera is halved.")
        chosen = [one.current() if isinstance(one, Scatter) else one for one in layers]

        def make() -> Any:
            beads = [one.table() if isinstance(one, Result) else one for one in chosen]
            if len(beads) == 1:
                return function(beads[0], camera=cameras[0], **options)
            return function(beads, camera=cameras, **options)

        calibrate(session, self._page, kind, suffix, make, use)

    def _pick(self, use: Use) -> None:
        if path := dialogs.ask_calibration(self._page):
            use(str(path))

    def _use_ipalm(self, path: str) -> None:
        self._page.ipalm.set_values({"calibration": path})

    def _use_map(self, path: str) -> None:
        self._page.operations["align"].form.set_values({"calibration": path, "reference": None})
        self._channels.use(path)

    def _add_z(self, scatter: Scatter) -> None:
        if path := dialogs.ask_calibration(self._page):
            step = Step("add_z", {"calibration": str(path)})
            run_step(self._session, self._page, step, lambda: scatter.depth.turn(True))

    def _localize_ipalm(self) -> None:
        session, form = self._session, self._page.ipalm
        movies, calibration = form.chosen(), form.options(is_whole=True)["calibration"]
        taken = inspect.signature(psfit.localize_ipalm).parameters
        settings = session.draft.settings()
        unused = [name for name in changed_keywords(settings) if name not in taken]
        usual = {name: getattr(Settings(), name) for name in unused}
        run = IpalmRun(
            [source_of(session.viewer, layer) for layer in movies],
            replace(settings, **usual),
            [session.draft.camera_of(layer) for layer in movies],
            calibration,
        )
        if labels := [RUN_SETTINGS[name].label for name in unused if name in RUN_SETTINGS]:
            run.news = f"iPALM has no use for: {', '.join(labels)}."
        self._start(lambda: [run])
