"""The Tracks layer of a table that has tracks: over its movie, and coloured by their diffusion."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from napari.layers import Tracks

from napari_psfit.plugin.background import Debounced, Latest, post
from napari_psfit.plugin.layers import follow
from napari_psfit.plugin.layers.placement import HELPER
from napari_psfit.plugin.models.result import Result

_MOST_ROWS = 100_000  # of the longest tracks: napari builds its lines on the window's thread
_COLOUR = "log10_d"


def _lines(result: Result) -> pd.DataFrame:
    """The rows to draw, in napari's order, each with its track's coefficient."""
    from napari_psfit.analysis.diffusion import rough_coefficients

    table = result.table()
    rows: pd.DataFrame = (
        table[["track", "frame", "y", "x"]].apply(pd.to_numeric, errors="coerce").dropna()
    )
    rows = rows[rows["track"] >= 0].sort_values(["track", "frame"])
    lengths = rows["track"].value_counts()
    rows = rows[rows["track"].isin(lengths.index[(lengths > 1) & (lengths.cumsum() <= _MOST_ROWS)])]
    if rows.empty:
        return rows
    coefficients = rough_coefficients(table.loc[rows.index].astype(rows.dtypes.to_dict()))
    # The noise can take a slow track's coefficient below zero.
    high = max(1e-12, float(coefficients.quantile(0.98)))
    rows[str(coefficients.name)] = rows["track"].map(coefficients)
    rows[_COLOUR] = rows["track"].map(coefficients.fillna(0).clip(high / 100, high).apply(np.log10))
    return rows


class TracksLayer:
    """Draws the tracks of a `Scatter`'s filtered rows, whenever its table has any."""

    def __init__(self, scatter: Any) -> None:
        self._scatter, self._viewer = scatter, scatter.viewer
        self.layer: Any = None
        self._unwanted: object = None  # the version whose layer the user has deleted
        self._was_visible, self._has_uncovered = True, False
        self._work, self._soon = Latest(), Debounced(self._update, 120)
        self._connections = follow.Connections()
        self._connections.add(self._on_removed, self._viewer.layers.events.removed)
        self._connections.add(self._on_ndisplay, self._viewer.dims.events.ndisplay)
        scatter.result_changed.connect(self._on_change)
        scatter.seat.placed.connect(self._place)
        self._on_change()

    @property
    def busy(self) -> bool:
        return self._work.busy or self._soon.pending

    @property
    def _has_tracks(self) -> bool:
        version = self._scatter.result.version
        return version is not self._unwanted and {"track", "frame"} <= set(version.base.columns)

    def _on_change(self) -> None:
        if self._has_tracks or self.layer is not None:
            self._soon()

    def _update(self) -> None:
        if self._has_tracks:
            result = self._scatter.result
            self._work.submit(lambda: _lines(result), self._show)
        else:
            self._work.cancel()
            self._remove()

    def _show(self, rows: pd.DataFrame) -> None:
        if rows.empty or not follow.is_open(self._viewer):
            self._remove()
            return
        image = self._scatter.image
        ndim = self.layer.ndim if self.layer is not None else max(getattr(image, "ndim", 3), 3)
        data = np.zeros((len(rows), ndim + 1))  # napari takes the first axis for the time
        data[:, [0, 1, -2, -1]] = rows[["track", "frame", "y", "x"]]
        features = rows.iloc[:, 4:].reset_index(drop=True)
        if self.layer is None:
            name, keywords = f"{self._scatter.layer.name} tracks", self._keywords(ndim)
            keywords |= {"color_by": _COLOUR, "colormap": "turbo", "metadata": {HELPER: True}}
            self.layer = Tracks(data, features=features, name=name, **keywords)
            self.layer.blending, self.layer.visible = "translucent", self._viewer.dims.ndisplay == 2
            follow.insert_unselected(self._viewer, len(self._viewer.layers), self.layer)
            if self._scatter.seat.has_slider and not self._scatter.style.one_frame:
                self._uncover_movie(True)
            return
        colour = self.layer.color_by
        self.layer.color_by = "track_id"  # new data drops the features
        self.layer.data, self.layer.features = data, features
        self.layer.color_by = colour if colour in self.layer.features else _COLOUR

    def _keywords(self, ndim: int) -> dict[str, Any]:
        """Where the table lies, with the movie's own axis of time."""
        placement, image = self._scatter.placement, self._scatter.image
        flat, affine = placement.keywords(), np.eye(ndim + 1)
        affine[-3:, -3:] = placement.affine
        leading = {"scale": 1.0, "translate": 0.0, "units": placement.units[0]}
        is_alike = image is not None and image.ndim == ndim
        return {"affine": affine} | {
            name: (*(getattr(image, name)[:-2] if is_alike else [one] * (ndim - 2)), *flat[name])
            for name, one in leading.items()
        }

    def _place(self) -> None:
        if self.layer is not None:
            for name, value in self._keywords(self.layer.ndim).items():
                now = (
                    self.layer.affine.affine_matrix
                    if name == "affine"
                    else getattr(self.layer, name)
                )
                if not np.array_equal(now, value):
                    setattr(self.layer, name, value)

    def _uncover_movie(self, on: bool) -> None:
        """The picture of all frames would hide the movie, so only one frame's points are drawn."""
        self._has_uncovered = on
        if self._scatter.layer in self._viewer.layers:
            self._scatter.looks.restyle(one_frame=on)
            self._scatter.looks.set_visible(self._scatter.layer.visible)

    def _remove(self) -> None:
        layer, self.layer = self.layer, None
        if self._has_uncovered:
            self._uncover_movie(False)
        if layer is not None and layer in self._viewer.layers:
            self._viewer.layers.remove(layer)

    def _on_ndisplay(self) -> None:
        """In 3D the points have z along the axis on which these have the time."""
        if self.layer is not None and self._scatter.has_z:
            if self._viewer.dims.ndisplay == 3:
                self._was_visible = self.layer.visible
            self.layer.visible = self._was_visible and self._viewer.dims.ndisplay == 2

    def _on_removed(self, event: Any) -> None:
        if event.value is self.layer:
            self.layer, self._unwanted = None, self._scatter.result.version
        elif event.value is self._scatter.layer:
            self._connections.cut()
            self._soon.cancel()
            self._work.cancel()
            post(self._remove)  # napari may be going through its list
