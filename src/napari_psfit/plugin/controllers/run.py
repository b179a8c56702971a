"""The Run button: progress, the growing picture, cancelling, and the layers at the end."""

from __future__ import annotations

import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any

from qtpy.QtCore import QTimer

from napari_psfit.base.errors import PsfitError
from napari_psfit.plugin.background import Latest
from napari_psfit.plugin.controllers.live import LiveView
from napari_psfit.plugin.controllers.preview import PREPARING, PreviewController
from napari_psfit.plugin.controllers.session import RUN_CAP, Session, explain
from napari_psfit.plugin.layers.follow import is_open
from napari_psfit.plugin.layers.picture import PictureLayer
from napari_psfit.plugin.layers.placement import placement_of, visible_region
from napari_psfit.plugin.layers.scale import calibrate
from napari_psfit.plugin.layers.scatter import Scatter
from napari_psfit.plugin.layers.source import take_new_frames
from napari_psfit.plugin.models import memory
from napari_psfit.plugin.models.markers import Drawn, choose
from napari_psfit.plugin.models.result import Result
from napari_psfit.plugin.models.run import Run
from napari_psfit.plugin.models.wording import in_labels
from napari_psfit.plugin.views.localize import LocalizePage
from napari_psfit.progress import compiling

_TICK_MS = 100
_ROWS_A_SECOND = 500_000  # pictures come seldom enough to cost the fits about a tenth of their time


