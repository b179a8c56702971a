"""The movie over time, from its table: when the buffer ran out, or the focus went."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from napari_psfit.analysis.columns import frames_on, numbers, placed_rows
from napari_psfit.analysis.operation import operation
from napari_psfit.analysis.plots import TABLE_OR_PLOT, new_figure, save_report
from napari_psfit.base.table import record_step

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BINS = 200
_LABELS = {
    "molecules": "Molecules\na frame",
    "photons": "Photons\na frame",
    "background": "Background\n(photons)",
    "sigma": "PSF width\n(px)",
    "rejected": "Rejected\na frame",
}


@dataclass(frozen=True, eq=False, repr=False)
class Timeline:
    """What `timeline` returns.

    Attributes
    ----------
    table
        A row for each stretch of frames that starts at ``frame``: the ``molecules`` and the
        ``rejected`` fits in a frame, and a molecule's median ``photons``, ``background`` and width
        ``sigma``. What the localizations do not tell is missing.
    left_out
        The first and the last of each run of frames that no scene explained.
    """

    table: pd.DataFrame
    left_out: list[list[int]]
    attrs: dict[Any, Any]

    def __repr__(self) -> str:
        rates = self.table["molecules"]
        if rates.empty:
            return "There are no molecules"
        tenth = max(len(rates) // 10, 1)
        first, last = rates[:tenth].mean(), rates[-tenth:].mean()
        return f"{first:.3g} molecules a frame at the start, and {last:.3g} at the end"

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw each figure against the frame, into `figure` or a new one."""
        names = [name for name in _LABELS if name in self.table]
        figure = new_figure(figure, (7, 0.8 + 1.2 * len(names)))
        rows = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
        for axes, name in zip(rows, names, strict=True):
            axes.plot(self.table["frame"], self.table[name], drawstyle="steps-post")
            axes.set_ylabel(_LABELS[name])
            axes.set_ylim(0, 1.1 * np.nanmax(self.table[name].to_numpy(), initial=1e-3))
            for first, last in self.left_out:
                axes.axvspan(first, last + 1, color="C3", alpha=0.2)
        rows[-1].set_xlabel("Frame" + " (those in red were left out)" * bool(self.left_out))
        return figure

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the numbers as ``.csv``, or the plot as ``.png``, ``.pdf`` or ``.svg``."""
        save_report(self, self.table, path, "A timeline")


@operation("Plot over time", ending="_timeline", saves=TABLE_OR_PLOT)
def timeline(locs: pd.DataFrame) -> Timeline:
    """Plot molecules, photons, background, PSF width and rejected fits against the frame.

    A row of a whole blink counts for all its frames, in the stretch where it starts.
    """
    rows, frame, _, _ = placed_rows(locs, "The plot over time")
    start, stop = locs.attrs.get("frames") or (0, 0)
    step = (*(locs.attrs.get("settings", {}).get("frames") or (0, 0)), 1)[2]
    rejected = locs.attrs.get("rejected_over_time")
    if len(frame) and not start <= frame[0] <= frame[-1] < stop:  # not the run's own frames
        start, stop, step, rejected = int(frame[0]), int(frame[-1]) + 1, 1, None
    size = rejected["frames_a_bin"] if rejected else max(-(-(stop - start) // _BINS), 1)
    starts = np.arange(start, stop, size)
    taken = np.ceil(np.diff(starts, append=stop) / step)
    bins, on = (frame - start) // size, frames_on(locs)[rows]
    table = pd.DataFrame({"frame": starts, "molecules": np.bincount(bins, on, len(starts)) / taken})
    widths = [numbers(locs, name)[rows] for name in ("sigma_y", "sigma_x") if name in locs]
    values = {name: numbers(locs, name)[rows] for name in ("photons", "background") if name in locs}
    values |= {"photons": values["photons"] / on} if "photons" in values else {}
    for name, each in (values | ({"sigma": np.mean(widths, axis=0)} if widths else {})).items():
        table[name] = pd.Series(each).groupby(bins).median()
    if rejected and len(rejected["counts"]) == len(starts):
        table["rejected"] = rejected["counts"] / taken
    left_out = locs.attrs.get("left_out", {}).get("frames", [])
    return Timeline(table, left_out, record_step(pd.DataFrame(), locs, "timeline").attrs)
