"""The Batch tab: the command line's batch, on a thread, with the widget's settings."""

from __future__ import annotations

from contextlib import suppress
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any

from qtpy.QtCore import QTimer

from napari_psfit.errors import PsfitError
from napari_psfit.plugin.controllers.refine import drift_options, merge_options
from napari_psfit.plugin.controllers.session import Session, explain
from napari_psfit.plugin.models.wording import in_labels
from napari_psfit.plugin.views import dialogs
from napari_psfit.plugin.views.batch import BatchPage
from napari_psfit.plugin.views.refine import RefinePage
from napari_psfit.progress import Progress, Stopped, watching

if TYPE_CHECKING:
    from napari_psfit.pipeline.batch import MovieBatch

_TICK_MS = 150


class BatchController:
    def __init__(self, session: Session, page: BatchPage, refine: RefinePage) -> None:
        self._session, self._page, self._refine = session, page, refine
        self._worker = session.worker(self._fail)
        self._batch: MovieBatch | None = None
        self._progress, self._lines = Progress(), SimpleQueue[str]()
        self._timer = QTimer(page)
        self._timer.timeout.connect(self._tick)
        page.add.clicked.connect(session.guarded(self._add))
        page.drop.clicked.connect(session.guarded(self._drop))
        page.pick_folder.clicked.connect(session.guarded(self._pick_folder))
        page.run.clicked.connect(self._on_button)
        session.closing.connect(self._stop)

    def _add(self) -> None:
        chosen = map(str, dialogs.ask_many(self._page, "Add movies"))
        self._page.movies.addItems([path for path in chosen if path not in self._page.paths])

    def _drop(self) -> None:
        movies = self._page.movies
        if not movies.selectedItems():
            movies.clear()
        for item in movies.selectedItems():
            movies.takeItem(movies.row(item))

    def _pick_folder(self) -> None:
        if folder := dialogs.ask_folder(self._page, "Output folder"):
            self._page.form.set_values({"folder": str(folder)})

    def _on_button(self) -> None:
        if self._batch is not None:
            self._stop()
            return
        try:
            self._start()
        except Exception as error:
            self._fail(error)

    def _start(self) -> None:
        from napari_psfit.io.movies import first_file
        from napari_psfit.pipeline.batch import MovieBatch
        from napari_psfit.pipeline.outputs import plan_outputs
        from napari_psfit.pipeline.steps import Step
        from napari_psfit.pipeline.table_files import TableTask

        page, form, index = self._page, self._page.form, None
        if not page.paths or not form["folder"].strip():
            raise PsfitError("A batch needs movies and an output folder: choose them above.")
        with suppress(PsfitError):
            index = self._session.source().index or None
        options: dict[Any, Any] = {"correct_drift": drift_options, "merge": merge_options}
        later = [Step(name, read(self._refine)) for name, read in options.items() if form[name]]
        later += [Step("render")] * form["render"]
        progress = self._progress = Progress(notes=[])

        def tell(line: str) -> None:
            while progress.notes:  # the warnings of the step that this line ends
                self._lines.put(f"Warning: {in_labels(progress.notes.pop(0))}")
            self._lines.put(in_labels(line))

        batch = MovieBatch(
            say=tell,
            tell=tell,
            overwrite=form["overwrite"],
            settings=self._session.draft.settings(),
            index=index,
            later=[TableTask([step]) for step in later],
        )
        movies, folder, extension = page.paths, f"{form['folder'].strip()}/", form["extension"]

        def work() -> MovieBatch:
            paths = list(dict.fromkeys(map(first_file, movies)))
            with watching(progress), suppress(Stopped):
                batch.each(batch.process, paths, plan_outputs(paths, folder, extension, index))
            return batch

        self._batch = batch
        page.log.clear()
        page.show_running(True)
        self._timer.start(_TICK_MS)
        self._worker.submit(work, lambda batch: self._end(batch.summary(), bool(batch.failed)))

    def _stop(self) -> None:
        self._progress.is_stopped = True

    def _tick(self) -> None:
        page, batch, progress = self._page, self._batch, self._progress
        while not self._lines.empty():
            page.log.show()
            page.log.appendPlainText(self._lines.get())
        if batch is not None:
            number = min(batch.done + batch.skipped + len(batch.failed) + 1, batch.total)
            page.status.say(
                "Stopping…" if progress.is_stopped else f"Movie {number} of {batch.total}"
            )
            page.progress.setRange(0, progress.total)
            page.progress.setValue(progress.done)

    def _fail(self, error: Exception) -> None:
        self._end(explain(error), True)

    def _end(self, words: str, is_error: bool) -> None:
        self._batch = None
        self._timer.stop()
        self._tick()
        self._page.show_running(False)
        self._page.status.say(words, is_error)
