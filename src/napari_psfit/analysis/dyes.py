"""Telling dyes apart by how two cameras share each molecule's light."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.special import logit, ndtri

from napari_psfit.analysis.channels import NO_CHANNEL, camera_photons
from napari_psfit.analysis.colours import CHANNEL_COLOURS
from napari_psfit.analysis.columns import Floats
from napari_psfit.analysis.operation import Extra, Option, operation
from napari_psfit.analysis.plots import PLOT_SUFFIXES, new_figure
from napari_psfit.analysis.smooth import robust_spread
from napari_psfit.base.errors import PsfitError, check_integer, check_number, worded
from napari_psfit.base.table import record_step

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CONFIDENCE = 0.95

_EDGES = np.linspace(-0.1, 1.1, 241)  # noise takes a ratio a little beyond 0 and 1
_FEWEST_ROWS = 50
_CLEAR_PEAK = 4.0  # standard deviations of the histogram's noise, above the valley beside it
_SMALLEST_PEAK = 0.01  # of the highest
_LEAST_BLUR = 0.01
_INK = 0.75  # of a channel's colour, which would be too pale on white


def _histogram(locs: pd.DataFrame) -> Figure:
    step, figure = locs.attrs["history"][-1], new_figure(None, (7, 4))
    chosen = step["boundaries"], step["margin"], step["confidence"]
    Ratios.of(locs, step["cameras"]).draw(figure.subplots(), *chosen)
    return figure


@operation(
    "Assign dyes",
    {
        "dyes": Option("Dyes", "How many peaks to look for.", "2"),
        "boundary": Option(
            "Boundaries",
            "The ratio between two dyes, once for each pair.",
            "between the peaks",
            fills="boundaries",
            kind=float,
            repeats=True,
        ),
        "margin": Option("Margin", "Rows this near to a boundary get no channel."),
        "confidence": Option("Confidence", "That a row is on its side, by its own errors."),
        "cameras": Option("Cameras", "The two to compare.", kind=int, count=2, in_form=False),
    },
    help="Tell dyes apart by the ratio photons_1 / (photons_0 + photons_1).",
    tab="",
    ending="_dyes",
    all_rows=True,
    describe=lambda made, _: describe_dyes(made),
    adds=("channel",),
    extras=(Extra("ratios", "The histogram.", _histogram, PLOT_SUFFIXES, flag="--plot"),),
)
def assign_dyes(
    locs: pd.DataFrame,
    *,
    boundaries: float | Sequence[float] | None = None,
    dyes: int | None = None,
    margin: float | None = None,
    confidence: float = CONFIDENCE,
    cameras: tuple[int, int] = (0, 1),
) -> pd.DataFrame:
    """Give each row the `channel` of its dye, from the share of its light in the second camera.

    That share, ``photons_1 / (photons_0 + photons_1)``, is called the ratio here.

    Parameters
    ----------
    locs
        From `localize_channels`. Merge it first, so that each blink is judged by all its light.
    boundaries
        The ratios between dyes, rising. By default they are put between the highest peaks of the
        histogram, as many of its standard deviations from the one as from the other.
    dyes
        How many peaks to look for; 2 by default.
    margin
        Rows this near to a boundary get no channel, however bright they are. It is 0 with your own
        boundaries, and else grows with what the peaks are wider than the rows' errors.
    confidence
        How sure it must be, by a row's own errors, that its ratio is on its side of each boundary.
        At 0.5 the errors do not count.
    cameras
        Of three or more, the two whose photons are compared.

    Returns
    -------
    pandas.DataFrame
        The same rows with a ``channel``: 0 below the first boundary, 1 above it and so on, and −1
        where it is in doubt. The last entry of ``attrs["history"]`` has the boundaries and margin.

    Raises
    ------
    PsfitError
        If no boundaries are given and the histogram has fewer peaks than there are dyes.

    Examples
    --------
    >>> locs = assign_dyes(merge(localize_channels([short, long], channels)))
    >>> render(locs).save("two_dyes.png")
    """
    ratios = Ratios.of(locs, cameras)
    confidence = check_number("confidence", confidence, 0.5, 0.999999)
    if boundaries is None:
        count = 2 if dyes is None else check_integer("dyes", dyes, 2, len(CHANNEL_COLOURS))
        cuts, usual = ratios.suggest(count, confidence)
    else:
        cuts, usual = checked_boundaries(boundaries), 0.0
        if dyes not in (None, len(cuts) + 1):
            raise PsfitError(f"{dyes} dyes do not suit {len(cuts)} boundaries: leave dyes out.")
    margin = usual if margin is None else check_number("margin", margin, 0, 0.5)
    assigned = locs.assign(channel=ratios.channels(cuts, margin, confidence))
    details = {"margin": margin, "confidence": confidence, "cameras": [*map(int, cameras)]}
    return record_step(assigned, locs, "assign_dyes", boundaries=cuts, **details)


class Ratios(NamedTuple):
    """Each row's ratio and its standard error, NaN where it has none."""

    values: Floats
    errors: Floats
    cameras: tuple[int, int]

    @classmethod
    def of(cls, locs: pd.DataFrame, cameras: Any = (0, 1)) -> Ratios:
        if np.shape(np.array(cameras, object)) != (2,) or cameras[0] == cameras[1]:
            raise PsfitError(
                worded("{cameras} must be two different numbers, not {}.", repr(cameras))
            )
        one, other = (check_integer("Each of cameras", k, 0) for k in cameras)
        purpose = "Telling dyes apart (see localize_channels)"
        photons, variances = camera_photons(locs, purpose, (one, other))
        (first, second), total = photons.T, photons.sum(axis=1)
        total[~(total > 0)] = np.nan
        errors = np.sqrt(second**2 * variances[:, 0] + first**2 * variances[:, 1]) / total**2
        return cls(second / total, errors, (one, other))

    def channels(
        self, boundaries: Sequence[float], margin: float, confidence: float
    ) -> NDArray[Any]:
        """Each row's dye, or `NO_CHANNEL`."""
        nearest = np.min([abs(self.values - cut) for cut in boundaries], axis=0)
        is_sure = nearest >= np.maximum(margin, ndtri(confidence) * self.errors)
        return np.where(is_sure, np.searchsorted(boundaries, self.values), NO_CHANNEL)

    def suggest(self, dyes: int, confidence: float = CONFIDENCE) -> tuple[list[float], float]:
        """Boundaries and a margin, from all but the dimmest quarter of the rows."""
        known = np.isfinite(self.values) & np.isfinite(self.errors)
        if known.sum() < _FEWEST_ROWS:
            raise PsfitError(
                f"Suggesting boundaries takes {_FEWEST_ROWS} rows, and there are {known.sum()}: "
                "give the boundaries."
            )
        values, errors = self.values[known], self.errors[known]
        # By photons, as it were: at equal light the error is smaller towards 0 and 1.
        share = np.clip(values, 0.1, 0.9)
        dimness = errors / np.sqrt(share * (1 - share))
        precise = dimness <= np.quantile(dimness, 0.75)
        values, errors = values[precise], errors[precise]
        cuts = _valleys(values, max(float(np.median(errors)) / 2, _LEAST_BLUR), dyes)
        members = [np.searchsorted(cuts, values) == k for k in range(dyes)]
        centres = np.array([np.median(values[own]) for own in members])
        away = values - centres[np.searchsorted(cuts, values)]
        widths = np.array([max(robust_spread(away[own]), 1e-6) for own in members])
        cuts = centres[:-1] + np.diff(centres) * widths[:-1] / (widths[:-1] + widths[1:])
        # Between two Gaussians of variance v and d apart, the log of the odds rises by d / v.
        own_variance = widths**2 - [np.median(errors[own]) ** 2 for own in members]
        zones = logit(confidence) * (own_variance[:-1] + own_variance[1:]) / 2 / np.diff(centres)
        return cuts.round(3).tolist(), round(float(np.clip(zones.max(), 0, 0.5)), 3)

    def draw(
        self, axes: Axes, boundaries: Sequence[float], margin: float, confidence: float
    ) -> None:
        """The histogram, in the colours of the channels that these options give."""
        channel, inks = self.channels(boundaries, margin, confidence), [*CHANNEL_COLOURS.values()]
        top = np.zeros(len(_EDGES) - 1)
        for k in (*range(len(boundaries) + 1), NO_CHANNEL):
            own = self.values[channel == k]
            name = "in doubt" if k == NO_CHANNEL else f"channel {k}"
            ink = "0.6" if k == NO_CHANNEL else _INK * np.array(inks[k % len(inks)])
            below, top = top, top + np.histogram(own[np.isfinite(own)], _EDGES)[0]
            label = f"{name}: {len(own) / max(len(channel), 1):.1%}"
            axes.stairs(top, _EDGES, baseline=below, fill=True, color=ink, label=label)
        for cut in boundaries:
            axes.axvspan(cut - margin, cut + margin, color="0.9", zorder=0)
            axes.axvline(cut, color="black")
        one, other = self.cameras
        axes.set_xlabel(f"ratio, photons_{other} / (photons_{one} + photons_{other})")
        axes.set(ylabel="localizations", xlim=(-0.02, 1.02), ylim=(0, 1.3 * max(top.max(), 1)))
        axes.legend(loc="upper right", fontsize="small")


