"""The View tab: the look of the chosen table."""

from __future__ import annotations

from typing import Any

from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.layers.picture import PictureLayer
from napari_psfit.plugin.layers.scatter import Scatter
from napari_psfit.plugin.models.markers import colour_ramp
from napari_psfit.plugin.models.quantities import COLOURS
from napari_psfit.plugin.views.display import DisplayPage
from napari_psfit.table import ASSUMED_PIXEL_SIZE_NM, pixel_size_of


class DisplayController:
    def __init__(self, session: Session, page: DisplayPage) -> None:
        self._session, self._page = session, page
        page.form.edited.connect(self._on_edited)
        session.table_changed.connect(self._list_colours)
        session.drawing_changed.connect(self._show)
        session.layers_changed.connect(self._show)
        self._show()

    def _on_edited(self, name: str, value: Any) -> None:
        scatter = self._session.scatter
        if scatter is None or name == "bin_nm":
            return
        if name == "picture":
            self._set_picture(scatter, value)
        elif name == "points":
            scatter.layer.visible = value
        elif name == "in_3d":
            scatter.set_3d(value)
        elif name == "frame":
            scatter.frame = value
            scatter.redraw()
        else:
            scatter.restyle(**{name: value})
            if name == "one_frame":
                scatter.set_visible(True)
            elif name == "colour_by" and value not in (None, "z"):
                self._set_picture(scatter, False)  # whose own colours would drown the points'
                scatter.layer.visible = True
        self._show()

    def _set_picture(self, scatter: Scatter, on: bool) -> None:
        if on and (scatter.picture is None or scatter.picture.is_closed):
            name = f"{scatter.layer.name} picture"
            scatter.set_picture(
                PictureLayer(scatter.viewer, name, scatter.image, self._session.fail)
            )
        elif scatter.picture is not None:
            scatter.picture.visible = on

    def _list_colours(self) -> None:
        scatter = self._session.scatter
        known = () if scatter is None else scatter.result.quantities
        options = [("nothing", None), *((name, name) for name in COLOURS if name in known)]
        if [value for _, value in options] != list(self._page.form.fields["colour_by"].choices):
            self._page.form.set_options("colour_by", options)

    def _show(self) -> None:
        scatter, form = self._session.scatter, self._page.form
        self._page.setEnabled(scatter is not None)
        form.show_row("picture", scatter is None or scatter.layer.ndim == 2)
        form.show_row("in_3d", scatter is not None and scatter.has_z)
        form.show_row(
            "frame", scatter is not None and scatter.style.one_frame and not scatter.has_slider
        )
        if scatter is None:
            self._page.show_legend(None)
            self._page.drawn.say("Run a movie, or drop a table on the viewer.")
            return
        style, drawn = scatter.style, scatter.drawn
        quantity = scatter.result.quantities.get(style.colour_by or "")
        form.show_row("one_frame", "frame" in scatter.result.quantities)
        form.set_values(
            {
                **vars(style),
                "colour_by": quantity and quantity.name,
                "picture": scatter.picture is not None and scatter.picture.visible,
                "points": scatter.layer.visible,
                "frame": scatter.frame,
                "in_3d": scatter.layer.ndim == 3,
            }
        )
        if quantity is None:
            self._page.show_legend(None)
        else:
            low, high = (
                f"{_round(end)} {quantity.unit}" for end in scatter.result.range_of(quantity.name)
            )
            self._page.show_legend(colour_ramp(quantity.name), low, high)
        notes = []
        if drawn.in_view > len(drawn.rows):
            notes.append(f"{len(drawn.rows):,} of the {drawn.in_view:,} points in view are drawn.")
        if "uncertainty" not in scatter.result.quantities:
            notes.append("This table has no standard errors, so all markers have one size.")
        if scatter.layer.ndim == 3 and pixel_size_of(scatter.result.version.base) is None:
            notes.append(
                f"It has no pixel size: z is drawn as if that were {ASSUMED_PIXEL_SIZE_NM:g} nm."
            )
        self._page.drawn.say(" ".join(notes))


def _round(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
