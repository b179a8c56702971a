"""The kernels that add localizations to a band of a picture's rows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.analysis.columns import Floats
from napari_psfit.jit import kernel, step

REACH = 3.5
"""Standard deviations at which a Gaussian is cut off. The 0.05% beyond is spread over the rest."""

MAX_SIGMA = 3.0
"""Camera pixels. A larger error marks a failed fit, which would take long to draw and not show."""

_STEPS = 1024
_ERF = np.array([math.erf(u / math.sqrt(2)) for u in np.linspace(-REACH, REACH, _STEPS + 1)])
_CDF = np.append((1 + _ERF / _ERF[-1]) / 2, 1.0)


@step
def _cdf(u: float) -> float:
    at = (min(max(u, -REACH), REACH) + REACH) * (_STEPS / (2 * REACH))
    below = np.uint32(at)
    return _CDF[below] + (at - below) * (_CDF[below + np.uint32(1)] - _CDF[below])  # type: ignore[no-any-return]


@step
def _shares(centre: float, sigma: float, size: int, shares: Floats) -> tuple[int, int]:
    """Fill `shares` with a Gaussian's integral over each pixel; return the first, and how many."""
    if not sigma > 1e-6:  # also NaN: a point
        shares[0] = 1.0
        return int(centre), int(0 <= centre < size)
    first = int(max(centre - REACH * sigma, 0.0))
    count = int(min(centre + REACH * sigma + 1, size)) - first
    inverse = 1 / sigma
    below = _cdf((first - centre) * inverse)
    for i in range(count):
        above = _cdf((first + i + 1 - centre) * inverse)
        shares[i] = above - below
        below = above
    return first, count


@step
def _sigma(errors: NDArray[Any], row: int) -> float:
    error = errors[row] if len(errors) else 0.0
    return min(error, MAX_SIGMA) if error > 0 else 0.0


@kernel
def splat(
    band: Floats,
    first_line: int,
    top: float,
    left: float,
    zoom: float,
    y: NDArray[Any],
    x: NDArray[Any],
    y_err: NDArray[Any],
    x_err: NDArray[Any],
    hue: NDArray[np.uint8],
    palette: Floats,
) -> None:
    """Add each row to `band`, (channel, y, x), which starts at a picture's `first_line`.

    The picture's corner is at `top`, `left`. With no errors, this is a histogram. Each row is
    shared among the channels by its `hue`'s entry in `palette`, or with no hues by the first.
    """
    channels, height, width = band.shape
    down, across = np.empty(height), np.empty(width)
    margin = REACH * MAX_SIGMA * zoom if len(y_err) else 0.0
    for row in range(len(y)):
        at_y, at_x = (y[row] - top) * zoom - first_line, (x[row] - left) * zoom
        if not (-margin <= at_y < height + margin) & (-margin <= at_x < width + margin):
            continue  # NaN ends here too
        sigma_y, sigma_x = _sigma(y_err, row) * zoom, _sigma(x_err, row) * zoom
        if max(-at_y, at_y - height) > REACH * sigma_y:
            continue
        start_x, columns = _shares(at_x, sigma_x, width, across)
        if columns <= 0:
            continue
        start_y, lines = _shares(at_y, sigma_y, height, down)
        for channel in range(channels):
            weight = palette[hue[row] if len(hue) else 0, channel]
            for i in range(lines if weight else 0):
                line, share = np.uint64(start_y + i), weight * down[i]
                for j in range(columns):
                    band[channel, line, np.uint64(start_x + j)] += share * across[j]