class RunController:
    def __init__(self, session: Session, page: LocalizePage, preview: PreviewController) -> None:
        self._session, self._preview = session, preview
        self._page: LocalizePage | None = page  # None once the widget has closed
        self._run: Run | None = None
        self._waiting: list[Run] = []  # the channels that follow it
        self._family: list[Scatter] = []  # and the tables of those before it
        self._report: list[tuple[str, bool]] = []  # on each, and whether it is a warning
        self._picture: PictureLayer | None = None
        self.live: LiveView | None = None
        self._next_picture_at = 0.0
        self._movie: Any | None = None  # the chosen one when the status line was written
        self._worker = Latest()
        self._timer = QTimer(page)
        self._timer.timeout.connect(self._tick)
        session.on_click(page.run, self._on_button)
        session.layers_changed.connect(self._on_layers)
        session.draft.changed.connect(self._on_settings)
        session.closing.connect(self._close)

    @property
    def busy(self) -> bool:
        return self._run is not None

    def start(self, plan: Callable[[], list[Run]] | None = None, *, remember: bool = True) -> None:
        """Do the runs that `plan` gives in turn, or else one of the chosen movie."""
        session = self._session
        if self.busy:
            raise PsfitError("A run is under way: wait for it, or cancel it on the Localize tab.")
        self._family, self._report = [], []
        try:
            for layer in session.viewer.layers if plan else [session.movie]:
                take_new_frames(layer)
            self._waiting = plan() if plan else [self._run_of_movie()]
        except PsfitError as error:
            self._finish(explain(error), is_error=True)
            return
        if remember:
            memory.remember(self._waiting[0].settings)
        session.say("")
        self._start_next()

    def _run_of_movie(self) -> Run:
        page = self._page
        wait_s = page.waiting["wait_s"] if page is not None and page.follow.isChecked() else 0
        return Run(self._session.source(), self._session.draft.settings(), wait_s)

    def _start_next(self) -> None:
        run = self._run = self._waiting.pop(0)
        self._worker = Latest(self._end)  # a new one, for a cancelled run may still be winding down
        self._worker.submit(lambda: run.work(self._session.surveys), self._end)
        if self._page is not None:
            self.live = LiveView(self._session, run, self._page) if run.wait_s else None
            self._preview.give_way()
            self._page.show_progress(_titled(run, "Starting…"), 0, 0)
            self._timer.start(_TICK_MS)

    def cancel(self) -> None:
        """End now with the chunks that are in, whatever the thread is in the middle of."""
        self._waiting = []
        if self._run is not None and not self._run.is_cancelled:
            self._end(None)

    def _on_button(self) -> None:
        self.cancel() if self.busy else self.start()

    def _on_layers(self) -> None:
        runs = [] if self._run is None else [self._run, *self._waiting]
        if any(run.source.layer not in self._session.viewer.layers for run in runs):
            self.cancel()

    def _on_settings(self) -> None:
        if self._session.movie is not self._movie and not self.busy:
            self._report = []
            self._finish("", is_error=False)

    def _tick(self) -> None:
        run, page = self._run, self._page
        if run is None or page is None:
            return
        if not is_open(self._session.viewer):
            self.cancel()
        elif not run.chunks:
            words = PREPARING if run.job is None else "Fitting the first frames…"
            if run.wait_s and run.stream is not None:
                words = f"Waiting for enough frames: {len(run.stream.recording):,} so far…"
            words = compiling.status() or words
            page.show_progress(_titled(run, words if run.seconds > 0.3 else "Starting…"), 0, 0)
        elif self.live is not None:
            self.live.update()
            words = ", ".join([f"{run.rows:,} localizations", *run.stream.pace, *self.live.words])
            page.show_progress(words, run.frames_done, len(run.stream.frames))
            self._grow_picture(run)
        else:
            done, total, rate = run.frames_done, len(run.job.frames), run.frames_a_second()
            left = timedelta(seconds=round((total - done) / rate))
            speed = f"{rate:,.0f}" if rate > 10 else f"{rate:.2g}"
            words = f"{run.rows:,} localizations, {speed} frames/s, {left} left"
            page.show_progress(_titled(run, words), done, total)
            self._grow_picture(run)

    def _grow_picture(self, run: Run) -> None:
        picture = self._picture or self._open_picture(run)
        if not picture.is_closed and not picture.busy and time.monotonic() > self._next_picture_at:
            self._next_picture_at = time.monotonic() + 0.4 + run.rows / _ROWS_A_SECOND
            picture.set_table(run.field(), run.positions)

    def _open_picture(self, run: Run) -> PictureLayer:
        session, movie = self._session, run.origin.image
        if not self._family:
            session.hide_tables()
        session.surveyed.emit(run.source, run.job)
        if movie in session.viewer.layers:
            size = run.job.survey.camera.pixel_size_nm
            if words := calibrate(session.viewer, movie, size):
                session.say(words)
            session.show_movie(movie, [one.image for one in self._family])
        self._picture = PictureLayer(
            session.viewer, run.origin.name_of("picture"), movie, session.fail
        )
        self._picture.set_channel(run.channel)
        self._next_picture_at = 0.0
        return self._picture

    def _end(self, error: Exception | None) -> None:
        run = self._run
        if run is None:
            return
        run.progress.is_stopped, chunks = True, run.chunks[:]
        if self.live is not None:
            self.live.close()
            self.live = None
            take_new_frames(run.source.layer)
        self._worker.cancel()
        if self._page is not None:
            self._timer.stop()
        problem = "" if error is None else explain(error)
        if not chunks:
            self._finish(problem or "Cancelled before any frame was done.", bool(problem))
            return
        view = visible_region(self._session.viewer, placement_of(run.origin.image))
        self._worker = Latest(lambda error: self._finish(explain(error), True))
        self._worker.submit(
            lambda: choose(Result(run.version(chunks)), RUN_CAP, view[0] if view else None),
            lambda drawn: self._deliver(run, drawn, problem),
        )

    def _deliver(self, run: Run, drawn: Drawn, problem: str) -> None:
        from napari_psfit.pipeline.job import doubts_of_table

        session, version = self._session, drawn.result.version
        doubts = " ".join(map(in_labels, doubts_of_table(version.base)))
        try:
            if is_open(session.viewer):
                picture = self._picture or self._open_picture(run)
                session.add_table(
                    drawn, run.origin, picture, channel=run.channel, family=self._family
                )
                if run.news:
                    session.say(run.news)
        finally:
            words = f"{problem} {_summary(run, version)} {doubts}".strip()
            self._finish(words, bool(problem or doubts))

    def _finish(self, words: str, is_error: bool) -> None:
        self._report.append((_titled(self._run, words), is_error))
        self._run = self._picture = None
        self._movie = self._session.movie
        if self._waiting and is_open(self._session.viewer):
            self._start_next()
        elif self._page is not None:
            lines, errors = zip(*self._report, strict=True)
            self._page.show_idle("\n".join(lines), any(errors))

    def _close(self) -> None:
        self._page = None
        self.cancel()


def _titled(run: Run | None, words: str) -> str:
    return words if run is None or run.channel is None else f"Channel {run.channel}: {words}"


def _summary(run: Run, version: Any) -> str:
    frames, wanted = len(version.job.frames), len(run.job.frames)
    whole = "1 frame" if frames == 1 else f"{frames:,} frames"
    part = whole if frames == wanted else f"the first {frames:,} of {wanted:,} frames"
    words = f"{len(version.base):,} localizations from {part} in {run.seconds:.1f} s{run.remark}."
    if rejected := {why: n for why, n in version.base.attrs["rejected"].items() if n}:
        reasons = ", ".join(f"{n:,} {why.replace('_', ' ')}" for why, n in rejected.items())
        words += f" Rejected: {reasons}."
    return words if len(version.base) else f"{words} Try a lower threshold, with Preview on."
