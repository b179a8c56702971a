"""Which rows of a table are drawn as points, and how large and in what colour."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.analysis.colours import CHANNEL_COLOURS
from napari_psfit.base.table import ASSUMED_PIXEL_SIZE_NM, pixel_size_of
from napari_psfit.plugin.models import geometry, undrawn
from napari_psfit.plugin.models.edits import Edit, find_edit, relabelled
from napari_psfit.plugin.models.quantities import Floats, standard_errors
from napari_psfit.plugin.models.result import Result

Region = tuple[float, float, float, float]  # top, bottom, left, right, in the table's pixels

ROW = "psfit_row"
"""The feature that ties a point to its row of the full table."""

POINT_CAP = 100_000
PLAIN_COLOUR = (0.0, 0.85, 1.0, 1.0)
UNKNOWN_RADIUS = 0.1  # pixels, for rows with no standard error


@dataclass(frozen=True)
class Style:
    multiplier: float = 1.0  # the radius, in standard errors
    colour_by: str | None = None
    cap: int = POINT_CAP
    one_frame: bool = False
    over_picture: bool = False  # whether the points are seen while the picture is
    blur_nm: float | None = None  # of the picture
    channel: int | None = None  # whose colour the table has, among others that are shown with it

    @property
    def blending(self) -> str:
        return "translucent_no_depth" if self.channel is None else "additive"


@dataclass(frozen=True, eq=False)
class Drawn:
    """What a Points layer was given. It travels in the layer's metadata."""

    result: Result
    rows: pd.DataFrame  # the drawn ones, under their labels in the full table
    in_view: int  # how many would be drawn but for the cap
    among: NDArray[np.intp] | None = None  # beyond the cap: the positions of all it was chosen from
    view: Region | None = None  # and where the user was looking
    boxes: tuple[undrawn.Box, ...] = ()  # dragged to make the layer's selection
    motion: Floats | None = None  # of the whole layer or its picture, by the user

    def features(self) -> pd.DataFrame:
        features = self.rows.assign(**{ROW: self.rows.index}).reset_index(drop=True).copy()
        features.attrs = {}  # or pandas would copy them at each of napari's many column reads
        return features

    def coordinates(self, ndim: int) -> Floats:
        """(y, x) or (z, y, x), all in pixels."""
        return self._coordinates(self.rows, ndim)

    def with_edits(self, data: NDArray[Any], features: pd.DataFrame) -> Drawn:
        """What a layer that now holds `data` and `features` stands for: self, if not edited."""
        drawn = self._edited(data, features)
        if self.motion is None:
            return drawn
        version = geometry.moved(drawn.result.version, self.motion)
        return Drawn(replace(self.result, version=version), version.base.iloc[:0], 0)

    def _edited(self, data: NDArray[Any], features: pd.DataFrame) -> Drawn:
        coordinates = self.coordinates(data.shape[1])
        if np.array_equal(data, coordinates) and features.equals(self.features()):
            return self
        labels = features[ROW].fillna(-1).to_numpy() if ROW in features else self._labels(len(data))
        now = features.drop(columns=ROW, errors="ignore").set_axis(labels)
        now = relabelled(now, self.rows, self.result.version.next_label)
        before = self.rows.reindex(now.index)
        now = now.join(before.drop(columns=now.columns, errors="ignore"))  # lose no column
        expected = pd.DataFrame(coordinates, self.rows.index).reindex(now.index)
        for axis, name in enumerate(("z_nm", "y", "x")[-data.shape[1] :]):
            moved = data[:, axis] != expected[axis].to_numpy()
            if moved.any():
                values = data[:, axis] * (self._pixel_size if name == "z_nm" else 1)
                column = now[name]
                dtype = column.dtype if column.dtype.kind == "f" else float
                now[name] = pd.Series(np.where(moved, values, column), now.index).astype(dtype)
        edit = find_edit(self.rows, now)
        if edit is None:
            return self
        in_view = self.in_view + len(now) - len(self.rows)
        if others := self._edit_of_undrawn(now, data.shape[1]):
            edit = edit.then(others)
        result = replace(self.result, version=self.result.version.edited(edit))
        if self.among is None:
            return Drawn(result, now, in_view)
        eligible = self.result.version.table.index[self.among]
        among = np.flatnonzero(result.version.table.index.isin(eligible))
        return Drawn(result, now, in_view, among, self.view)

    def _edit_of_undrawn(self, now: pd.DataFrame, ndim: int) -> Edit | None:
        if self.among is None:
            return None
        names = ["z_nm", "y", "x"][-ndim:]
        before, after = self.rows[names].astype(float), now[names].reindex(self.rows.index)
        shifts = (after.astype(float) - before).fillna(0)
        shifts.loc[~self.rows.index.isin(now.index)] = np.nan
        is_touched = (shifts != 0).any(axis=1).to_numpy()
        if not is_touched.any() or (is_touched.sum() < undrawn.FEW and not self.boxes):
            return None
        table = self.result.version.table
        hidden = self.among[~table.index[self.among].isin(self.rows.index)]
        places = self._coordinates(table[names].take(hidden), ndim)
        points = self.coordinates(ndim)
        leaders = undrawn.leaders_of(places, points, is_touched, self.boxes, self.view)
        led = leaders >= 0
        return undrawn.following(table.take(hidden[led]), shifts.take(leaders[led]))

    def _coordinates(self, rows: pd.DataFrame, ndim: int) -> Floats:
        columns = [rows[name].to_numpy(float) for name in "yx"]
        if ndim == 3:
            columns.insert(0, rows["z_nm"].to_numpy(float) / self._pixel_size)
        return np.asarray(np.nan_to_num(np.column_stack(columns), posinf=0, neginf=0))

    @property
    def _pixel_size(self) -> float:
        return pixel_size_of(self.result.version.base) or ASSUMED_PIXEL_SIZE_NM

    def _labels(self, count: int) -> NDArray[Any]:
        """Labels for points whose features were replaced: as before, if their number is."""
        return self.rows.index.to_numpy() if count == len(self.rows) else np.full(count, -1)


