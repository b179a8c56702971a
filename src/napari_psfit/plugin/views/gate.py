"""Two columns against each other, on which a dragged box sets both their filters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QWidget

from napari_psfit.analysis.plots import new_figure
from napari_psfit.plugin.models.quantities import Axis, Floats
from napari_psfit.plugin.views.dialogs import Window, canvas_of
from napari_psfit.plugin.views.form import Form, Note, choice

_BINS = 120


class GateWindow(Window):
    gated = Signal(list)  # the limits of x and of y

    def __init__(self, parent: QWidget, names: Sequence[str]) -> None:
        self.canvas = canvas_of(new_figure(None, (5.5, 4.2)))
        self.form = Form(
            choice("x", "Across", "A column.", names), choice("y", "Up", "Another.", names)
        )
        usual = [name for name in ("photons", "width", "uncertainty", *names) if name in names]
        self.form.set_values(dict(zip("xy", dict.fromkeys(usual), strict=False)))
        note = Note("Drag a box around the rows to keep.")
        super().__init__(parent, "Two columns", self.canvas, self.form, note)

    @property
    def names(self) -> tuple[str, str]:
        return self.form["x"], self.form["y"]

    def draw(self, titles: Sequence[str], values: Sequence[Floats], axes: Sequence[Axis]) -> None:
        from matplotlib.widgets import RectangleSelector

        plot: Any = new_figure(self.canvas.figure, (0, 0)).subplots()
        edges = [axis.edges(_BINS) for axis in axes]
        counts = np.histogram2d(values[0], values[1], edges)[0].T
        plot.pcolormesh(*edges, np.ma.masked_equal(np.sqrt(counts), 0), cmap="viridis")
        scales = ["log" if axis.is_log else "linear" for axis in axes]
        ends = [(min(one), max(one)) for one in edges]  # or the selector would widen them to 0
        plot.set(xscale=scales[0], yscale=scales[1], xlim=ends[0], ylim=ends[1])
        plot.set_xlabel(titles[0], parse_math=False)
        plot.set_ylabel(titles[1], parse_math=False)
        self._box = RectangleSelector(
            plot, self._on_box, interactive=True, minspanx=3, minspany=3, spancoords="pixels"
        )
        self.canvas.draw_idle()

    def _on_box(self, *_: Any) -> None:
        left, right, low, high = (float(f"{end:.5g}") for end in self._box.extents)
        if left < right and low < high:
            self.gated.emit([(left, right), (low, high)])
