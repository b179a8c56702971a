"""The chosen table's pixel size: shown in the footer, and typed there or among the camera's."""

from __future__ import annotations

from typing import Any

from napari_psfit.base.table import ASSUMED_PIXEL_SIZE_NM, pixel_size_of
from napari_psfit.pipeline.steps import Step
from napari_psfit.plugin.background import Debounced
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.layers.scale import calibrate, stretch_view
from napari_psfit.plugin.layers.scatter import Scatter
from napari_psfit.plugin.models.draft import parse_number
from napari_psfit.plugin.models.geometry import with_pixel_size
from napari_psfit.plugin.models.guesses import is_guessed, was_read_in_nm
from napari_psfit.plugin.models.result import PIXEL_SIZE, Action
from napari_psfit.plugin.views.form import Form

_NAME = "pixel_size_nm"
_TYPING_MS = 900  # so that 65 is not first taken for 6


class PixelSizeController:
    def __init__(self, session: Session, footer: Form, camera: Form) -> None:
        self._session, self._footer, self._camera = session, footer, camera
        self._typed: tuple[Scatter, str] | None = None
        self._shown: tuple[Scatter | None, float | None, float] = (None, None, 1.0)
        self._apply_soon = Debounced(session.guarded(self._apply), _TYPING_MS)
        session.timers.append(self._apply_soon)
        footer.edited.connect(self._on_typed)
        camera.edited.connect(self._on_camera)
        for form in (footer, camera):
            form.fields[_NAME].native.editingFinished.connect(session.guarded(self._apply))
        session.table_changed.connect(self._show)

    @property
    def _is_of_the_movie(self) -> bool:
        scatter = self._session.scatter
        return scatter is not None and scatter.image is self._session.movie

    def _on_camera(self, name: str, text: Any) -> None:
        if name == _NAME and self._is_of_the_movie:
            self._on_typed(name, text)

    def _on_typed(self, _: str, text: str) -> None:
        if self._session.scatter is not None:
            self._typed = self._session.scatter, text
            self._apply_soon()

    def _apply(self) -> None:
        typed, self._typed = self._typed, None
        self._apply_soon.cancel()
        if typed is None or typed[0].layer not in self._session.viewer.layers:
            return
        scatter, text = typed
        try:
            size, version = parse_number(_NAME, text), scatter.current().version
            if size is not None and (
                size != pixel_size_of(version.base) or is_guessed(version.base.attrs)
            ):
                kept = (
                    "nanometres, as in its file" if was_read_in_nm(version.base.attrs) else "pixels"
                )
                tables = [one for one in self._session.channels() if _shares_pixels(one, scatter)]
                action = Action(Step(PIXEL_SIZE, {_NAME: size}))
                for one in tables if scatter in tables else [scatter]:
                    result = one.current()
                    one.set_result(result.with_version(with_pixel_size(result.version, action)))
                words = f"The table's pixel is now {size:g} nm. Its positions keep their {kept}."
                self._session.say(f"{words} {self._suit_scale(scatter)}".strip())
                if self._is_of_the_movie:
                    self._session.draft.update({_NAME: text})
        finally:
            self._show()

    def _show(self) -> None:
        scatter = self._session.scatter
        if scatter is None or self._typed is not None:
            return
        table, field = scatter.result.version.base, self._footer.fields[_NAME].native
        size, before = pixel_size_of(table), self._shown
        span = (
            size or ASSUMED_PIXEL_SIZE_NM
        ) * scatter.result.version.pixel_scale  # of a first pixel, with no movie
        self._shown = scatter, size, span
        if before[0] is scatter and before[1] != size:  # also by Undo
            self._suit_scale(scatter)
            if scatter.image is None:
                stretch_view(scatter.viewer, span / before[2])
        field.setPlaceholderText(f"{ASSUMED_PIXEL_SIZE_NM:g} (guessed)")
        self._footer.set_values({_NAME: "" if is_guessed(table.attrs) else f"{size:.10g}"})

    def _suit_scale(self, scatter: Scatter) -> str:
        if scatter.image not in scatter.viewer.layers:
            return ""
        return calibrate(scatter.viewer, scatter.image, pixel_size_of(scatter.result.version.base))


def _shares_pixels(one: Scatter, other: Scatter) -> bool:
    """Whether they are channels of one movie, or one has been aligned to the other."""
    steps = [s for t in (one, other) for s in t.result.version.base.attrs.get("history", [])]
    is_aligned = any(step.get("step") == "align" for step in steps)
    return is_aligned or (one in other.family and one.image is other.image)
