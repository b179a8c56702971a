"""Small images of localizations, to be correlated by Fourier transform."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_psfit.analysis.columns import Floats


def folded_image(
    y: Floats, x: Floats, bin_size: float, side: int, weights: Floats | None = None
) -> NDArray[np.float32]:
    """A histogram in which the field wraps around every `side` bins.

    Its Fourier transform samples that of the whole field, so any field fits a small image.
    """
    line, column = (np.floor(values / bin_size).astype(np.int64) % side for values in (y, x))
    counts = np.bincount(line * side + column, weights, side * side)
    return counts.reshape(side, side).astype(np.float32)


def frequencies(side: int) -> Floats:
    """The frequency, in cycles a bin, of each value in the `rfft2` of a square image."""
    return np.asarray(np.hypot(fft.fftfreq(side)[:, None], fft.rfftfreq(side)))
