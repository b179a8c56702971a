"""The line on the canvas that says when only some of the points in view are drawn."""

from __future__ import annotations

from typing import Any

from napari_psfit.plugin.background import Debounced

_WORDS = " points drawn"


class CapNote:
    """One table's use of the viewer's text overlay, which other tables and plugins share.

    Each new letter takes the canvas some milliseconds to prepare, and the whole line longer than
    the points. So the line comes after them, and in two parts.
    """

    def __init__(self, viewer: Any) -> None:
        self._overlay = viewer.canvas.overlays.text
        self._counts = self._cure = self._written = ""
        self._write_soon = Debounced(self._write, 200)

    @property
    def pending(self) -> bool:
        return self._write_soon.pending

    def show(self, drawn: int, in_view: int, *, can_zoom: bool) -> None:
        self._counts = f"{drawn:,} of {in_view:,}"
        self._cure = ": zoom in for all" if can_zoom else ""
        if not self.pending:
            self._write() if self._is_up else self._write_soon()

    def hide(self) -> None:
        self._write_soon.cancel()
        if self._is_up:
            self._overlay.text, self._overlay.visible = "", False
        self._written = ""

    @property
    def _is_up(self) -> bool:
        return bool(self._written) and self._overlay.text == self._written

    def _write(self) -> None:
        overlay, is_up = self._overlay, self._is_up
        if is_up or not (overlay.visible and overlay.text) or _WORDS in overlay.text:
            self._written = self._counts + (_WORDS + self._cure if is_up else "")
            overlay.text, overlay.visible = self._written, True
            if not is_up:
                self._write_soon()
