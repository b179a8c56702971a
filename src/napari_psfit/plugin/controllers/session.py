"""What the controllers share: the viewer, the chosen movie and table, and the line for news."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from psygnal import Signal

from napari_psfit.analysis.filtering import NO_LIMITS, Limits
from napari_psfit.analysis.render import default_region
from napari_psfit.base.errors import PsfitError
from napari_psfit.plugin.background import Debounced, Latest
from napari_psfit.plugin.layers import scale
from napari_psfit.plugin.layers.adding import add_scatter
from napari_psfit.plugin.layers.follow import Connections, is_open
from napari_psfit.plugin.layers.picture import PictureLayer
from napari_psfit.plugin.layers.placement import movies_in, placement_of
from napari_psfit.plugin.layers.runs import EarlierRun, Runs
from napari_psfit.plugin.layers.scatter import Scatter, scatter_of
from napari_psfit.plugin.layers.source import source_of
from napari_psfit.plugin.models.draft import Draft
from napari_psfit.plugin.models.markers import Drawn, Style, choose, default_style
from napari_psfit.plugin.models.run import Origin, Source, Surveys
from napari_psfit.plugin.models.wording import in_labels
from napari_psfit.plugin.points import watch
from napari_psfit.progress import Progress, taking_notes, watching

T = TypeVar("T")

RUN_CAP = 40_000
"""Fewer points than `show` draws, so that they arrive without halting the window."""


def explain(error: Exception) -> str:
    """One sentence for the user. The traceback of an error that is no fault of theirs is logged."""
    if isinstance(error, PsfitError | OSError):
        return in_labels(error)
    if isinstance(error, MemoryError):
        return "Out of memory: close other layers, or work on fewer frames."
    logging.getLogger("napari_psfit").error("Unexpected error", exc_info=error)
    return f"{type(error).__name__}: {error}. Please report this, with napari's log."


class Session:
    said = Signal(str, bool)  # the words, and whether they are an error
    layers_changed = Signal()
    table_changed = Signal()  # another table was chosen, or its rows or filters changed
    drawing_changed = Signal()
    task_changed = Signal()
    surveyed = Signal(object, object)  # a Source and its Job
    row_picked = Signal(object)  # of a table of measurements
    closing = Signal()

    def __init__(self, viewer: Any) -> None:
        self.viewer = viewer
        self.draft, self.surveys, self.runs = Draft(), Surveys(), Runs(viewer)
        self.progress = Progress()  # of `task`
        self.timers: list[Debounced] = []  # that `busy` waits for
        self.news = ""
        self.movie: Any | None = None
        self.scatter: Scatter | None = None
        self.task = ""  # the slow step under way, if any
        self.task_can_stop = True
        self.is_closed = False
        self._seen = id(None)  # of the movie that the view was last brought to
        self.connections = Connections()
        self._tasks = Latest()
        self._workers: list[Latest] = []

    def start(self) -> None:
        """Once the controllers listen, tell them of the viewer's layers, now and as they change."""
        watch(self.viewer)
        events = self.viewer.layers.events
        self.connections.add(self._put_in_nanometres, events.inserted, first=True)
        self._put_in_nanometres()
        self.connections.add(self._on_layers, events.inserted, events.removed, events.renamed)
        self._on_layers()

    def _put_in_nanometres(self) -> None:
        scale.put_in_nanometres(self.viewer, self.movie)

    def _on_layers(self) -> None:
        self.runs.forget_orphans()
        self.layers_changed.emit()

    @property
    def busy(self) -> bool:
        workers = (self._tasks, *self._workers)
        is_due = any(timer.pending for timer in self.timers)
        return (
            is_due or any(worker.busy for worker in workers) or any(s.busy for s in self.scatters())
        )

    def source(self) -> Source:
        return source_of(self.viewer, self.movie)

    def scatters(self) -> list[Scatter]:
        return [scatter for layer in reversed(self.viewer.layers) if (scatter := scatter_of(layer))]

    def named_movies(self) -> list[tuple[str, Any]]:
        """For a choice, the lowest first."""
        return [(layer.name, layer) for layer in reversed(movies_in(self.viewer))]

    def named_tables(self) -> list[tuple[str, Scatter]]:
        return [(one.layer.name, one) for one in reversed(self.scatters())]

    def choose_movie(self, layer: Any | None) -> None:
        if layer is not self.movie:
            self.movie = layer
            self.draft.switch_to(layer)

    def use_for_z(self, calibration: str) -> None:
        self.draft.update({"z_calibration": calibration})

    def choose_table(self, scatter: Scatter | None) -> None:
        if scatter is self.scatter:
            return
        if self.scatter is not None:
            self.scatter.result_changed.disconnect(self.table_changed)
            self.scatter.changed.disconnect(self.drawing_changed)
        self.scatter = scatter
        if scatter is not None:
            scatter.result_changed.connect(self.table_changed)
            scatter.changed.connect(self.drawing_changed)
        self.table_changed.emit()
        self.drawing_changed.emit()

    def add_table(
        self,
        drawn: Drawn,
        origin: Origin,
        picture: PictureLayer | None = None,
        *,
        channel: int | None = None,
        family: list[Scatter] | None = None,
    ) -> None:
        """Show a run's result, and put its own forerunner away.

        Other tables are hidden, unless it joins the `family` of channels that were run before it.
        """
        if not family:
            self.hide_tables()
        scatter = self._show_run(drawn, origin, self.runs.next_name(origin), picture, channel)
        if family is not None:
            family.append(scatter)
            scatter.family = family
        self.show_sample(scatter)

    def bring_back(self, run: EarlierRun) -> None:
        self.runs.earlier.remove(run)
        self.hide_tables()
        self.show_sample(
            self._show_run(choose(run.result, RUN_CAP), run.origin, run.name, None, None)
        )

    def _show_run(
        self,
        drawn: Drawn,
        origin: Origin,
        name: str,
        picture: PictureLayer | None,
        channel: int | None,
    ) -> Scatter:
        self.runs.put_away(origin)
        style = default_style(drawn.result) if channel is None else Style(channel=channel)
        style = replace(style, cap=RUN_CAP)
        at_once = "z" in drawn.result.quantities  # the viewer turns to 3D about its points
        scatter = add_scatter(self.viewer, drawn, style, origin.image, name, visible=at_once)
        self.runs.note(scatter, origin)
        if picture is None:
            scatter.looks.add_picture()
        elif not picture.is_closed:
            scatter.looks.set_picture(picture)
            if picture.layer is not None:  # whose name was its forerunner's until now
                picture.layer.name = picture.name
        scatter.looks.set_visible(True) if at_once else scatter.looks.show_soon()
        self.choose_table(scatter)
        self.layers_changed.emit()
        return scatter

    def show_movie(self, movie: Any, others: Iterable[Any] = ()) -> None:
        """Put away all movies but these, and look at `movie`, unless the user does already."""
        for one in movies_in(self.viewer):
            is_shown = one in (movie, *others) and (self.viewer.dims.ndisplay == 2 or one.ndim < 3)
            if one.visible != is_shown:
                one.visible = is_shown
        if movie in self.viewer.layers:
            height, width = (
                movie.level_shapes[0][-3:-1] if movie.rgb else movie.level_shapes[0][-2:]
            )
            self._look_at(movie, placement_of(movie), (-0.5, height - 0.5, -0.5, width - 0.5))

    def hide_runs_off(self, movie: Any) -> None:
        """Those of other movies are other samples, and would pass for this one's channels."""
        for table in self.shown():
            if table.image not in (None, movie) and table.result.version.job is not None:
                table.looks.set_visible(False)

    def turn_to_movie(self) -> None:
        """To one that has just been opened, from the tables that other movies gave."""
        self.hide_runs_off(self.movie)
        if not self.shown() and self.viewer.dims.ndisplay == 2:
            self.show_movie(self.movie, [one for one in movies_in(self.viewer) if one.visible])

    def show_sample(self, scatter: Scatter) -> None:
        """As `show_movie`, for a table's movie. With none, look at the table."""
        self.show_movie(scatter.image, [one.image for one in scatter.family])
        if scatter.layer.ndim == 3:
            scatter.depth.frame()
        elif scatter.image not in self.viewer.layers:
            self.show_table(scatter)
            self._seen = id(None)

    def show_table(self, scatter: Scatter) -> None:
        """Look at a table, if it is out of view."""
        if scatter.layer.ndim == 2 and len(scatter.result.version.base):
            with taking_notes():  # of stray rows
                field = default_region(scatter.result.version.base)
            if not scale.is_in_view(self.viewer, scatter.placement, field):
                scale.look_at(self.viewer, scatter.placement, field)

    def _look_at(self, movie: Any, placement: Any, field: Any) -> None:
        is_another = id(movie) != self._seen and self.viewer.dims.ndisplay == 2
        if is_another or not scale.is_in_view(self.viewer, placement, field):
            scale.look_at(self.viewer, placement, field)
        self._seen = id(movie)

    def shown(self) -> list[Scatter]:
        """The tables whose points or picture can be seen, the lowest first."""
        tables = reversed(self.scatters())
        return [one for one in tables if one.layer.visible or one.looks.has_picture]

    def channels(self) -> list[Scatter]:
        """The tables that a step acts on: the chosen one, and those that are shown with it."""
        shown = self.shown()
        if self.scatter not in shown:
            return [self.scatter] if self.scatter else []
        family = [one for one in self.scatter.family if one in shown] if self.scatter else []
        return family if len(family) == len(shown) else shown

    def set_filter(self, name: str, limits: Limits) -> None:
        for scatter in self.channels():
            result = scatter.current()
            if name in result.quantities or name in result.filters:
                filters = {**result.filters, name: limits}
                active = {key: ends for key, ends in filters.items() if ends != NO_LIMITS}
                scatter.set_result(replace(result, filters=active))

    def clear_filters(self) -> None:
        for scatter in self.channels():
            scatter.set_result(replace(scatter.current(), filters={}))

    def reveal(self, scatter: Scatter) -> None:
        """Show a table above every movie, of which one that was opened later would cover it."""
        scatter.looks.set_visible(True)
        layers, movies = self.viewer.layers, movies_in(self.viewer)
        for layer in (scatter.layer, scatter.picture and scatter.picture.layer):
            if movies and layer in layers and layers.index(layer) < layers.index(movies[0]):
                layers.move(layers.index(layer), layers.index(movies[0]) + 1)

    def hide_tables(self) -> None:
        for scatter in self.scatters():
            if scatter.layer.ndim == 3:
                scatter.depth.turn(False)
            scatter.looks.set_visible(False)

    def suggest_file(self) -> Path:
        """A name after the table's, beside its movie."""
        source = (
            None if self.scatter is None else self.scatter.result.version.base.attrs.get("source")
        )
        name = "psfit" if self.scatter is None else self.scatter.layer.name
        stem = "".join(letter if letter.isalnum() or letter in "-_" else "_" for letter in name)
        return (Path(source).parent if isinstance(source, str) else Path()) / stem

    def say(self, words: str) -> None:
        self.news = words
        self.said.emit(words, False)

    def fail(self, error: Exception) -> None:
        self.news = explain(error)
        self.said.emit(self.news, True)

    def guarded(self, action: Callable[[], None]) -> Callable[..., None]:
        """`action` as a slot that reports its errors on the line for news."""

        def slot(*_: Any) -> None:
            try:
                action()
            except Exception as error:
                self.fail(error)

        return slot

    def on_click(self, button: Any, action: Callable[[], None]) -> None:
        button.clicked.connect(self.guarded(action))

    def with_table(self, action: Callable[[Scatter], None]) -> Callable[..., None]:
        """A guarded slot that calls `action` on the chosen table."""
        return self.guarded(lambda: None if self.scatter is None else action(self.scatter))

    def worker(self, failed: Callable[[Exception], None] | None = None) -> Latest:
        """A `Latest` that falls silent when the widget closes."""
        self._workers.append(Latest(failed or self.fail))
        return self._workers[-1]

    def work(
        self, label: str, task: Callable[[], T], done: Callable[[T], None], *, writes: bool = False
    ) -> None:
        """Do one slow step in the background, under a moving bar."""

        def failed(error: Exception) -> None:
            self.stop_task()
            self.fail(error)

        def finished(outcome: T) -> None:
            self.stop_task()
            if is_open(self.viewer):
                self.guarded(lambda: done(outcome))()
                if progress.notes:
                    notes = map(in_labels, dict.fromkeys(progress.notes))
                    self.said.emit(" ".join([self.news, *notes]).strip(), True)

        def watched() -> T:
            with watching(progress):
                return task()

        if self.task:
            raise PsfitError(f"Still at work ({self.task}): wait for it to end.")
        self.task, self._tasks = label, Latest(failed, must_finish=writes)
        self.task_can_stop, progress = not writes, Progress(notes=[])
        self.progress = progress
        self.say("")
        self.task_changed.emit()
        self._tasks.submit(watched, finished)

    def stop_task(self) -> None:
        self.progress.is_stopped = self.task_can_stop
        self._tasks.cancel()
        self.task = ""
        self.task_changed.emit()

    def close(self) -> None:
        """Let go of the panels, which Qt is deleting. The tables' layers live on."""
        self.is_closed = True
        changes = (self.layers_changed, self.table_changed, self.drawing_changed, self.task_changed)
        for signal in (*changes, self.said, self.row_picked, self.surveyed, self.draft.changed):
            signal.disconnect()
        self.connections.cut()
        self.choose_table(None)
        for worker in (self._tasks, *self._workers):
            worker.cancel()
        self.progress.is_stopped = self.task_can_stop
        for timer in self.timers:
            timer.cancel()
        self.runs.hand_over()
        self.closing.emit()
        self.closing.disconnect()
