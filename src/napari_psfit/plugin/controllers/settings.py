"""The Localize tab's fields: the movie, the values, where blank ones come from, and their files."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from napari_psfit.base.errors import PsfitError
from napari_psfit.camera import Camera, known_fields
from napari_psfit.io.settings_file import load_settings, save_settings
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.layers.overlays import RegionRectangle
from napari_psfit.plugin.layers.placement import movies_in
from napari_psfit.plugin.models import memory
from napari_psfit.plugin.models.draft import CAMERA, to_values
from napari_psfit.plugin.models.run import Source
from napari_psfit.plugin.models.wording import in_labels
from napari_psfit.plugin.views import dialogs
from napari_psfit.plugin.views.localize import LocalizePage
from napari_psfit.settings import ALL_SETTINGS, Settings, describe_camera

_FOUND = (*CAMERA, "psf_sigma", "box")


class SettingsController:
    def __init__(self, session: Session, page: LocalizePage) -> None:
        self._session, self._page, self._draft = session, page, session.draft
        self._rectangle = RegionRectangle(session.viewer)
        self._hinted: Any | None = None  # the movie whose values the blank fields show
        self._survey: Any | None = None
        self._draft.recall(memory.recall())

        page.source.edited.connect(self._on_chosen)
        for form in page.forms:
            form.edited.connect(lambda name, value: self._draft.update({name: value}))
        for button, action in (
            (page.last_camera, self._use_last_camera),
            (page.use_estimate, lambda: self._draft.update({"threshold": None})),
            (page.draw_region, lambda: self._rectangle.start_drawing(session.source().layer)),
            (page.clear_region, self._clear_region),
            (page.pick_calibration, self._pick_calibration),
            (page.save, self._save),
            (page.load, self._load),
            (page.reset, lambda: self._draft.update(to_values(Settings()))),
        ):
            session.on_click(button, action)
        self._rectangle.drawn.connect(lambda bounds: self._draft.update({"region": bounds}))
        self._rectangle.deleted.connect(lambda: self._draft.update({"region": None}))
        self._draft.changed.connect(self._show)
        session.layers_changed.connect(self._list_movies)
        session.surveyed.connect(self._show_survey)
        session.table_changed.connect(self._offer_last_camera)
        session.closing.connect(self._rectangle.close)
        session.connections.add(self._show_scope, session.viewer.dims.events.point)
        self._known_movies: list[Any] = []
        self._offer_last_camera()
        self._show_hints({})
        self._show()

    def _on_chosen(self, _: str, movie: Any) -> None:
        self._session.hide_tables()
        self._session.show_movie(movie)
        self._session.viewer.layers.selection.active = movie
        self._session.choose_movie(movie)

    def _list_movies(self) -> None:
        session, movies = self._session, movies_in(self._session.viewer)
        new = [layer for layer in movies if layer not in self._known_movies]
        self._known_movies = movies
        self._page.source.set_options("movie", [(layer.name, layer) for layer in movies])
        if stacks := [layer for layer in new if layer.ndim > 2 and layer.visible]:
            selected = [layer for layer in stacks if layer in session.viewer.layers.selection]
            session.choose_movie((selected or stacks)[0])
            session.turn_to_movie()
        elif session.movie is None or session.movie not in movies or (new and session.movie.rgb):
            session.choose_movie(next(iter(movies), None))
        self._show()

    def _show(self) -> None:
        page, values, movie = self._page, self._draft.values, self._session.movie
        if movie in page.source.fields["movie"].choices:
            page.source.set_values({"movie": movie})
        page.offer_devices([values["device"]])
        for form in page.forms:
            form.set_values({name: v for name, v in values.items() if name != "threshold"})
        page.classic.setVisible(values["method"] == "classic")
        self._rectangle.show(movie, values["region"])
        if movie is not self._hinted:
            self._hinted, self._survey = movie, None
            page.notes_fold.hide()
            page.doubts.say("")
            self._show_hints(_hints(self._file_camera(), "metadata"))
        self._show_threshold()
        self._show_scope()

    def _show_threshold(self) -> None:
        estimate = None if self._survey is None else self._survey.threshold
        self._page.show_threshold(self._draft.values["threshold"], estimate)

    def _file_camera(self) -> dict[str, Any]:
        try:
            return known_fields(self._session.source().stack.camera)
        except PsfitError:
            return {}

    def _show_survey(self, source: Source, job: Any) -> None:
        if source.layer is self._session.movie and job.survey is not self._survey:
            survey = self._survey = job.survey
            found = {
                **known_fields(survey.camera),
                "psf_sigma": survey.psf_sigma,
                "box": survey.box,
            }
            estimated = {name: found[name] for name in survey.estimated if name in found}
            in_file = _hints(self._file_camera(), "metadata")
            size = None if job.settings.camera.pixel_size_nm else survey.camera.pixel_size_nm
            of_beads = _hints({"pixel_size_nm": size} if size else {}, "calibration")
            self._show_hints({**of_beads, **_hints(estimated, "estimated"), **in_file})
            self._show_threshold()
            self._page.notes.say("\n\n".join(map(in_labels, survey.notes)))
            self._page.doubts.say(" ".join(map(in_labels, survey.doubts)), is_error=True)
            self._page.notes_fold.setVisible(bool(survey.notes))

    def _show_hints(self, hints: dict[str, str]) -> None:
        self._page.show_hints({name: hints.get(name, ALL_SETTINGS[name].blank) for name in _FOUND})

    def _show_scope(self) -> None:
        """Name, beside Run, what limits the run and would otherwise be folded out of sight."""
        values, parts = self._draft.values, []
        with suppress(PsfitError):
            parts += [f"{axis} {place}" for axis, place in self._session.source().index.items()]
        first, last = values["first_frame"].strip(), values["last_frame"].strip()
        if first or last:
            parts.append(f"frames {first or 0} to {last or 'the end'}")
        if step := values["frame_step"].strip():
            parts.append(f"frames in steps of {step}")
        if (region := values["region"]) is not None:
            parts.append(f"y {region[0]} to {region[1] - 1}, x {region[2]} to {region[3] - 1}")
        if values["method"] != "hybrid":
            parts.append(f"{values['method']} method")
        if calibration := values["z_calibration"].strip():
            parts.append(f"z from {Path(calibration).name}")
        self._page.scope.say(f"Run with: {'; '.join(parts)}" if parts else "")

    def _offer_last_camera(self) -> None:
        camera = memory.recall().camera
        known = describe_camera(camera).items()
        values = ", ".join(f"{ALL_SETTINGS[name].label} {value}" for name, value in known)
        self._page.last_camera.setToolTip(f"Fill in what was typed for an earlier run:\n{values}")
        self._page.last_camera.setVisible(camera != Camera())

    def _use_last_camera(self) -> None:
        values = to_values(memory.recall())
        self._draft.update({name: values[name] for name in CAMERA})

    def _clear_region(self) -> None:
        self._draft.update({"region": None})
        self._rectangle.remove()

    def _pick_calibration(self) -> None:
        if path := dialogs.ask_calibration(self._page):
            self._session.use_for_z(str(path))

    def _save(self) -> None:
        settings, kinds = self._draft.settings(), {".yaml": "Settings"}
        if path := dialogs.ask_save(self._page, "Save settings", Path("settings.yaml"), kinds):
            save_settings(settings, path)
            self._session.say(f"Saved the settings to {path}.")

    def _load(self) -> None:
        if path := dialogs.ask_open(self._page, "Load settings", "Settings (*.yaml *.yml *.json)"):
            self._draft.update(to_values(load_settings(path)))
            self._session.say(f"Loaded the settings in {path}.")


def _hints(values: dict[str, Any], origin: str) -> dict[str, str]:
    def words(value: Any) -> str:
        if isinstance(value, bool):
            return "on" if value else "off"
        if isinstance(value, str) or np.ndim(value):
            return "a map"
        return f"{value:.0f}" if value >= 1000 else f"{value:.4g}"

    return {name: f"{words(value)} ({origin})" for name, value in values.items()}
