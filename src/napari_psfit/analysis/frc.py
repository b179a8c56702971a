"""Fourier ring correlation (Nieuwenhuizen et al., Nature Methods 10, 557, 2013)."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import fft

from napari_psfit.analysis.columns import Floats, Ints, bulk_range
from napari_psfit.analysis.correlate import folded_image, frequencies
from napari_psfit.analysis.link import follow

THRESHOLD = 1 / 7
_BLOCKS = 20
_SIDE = 2048
_RING = 4  # samples of the spectrum across a ring
_FIRST_RING = 3  # those within hold the outline of the field
_BINS_A_PERIOD = 6


def halves(frame: Ints, y: Floats, x: Floats) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which half each row goes to, and which rows are beads.

    A molecule that is in both halves correlates with itself, and feigns a resolution as fine as
    its precision. So the halves are long blocks of time, and no blink is cut at their borders.
    """
    index = np.cumsum(np.diff(frame, prepend=frame[0]) > 0)
    track = follow(frame, y, x, radius=0.75, max_gap=2)
    length = np.bincount(track)[track]
    first_row = np.flatnonzero(np.diff(np.maximum.accumulate(track), prepend=-1))[track]
    frames = index[-1] + 1
    lasting = length > frames / 2
    row = np.where(lasting, np.arange(len(frame)), first_row)
    blocks = 2 * int(np.clip(frames // 50, 1, _BLOCKS // 2))
    block = np.searchsorted(index, np.arange(frames))[index[row]] * blocks // len(frame)
    beads = lasting & (length >= 100)
    # If most rows last, they are the sample and not beads in it.
    return block % 2 == 1, beads & (beads.mean() < 0.5)


def frc(y: Floats, x: Floats, second: NDArray[np.bool_]) -> tuple[float, pd.DataFrame]:
    """The period, in pixels, at which the two halves' correlation falls to 1/7, and the curve.

    The period is NaN if the curve does not fall from a clear correlation.
    """
    weight = _taper(y) * _taper(x)
    bin_size = 0.1
    for _ in range(5):  # until the crossing lies well within the frequencies that the bins hold
        curve = _curve(y, x, weight, second, bin_size)
        period = _crossing(curve)
        if np.isnan(period):
            wanted = bin_size * (0.25 if curve["smoothed"].iloc[0] > THRESHOLD else 8)
        else:
            wanted = period / _BINS_A_PERIOD
        if 0.6 < wanted / bin_size < 2 or wanted > 1:
            break
        bin_size = wanted
    return period, curve


def _taper(values: Floats) -> Floats:
    """A Tukey window, as both halves share the edges of the field."""
    low, high = bulk_range(values)
    from_edge = (np.minimum(values - low, high - values) + 1) / ((high - low + 2) / 8)
    return np.asarray(np.sin(np.pi / 2 * np.clip(from_edge, 0, 1)) ** 2)


def _curve(
    y: Floats, x: Floats, weight: Floats, second: NDArray[np.bool_], bin_size: float
) -> pd.DataFrame:
    a, b = (
        fft.rfft2(folded_image(y[half], x[half], bin_size, _SIDE, weight[half])).ravel()
        for half in (~second, second)
    )
    ring = np.rint(frequencies(_SIDE) * _SIDE / _RING).astype(np.intp).ravel()
    rings = np.arange(_FIRST_RING, _SIDE // 2 // _RING)
    cross, power_a, power_b = (
        np.bincount(ring, (p * q.conj()).real)[rings] for p, q in ((a, b), (a, a), (b, b))
    )
    values = cross / np.maximum(np.sqrt(power_a * power_b), 1e-30)
    near = np.exp(-0.5 * (np.log(rings[:, None] / rings) / 0.06) ** 2) / rings
    frequency = rings * _RING / (_SIDE * bin_size)
    return pd.DataFrame(
        {"frequency": frequency, "frc": values, "smoothed": near @ values / near.sum(1)}
    )


def _crossing(curve: pd.DataFrame) -> float:
    frequency, values = curve["frequency"].to_numpy(), curve["smoothed"].to_numpy()
    below = int(np.argmax(values < THRESHOLD))
    if below == 0 or values[:below].max() < 0.5:
        return np.nan
    pair = [below, below - 1]
    return float(1 / np.interp(THRESHOLD, values[pair], frequency[pair]))
