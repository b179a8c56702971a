"""The line on the canvas that says when only some of the points in view are drawn."""

from __future__ import annotations

from typing import Any

from napari_psfit.plugin.background import Debounced

_WORDS = "points drawn"


class CapNote:
    """One table's use of the viewer's text overlay, which other tables and plugins share."""

    def __init__(self, viewer: Any) -> None:
        self._overlay = viewer.canvas.overlays.text
        self._note = ""
        # Its letters take as long to draw the first time as the points do, so they come after.
        self._write_soon = Debounced(self._write, 200)

    @property
    def pending(self) -> bool:
        return self._write_soon.pending

    def show(self, drawn: int, in_view: int, *, can_zoom: bool) -> None:
        is_up = self._is_up
        self._note = f"{drawn:,} of {in_view:,} {_WORDS}{': zoom in for all' * can_zoom}"
        self._write() if is_up else self._write_soon()

    def hide(self) -> None:
        self._write_soon.cancel()
        if self._is_up:
            self._overlay.text, self._overlay.visible = "", False
        self._note = ""

    @property
    def _is_up(self) -> bool:
        return bool(self._note) and self._overlay.text == self._note

    def _write(self) -> None:
        overlay = self._overlay
        if not (overlay.visible and overlay.text) or _WORDS in overlay.text:
            overlay.text, overlay.visible = self._note, True
