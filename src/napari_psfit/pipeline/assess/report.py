"""What the test found, as numbers, sentences and a plot."""

from __future__ import annotations

import os
import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from napari_psfit.analysis.plots import new_figure, save_report

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TRUE_COVERAGE = 0.683  # of a normal error, by its standard deviation
_FAIR = (0.60, 0.76)  # coverages of errors that are right to within about a fifth
_FEWEST_PLOTTED = 20  # molecules behind a point

_UNSEEN = (
    "The test cannot see drift, the label's size, molecules that move or never light up, false "
    "rows, a wrong camera or z calibration, or a PSF that shifts with depth or across the field."
)
_OF_WIDTH_CURVES = " With width curves, take the error in z as a lower bound."


@dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """What `assess` returns. Printed, it is three sentences and what the test cannot see.

    The single figures are for the movie's molecules of `min_photons` or more. With
    ``link_frames``, a molecule is a whole blink.

    Attributes
    ----------
    found
        The share that gets a row.
    error
        The root mean square of those rows' real errors along one axis, in pixels as ``x_err`` is.
    covered
        How often ``±x_err`` and ``±y_err`` hold the truth: 0.68 if they are right.
    z_error_nm
        As `error`, or None without z.
    limit : {"crowding", "background", "dimness"}
        What costs the most.
    min_photons
        A round number that three quarters of the rows or more exceed.
    table
        A row for each class of brightness, from ``min_photons`` to ``max_photons``: how many were
        ``added``, and ``found``, ``error``, ``stated_error`` and ``covered``. With z, also
        ``z_error_nm``, ``z_stated_error_nm`` and ``z_covered``.
    attrs
        As for a table from `localize`, with further figures under ``assessment``.
    """

    found: float
    error: float
    covered: float
    z_error_nm: float | None
    limit: str
    min_photons: float
    table: pd.DataFrame
    attrs: dict[Any, Any]

    @property
    def error_nm(self) -> float | None:
        """`error` in nanometres, or None if the pixel size is not known."""
        size = self.attrs["pixel_size_nm"]
        return None if size is None else float(self.error * size)

    def __repr__(self) -> str:
        return "\n".join([self._on_finding(), self._on_errors(), self._on_limit(), self._unseen])

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw the share found, the errors and how often they hold, against brightness."""
        from matplotlib.ticker import LogLocator, NullFormatter

        figure = new_figure(figure, (10, 4.6))
        found, errors, covered = figure.subplots(1, 3, sharex=True)
        table = self.table[self.table["added"] >= _FEWEST_PLOTTED]
        photons = np.sqrt(table["min_photons"] * table["max_photons"])
        found.plot(photons, 100 * table["found"], "o-")
        found.set(ylabel="Found (%)", ylim=(0, 103))
        is_enough = table["added"] * table["found"] >= _FEWEST_PLOTTED
        self._draw_errors(errors, covered, photons[is_enough], table[is_enough])
        for axes in (found, errors, covered):
            axes.set(xscale="log", xlabel=f"Photons of a {self._noun}")
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
            axes.xaxis.set_major_formatter("{x:,g}")
            axes.xaxis.set_minor_formatter(NullFormatter())
            axes.axvline(self.min_photons, color="grey", linestyle=":", linewidth=1)
        *sentences, _ = (textwrap.fill(line, 125) for line in repr(self).splitlines())
        unseen = textwrap.fill(self._unseen, 160)
        figure.suptitle("\n".join(sentences), x=0.01, ha="left", fontsize="medium")
        figure.supxlabel(unseen, x=0.01, ha="left", fontsize="small", color="dimgrey")
        return figure

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `table` as ``.csv``, or the plot as an image or a PDF."""
        save_report(self, self.table, path, "An assessment")

    def _draw_errors(self, errors: Axes, covered: Axes, photons: Any, table: pd.DataFrame) -> None:
        size = self.attrs["pixel_size_nm"]
        curves = [("x, y", "", "", size or 1)]
        if self.z_error_nm is not None:
            curves.append(("z" if size else "z (nm)", "z_", "_nm", 1))
        for k, (name, start, end, scale) in enumerate(curves):
            real, stated = (scale * table[f"{start}{n}{end}"] for n in ("error", "stated_error"))
            errors.plot(photons, real, f"C{k}o-", label=f"{name}, real")
            errors.plot(photons, stated, f"C{k}--", label=f"{name}, stated")
            covered.plot(photons, 100 * table[f"{start}covered"], f"C{k}o-", label=name)
        errors.set(ylabel=f"RMS error along an axis ({'nm' if size else 'pixels'})", ylim=(0, None))
        covered.axhline(100 * TRUE_COVERAGE, color="black", linewidth=1, label="if they are right")
        covered.set(ylabel="Within the stated error (%)", ylim=(0, 103))
        errors.legend(fontsize="small")
        covered.legend(fontsize="small")

    @property
    def _unseen(self) -> str:
        return _UNSEEN + _OF_WIDTH_CURVES * bool(self.attrs["assessment"]["has_width_curves"])

    @property
    def _noun(self) -> str:
        return "blink" if self.attrs["settings"]["link_frames"] else "molecule"

    def _length(self, pixels: float) -> str:
        size = self.attrs["pixel_size_nm"]
        return f"{pixels:.3f} pixels" if size is None else f"{pixels * size:.1f} nm"

    def _on_finding(self) -> str:
        in_z = "" if self.z_error_nm is None else f" and {self.z_error_nm:.0f} nm in z"
        return (
            f"Of the {self._noun}s with {self.min_photons:,g} photons or more, {self.found:.0%} "
            f"are found, with a real error of {self._length(self.error)} in x or y{in_z}."
        )

    def _on_errors(self) -> str:
        figures = self.attrs["assessment"]
        words = f"The stated errors hold {self.covered:.0%} of the time, where 68% is right, so "
        words += _verdict(self.covered)
        if self.z_error_nm is not None:
            words += f"; in z {figures['z_covered']:.0%}, so {_verdict(figures['z_covered'])}"
        return f"{words}."

    def _on_limit(self) -> str:
        test = self.attrs["assessment"]
        movie, background, dark = (
            "over " * (miss >= test["radius"]) + self._length(miss)
            for miss in test["median_miss"].values()
        )
        return (
            f"{self.limit.capitalize()} limits this movie most: the median {self._noun} is missed "
            f"by {movie}, which would be {background} with no neighbours, and {dark} with no "
            "background either."
        )


def _verdict(covered: float) -> str:
    low, high = _FAIR
    return f"they are {'too small' if covered < low else 'too large' if covered > high else 'fair'}"
