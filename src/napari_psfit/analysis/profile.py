"""The localizations along a line: their peaks, and a side view."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from napari_psfit.analysis.colours import CHANNEL_COLOURS
from napari_psfit.analysis.columns import Floats, has_errors, has_values, nm_per_pixel, numbers
from napari_psfit.analysis.operation import Option, operation
from napari_psfit.analysis.peaks import FWHM, fit_peaks
from napari_psfit.analysis.plots import TABLE_OR_PLOT, new_figure, save_report
from napari_psfit.base.errors import PsfitError, check_number
from napari_psfit.base.table import record_step, require_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_WIDTH_NM = 200.0
_ASSUMED_ERROR_NM = 4.0  # of a table that gives none: only the finest smoothing hangs on it
_FIT_BINS = (64, 4096)
_LISTED_PEAKS, _LABELLED_PEAKS = 6, 24  # in the title, and beside each peak
_POOR_FIT = 0.12
_SIDE_DOTS = 50_000


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """What `profile` returns. Distances are from the line's start.

    Attributes
    ----------
    peaks_nm, peaks_err_nm
        Where the peaks lie, in order, and the standard errors of that if rows are independent.
    fwhm_nm
        Each peak's full width at half maximum, with the localizations' own scatter.
    table
        The histogram: ``distance_nm``, ``count`` and ``fit``.
    rows
        The slab's localizations: ``distance_nm``, ``across_nm`` and any ``z_nm``.
    misfit
        How far the histogram lies from the fit beyond its noise, as a share of it. Above 0.12 the
        peaks are not Gaussians, and their distances and widths do not describe the structure.
    attrs
        The table's ``attrs``, with this step and its figures added to the ``history``.
    """

    peaks_nm: Floats
    peaks_err_nm: Floats
    fwhm_nm: Floats
    table: pd.DataFrame
    rows: pd.DataFrame
    attrs: dict[Any, Any]
    misfit: float = 0.0

    @property
    def distances_nm(self) -> Floats:
        """From each peak to the next."""
        return np.diff(self.peaks_nm)

    def __repr__(self) -> str:
        words = f"{len(self.rows):,} localizations"
        if self.misfit > _POOR_FIT:
            words += f" (Gaussians do not fit them: {self.misfit:.0%} off, so distrust the peaks)"
        if not 0 < len(self.peaks_nm) <= _LISTED_PEAKS:
            return f"{words}, {len(self.peaks_nm) or 'no'} peaks"
        errors = np.hypot(self.peaks_err_nm[:-1], self.peaks_err_nm[1:])
        gaps = ", ".join(
            f"{d:.1f} ± {e:.1f}" for d, e in zip(self.distances_nm, errors, strict=True)
        )
        peaks = f"peaks {gaps} nm apart" if gaps else f"one peak at {self.peaks_nm[0]:.1f} nm"
        return f"{words}, {peaks}, FWHM {', '.join(f'{w:.1f}' for w in self.fwhm_nm)} nm"

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw the histogram and its fit, above the side view if there is z."""
        has_z = "z_nm" in self.rows
        figure = new_figure(figure, (7, 6 if has_z else 3.6))
        panels = figure.subplots(1 + has_z, sharex=True, squeeze=False)[:, 0]
        axes, distance = panels[0], self.table["distance_nm"].to_numpy()
        edges = np.arange(len(distance) + 1) * 2 * distance[0]
        axes.stairs(self.table["count"], edges, fill=True, alpha=0.5)
        axes.plot(distance, self.table["fit"], color="C1")
        for peak in self.peaks_nm:
            axes.axvline(peak, color="grey", linestyle=":", linewidth=1)
        if _LISTED_PEAKS < len(self.peaks_nm) <= _LABELLED_PEAKS:
            look: dict[str, Any] = {"rotation": 90, "ha": "right", "va": "top", "size": "x-small"}
            for peak, width in zip(self.peaks_nm, self.fwhm_nm, strict=True):
                words = f"{peak:.1f}, FWHM {width:.1f}"
                axes.text(peak, 0.98, words, transform=axes.get_xaxis_transform(), **look)
        axes.set(ylabel="Localizations", xlim=(0, edges[-1]), ylim=(0, None))
        axes.set_title(repr(self), fontsize="medium", wrap=True)
        if has_z:
            dots = self.rows.iloc[:: len(self.rows) // _SIDE_DOTS + 1]
            alpha = float(np.clip(3000 / max(len(dots), 1), 0.1, 0.7))
            panels[1].plot(dots["distance_nm"], dots["z_nm"], ".", ms=3, mew=0, alpha=alpha)
            panels[1].set(ylabel="z (nm)")
        panels[-1].set(xlabel="Distance along the line (nm)")
        return figure

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `table` and the peaks as ``.csv``, or the plot as an image or a PDF."""
        peaks = {name: getattr(self, name) for name in ("peaks_nm", "peaks_err_nm", "fwhm_nm")}
        save_report(self, pd.concat([self.table, pd.DataFrame(peaks)], axis=1), path, "A profile")


@dataclass(frozen=True, eq=False, repr=False)
class Profiles:
    """One line through several channels, and how far their peaks lie from each other."""

    channels: Mapping[str, Profile]

    @property
    def table(self) -> pd.DataFrame:
        """For each two channels, the pairs of peaks that are each other's nearest."""
        pairs = []
        for (first, one), (second, other) in combinations(self.channels.items(), 2):
            gaps = other.peaks_nm - one.peaks_nm[:, None]
            for k, near in enumerate(abs(gaps).argmin(axis=1) if gaps.size else ()):
                if abs(gaps[:, near]).argmin() == k:
                    error = np.hypot(one.peaks_err_nm[k], other.peaks_err_nm[near])
                    pairs.append((first, second, one.peaks_nm[k], gaps[k, near], error))
        return pd.DataFrame(pairs, columns=["from", "to", "at_nm", "shift_nm", "shift_err_nm"])

    def __repr__(self) -> str:
        parts = []
        for (first, second), pairs in self.table.groupby(["from", "to"], sort=False):
            shifts = pairs[["shift_nm", "shift_err_nm"]].to_numpy()[:_LISTED_PEAKS]
            listed = ", ".join(f"{shift:+.1f} ± {error:.1f}" for shift, error in shifts)
            parts.append(f"From {first} to {second}: {listed} nm along the line")
        return ". ".join(parts) or "The channels have no peaks to compare"

    def plot(self, figure: Figure | None = None) -> Figure:
        figure = new_figure(figure, (7, 3.6))
        axes, inks = figure.subplots(), 0.75 * np.array([*CHANNEL_COLOURS.values()])
        for k, (name, one) in enumerate(self.channels.items()):
            distance, ink = one.table["distance_nm"].to_numpy(), inks[k % len(inks)]
            width = 2 * distance[0]  # which each channel has chosen for itself
            edges = np.arange(len(distance) + 1) * width
            axes.stairs(one.table["count"] / width, edges, fill=True, alpha=0.3, color=ink)
            axes.plot(distance, one.table["fit"] / width, color=ink, label=name.replace("$", r"\$"))
        axes.set(xlabel="Distance along the line (nm)", ylabel="Localizations a nm", ylim=(0, None))
        axes.set_title(repr(self), fontsize="medium", wrap=True, parse_math=False)
        axes.legend()
        return figure

    def save(self, path: str | os.PathLike[str]) -> None:
        save_report(self, self.table, path, "A profile")


def _described(cut: Profile, _: pd.DataFrame) -> str:
    peaks = zip(cut.peaks_nm, cut.peaks_err_nm, cut.fwhm_nm, strict=True)
    lines = [
        f"Peak at {at:.1f} ± {error:.1f} nm, FWHM {width:.1f} nm" for at, error, width in peaks
    ]
    return "\n".join([str(cut), *lines])


_END: dict[str, Any] = {
    "kind": float, "count": 2, "metavar": "Y X", "of_movie": True, "in_form": False
}  # fmt: skip


@operation(
    "Profile",
    {
        "start": Option("Start", "One end of the line, in camera pixels.", **_END),
        "stop": Option("Stop", "The other end.", **_END),
        "width_nm": Option("Slab width (nm)", "The full width that is counted."),
        "bin_nm": Option("Bin (nm)", "Of the histogram.", "from the peaks", in_form=False),
    },
    help="Measure the peaks along a line: their places, distances and widths.",
    tab="",
    ending="_profile",
    saves=TABLE_OR_PLOT,
    describe=_described,
    compare=Profiles,
)
def profile(
    locs: pd.DataFrame,
    start: ArrayLike,
    stop: ArrayLike,
    *,
    width_nm: float = DEFAULT_WIDTH_NM,
    bin_nm: float | None = None,
) -> Profile:
    """Count the localizations along a line, and measure the peaks.

    Peaks that stand out of the counting noise are fitted together, as Gaussians on a level. Two
    structures with no dip between them are one peak.

    Parameters
    ----------
    locs
        A table with ``y`` and ``x``.
    start, stop
        The line's ends, (y, x) in pixels. Draw it across the structure, and well beyond.
    width_nm
        The full width of the slab whose rows are counted.
    bin_nm
        The rough size of the histogram's bins, which the measurements do not depend on. By default
        a quarter of the narrowest peak's width.

    Returns
    -------
    Profile
        ``peaks_nm``, ``distances_nm``, ``fwhm_nm``, the histogram, ``plot`` and ``save``.

    Examples
    --------
    >>> cut = profile(locs, (64, 64), (70, 64), width_nm=200)
    >>> cut.distances_nm, cut.fwhm_nm
    """
    require_columns(locs, ("y", "x"), "A profile")
    start, stop = _checked_end("start", start), _checked_end("stop", stop)
    width_nm, size = check_number("width_nm", width_nm, 0, above=True), nm_per_pixel(locs)
    length = size * float(np.hypot(*(stop - start)))
    if not length:
        raise PsfitError("The line has no length: give it two different ends.")
    down, right = (stop - start) * size**2 / length  # nm along the line, for a pixel
    dy, dx = numbers(locs, "y") - start[0], numbers(locs, "x") - start[1]
    with np.errstate(invalid="ignore"):  # rows at infinity
        along, across = dy * down + dx * right, dy * right - dx * down
    inside = np.flatnonzero((along >= 0) & (along <= length) & (abs(across) <= width_nm / 2))
    slab, along = locs.take(inside), along[inside]
    rows = pd.DataFrame({"distance_nm": along, "across_nm": across[inside]}, slab.index)
    if has_values(locs, "z_nm"):
        rows["z_nm"] = numbers(slab, "z_nm")

    error = _typical_error_nm(slab, size)
    fine = int(np.clip(4 * length / error, *_FIT_BINS))
    step = length / fine
    finely = np.histogram(along, fine, (0, length))[0].astype(float)
    peaks = fit_peaks(finely, error / step)
    misfit = _misfit(finely, peaks.model, peaks.sigma.min()) if len(peaks.sigma) else 0.0
    places, widths = step * peaks.centre, step * FWHM * peaks.sigma
    if bin_nm is None:
        bin_nm = max(widths.min(initial=length / 10) / 4, step)
    bins = max(1, round(length / check_number("bin_nm", bin_nm, length / 1e6)))
    counts, edges = np.histogram(along, bins, (0, length))
    total = np.interp(edges / step, np.arange(fine + 1), np.append(0, peaks.model.cumsum()))
    table = {"distance_nm": (edges[:-1] + edges[1:]) / 2, "count": counts, "fit": np.diff(total)}
    details = {"start": start.tolist(), "stop": stop.tolist(), "width_nm": width_nm}
    figures = {"peaks_nm": places.tolist(), "fwhm_nm": widths.tolist()}
    attrs = record_step(pd.DataFrame(), locs, "profile", **details, **figures).attrs
    return Profile(
        places, step * peaks.centre_err, widths, pd.DataFrame(table), rows, attrs, misfit
    )


def _misfit(counts: Floats, model: Floats, width: float) -> float:
    """In bins of about half a peak's `width`, and 0 unless noise would seldom give as much."""
    from scipy.stats import chi2

    starts = np.arange(0, len(counts), max(round(width / 2), 1))
    seen, expected = np.add.reduceat(counts, starts), np.add.reduceat(model, starts)
    squares, is_used = (seen - expected) ** 2, expected > 1
    if (
        not is_used.any()
        or chi2.sf((squares / np.maximum(expected, 1)).sum(), is_used.sum()) > 1e-4
    ):
        return 0.0
    return float(np.sqrt(max(squares.sum() - seen.sum(), 0) / (expected**2).sum()))


def _typical_error_nm(slab: pd.DataFrame, size: float) -> float:
    if has_errors(slab):
        errors = np.hypot(numbers(slab, "y_err"), numbers(slab, "x_err")) * size / np.sqrt(2)
        if (known := errors[np.isfinite(errors) & (errors > 0)]).size:
            return float(np.median(known))
    return _ASSUMED_ERROR_NM


def _checked_end(name: str, end: Any) -> Floats:
    if np.shape(np.array(end, object)) != (2,):
        raise PsfitError(f"{name} must be (y, x) in pixels, not {end!r}.")
    return np.array([check_number(f"Each part of {name}", part, -1e12, 1e12) for part in end])
