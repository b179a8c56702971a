"""Below the tabs: the table in hand, the ways to keep it, and the latest news."""

from __future__ import annotations

from qtpy.QtWidgets import QLabel, QProgressBar, QVBoxLayout, QWidget

from napari_psfit.plugin.views.form import Form, Note, button, choice, column, radios, row, text

_LOOKS = ("picture", "points", "both", "movie")


class Footer(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.form = Form(
            choice("table", "Table", "The run or opened file to view, refine and save."),
            label_width=0,  # runs differ only at the end of their long names
        )
        self.pixel = Form(
            text(
                "pixel_size_nm",
                "Pixel (nm)",
                "This table's camera pixel, which its lengths in nm rest on. Type to correct it.",
            ),
            label_width=0,
        )
        self.pixel.setFixedWidth(190)
        self.look = Form(
            radios("look", "Show", "Of all the tables that are shown.", _LOOKS), label_width=0
        )
        self.open = button("Open…", "Movies or tables. You can also drop them on the viewer.")
        self.sample = button("Try a sample", "A simulated movie. File > Open Sample has more.")
        self.empty = row(self.open, self.sample)
        self.count = Note()
        self.undo = button("Undo", "Go back to the table before the last step or edits.")
        self.save_table = button("Save table…", "Every row that passes the filters, drawn or not.")
        self.save_picture = button(
            "Save picture…", "What is on the screen, as a PNG with a scale bar or as a TIFF."
        )
        self.copy_script = button(
            "Copy as script", "Python for napari's console that makes this very table again."
        )
        self.buttons = row(self.save_table, self.save_picture, self.copy_script, self.undo)
        self.details = column(self.look, row(self.count, self.pixel, stretch=0), self.buttons)
        self.table = column(self.form, self.details)
        self.task, self.stop = QLabel(), button("Stop", "Give up on this step.")
        self.bar = QProgressBar()
        self.bar.setRange(0, 0)
        self.working = row(self.task, self.bar, self.stop, stretch=1)
        self.working.hide()
        self.message = Note()
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 0, 6, 0)
        layout.setSpacing(4)
        for part in (self.empty, self.message.bounded(), self.working, self.table):
            layout.addWidget(part)