def describe_dyes(locs: pd.DataFrame) -> str:
    """What `assign_dyes` has just done, in a sentence."""
    step, counts = locs.attrs["history"][-1], locs["channel"].value_counts()
    cuts = ", ".join(f"{cut:g}" for cut in step["boundaries"])
    dyes = [f"{counts.get(k, 0):,} in channel {k}" for k in range(len(step["boundaries"]) + 1)]
    return (
        f"Divided at {cuts} with a margin of {step['margin']:g}: {', '.join(dyes)}, and "
        f"{counts.get(NO_CHANNEL, 0):,} in doubt."
    )


def _valleys(values: Floats, blur: float, dyes: int) -> Floats:
    """The lowest points between the `dyes` peaks of the histogram that stand out most."""
    from scipy.signal import find_peaks

    step = _EDGES[1] - _EDGES[0]
    density = gaussian_filter1d(np.histogram(values, _EDGES)[0].astype(float), blur / step)
    peaks, found = find_peaks(density, prominence=_SMALLEST_PEAK * density.max())
    noise = np.sqrt(density[peaks] / (2 * np.sqrt(np.pi) * blur / step))  # Poisson's, blurred
    heights = np.where(found["prominences"] > _CLEAR_PEAK * noise, found["prominences"], 0)
    if (count := int(np.count_nonzero(heights))) < dyes:
        raise PsfitError(
            f"The histogram of ratios has {count} clear peak{'s' * (count != 1)}, too few for "
            f"{dyes} dyes: merge the table, filter out dim rows, or give the boundaries."
        )
    chosen = np.sort(peaks[np.argsort(-heights)[:dyes]])
    lowest = [low + density[low:high].argmin() for low, high in pairwise(chosen)]
    return np.asarray(_EDGES[lowest] + step / 2)


def checked_boundaries(boundaries: ArrayLike) -> list[float]:
    given = np.array(boundaries, object, ndmin=1)
    cuts = [check_number("Each of boundaries", cut, 0, 1) for cut in given]
    if not cuts or any(low >= high for low, high in pairwise(cuts)):
        raise PsfitError(
            worded("{boundaries} must be one or more rising ratios, not {}.", repr(boundaries))
        )
    return cuts
