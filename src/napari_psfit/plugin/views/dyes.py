"""The histogram of ratios, with boundaries that can be dragged."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QWidget

from napari_psfit.analysis.plots import new_figure
from napari_psfit.plugin.views.dialogs import Window, canvas_of
from napari_psfit.plugin.views.form import Form, Note, button, number, row, text

_REACH = 10  # screen pixels within which a line is picked up


class DyesWindow(Window):
    dragged = Signal(list)  # the boundaries, as the mouse lets go of one

    def __init__(self, parent: QWidget, table: str, confidence: float) -> None:
        self.canvas = canvas_of(new_figure(None, (6.4, 3.6)))
        self.axes: Any = self.canvas.figure.subplots()
        self.form = _form(confidence)
        self.note = Note()
        self.suggest = button("Suggest", "Put the boundaries between the highest peaks.")
        self.assign = button("Assign dyes", "Give every row its channel, or −1 if in doubt.")
        for one in (self.suggest, self.assign):
            one.setAutoDefault(False)  # or Enter in a field would press it
        buttons = row(self.suggest, self.assign)
        super().__init__(parent, f"Dyes of {table}", self.canvas, self.form, self.note, buttons)
        self._held: Any | None = None
        self.canvas.mpl_connect("button_press_event", self._on_press)
        self.canvas.mpl_connect("motion_notify_event", self._on_move)
        self.canvas.mpl_connect("button_release_event", self._on_release)

    def show_histogram(self, draw: Callable[[Any], None]) -> None:
        """`draw` gets the axes, and makes a vertical line of each boundary."""
        self.axes.clear()
        draw(self.axes)
        self.canvas.draw_idle()

    def _line_at(self, event: Any) -> Any | None:
        def distance(line: Any) -> float:
            return float(abs(self.axes.transData.transform((line.get_xdata()[0], 0))[0] - event.x))

        lines: Sequence[Any] = self.axes.lines if event.inaxes else ()
        reach = _REACH * self.canvas.device_pixel_ratio
        return min((line for line in lines if distance(line) <= reach), key=distance, default=None)

    def _on_press(self, event: Any) -> None:
        self._held = self._line_at(event)

    def _on_move(self, event: Any) -> None:
        shapes = Qt.CursorShape
        is_on_line = self._held or self._line_at(event)
        self.canvas.setCursor(shapes.SplitHCursor if is_on_line else shapes.ArrowCursor)
        if self._held is not None and event.inaxes:
            self._held.set_xdata([round(min(max(float(event.xdata), 0), 1), 3)] * 2)
            self.canvas.draw_idle()

    def _on_release(self, _: Any) -> None:
        if self._held is not None:
            self._held = None
            self.dragged.emit(sorted({float(line.get_xdata()[0]) for line in self.axes.lines}))


def _form(confidence: float) -> Form:
    form = Form(
        number("dyes", "Dyes", "How many peaks to look for.", 2, min=2, max=6),
        text("boundaries", "Boundaries", "Drag the lines, or type ratios with spaces between.", ""),
        number(
            "margin",
            "Margin",
            "Rows this near to a boundary get no channel, however bright they are.",
            0.0,
            min=0,
            max=0.5,
            step=0.01,
        ),
        number(
            "confidence",
            "Confidence",
            "How sure a row's own errors must make its side. Higher leaves more dim rows in doubt.",
            confidence,
            min=0.5,
            max=0.999,
            step=0.01,
        ),
    )
    for name in ("margin", "confidence"):
        form.fields[name].native.setDecimals(3)
    return form
