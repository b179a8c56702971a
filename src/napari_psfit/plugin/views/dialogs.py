"""Every question that the widget asks, and the window for its plots."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDialog, QFileDialog, QMessageBox, QVBoxLayout, QWidget

from napari_psfit.plugin.views.form import button, row


def ask_save(parent: QWidget, title: str, start: Path, kinds: Mapping[str, str]) -> Path | None:
    """A file to write. `kinds` names each suffix; the dialog asks before it replaces a file."""
    suffixes = {f"{name} (*{suffix})": suffix for suffix, name in kinds.items()}
    dialog = QFileDialog(parent, title, str(start), ";;".join(suffixes))
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
    dialog.setDefaultSuffix(next(iter(kinds)))
    dialog.filterSelected.connect(lambda chosen: dialog.setDefaultSuffix(suffixes[chosen]))
    path = Path(dialog.selectedFiles()[0]) if dialog.exec() else None
    dialog.deleteLater()
    return path


def ask_open(parent: QWidget, title: str, kinds: str) -> Path | None:
    name, _ = QFileDialog.getOpenFileName(parent, title, "", f"{kinds};;All files (*)")
    return Path(name) if name else None


def ask_many(parent: QWidget, title: str) -> list[Path]:
    return [Path(name) for name in QFileDialog.getOpenFileNames(parent, title)[0]]


def ask_folder(parent: QWidget, title: str) -> Path | None:
    name = QFileDialog.getExistingDirectory(parent, title)
    return Path(name) if name else None


def ask_calibration(parent: QWidget) -> Path | None:
    return ask_open(parent, "Choose a calibration", "Calibrations (*.yaml *.yml *.h5 *.hdf5 *.mat)")


def confirm(parent: QWidget, title: str, question: str) -> bool:
    answers = QMessageBox.StandardButton
    box = QMessageBox(QMessageBox.Icon.Question, title, question, answers.Yes | answers.No, parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setDefaultButton(answers.No)
    return bool(box.exec() == answers.Yes)


class Window(QDialog):
    """`main`, which takes the spare room, above other `parts`. It stands beside the viewer."""

    def __init__(self, parent: QWidget, title: str, main: QWidget, *parts: QWidget) -> None:
        super().__init__(parent)
        self.setWindowTitle(title)
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        layout = QVBoxLayout(self)
        for part in (main, *parts):
            layout.addWidget(part, int(part is main))


def canvas_of(figure: Any) -> Any:
    from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg

    return FigureCanvasQTAgg(figure)  # type: ignore[no-untyped-call]


class PlotWindow(Window):
    """A Matplotlib figure that can be zoomed and saved."""

    def __init__(self, parent: QWidget, title: str, figure: Any) -> None:
        from matplotlib.backends.backend_qt import NavigationToolbar2QT

        canvas = canvas_of(figure)
        tools = NavigationToolbar2QT(canvas, None, coordinates=False)  # type: ignore[no-untyped-call]
        self.save = button("Save the numbers…", "Write the numbers behind this plot to a file.")
        super().__init__(parent, title, canvas, row(tools, self.save, stretch=0))
