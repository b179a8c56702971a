"""A window with a table of measurements, of any length."""

from __future__ import annotations

from typing import Any

import pandas as pd
from qtpy.QtCore import QAbstractTableModel, Qt, Signal
from qtpy.QtWidgets import QTableView, QWidget

from napari_psfit.plugin.views.dialogs import Window
from napari_psfit.plugin.views.form import Note, button, row

_TEXT = Qt.ItemDataRole.DisplayRole
_PLACES = "y and x are in pixels. Click a row to go there."


class _Model(QAbstractTableModel):
    def __init__(self, table: pd.DataFrame, parent: QWidget) -> None:
        super().__init__(parent)
        self.table = table.copy(deep=False)
        self.table.attrs = {}  # or pandas would copy them for every cell

    def rowCount(self, *_: Any) -> int:
        return len(self.table)

    def columnCount(self, *_: Any) -> int:
        return len(self.table.columns)

    def data(self, index: Any, role: Any = _TEXT) -> Any:
        if role == Qt.ItemDataRole.TextAlignmentRole:
            return Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
        if role != _TEXT:
            return None
        value: Any = self.table.iat[index.row(), index.column()]
        if not pd.api.types.is_numeric_dtype(self.table.dtypes.iloc[index.column()]):
            return str(value)
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"

    def headerData(self, section: int, orientation: Any, role: Any = _TEXT) -> Any:
        is_title = role == _TEXT and orientation == Qt.Orientation.Horizontal
        return self.table.columns[section] if is_title else None

    def sort(self, column: int, order: Any = Qt.SortOrder.AscendingOrder) -> None:
        self.beginResetModel()
        is_up = order == Qt.SortOrder.AscendingOrder
        self.table = self.table.sort_values(self.table.columns[column], ascending=is_up)
        self.endResetModel()


class NumbersWindow(Window):
    picked = Signal(object)  # the row that was clicked

    def __init__(self, parent: QWidget, title: str, table: pd.DataFrame, caution: str) -> None:
        self.view, self.save = QTableView(), button("Save the numbers…", "Write this table as CSV.")
        note = Note(f"{caution} {_PLACES if {'y', 'x'} <= set(table) else ''}".strip())
        super().__init__(parent, title, self.view, row(note, self.save, stretch=0))
        self.model = _Model(table, self)
        self.view.setModel(self.model)
        self.view.verticalHeader().hide()
        self.view.setSelectionBehavior(QTableView.SelectionBehavior.SelectRows)
        self.view.horizontalHeader().setSortIndicator(0, Qt.SortOrder.AscendingOrder)
        self.view.setSortingEnabled(True)
        self.view.resizeColumnsToContents()
        self.view.clicked.connect(lambda at: self.picked.emit(self.model.table.iloc[at.row()]))
        self.resize(min(self.view.horizontalHeader().length() + 50, 1100), 380)
