"""The drift curve: how a table carries it, and its plot and file."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from napari_psfit.analysis.columns import numbers
from napari_psfit.analysis.plots import TABLE_OR_PLOT, check_suffix, new_figure, save_figure
from napari_psfit.base.table import pixel_size_of, require_columns
from napari_psfit.io.atomic import atomic_path
from napari_psfit.io.long_table import LongTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DRIFT_COLUMNS = {"y": "y_drift", "x": "x_drift", "z_nm": "z_drift_nm"}


@dataclass(frozen=True, eq=False, repr=False)
class DriftCurve:
    """How far the sample had moved in each frame.

    Attributes
    ----------
    table
        ``frame``, ``y`` and ``x`` in camera pixels and, if z was corrected, ``z_nm``.
    pixel_size_nm
        The camera's pixel size, if known.
    error, jumps
        The curve's RMS lateral error in pixels, and the frames that follow a jump of the stage,
        if the table's last correction recorded them.
    """

    table: pd.DataFrame
    pixel_size_nm: float | None
    error: float | None = None
    jumps: tuple[int, ...] = ()

    def __repr__(self) -> str:
        if self.table.empty:
            return "No drift, as there are no frames"
        span = self.table.max() - self.table.min()
        scale, unit = self._lateral_unit()
        parts = [f"{span[axis] * scale:.4g} {unit} in {axis}" for axis in "yx"]
        parts += [f"{span['z_nm']:.4g} nm in z"] if "z_nm" in span else []
        parts += [f"known to {self.error * scale:.2g} {unit}"] if self.error else []
        parts += [f"with a jump at frame {', '.join(map(str, self.jumps))}"] if self.jumps else []
        return f"Drift of {', '.join(parts)}"

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw the drift against time and as a path, into `figure` or a new one."""
        figure = new_figure(figure, (8, 3.4))
        over_time, path = figure.subplots(1, 2, width_ratios=(3, 2))
        scale, unit = self._lateral_unit()
        frame, y, x = self.table["frame"], self.table["y"] * scale, self.table["x"] * scale
        over_time.plot(frame, x, label="x")
        over_time.plot(frame, y, label="y")
        if "z_nm" in self.table:
            over_time.plot(frame, self.table["z_nm"], label="z" if unit == "nm" else "z (nm)")
        over_time.set(xlabel="Frame", ylabel=f"Drift ({unit})")
        over_time.legend()
        path.plot(x, y, color="grey")
        path.plot(x[:1], y[:1], "o", color="C3", label="start")
        path.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})")
        path.set_aspect("equal", adjustable="datalim")
        path.invert_yaxis()  # as in the movie
        path.legend()
        return figure

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the numbers as a ``.csv``, or the plot as a ``.png``, ``.pdf`` or ``.svg``."""
        if check_suffix(path, TABLE_OR_PLOT, "A drift curve") != ".csv":
            save_figure(self.plot(), path)
            return
        with atomic_path(path) as temporary:
            self.table.to_csv(temporary, index=False, float_format="%.7g")

    def _lateral_unit(self) -> tuple[float, str]:
        return (self.pixel_size_nm, "nm") if self.pixel_size_nm else (1, "px")


def drift_curve(locs: pd.DataFrame) -> DriftCurve:
    """The drift that `correct_drift` took out of a table, for each frame that has a row.

    Examples
    --------
    >>> curve = drift_curve(correct_drift(locs))
    >>> curve.save("drift.png")
    >>> other_channel = correct_drift(other_channel, curve=curve)
    """
    if isinstance(locs, LongTable):
        names = ["frame", *DRIFT_COLUMNS.values()]
        firsts = [part.drop_duplicates("frame") for part in locs.parts(names)]
        attrs, locs = locs.attrs, pd.concat(firsts or [locs.head])
        locs.attrs = attrs
    require_columns(locs, ("frame", "y_drift", "x_drift"), "A drift curve (see correct_drift)")
    frame = numbers(locs, "frame")
    rows = np.flatnonzero(np.isfinite(frame) & np.isfinite(numbers(locs, "y_drift")))
    frames, first = np.unique(frame[rows], return_index=True)
    table = pd.DataFrame({"frame": frames.astype(np.int64)})
    for axis, column in DRIFT_COLUMNS.items():
        if column in locs.columns:
            table[axis] = numbers(locs, column)[rows[first]]
    steps = [step for step in locs.attrs.get("history", []) if step.get("step") == "correct_drift"]
    last = steps[-1] if steps else {}
    return DriftCurve(table, pixel_size_of(locs), last.get("error"), tuple(last.get("jumps", ())))
