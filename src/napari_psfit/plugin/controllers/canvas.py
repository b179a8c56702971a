"""What the canvas says of its scale, the ways into an empty viewer, and z's error bars."""

from __future__ import annotations

from napari_psfit.plugin.background import Debounced
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.layers.follow import is_open
from napari_psfit.plugin.layers.overlays import DepthErrors
from napari_psfit.plugin.layers.scale import has_guessed_scale, mark_guess
from napari_psfit.plugin.models.guesses import true_pixel_size
from napari_psfit.plugin.views import dialogs
from napari_psfit.plugin.views.footer import Footer
from napari_psfit.plugin.views.form import Form


class CanvasController:
    def __init__(self, session: Session, footer: Footer, view: Form) -> None:
        self._session, self._footer, self._view = session, footer, view
        self._errors = DepthErrors(session.viewer)
        self._show_soon = Debounced(session.guarded(self._show), 60)
        session.timers.append(self._show_soon)
        session.on_click(footer.open, self._open)
        session.on_click(footer.sample, self._open_sample)
        view.edited.connect(lambda *_: self._show_soon())
        self._errors.deleted.connect(lambda: view.set_values({"z_errors": False}))
        changes = (session.layers_changed, session.table_changed, session.drawing_changed)
        for signal in (*changes, session.draft.changed):
            signal.connect(self._show_soon.__call__)
        session.closing.connect(self._close)

    def _open(self) -> None:
        if paths := dialogs.ask_many(self._footer, "Open movies or tables"):
            self._session.viewer.open(list(map(str, paths)), plugin="napari-psfit")

    def _open_sample(self) -> None:
        self._session.viewer.open_sample("napari-psfit", "blinking")

    def _show(self) -> None:
        session, scatter = self._session, self._session.scatter
        if not is_open(session.viewer):
            return
        self._footer.empty.setVisible(not session.viewer.layers)
        is_shown = scatter in session.shown()
        if scatter is not None and is_shown and scatter.image is None:
            is_guess = true_pixel_size(scatter.result.version.base.attrs) is None
        else:
            movie = scatter.image if scatter is not None and is_shown else session.movie
            is_guess = movie is not None and has_guessed_scale(movie)
        mark_guess(session.viewer, is_guess)
        is_deep = scatter is not None and is_shown and scatter.layer.ndim == 3
        if scatter and is_deep and self._view["z_errors"] and "z_err_nm" in scatter.drawn.rows:
            self._errors.show(scatter)
        else:
            self._errors.remove()

    def _close(self) -> None:
        self._errors.deleted.disconnect()
        self._errors.close()
        if is_open(self._session.viewer):
            mark_guess(self._session.viewer, False)
