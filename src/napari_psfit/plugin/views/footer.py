"""Below the tabs: the table in hand, the ways to keep it, and the latest news."""

from __future__ import annotations

from qtpy.QtWidgets import QLabel, QProgressBar, QVBoxLayout, QWidget

from napari_psfit.plugin.views.form import Form, Note, button, choice, column, row


class Footer(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.form = Form(
            choice("table", "Table", "The run or opened file to view, refine and save."),
            label_width=0,  # runs differ only at the end of their long names
        )
        self.count = Note()
        self.save_table = button("Save table…", "Every row that passes the filters, drawn or not.")
        self.save_picture = button("Save picture…", "The whole field, as a TIFF or a PNG.")
        self.copy_script = button(
            "Copy as script", "Python for napari's console that makes this very table again."
        )
        self.buttons = row(self.save_table, self.save_picture, self.copy_script)
        self.table = column(self.form, self.count, self.buttons)
        self.task, self.stop = QLabel(), button("Stop", "Give up on this step.")
        bar = QProgressBar()
        bar.setRange(0, 0)
        self.working = row(self.task, bar, self.stop, stretch=1)
        self.working.hide()
        self.message = Note()
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 0, 6, 0)
        layout.setSpacing(4)
        for part in (self.message, self.working, self.table):
            layout.addWidget(part)
