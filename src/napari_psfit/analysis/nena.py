"""Precision from neighbours in consecutive frames: NeNA.

After Endesfelder et al., Histochemistry and Cell Biology 141, 629 (2014).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.spatial import KDTree

from napari_psfit.analysis.columns import Floats, Ints

MIN_PAIRS = 100
_MAX_ROWS = 200_000  # which give the precision to 0.3%
_REACH = 2.5  # pixels
_BINS = 60
_LATER = 100  # frames after which a blink is over, and the drift still small
_MEDIAN = 2 * np.sqrt(np.log(2))  # the median distance between two fits, in standard errors


def nena(frame: Ints, y: Floats, x: Floats) -> tuple[float, pd.DataFrame]:
    """The typical precision on one axis, in pixels, and the histogram behind it.

    The precision is NaN if too few molecules are seen in consecutive frames.
    """
    (same, _), (near, rows), (far, far_rows) = _distances(frame, y, x)
    scale, limit = rows / max(far_rows, 1), _REACH
    for _ in range(3):  # closing in on the peak
        edges = np.linspace(0, limit, _BINS + 1)
        pairs, chance = np.histogram(near, edges)[0], scale * np.histogram(far, edges)[0]
        crowded = np.sum((same > 0) & (same < limit)) > pairs.sum() / 2
        if chance.sum() > max(0.25 * rows, 0.8 * pairs.sum()) and not crowded:
            chance *= 0  # lone spots that are nearly always on do not meet by chance
        precision, repeats, others = _fit(edges, pairs, chance)
        limit = min(max(7 * precision, 1e-4), _REACH)
    core = edges[1:] <= 3.5 * precision
    noise = np.sqrt(np.sum((pairs + scale * chance)[core]))
    enough = np.sum((pairs - others)[core]) >= max(MIN_PAIRS, 8 * noise)
    middles = (edges[1:] + edges[:-1]) / 2
    histogram = pd.DataFrame({"distance": middles, "pairs": pairs, "fit": repeats + others})
    return precision if enough and 1e-4 < precision < _REACH / 4 else np.nan, histogram


def _distances(frame: Ints, y: Floats, x: Floats) -> Iterator[tuple[Floats, int]]:
    """Distances to neighbours in the same frame, in the next, and in one so late that they are
    other molecules; each with the number of rows that have such a frame."""
    frames = np.unique(frame)
    chosen = frames[:: len(frame) // _MAX_ROWS + 1]

    def tree(lag: int) -> KDTree:
        rows = np.isin(frame, chosen + lag)
        # Time is a third axis, along which other frames are out of reach.
        return KDTree(np.transpose([y[rows], x[rows], (frame[rows] - lag) * 4 * _REACH]))

    start, start_frames = tree(0), frame[np.isin(frame, chosen)]
    for lag in 0, 1, int(np.clip((frames[-1] - frames[0]) // 4, 2, _LATER)):
        pairs = start.sparse_distance_matrix(tree(lag), _REACH, output_type="ndarray")
        yield pairs["v"], int(np.isin(start_frames + lag, frames).sum())


def _fit(edges: Floats, pairs: Ints, chance: Floats) -> tuple[float, Floats, Floats]:
    """The precision, the pairs that are one molecule twice, and the other pairs.

    At one precision their distances follow Rayleigh's law. Brightness varies, so the model is
    Rayleigh's law averaged over an inverse-gamma spread of variances, of which `tail` is the width.
    """

    def parts(values: Floats) -> tuple[Floats, Floats]:
        precision, tail, count, scattered = values
        beyond = (1 + (2**tail - 1) * (edges / (_MEDIAN * precision)) ** 2) ** (-1 / tail)
        return -count * np.diff(beyond), chance + scattered * np.diff((edges / edges[-1]) ** 2)

    def misses(values: Floats) -> Floats:
        return np.asarray((np.add(*parts(values)) - pairs) / noise)

    noise = np.sqrt(np.convolve(pairs + chance, [1 / 3] * 3, "same") + 1)
    excess = np.cumsum(pairs - chance)
    density = excess / edges[1:]  # highest near the peak, even on an even background
    start = [edges[1 + np.argmax(density)] / 2.2, 0.1, max(excess.max(), 1), 0]
    bounds = [edges[1] / 10, 1e-3, 0, -np.inf], [edges[-1], 0.6, np.inf, np.inf]
    best = least_squares(misses, start, bounds=bounds, x_scale="jac").x
    return float(best[0]), *parts(best)
