"""The Filter tab: a histogram with a draggable range for each quantity."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qtpy.QtCore import QRectF, Qt, Signal
from qtpy.QtGui import QColor, QPainter
from qtpy.QtWidgets import QLabel, QLineEdit, QVBoxLayout, QWidget
from superqt import QRangeSlider

from napari_psfit.analysis.filtering import NO_LIMITS, Limits
from napari_psfit.base.errors import PsfitError
from napari_psfit.plugin.models.draft import parse_number
from napari_psfit.plugin.models.quantities import Axis
from napari_psfit.plugin.views.form import (
    Form,
    Note,
    Page,
    button,
    choice,
    column,
    guard_wheel,
    row,
)

_STEPS = 500
_BARS, _LABELS = 36, 13  # their heights
_HANDLE = 8  # half its width: the slider's ends lie this far inside its edges


class Bars(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.setFixedHeight(_BARS + _LABELS)
        self.ticks: list[tuple[float, str]] = []  # each at a fraction of the width
        self.counts: NDArray[Any] = np.zeros(1)
        self.kept = (0.0, 1.0)  # as fractions of the width

    def paintEvent(self, event: Any) -> None:
        painter = QPainter(self)
        step = (self.width() - 2 * _HANDLE) / len(self.counts)
        for index, count in enumerate(self.counts):
            is_kept = self.kept[0] <= (index + 0.5) / len(self.counts) <= self.kept[1]
            height = math.ceil(_BARS * count / max(self.counts.max(), 1))
            bar = QRectF(_HANDLE + index * step, _BARS - height, step, height)
            painter.fillRect(bar, QColor(58, 150, 221) if is_kept else QColor(128, 128, 128, 90))
        font, room = painter.font(), self.width() - 2 * _HANDLE
        font.setPixelSize(_LABELS - 3)
        painter.setFont(font)
        for place, words in self.ticks:
            at, wide = _HANDLE + place * room, painter.fontMetrics().horizontalAdvance(words)
            painter.fillRect(QRectF(at, _BARS, 1, 3), painter.pen().color())
            painter.drawText(
                round(min(max(at - wide / 2, 0), self.width() - wide)), self.height(), words
            )


class RangeFilter(QWidget):
    """A handle at its end, like a blank box, sets no limit: the outliers beyond it stay."""

    edited = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self.limits: Limits = NO_LIMITS
        self._axis = Axis(0.0, 1.0)
        self._title, self._bars = QLabel(), Bars()
        self._title.setTextFormat(Qt.TextFormat.PlainText)  # a column's name is the user's text
        self._title.setMinimumWidth(1)
        self.slider = QRangeSlider(Qt.Orientation.Horizontal)
        self.slider.setRange(0, _STEPS)
        self.slider.setToolTip("Drag the ends. Rows outside are hidden, never deleted.")
        self.slider.valueChanged.connect(self._on_drag)
        guard_wheel(self.slider)
        self.boxes = QLineEdit(), QLineEdit()
        for box, side in zip(self.boxes, ("lowest", "highest"), strict=True):
            box.setFixedWidth(72)
            box.setToolTip(f"The {side} value to keep. Blank sets no limit.")
            box.editingFinished.connect(self._on_typed)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        header = row(self._title, self.boxes[0], QLabel("to"), self.boxes[1], stretch=0)
        for part in (header, self._bars, self.slider):
            layout.addWidget(part)

    def set_histogram(self, title: str, counts: NDArray[Any], axis: Axis) -> None:
        self._title.setText(title)
        self._bars.counts, self._axis = counts, axis
        self._bars.ticks = [(axis.place(tick), f"{tick:g}") for tick in axis.ticks()]
        for box, end in zip(self.boxes, axis[:2], strict=True):
            box.setPlaceholderText(f"{self._rounded(end):g}")
        self.set_limits(self.limits)

    def set_limits(self, limits: Limits) -> None:
        self.limits = limits
        low, high = map(self._axis.place, limits)
        self._bars.kept = low, high
        self._bars.update()
        self.slider.blockSignals(True)
        self.slider.setValue((round(low * _STEPS), round(high * _STEPS)))
        self.slider.blockSignals(False)
        for box, limit in zip(self.boxes, limits, strict=True):
            box.setText(f"{limit:.12g}" if math.isfinite(limit) else "")

    def _on_drag(self, steps: tuple[int, int]) -> None:
        before = np.rint(np.array(self._bars.kept) * _STEPS)
        limits = list(self.limits)
        for side, end in enumerate((0, _STEPS)):
            if steps[side] != before[side]:  # the other may have been typed, and more finely
                value = self._rounded(self._axis.value(steps[side] / _STEPS))
                limits[side] = NO_LIMITS[side] if steps[side] == end else value
        self._change((limits[0], limits[1]))

    def _on_typed(self) -> None:
        try:
            typed = [parse_number("A limit", box.text()) for box in self.boxes]
            low, high = (
                end if t is None else float(t) for t, end in zip(typed, NO_LIMITS, strict=True)
            )
        except PsfitError:
            low, high = self.limits
        is_range = low <= high and low < math.inf and high > -math.inf
        self._change((low, high) if is_range else self.limits)

    def _change(self, limits: Limits) -> None:
        is_new = limits != self.limits
        self.set_limits(limits)
        if is_new:
            self.edited.emit(limits)

    def _rounded(self, value: float) -> float:
        place = self._axis.place(value)
        step = self._axis.value(place + 1 / _STEPS) - self._axis.value(place)
        return round(value, -math.floor(math.log10(step)))


class FilterPage(Page):
    edited = Signal(str, object)

    def __init__(self) -> None:
        super().__init__()
        self.ranges: dict[str, RangeFilter] = {}
        self._list, self.note = column(), Note()
        self.form = Form(
            choice("more", "Add a filter on", "Any column of numbers, such as frame, x or y."),
            label_width=0,
        )
        self.clear = button("Clear filters", "Bring back every row.")
        self.gate = button("Two columns…", "Plot one against another, and drag a box to keep.")
        self.arrange([self.note, self._list], [self.form, row(self.gate, self.clear)])

    def range_of(self, name: str) -> RangeFilter:
        if name not in self.ranges:
            view = self.ranges[name] = RangeFilter()
            view.edited.connect(lambda limits: self.edited.emit(name, limits))
            self._list.layout().addWidget(view)
        return self.ranges[name]
