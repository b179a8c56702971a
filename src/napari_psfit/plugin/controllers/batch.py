"""The Batch tab: `run_recipe` on a thread, by default with the recipe of the tables in hand."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue

from qtpy.QtCore import QTimer, QUrl
from qtpy.QtGui import QDesktopServices

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.atomic import as_path
from napari_psfit.pipeline.recipe import Recipe, describe_recipe, load_recipe
from napari_psfit.pipeline.run_recipe import RecipeBatch
from napari_psfit.pipeline.summary import PAGE
from napari_psfit.plugin.controllers.recipe import current_recipe
from napari_psfit.plugin.controllers.session import Session, explain
from napari_psfit.plugin.models.wording import in_labels
from napari_psfit.plugin.views import dialogs
from napari_psfit.plugin.views.batch import BatchPage
from napari_psfit.progress import Progress, Stopped, watching

_TICK_MS = 150


class BatchController:
    def __init__(self, session: Session, page: BatchPage) -> None:
        self._session, self._page = session, page
        self._worker = session.worker(self._fail)
        self._batch: RecipeBatch | None = None
        self._folder = Path()
        self._progress, self._lines = Progress(), SimpleQueue[str]()
        self._timer = QTimer(page)
        self._timer.timeout.connect(self._tick)
        session.on_click(page.add, self._add)
        session.on_click(page.drop, self._drop)
        session.on_click(page.pick_folder, self._pick_folder)
        session.on_click(page.pick_recipe, self._pick_recipe)
        session.on_click(page.summary, self._show_summary)
        page.run.clicked.connect(self._on_button)
        page.form.fields["recipe"].native.editingFinished.connect(self._describe)
        page.shown.connect(self._describe)
        session.table_changed.connect(self._describe_if_seen)
        session.closing.connect(self._stop)

    def _recipe(self) -> Recipe:
        file = self._page.form["recipe"].strip()
        return load_recipe(file) if file else current_recipe(self._session)

    def _describe_if_seen(self) -> None:
        if self._page.isVisible():
            self._describe()

    def _describe(self) -> None:
        try:
            self._page.scope.say("\n".join(describe_recipe(self._recipe())))
        except PsfitError as error:
            self._page.scope.say(explain(error), is_error=True)

    def _pick_recipe(self) -> None:
        kinds = "Recipes and tables (*.yaml *.yml *.hdf5 *.h5 *.csv *.parquet)"
        if path := dialogs.ask_open(self._page, "Choose a recipe", kinds):
            self._page.form.set_values({"recipe": str(path)})
            self._describe()

    def _show_summary(self) -> None:
        QDesktopServices.openUrl(QUrl.fromLocalFile(str(self._folder / PAGE)))

    def _add(self) -> None:
        chosen = map(str, dialogs.ask_many(self._page, "Add movies or tables"))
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
        page, form, paths = self._page, self._page.form, self._page.paths
        if not paths or not form["folder"].strip():
            raise PsfitError("A batch needs movies or tables, and an output folder: choose them.")
        self._describe()
        folder = self._folder = as_path(form["folder"].strip()).absolute()
        progress = self._progress = Progress()

        def tell(line: str) -> None:
            self._lines.put(in_labels(line))

        batch = RecipeBatch(
            say=tell,
            tell=tell,
            recipe=self._recipe(),
            extension=form["extension"],
            overwrite=form["overwrite"],
        )

        def work() -> RecipeBatch:
            with watching(progress), suppress(Stopped):
                batch.run(paths, folder)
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
                "Stopping…" if progress.is_stopped else f"Sample {number} of {batch.total}"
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
        self._page.summary.setVisible((self._folder / PAGE).is_file())
        self._page.status.say(words, is_error)
