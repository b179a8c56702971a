"""The Measure tab: regions, a profile along a line, and the operations that measure."""

from __future__ import annotations

from napari_psfit.pipeline.steps import operation_of
from napari_psfit.plugin.views.form import Form, Page, button, choice, column, heading, row
from napari_psfit.plugin.views.operations import OptionsForm, panels_of


class MeasurePage(Page):
    def __init__(self) -> None:
        super().__init__()
        self.form = Form(
            choice("shapes", "Shapes layer", "Any of napari's. Drawing makes one if there is none.")
        )
        self.draw = {
            "add_ellipse": button("Ellipse", "Drag on the picture. Hold Shift for a circle."),
            "add_rectangle": button("Rectangle", "Drag on the picture."),
            "add_polygon": button("Polygon", "Click each corner, and double-click the last."),
            "add_line": button("Draw a line", "Drag across the structure, and well beyond it."),
        }
        *areas, line = self.draw.values()
        self.similar = button(
            "Find similar", "Draw around a few objects, one each. This circles all that look alike."
        )
        self.save = button("Save…", "The regions, for another day, for a batch or for Picasso.")
        self.load = button("Load…", "Add saved regions, or Picasso's picks, to the layer.")
        self.previous = button("◂ Back", "Zoom to the region before. On the canvas, press a comma.")
        self.next = button("Next ▸", "Zoom to the next region. On the canvas, a full stop.")
        self.drop = button("Drop", "Delete the selected region, and go on. On the canvas, a slash.")
        self.keep = button("Keep", "Keep only the rows inside the regions, drawn or not.")
        self.remove = button("Remove", "Remove the rows inside the regions, drawn or not.")
        self.number = button(
            "Number",
            "Add the column region, and show each region's count, area, density and spread.",
        )
        self.profile = OptionsForm(operation_of("profile").options.values())
        self.cut = button("Profile", "Along the selected line or the last, of the filtered rows.")
        self.regions = button("Table", "The numbered regions, of the rows that pass the filters.")
        self.operations = panels_of("Measure")
        self.controls = column(
            self.form,
            heading("Regions"),
            row(*areas),
            row(self.similar, self.save, self.load),
            row(self.previous, self.next, self.drop),
            row(self.keep, self.remove, self.number, self.regions),
            heading("Profile"),
            self.profile,
            row(line, self.cut),
            heading("Analyses"),
            *self.operations.values(),
        )
        self.arrange([self.controls])
