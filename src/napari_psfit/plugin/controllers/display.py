"""The View tab: the look of the chosen table."""

from __future__ import annotations

import math
from itertools import count
from typing import Any

import numpy as np

from napari_psfit.analysis.colours import ramp
from napari_psfit.analysis.filtering import NO_LIMITS
from napari_psfit.analysis.legend import end_labels
from napari_psfit.base.errors import check_number
from napari_psfit.base.table import ASSUMED_PIXEL_SIZE_NM, pixel_size_of
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.layers.scatter import Scatter
from napari_psfit.plugin.models.draft import parse_number
from napari_psfit.plugin.views.display import DisplayPage
from napari_psfit.plugin.views.form import Form

_LARGEST = 1_000_000  # nm, of a slice


class DisplayController:
    def __init__(self, session: Session, page: DisplayPage, look: Form) -> None:
        self._session, self._page, self._look = session, page, look
        look.edited.connect(self._on_edited)
        page.form.edited.connect(self._on_edited)
        session.table_changed.connect(self._show)
        session.drawing_changed.connect(self._show)
        session.layers_changed.connect(self._show)
        self._show()

    def _on_edited(self, name: str, value: Any) -> None:
        if self._session.scatter is not None and name not in ("bin_nm", "whole", "z_errors"):
            self._session.guarded(lambda: self._change(name, value))()
            self._show()

    def _change(self, name: str, value: Any) -> None:
        scatter = self._session.scatter
        assert scatter is not None
        if name == "look":
            for table in self._session.channels():
                _set_look(table, value)
        elif name == "blur_nm":
            blur = parse_number(name, value)
            blur = None if blur is None else check_number(name, blur, 0)
            for table in self._session.channels():
                table.looks.restyle(blur_nm=blur)
        elif name == "gamma":
            for table in self._session.channels():
                if table.picture is not None and table.picture.layer is not None:
                    table.picture.layer.gamma = value
        elif name == "together":
            self._show_together(scatter, value)
        elif name == "in_3d":
            scatter.depth.turn(value)
        elif name in ("slice_nm", "slice_at"):
            self._slice()
        elif name == "frame":
            scatter.seat.frame = value
            scatter.redraw()
        else:
            scatter.looks.restyle(**{name: value})

    def _show_together(self, chosen: Scatter, is_on: bool) -> None:
        """Each table in a colour of its own, which the colours of z would hide."""
        tables = self._session.scatters()[::-1]
        taken = {table.style.channel for table in tables if table.family[1:]}
        spare = (k for k in count() if k not in taken)
        for table in tables:
            if not table.family[1:]:
                colour_by = (
                    None if is_on and table.style.colour_by == "z" else table.style.colour_by
                )
                table.looks.restyle(channel=next(spare) if is_on else None, colour_by=colour_by)
            self._session.reveal(table) if is_on or table is chosen else table.looks.set_visible(
                False
            )

    def _slice(self) -> None:
        """A slice is the filter on z, so that what is measured and saved is what is seen."""
        thickness, middle = self._page.form["slice_nm"], self._page.form["slice_at"]
        ends = middle - thickness / 2, middle + thickness / 2
        self._session.set_filter("z", ends if thickness else NO_LIMITS)

    def _show_slice(self, scatter: Scatter) -> None:
        form, (low, high) = self._page.form, scatter.result.filters.get("z", NO_LIMITS)
        slider, span = form.fields["slice_at"], scatter.result.range_of("z")
        is_slice = high - low < _LARGEST
        middle = round((low + high) / 2) if is_slice else form["slice_at"]
        ends = np.clip([min(span[0], middle), max(span[1], middle)], -_LARGEST, _LARGEST)
        with slider.changed.blocked():
            slider.min, slider.max = math.floor(ends[0]), math.ceil(ends[1])
        thickness = round(high - low) if is_slice else 0
        form.set_values(
            {"slice_nm": thickness, "slice_at": min(max(middle, slider.min), slider.max)}
        )
        form.show_row("slice_at", is_slice)

    def _list_colours(self) -> None:
        scatter = self._session.scatter
        known = () if scatter is None else scatter.result.quantities
        options = [("nothing", None), *((name, name) for name in known)]
        if [value for _, value in options] != list(self._page.form.fields["colour_by"].choices):
            self._page.form.set_options("colour_by", options)

    def _show(self) -> None:
        scatter, form = self._session.scatter, self._page.form
        self._page.setEnabled(scatter is not None)
        self._page.deep.setVisible(scatter is not None and scatter.has_z)
        form.show_row("z_errors", scatter is not None and scatter.layer.ndim == 3)
        for name in ("in_3d", "slice_nm"):
            form.show_row(name, scatter is not None and scatter.has_z)
        tables = self._session.scatters()
        form.show_row("together", len(tables) > 1)
        if scatter is not None and scatter.has_z:
            self._show_slice(scatter)
        else:
            form.show_row("slice_at", False)
        form.show_row(
            "frame", scatter is not None and scatter.style.one_frame and not scatter.seat.has_slider
        )
        if scatter is None:
            self._page.show_legend(None)
            self._page.drawn.say("Run a movie, or drop a table on the viewer.")
            return
        self._list_colours()
        style, drawn = scatter.style, scatter.drawn
        quantity = scatter.result.quantities.get(style.colour_by or "")
        self._look.set_values({"look": _look_of(scatter)})
        form.set_values(
            {
                "multiplier": style.multiplier,
                "cap": style.cap,
                "colour_by": quantity and quantity.name,
                "together": all(table.layer.visible for table in tables),
                "frame": scatter.seat.frame,
                "in_3d": scatter.layer.ndim == 3,
            }
        )
        if quantity is None or quantity.is_label:
            self._page.show_legend(None)
        else:
            ends = end_labels(*scatter.result.range_of(quantity.name))
            colours = np.column_stack([ramp(256), np.ones(256)])
            self._page.show_legend(colours, *(f"{end} {quantity.unit}" for end in ends))
        notes = []
        if scatter.layer.opacity and drawn.in_view > len(drawn.rows):
            notes.append(f"{len(drawn.rows):,} of the {drawn.in_view:,} points in view are drawn.")
        if "uncertainty" not in scatter.result.quantities:
            notes.append("This table has no standard errors, so all markers have one size.")
        if scatter.layer.ndim == 3 and pixel_size_of(scatter.result.version.base) is None:
            notes.append(
                f"It has no pixel size: z is drawn as if that were {ASSUMED_PIXEL_SIZE_NM:g} nm."
            )
        self._page.drawn.say(" ".join(notes))


def _look_of(scatter: Scatter) -> str:
    if scatter.looks.has_picture:
        return "both" if scatter.style.over_picture else "picture"
    return "movie" if scatter.style.one_frame else "points"


def _set_look(scatter: Scatter, look: str) -> None:
    """The movie is seen only under its own frame's points, and a picture only in 2D."""
    has_picture = look in ("picture", "both")
    if look != "points" and scatter.layer.ndim == 3:
        scatter.depth.turn(False)
    scatter.looks.restyle(over_picture=look == "both", one_frame=look == "movie")
    scatter.looks.set_visible(True)
    if scatter.picture is None or scatter.picture.is_closed:
        scatter.looks.add_picture(has_picture)
    else:
        scatter.picture.visible = has_picture
    if scatter.image is not None and scatter.layer.ndim == 2:
        scatter.image.visible = look != "points"
