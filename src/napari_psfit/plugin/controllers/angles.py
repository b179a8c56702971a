"""Pictures of 3D tables, from every row: at the viewer's angle, from the side, a film, a stack."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import napari_psfit as psfit
from napari_psfit.analysis.blur import blurred
from napari_psfit.analysis.channels import as_one_table
from napari_psfit.analysis.picture import as_seen
from napari_psfit.analysis.plots import new_figure
from napari_psfit.analysis.profile import DEFAULT_WIDTH_NM
from napari_psfit.analysis.region import AREAS
from napari_psfit.analysis.render import default_region
from napari_psfit.base.errors import PsfitError
from napari_psfit.io.atomic import check_writable
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.controllers.windows import figure_of, open_window
from napari_psfit.plugin.layers.scatter import Scatter
from napari_psfit.plugin.layers.shapes import shapes_on
from napari_psfit.plugin.models.draft import parse_number
from napari_psfit.plugin.views import dialogs
from napari_psfit.plugin.views.display import DisplayPage
from napari_psfit.plugin.views.measure import MeasurePage

_SIDE = 1500  # pixels
_Z_STEP_NM = 20.0
_TIFF = {".tif": "TIFF for ImageJ"}


class AnglesController:
    """Each is of the shape that is selected on the Measure tab's layer, or else of all rows."""

    def __init__(self, session: Session, page: DisplayPage, measure: MeasurePage) -> None:
        self._session, self._page, self._measure = session, page, measure
        page.angle.clicked.connect(session.with_table(lambda t: self._show(t, *self._angles())))
        page.side.clicked.connect(session.with_table(self._from_the_side))
        page.film.clicked.connect(session.with_table(self._save_film))
        page.stack.clicked.connect(session.with_table(self._save_stack))

    def _angles(self) -> tuple[float, float]:
        """The tilt and turn at which the picture's axes are the screen's, but for any roll."""
        viewer = self._session.viewer
        if viewer.dims.ndisplay == 2:
            return 0.0, 0.0
        up, towards = (
            np.array(getattr(viewer.scene.camera, f"{n}_direction")) for n in ("up", "view")
        )
        _, y, x = np.cross(towards, up)  # to the right
        turn = np.arctan2(y, x)
        tilt = np.arctan2(up[0], up[2] * np.sin(turn) - up[1] * np.cos(turn))
        return float(np.degrees(tilt)), float(np.degrees(turn))

    def _shape(self, scatter: Scatter) -> tuple[Any, str] | None:
        layer = self._measure.form["shapes"]
        shapes = {} if layer is None else shapes_on(scatter, layer, (*AREAS, "line"))
        return (
            shapes[max(chosen)]
            if shapes and (chosen := layer.selected_data & shapes.keys())
            else None
        )

    def _table(self, scatter: Scatter) -> Callable[[], pd.DataFrame]:
        """The rows of all channels. To be called in the background."""
        tables, shape = [t for t in self._session.channels() if t.has_z], self._shape(scatter)
        sample = {t.layer.name: (t.current(), t.style.blur_nm) for t in tables}
        width_nm = self._measure.profile.options().get("width_nm", DEFAULT_WIDTH_NM)

        def rows(table: pd.DataFrame) -> pd.DataFrame:
            if shape is None:
                return table
            if shape[1] == "line":
                return table.loc[psfit.profile(table, *shape[0], width_nm=width_nm).rows.index]
            return psfit.select(table, shape)

        def made() -> pd.DataFrame:
            found = {
                k: blurred(rows(r.table()), b or r.version.usual_blur_nm)
                for k, (r, b) in sample.items()
            }
            if not any(map(len, found.values())):
                raise PsfitError("No row lies there: select another shape, or none for all rows.")
            first, *others = found.values()
            table = as_one_table(found, ("z_nm", "z_err_nm")) if others else first
            if shape is not None:
                table.attrs.pop("movie_shape", None)
            return table

        return made

    def _from_the_side(self, scatter: Scatter) -> None:
        shape, turn = self._shape(scatter), 0.0
        if shape is not None and shape[1] == "line":
            turn = float(np.degrees(np.arctan2(*(shape[0][1] - shape[0][0]))))
        self._show(scatter, 90.0, turn)

    def _show(self, scatter: Scatter, tilt: float, turn: float) -> None:
        rows, gamma = self._table(scatter), self._page.form["gamma"]
        is_alone = len(self._session.channels()) == 1

        def work() -> tuple[Any, Any]:
            table = rows()
            zoom = _SIDE / max(np.ptp(np.reshape(default_region(table), (2, 2)), axis=1))
            picture = psfit.render(
                table,
                zoom=min(zoom, 100),
                tilt_deg=tilt,
                turn_deg=turn,
                gamma=gamma,
                color_by_z=is_alone,
            )
            figure = new_figure(None, (8, 5))
            figure.subplots().imshow(as_seen(picture))
            figure.axes[0].set_axis_off()
            return picture, figure_of(figure)

        title = f"Tilted {tilt:.0f}°, turned {turn:.0f}°"
        self._session.work(
            "Rendering",
            work,
            lambda both: open_window(self._session, self._page, title, ".tif", *both),
        )

    def _save_film(self, scatter: Scatter) -> None:
        look = {"tilt_deg": self._angles()[0], "color_by_z": len(self._session.channels()) == 1}
        self._save(scatter, "Save film", {".gif": "Animated GIF", **_TIFF}, film=True, **look)

    def _save_stack(self, scatter: Scatter) -> None:
        bin_nm = parse_number("bin_nm", self._page.form["bin_nm"])
        self._save(scatter, "Save z stack", _TIFF, bin_nm=bin_nm, z_step_nm=bin_nm or _Z_STEP_NM)

    def _save(self, scatter: Scatter, title: str, kinds: dict[str, str], **options: Any) -> None:
        session, table = self._session, self._table(scatter)
        if chosen := dialogs.ask_save(self._page, title, session.suggest_file(), kinds):
            path = check_writable(chosen)
            session.work(
                "Rendering",
                lambda: psfit.render(table(), **options).save(path),
                lambda _: session.say(f"Saved {path}."),
            )
