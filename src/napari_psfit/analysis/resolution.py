"""How good a picture is: its resolution, and the precision of its localizations."""

from __future__ import annotations

import json
import math
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from napari_psfit.analysis.columns import nm_per_pixel, numbers, placed_rows, warn
from napari_psfit.analysis.frc import THRESHOLD, frc, halves
from napari_psfit.analysis.nena import nena
from napari_psfit.analysis.operation import operation
from napari_psfit.analysis.plots import PLOT_SUFFIXES, check_suffix, new_figure, save_figure
from napari_psfit.base.errors import worded
from napari_psfit.base.table import record_step
from napari_psfit.io.atomic import atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REPORT_SUFFIXES = (".json", *PLOT_SUFFIXES)
MIN_ROWS = 200
_PURPOSE = "Measuring the resolution"


@dataclass(frozen=True, eq=False, repr=False)
class Resolution:
    """What `resolution` returns.

    Attributes
    ----------
    frc_nm
        The resolution by Fourier ring correlation, or NaN.
    nena_nm
        The typical precision along one axis by nearest neighbours, or NaN.
    frc
        The curve: ``frequency_per_nm``, ``frc`` and ``smoothed``.
    nena
        The histogram: ``distance_nm``, ``pairs`` and ``fit``.
    notes
        Why a figure is missing or in doubt.
    attrs
        The table's ``attrs``, with this step and its figures added to the ``history``.
    """

    frc_nm: float
    nena_nm: float
    frc: pd.DataFrame
    nena: pd.DataFrame
    notes: tuple[str, ...]
    attrs: dict[Any, Any]

    def __repr__(self) -> str:
        return ", ".join(self._titles())

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw both curves, into `figure` or a new one."""
        figure = new_figure(figure, (8, 3.4))
        left, right = figure.subplots(1, 2)
        frequency = 1000 * self.frc["frequency_per_nm"]
        left.plot(frequency, self.frc["frc"], color="C0", alpha=0.4)
        left.plot(frequency, self.frc["smoothed"], color="C0")
        left.axhline(THRESHOLD, color="grey", linestyle="--")
        left.plot(1000 / self.frc_nm, THRESHOLD, "o", color="C1")
        left.set(xlabel="Frequency (1/µm)", ylabel="Correlation", ylim=(-0.2, 1.05))
        right.fill_between(self.nena["distance_nm"], self.nena["pairs"], step="mid", alpha=0.5)
        if not math.isnan(self.nena_nm):
            right.plot(self.nena["distance_nm"], self.nena["fit"], color="C1")
        right.set(xlabel="Distance in the next frame (nm)", ylabel="Pairs", ylim=(0, None))
        for axes, title in zip((left, right), self._titles(), strict=True):
            axes.set(title=title, xlim=(0, None))
        return figure

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the numbers as ``.json``, or the plot as ``.png``, ``.pdf`` or ``.svg``."""
        if check_suffix(path, REPORT_SUFFIXES, "A resolution") != ".json":
            save_figure(self.plot(), path)
            return
        document = {
            "format": "psfit-resolution",
            "version": 1,
            **_plain(frc_nm=self.frc_nm, nena_nm=self.nena_nm),
            "notes": self.notes,
            "attrs": self.attrs,
            "frc": self.frc.to_dict("list"),
            "nena": self.nena.to_dict("list"),
        }
        with atomic_path(path) as temporary:
            temporary.write_text(json.dumps(document, indent=1, default=str), encoding="utf-8")

    def _titles(self) -> list[str]:
        return [
            f"{name} unknown" if math.isnan(value) else f"{name} {value:.1f} nm"
            for name, value in (("FRC resolution", self.frc_nm), ("NeNA precision", self.nena_nm))
        ]


@operation(
    "Measure resolution",
    help="Measure the resolution (FRC) and the precision (NeNA), which needs unmerged rows.",
    ending="_resolution",
    saves=REPORT_SUFFIXES,
)
def resolution(locs: pd.DataFrame) -> Resolution:
    """Measure the lateral resolution (FRC) and the localization precision (NeNA).

    Parameters
    ----------
    locs
        A table with ``frame``, ``y`` and ``x``. Correct its drift first. NeNA needs the rows
        that `merge` joins, so give the table from before that.

    Returns
    -------
    Resolution
        ``frc_nm`` and ``nena_nm``, their curves, ``plot`` and ``save``. A figure that the table
        cannot give is NaN, with a warning that says why.
    """
    _, frame, y, x = placed_rows(locs, _PURPOSE)
    period = precision = math.nan
    curve = pd.DataFrame(columns=["frequency", "frc", "smoothed"], dtype=float)
    histogram = pd.DataFrame(columns=["distance", "pairs", "fit"], dtype=float)
    notes, size = list[str](), 1.0
    if len(frame) < MIN_ROWS or frame[0] == frame[-1]:
        notes.append(f"{_PURPOSE} takes at least {MIN_ROWS} localizations, from several frames.")
    else:
        size = nm_per_pixel(locs)
        second, beads = halves(frame, y, x)
        if beads.any():
            notes.append(f"{beads.sum():,} rows of beads, or spots as lasting, are left out.")
            frame, y, x, second = frame[~beads], y[~beads], x[~beads], second[~beads]
        period, curve = frc(y, x, second)
        if math.isnan(period):
            notes.append(
                "FRC finds no resolution, as the halves of the movie share no structure or are "
                "copies: it needs more localizations of a sample that holds still."
            )
        if "n_frames" in locs.columns and np.any(numbers(locs, "n_frames") > 1):
            notes.append(
                worded(
                    "NeNA needs a row for each frame of a blink: use the table from before "
                    "merging, or one made without {link_frames}."
                )
            )
        else:
            precision, histogram = nena(frame, y, x)
            if math.isnan(precision):
                notes.append("NeNA needs more molecules that are seen in two consecutive frames.")
    for note in notes if len(locs) else ():
        warn(note)
    curve.insert(0, "frequency_per_nm", curve.pop("frequency") / size)
    histogram.insert(0, "distance_nm", histogram.pop("distance") * size)
    figures = _plain(frc_nm=period * size, nena_nm=precision * size)
    attrs = record_step(pd.DataFrame(), locs, "resolution", **figures).attrs
    return Resolution(period * size, precision * size, curve, histogram, tuple(notes), attrs)


def _plain(**figures: float) -> dict[str, float | None]:
    """JSON has no NaN."""
    return {name: None if math.isnan(value) else value for name, value in figures.items()}
