"""The Refine tab: each button calls one public function in the background."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import napari_psfit as psfit
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.layers.scatter import Scatter
from napari_psfit.plugin.models.draft import parse_number
from napari_psfit.plugin.models.result import Version
from napari_psfit.plugin.views import dialogs
from napari_psfit.plugin.views.refine import RefinePage


def apply_step(
    session: Session,
    scatter: Scatter,
    step: Callable[[Version], Version],
    label: str,
    then: Callable[[Scatter], None] = lambda _: None,
) -> None:
    """Replace the table of `scatter` by what `step` makes of it, keeping the filters."""
    before = scatter.current().version

    def done(after: Version) -> None:
        if scatter.layer not in session.viewer.layers:
            return
        if scatter.current().version is not before:  # the user has edited it meanwhile
            apply_step(session, scatter, step, label, then)
            return
        scatter.set_result(replace(scatter.result, version=after))
        then(scatter)
        session.say(f"Done: {after.step}. {len(before.table):,} rows in, {len(after.base):,} out.")

    session.work(label, lambda: step(before), done)


def show_plot(
    session: Session,
    page: Any,
    title: str,
    suffix: str,
    make: Callable[[], Any],
    then: Callable[[Any], None] = lambda _: None,
) -> None:
    """Open the plot of ``make()``, which has `plot`, and `save` for files with this `suffix`."""

    def work() -> tuple[Any, Any]:
        import matplotlib.backends.backend_qtagg  # noqa: F401 (too slow for the window's thread)

        outcome = make()
        return outcome, outcome.plot()

    def save(outcome: Any) -> None:
        if path := dialogs.ask_save(
            page, title, Path(title.lower().replace(" ", "_")), {suffix: title}
        ):
            outcome.save(path)
            session.say(f"Saved {path}.")

    def done(made: tuple[Any, Any]) -> None:
        outcome, figure = made
        window = dialogs.PlotWindow(page, title, figure)
        window.save.clicked.connect(session.guarded(lambda: save(outcome)))
        window.show()
        then(outcome)

    session.work(title, work, done)


class RefineController:
    def __init__(self, session: Session, page: RefinePage) -> None:
        self._session, self._page = session, page
        for button, action in (
            (page.drift, self._correct_drift),
            (page.drift_plot, self._plot_drift),
            (page.merge, self._merge),
            (page.resolution, self._measure),
            (page.undo, self._undo),
        ):
            button.clicked.connect(session.with_table(action))
        session.table_changed.connect(self._show)
        session.task_changed.connect(self._show)
        self._show()

    def _show(self) -> None:
        page, scatter = self._page, self._session.scatter
        version = None if scatter is None or self._session.task else scatter.result.version
        page.steps.setEnabled(version is not None)
        page.add_z.setEnabled(version is not None)
        page.drift_plot.setEnabled(version is not None and "x_drift" in version.base)
        page.undo.setEnabled(version is not None and version.previous is not None)
        page.undo.setText(f"Undo {version.step}".strip() if version else "Undo")

    def _correct_drift(self, scatter: Scatter) -> None:
        form = self._page.drift_form
        step = partial(
            Version.processed,
            step="drift correction",
            function="correct_drift",
            fiducials=form["fiducials"],
            segment_frames=parse_number("The segment", form["segment_frames"]),
        )
        apply_step(self._session, scatter, step, "Correcting drift", self._plot_drift)

    def _plot_drift(self, scatter: Scatter) -> None:
        table = scatter.result.version.base
        show_plot(self._session, self._page, "Drift", ".csv", lambda: psfit.drift_curve(table))

    def _merge(self, scatter: Scatter) -> None:
        form = self._page.merge_form
        step = partial(
            Version.processed,
            step="merging",
            function="merge",
            radius_nm=parse_number("The radius", form["radius_nm"]),
            max_gap=form["max_gap"],
        )
        apply_step(self._session, scatter, step, "Merging")

    def _measure(self, scatter: Scatter) -> None:
        result = scatter.current()
        show_plot(
            self._session,
            self._page,
            "Resolution",
            ".json",
            lambda: psfit.resolution(result.table()),
            lambda found: self._session.say(str(found)),
        )

    def _undo(self, scatter: Scatter) -> None:
        result = scatter.current()
        if result.version.previous is not None:
            scatter.set_result(replace(result, version=result.version.previous))
            self._session.say(f"Undone: {result.version.step}.")
