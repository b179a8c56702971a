"""The Batch tab: one recipe for many movies or tables."""

from __future__ import annotations

from qtpy.QtCore import QEvent, Qt, Signal
from qtpy.QtWidgets import QListWidget, QPlainTextEdit, QProgressBar

from napari_psfit.plugin.views.form import (
    Form,
    Note,
    Page,
    button,
    check,
    choice,
    column,
    row,
    text,
)


class BatchPage(Page):
    shown = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.movies = QListWidget()
        self.movies.setSelectionMode(QListWidget.SelectionMode.ExtendedSelection)
        self.movies.setTextElideMode(Qt.TextElideMode.ElideLeft)
        self.movies.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.movies.setFixedHeight(90)
        self.add = button("Add…", "Movies or tables. Of a sample's channels, one file is enough.")
        self.drop = button("Remove", "Take the selected files off the list, or else all.")
        self.pick_folder = button("Folder…", "Where the results go.")
        self.pick_recipe = button("Recipe…", "A recipe's file, or a table that PSFIT wrote.")
        self.summary = button("Show the summary", "Each cell's picture and figures, in a browser.")
        self.summary.hide()
        self.form = Form(
            text("folder", "Output folder (path)", "It gets a folder for each input.", "needed"),
            text(
                "recipe", "Recipe (file)", "In place of the Recipe tab's steps.", "the Recipe tab"
            ),
            choice(
                "extension",
                "Tables as",
                "CSV opens in ThunderSTORM. HDF5 opens in Picasso, and is lossless.",
                [("Picasso HDF5", "hdf5"), ("ThunderSTORM CSV", "csv")],
            ),
            check("overwrite", "Replace", "Replace the results of another recipe."),
        )
        self.log = QPlainTextEdit()
        self.log.setReadOnly(True)
        self.log.hide()
        self.scope, self.status = Note(), Note()
        self.run = button("Run batch", "Apply the recipe to each input. Run it again to resume.")
        self.run.setStyleSheet("font-weight: bold; padding: 7px")
        self.progress = QProgressBar()
        self.progress.hide()
        self.inputs = column(
            self.movies, row(self.add, self.drop, self.pick_folder, self.pick_recipe), self.form
        )
        self.arrange(
            [self.inputs, self.scope, self.log],
            [self.run, self.progress, self.status, self.summary],
        )

    def showEvent(self, event: QEvent) -> None:
        self.shown.emit()

    @property
    def paths(self) -> list[str]:
        return [self.movies.item(line).text() for line in range(self.movies.count())]

    def show_running(self, is_running: bool) -> None:
        self.run.setText("Stop" if is_running else "Run batch")
        self.inputs.setEnabled(not is_running)
        self.progress.setVisible(is_running)
