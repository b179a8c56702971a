"""The Recipe tab: what was done to the sample, to change, to repeat and to keep."""

from __future__ import annotations

from collections.abc import Sequence

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QListWidget

from napari_psfit.analysis.operation import Operation
from napari_psfit.plugin.views.form import Note, Page, button, column, heading, row
from napari_psfit.plugin.views.operations import OptionsForm


class RecipePage(Page):
    def __init__(self) -> None:
        super().__init__()
        self.steps, self.note = QListWidget(), Note()
        self.steps.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.steps.setWordWrap(True)
        self.steps.setFixedHeight(170)
        self.form: OptionsForm | None = None
        self._holder = column()
        self.change = button("Apply change", "Do this step with these options, and the later ones.")
        self.remove = button("Remove step", "Take it out, and do the later ones again.")
        self.save = button("Save recipe…", "These steps, for the Batch tab or for `psfit run`.")
        self.save_work = button(
            "Save work…", "All tables with their steps and filters, the regions and the view."
        )
        self.open_work = button("Open work…", "Go on where you saved.")
        self.restore = button("Open the unsaved work", "It was kept when PSFIT was last closed.")
        self.arrange(
            [heading("Steps"), self.steps, self._holder, row(self.change, self.remove), self.note],
            [self.restore, row(self.save, self.save_work, self.open_work)],
        )

    def show_steps(self, labels: Sequence[str]) -> None:
        self.steps.clear()
        self.steps.addItems([f"{number}. {label}" for number, label in enumerate(labels, 1)])

    def show_form(self, declared: Operation | None) -> OptionsForm | None:
        if self.form is not None:
            self.form.hide()
            self.form.deleteLater()
        self.form = None if declared is None else OptionsForm(declared.options.values())
        if self.form is not None:
            self._holder.layout().addWidget(self.form)
        return self.form
