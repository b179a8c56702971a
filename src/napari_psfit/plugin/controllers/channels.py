"""The Refine tab's channels: a map or PSFs from beads."""

from __future__ import annotations

from functools import partial
from typing import Any

import napari_psfit as psfit
from napari_psfit.base.errors import PsfitError
from napari_psfit.plugin.controllers.depth import bead_camera, stage_numbers
from napari_psfit.plugin.controllers.refine import calibrate
from napari_psfit.plugin.controllers.run_channels import RunChannelsController
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.layers.placement import movies_in
from napari_psfit.plugin.layers.scatter import Scatter
from napari_psfit.plugin.layers.source import source_of
from napari_psfit.plugin.models.result import Result
from napari_psfit.plugin.views import dialogs
from napari_psfit.plugin.views.channels import CHANNELS, show_next_only
from napari_psfit.plugin.views.form import Form
from napari_psfit.plugin.views.refine import RefinePage


class ChannelController:
    def __init__(self, session: Session, page: RefinePage, runs: RunChannelsController) -> None:
        self._session, self._page, self._runs = session, page, runs
        page.calibrate_biplane.clicked.connect(session.guarded(self._calibrate_biplane))
        page.calibrate_channels.clicked.connect(session.guarded(self._calibrate))
        page.pick_channels.clicked.connect(session.guarded(self._pick))
        for form in (page.beads_form, page.biplane_form):
            form.edited.connect(lambda *_: self._show())
        session.layers_changed.connect(self._list)

    def _list(self) -> None:
        session, page = self._session, self._page
        movies = [(layer.name, layer) for layer in reversed(movies_in(session.viewer))]
        tables = [(scatter.layer.name, scatter) for scatter in reversed(session.scatters())]
        for number in CHANNELS:
            page.beads_form.set_options(f"beads{number}", [("none", None), *movies, *tables])
            page.biplane_form.set_options(f"beads{number}", [("none", None), *movies])
        self._show()

    def _show(self) -> None:
        page = self._page
        for beads in (page.beads_form, page.biplane_form):
            show_next_only(beads, "beads")
        page.biplane_form.show_row("split", page.biplane_form["beads1"] is None)

    def _calibrate(self) -> None:
        session, chosen = self._session, _chosen(self._page.beads_form)
        results = [one.current() if isinstance(one, Scatter) else one for one in chosen]
        cameras = [session.draft.camera_of(one) for one in chosen]
        device = session.draft.values["device"]

        def make() -> Any:
            beads = [one.table() if isinstance(one, Result) else one for one in results]
            if len(beads) == 1:
                return psfit.calibrate_channels(beads[0], camera=cameras[0], device=device)
            return psfit.calibrate_channels(beads, camera=cameras, device=device)

        calibrate(session, self._page, "Channels", ".yaml", make, self._use)

    def _calibrate_biplane(self) -> None:
        session, form = self._session, self._page.biplane_form
        layers, options = _chosen(form), stage_numbers(form, "focal_shift")
        cameras = [bead_camera(session, form, layer) for layer in layers]
        if len(layers) > 1:
            make = partial(psfit.calibrate_psf, layers, camera=cameras, **options)
        elif form["split"] or "channel" in source_of(session.viewer, layers[0]).index:
            options |= {"camera": cameras[0], "split": form["split"]}
            make = partial(psfit.calibrate_psf, layers[0], **options)
        else:
            raise PsfitError("Choose channel 1's bead stack, or say how one camera is halved.")
        calibrate(
            session, self._page, "Biplane", ".h5", make, partial(self._runs.use, together=True)
        )

    def _pick(self) -> None:
        if path := dialogs.ask_calibration(self._page):
            self._use(str(path))

    def _use(self, path: str) -> None:
        self._page.operations["align"].form.set_values({"calibration": path, "reference": None})
        self._runs.use(path)
        self._show()


def _chosen(form: Form) -> list[Any]:
    chosen = [form[f"beads{number}"] for number in CHANNELS]
    while chosen and chosen[-1] is None:
        chosen.pop()
    if not chosen or None in chosen or len(set(chosen)) < len(chosen):
        raise PsfitError("Choose each channel's own beads above, starting with channel 0.")
    return chosen
