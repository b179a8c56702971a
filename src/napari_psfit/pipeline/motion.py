"""Noticing that a run's molecules move so fast that their spots are blurred."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from napari_psfit.base.errors import worded
from napari_psfit.io.long_table import LongTable

_ROWS = 4000  # from the middle of the run, which give each share to about 1%
_STEPS = (1.0, 5.0)  # widths of the PSF: a shorter step blurs little, and a longer is seldom made
_LONG_AFTER = 20  # frames, by when a molecule has gone out or far away
_MOVING = 0.15  # of the rows


def doubts_of_motion(locs: pd.DataFrame | LongTable) -> list[str]:
    """A sentence if many rows are followed, in the next frame, by one that lies some way off.

    Frames far apart tell how often that happens by chance. A molecule that stays does not count.
    """
    settings, names = locs.attrs["settings"], ["frame", "y", "x"]
    if settings.get("moving") or settings["link_frames"] or len(locs) < _ROWS / 10:
        return []
    places = LongTable.of(locs).middle(_ROWS, names)[names].to_numpy(float, copy=True)[:_ROWS]
    near, far = np.multiply(_STEPS, locs.attrs["psf_sigma"])
    step = (*(settings["frames"] or (0, 0)), 1)[2]
    places[:, 0] *= 2 * far / step
    early = places[places[:, 0] <= places[-1, 0] - 2 * far * _LONG_AFTER]
    if len(early) < _ROWS / 20:
        return []
    tree = KDTree(places)
    soon, late = (
        tree.query(early + np.array([2 * far * lag, 0, 0]), distance_upper_bound=far)[0]
        for lag in (1, _LONG_AFTER)
    )
    share = np.mean((near < soon) & (soon < far)) - np.mean((near < late) & (late < far))
    if share < _MOVING:
        return []
    words = (
        "About {} of the molecules move more than a spot's width from frame to frame, and a spot "
        "that is blurred by that can come out as two rows: turn on {moving}."
    )
    return [worded(words, f"{share:.0%}")]
