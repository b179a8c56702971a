"""The map between two rounds of one sample, from their fiducials or from what they show."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.filters import difference_of_gaussians
from skimage.registration import phase_cross_correlation

from napari_psfit.analysis.columns import Floats, bulk_range, has_values, numbers, warn
from napari_psfit.analysis.correlate import folded_image
from napari_psfit.base.errors import PsfitError
from napari_psfit.calibration.channel_calibration import Channel
from napari_psfit.calibration.channels.places import beads_in_table, mean_places
from napari_psfit.calibration.warp import Polynomial, Warp

_SAME_SHIFT = 1.5  # pixels, within which two fiducials or two halves of the field agree
_NEAR_SHIFT = 20.0  # pixels, within which another bead is unlikely to lie
_SIDE = 512  # bins of the images that are correlated
_FINE_BIN = 0.2  # pixels
_SAME_PLACE = 0.5  # pixels, within which rows of the two rounds are compared in z
_FEWEST_ROWS = 100


def by_fiducials(locs: pd.DataFrame, reference: pd.DataFrame) -> Channel:
    """From the shift that most fiducials agree on; affine if there are enough to ask for that."""
    own, first = (mean_places(beads_in_table(each, lasting=True)) for each in (locs, reference))
    if own.empty or first.empty:
        raise PsfitError(
            f"The {'table' if own.empty else 'reference'} has no fiducial, as no spot is seen in "
            "half of its frames: leave out fiducials, to align by correlation."
        )
    shifts = (first[["y", "x"]].to_numpy() - own[["y", "x"]].to_numpy()[:, None]).reshape(-1, 2)
    tree = KDTree(shifts)
    votes = tree.query_ball_point(shifts, _SAME_SHIFT, return_length=True)
    away = np.hypot(*(shifts - shifts[votes.argmax()]).T)
    is_ambiguous = votes[away > 2 * _SAME_SHIFT].max(initial=0) == votes.max()
    if is_ambiguous or 2 * votes.max() < min(len(own), len(first)):
        raise PsfitError(
            f"The table's {len(own)} fiducials and the reference's {len(first)} agree on no single "
            "shift: check that both show the same field, or leave out fiducials."
        )
    ours, theirs = np.divmod(np.flatnonzero(away <= _SAME_SHIFT), len(first))
    if len(ours) == 1:
        _check_lone_pair(locs, reference, shifts[votes.argmax()])
    own, first = own.iloc[ours].reset_index(), first.iloc[theirs].reset_index()
    return Channel.from_pairs(own, first, highest=1)


def _check_lone_pair(locs: pd.DataFrame, reference: pd.DataFrame, shift: Floats) -> None:
    """Any two beads agree on a shift, so the rest of the sample must say if they are one bead."""
    try:
        seen = _correlated(*(_places(_without_beads(each)) for each in (locs, reference)))
    except PsfitError:
        if np.hypot(*shift) > _NEAR_SHIFT:
            warn(
                f"The shift of {np.hypot(*shift):.0f} pixels rests on one fiducial in each table, "
                "and nothing else confirms that they are the same bead: check the overlay."
            )
        return
    if np.hypot(*(seen - shift)) > _SAME_SHIFT:
        raise PsfitError(
            f"The one fiducial of each table is not the same bead: they lie {np.hypot(*shift):.1f} "
            f"pixels apart, and the samples {np.hypot(*seen):.1f}. Leave out fiducials, to align "
            "by correlation."
        )


def _without_beads(locs: pd.DataFrame) -> pd.DataFrame:
    beads = mean_places(beads_in_table(locs, lasting=True))[["y", "x"]].to_numpy()
    y, x = numbers(locs, "y"), numbers(locs, "x")
    return locs[np.all([np.hypot(y - at[0], x - at[1]) > _SAME_SHIFT for at in beads], axis=0)]


def by_correlation(locs: pd.DataFrame, reference: pd.DataFrame) -> Channel:
    """From the shift at which the two tables' images are most alike."""
    own, first = _places(locs), _places(reference)
    shift = _correlated(own, first)
    channel = Channel(warp=Warp(_constant(shift)))
    distance, nearest = KDTree(first[:, :2]).query(own[:, :2] + shift)
    rise = (first[nearest, 2] - own[:, 2])[distance < _SAME_PLACE]
    rise = rise[np.isfinite(rise)]
    return replace(channel, z_shift=_constant(np.median(rise)[None])) if len(rise) else channel


def _correlated(own: Floats, first: Floats) -> Floats:
    both = np.r_[own, first]
    coarse = max(2 * float(np.ptp(both[:, :2], axis=0).max()) / _SIDE, _FINE_BIN)  # so none wraps
    shift = _shift(own, first, coarse)
    # Two halves of the field that show nothing of the reference would each choose another shift.
    axis = int(np.argmax(own[:, :2].std(axis=0)))
    halves = np.array_split(own[np.argsort(own[:, axis])], 2)
    if any(
        np.hypot(*(_shift(h, first, coarse) - shift)) > max(_SAME_SHIFT, coarse) for h in halves
    ):
        raise PsfitError(
            "The two tables show too little of the same structure to be aligned by correlation: "
            "use fiducials, or a calibration from beads."
        )
    return shift + _shift(own[:, :2] + shift, first, _FINE_BIN)


def _constant(values: Floats) -> Polynomial:
    return Polynomial(np.zeros(2), 1.0, values[:, None])


def _places(locs: pd.DataFrame) -> Floats:
    """(n, 3) of y, x and z_nm, which may be NaN, without strays far outside the field."""
    y, x = numbers(locs, "y"), numbers(locs, "x")
    z = numbers(locs, "z_nm") if has_values(locs, "z_nm") else np.full(len(y), np.nan)
    (top, bottom), (left, right) = bulk_range(y), bulk_range(x)
    places: Floats = np.c_[y, x, z][(y >= top) & (y <= bottom) & (x >= left) & (x <= right)]
    if len(places) < _FEWEST_ROWS:
        raise PsfitError(
            f"Aligning by correlation needs {_FEWEST_ROWS} rows in each table, and one has "
            f"{len(places)}: use fiducials, or a calibration from beads."
        )
    return places


def _shift(own: Floats, first: Floats, bin_size: float) -> Floats:
    """What to add to `own`, in pixels."""

    def image(places: Floats) -> Floats:
        counts = folded_image(places[:, 0], places[:, 1], bin_size, _SIDE)
        # The root keeps a few bright spots from deciding, and the band-pass the field's outline.
        root = np.sqrt(ndimage.gaussian_filter(counts, 0.7, mode="wrap"))
        return np.asarray(difference_of_gaussians(root, 0.7, 4, mode="wrap"))

    found = phase_cross_correlation(
        image(first), image(own), upsample_factor=50, normalization=None
    )
    return np.asarray(found[0] * bin_size, float)
