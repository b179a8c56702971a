"""Where the beads are in an image, a movie or a table."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree

from napari_psfit.analysis.columns import Floats, has_values, numbers, placed_rows
from napari_psfit.analysis.link import follow
from napari_psfit.base.table import require_columns
from napari_psfit.calibration.beads import cut_boxes, find_peaks, fit_boxes, mean_image
from napari_psfit.calibration.photons import Photons

_BLUR = 1.2  # pixels
_FIRST_BOX, _SIZING_BEADS = 11, 40
_BOX_WIDTHS, _APART_WIDTHS = 5.0, 3.5  # of the beads' sigma
_FAINT = 0.2  # of a bead: a fainter neighbour hardly moves it
_STEP, _GAP = 1.0, 20  # pixels that a bead may move, and frames that it may be missed


def beads_in_movie(movie: Photons, device: str | Sequence[str]) -> pd.DataFrame:
    """bead, frame, y and x of the lone beads in the mean of a movie, the brightest first."""
    image = mean_image(movie)
    seen = np.isfinite(image)
    filled = np.where(seen, image, np.max(image, where=seen, initial=0))
    pixels, heights = find_peaks(filled, _BLUR, share=1e-3)
    fits = _fit(image, pixels[:_SIZING_BEADS], _FIRST_BOX, movie, device)
    if len(fits):
        sigma = float(np.sqrt(fits["sigma_y"] * fits["sigma_x"]).median())
        pairs = KDTree(pixels).query_pairs(_APART_WIDTHS * sigma, output_type="ndarray")
        crowded = np.r_[pairs[:, 1], pairs[heights[pairs[:, 1]] > _FAINT * heights[pairs[:, 0]], 0]]
        box = int(np.clip(2 * round((_BOX_WIDTHS * sigma - 1) / 2) + 1, 7, 21))
        fits = _fit(image, np.delete(pixels, crowded, axis=0), box, movie, device)
    return pd.DataFrame({"bead": np.arange(len(fits)), "frame": 0, "y": fits["y"], "x": fits["x"]})


def beads_in_table(locs: pd.DataFrame, *, lasting: bool = False) -> pd.DataFrame:
    """bead, frame, y, x and perhaps z_nm of the rows that are of beads.

    Those are the spots that last at least half as long as the longest, or if `lasting`, as the
    whole table. A table of one frame is all beads.
    """
    require_columns(locs, ("y", "x"), "Finding beads")
    locs = locs if "frame" in locs else locs.assign(frame=0)
    rows, frame, y, x = placed_rows(locs, "Finding beads")
    frames, index = np.unique(frame, return_inverse=True)
    track = follow(index, y, x, radius=_STEP, max_gap=_GAP)
    length = np.bincount(track, numbers(locs, "n_frames")[rows] if "n_frames" in locs else None)
    longest = max(length.max(initial=0), len(frames) if lasting else 0)
    beads = pd.DataFrame({"bead": track, "frame": frame, "y": y, "x": x})
    if has_values(locs, "z_nm"):
        beads["z_nm"] = numbers(locs, "z_nm")[rows]
    return beads[length[track] >= longest / 2]


def mean_places(beads: pd.DataFrame) -> pd.DataFrame:
    """Each bead's mean y, x and perhaps z_nm."""
    return beads.drop(columns="frame").groupby("bead").mean()


def paired_places(
    first: pd.DataFrame, second: pd.DataFrame, ours: NDArray[np.intp], theirs: NDArray[np.intp]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`mean_places` of the beads in these rows of it, over the frames that show both if any do.

    Then neither drift nor a sweep through z comes between the two.
    """
    sides = []
    for beads, rows in ((first, ours), (second, theirs)):
        pair = pd.Series(np.arange(len(rows)), mean_places(beads).index[rows])
        sides.append(beads.assign(bead=beads["bead"].map(pair)).dropna(subset="bead"))
    keys = [pd.MultiIndex.from_frame(side[["bead", "frame"]]) for side in sides]
    one, other = (
        mean_places(side[own.isin(others)]).combine_first(mean_places(side))
        for side, own, others in zip(sides, keys, keys[::-1], strict=True)
    )
    return one, other


def _fit(
    image: Floats, pixels: NDArray[np.intp], box: int, movie: Photons, device: str | Sequence[str]
) -> pd.DataFrame:
    inside = (pixels >= box // 2) & (pixels < np.array(image.shape) - box // 2)
    pixels = pixels[inside.all(axis=1)]
    if not len(pixels):
        return pd.DataFrame({"y": [], "x": []})
    return fit_boxes(cut_boxes(image[None], pixels, box), pixels, movie, None, device)