def default_style(result: Result) -> Style:
    """In the colours of its channels if it has several, or else of its z."""
    known = result.quantities
    if "channel" in known and len(np.unique(known["channel"].sample(result.version.base))) > 1:
        return Style(colour_by="channel")
    return Style(colour_by="z" if "z" in known else None)


def choose(
    result: Result, cap: int, region: Region | None = None, frame: int | None = None
) -> Drawn:
    """The rows to draw: those of `frame`, then if too many those in `region`, then a sample."""
    positions, rows = result.positions, result.kept
    if frame is not None and "frame" in positions:
        in_frame = np.flatnonzero(positions["frame"].to_numpy() == frame)
        positions, rows = positions.take(in_frame), rows[in_frame]
    in_view, among = len(rows), rows if len(rows) > cap else None
    if len(rows) > cap:
        y, x = (positions[name].to_numpy() for name in "yx")
        inside = np.arange(len(rows))
        if region is not None:
            top, bottom, left, right = region
            inside = np.flatnonzero((y >= top) & (y <= bottom) & (x >= left) & (x <= right))
        in_view = len(inside)
        # The outermost points keep the layer's extent whole, which "reset view" goes by.
        outermost = [find(values) for values in (y, x) for find in (np.argmin, np.argmax)]
        if in_view > cap - len(outermost):
            inside = inside[np.linspace(0, in_view - 1, cap - len(outermost)).astype(int)]
        rows = rows[np.union1d(inside, outermost)]
    return Drawn(result, result.version.table.take(rows), in_view, among, region)


def diameters(rows: pd.DataFrame, multiplier: float) -> Floats:
    errors = standard_errors(rows)
    if errors is None:
        errors = np.full(len(rows), np.nan)
    return 2 * multiplier * np.where(np.isfinite(errors) & (errors > 0), errors, UNKNOWN_RADIUS)


def colours(drawn: Drawn, style: Style) -> Floats:
    """An RGBA row for each point. Large ones are faint, or the worst fits would stand out most."""
    rgba, name = np.tile(PLAIN_COLOUR, (len(drawn.rows), 1)), style.colour_by
    if style.channel is not None:
        rgba[:, :3] = [*CHANNEL_COLOURS.values()][style.channel % len(CHANNEL_COLOURS)]
    if name is not None and (scale := drawn.result.colours(name)) is not None:
        rgba[:, :3] = scale.palette[scale.levels(drawn.result.quantities[name].values(drawn.rows))]
    sizes = diameters(drawn.rows, 1)
    rgba[:, 3] = np.clip((np.median(sizes) / sizes) ** 2, 0.05, 1)
    return rgba
