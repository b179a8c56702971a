"""A first curve of the drift, from correlating each segment of the movie with all before it.

From one short segment to the next the sample moves little. So of the equal peaks that a regular
array gives, the right one is that nearest to the last segment's.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from scipy import fft
from scipy.interpolate import Akima1DInterpolator

from napari_psfit.analysis.columns import Floats, Ints
from napari_psfit.analysis.correlate import folded_image, frequencies
from napari_psfit.progress import checkpoint

FEWEST_SEGMENTS = 8
_COUNTS = (64, 32, 16, FEWEST_SEGMENTS)
_BIN = 0.5  # pixels
_RIVAL = 0.7  # of the highest peak: a peak that reaches it is as good
_CONFIRMED = 0.7  # the share of the segments whose two halves must agree


def coarse_drift(frames: Ints, index: Ints, place: Floats) -> tuple[Floats, int] | None:
    """The drift in each of `frames` and the number of segments, or None if there is no structure.

    `place` has one row for each blink, as a blink that spans two segments would match itself.
    `frames[index]` is the frame of each, in order.
    """
    blinks = np.bincount(index, minlength=len(frames))
    # Halfway between equal times and equal numbers of blinks, which allows for bleaching.
    progress = (
        (np.cumsum(blinks) - blinks) / len(index) + np.arange(len(frames)) / len(frames)
    ) / 2
    for count in _COUNTS:
        if count > min(len(index) / 50, len(frames) / 2):
            continue
        segment = np.unique((progress[index] * count).astype(int), return_inverse=True)[1]
        shifts, is_confirmed = _chain(np.split(place, np.flatnonzero(np.diff(segment)) + 1))
        if is_confirmed.mean() >= _CONFIRMED and is_confirmed.sum() > 3:
            time = (np.bincount(segment, frames[index]) / np.bincount(segment))[is_confirmed]
            curve = Akima1DInterpolator(time, shifts[is_confirmed], method="makima")
            return curve(np.clip(frames, time[0], time[-1])), len(shifts)
    return None


def shift_between(place: Floats, reference: Floats) -> Floats:
    """How far the rows at `place` lie from those of `reference`."""
    side = _side(reference)
    return _nearest_peak(_correlation(_spectrum(place, side), _spectrum(reference, side)))


def _chain(segments: list[Floats]) -> tuple[Floats, Any]:
    """Each segment's shift, and whether two halves of its rows find the same one."""
    side = _side(segments[0])
    shifts, is_confirmed = np.zeros((len(segments), 2)), np.zeros(len(segments), bool)
    reference = _spectrum(segments[0], side)
    for k, place in enumerate(segments[1:], 1):
        checkpoint()
        step, is_confirmed[k] = _step(place - shifts[k - 1], reference)
        shifts[k] = shifts[k - 1] + step
        reference += _spectrum(place - shifts[k], side)
    # The first segments had little to go by, so they go again, from the last of them backwards.
    for k in range(len(segments) // 4)[::-1] if is_confirmed.mean() >= _CONFIRMED else ():
        reference -= _spectrum(segments[k] - shifts[k], side)
        step, is_confirmed[k] = _step(segments[k] - shifts[k + 1], reference)
        shifts[k] = shifts[k + 1] + step
        reference += _spectrum(segments[k] - shifts[k], side)
    return shifts, is_confirmed


def _step(place: Floats, reference: Any) -> tuple[Floats, bool]:
    """The shift of `place` if its two halves agree on it, or else none."""
    is_black = np.floor(place / 4).sum(axis=1) % 2 == 0  # on a chessboard: other molecules
    halves = (_spectrum(half, len(reference)) for half in (place[is_black], place[~is_black]))
    one, other = (_correlation(half, reference) for half in halves)
    step = _nearest_peak(one + other)
    miss = np.max([np.hypot(*(_nearest_peak(half) - step)) for half in (one, other)])
    return (step, True) if miss < 2 * _BIN else (np.zeros(2), False)


def _side(place: Floats) -> int:
    return 512 if np.ptp(place, axis=0).max() > 512 * _BIN else 256


@cache
def _band_pass(side: int) -> Any:
    """Takes out the counting noise, and the outline of the field, which does not drift."""
    squared = 2 * (np.pi * frequencies(side)) ** 2
    return (np.exp(-squared * 0.8**2) - np.exp(-squared * 5**2)).astype(np.float32)


def _spectrum(place: Floats, side: int) -> Any:
    # The root keeps one bright spot from deciding where the peak is.
    return fft.rfft2(np.sqrt(folded_image(place[:, 0], place[:, 1], _BIN, side)))


def _correlation(spectrum: Any, reference: Any) -> Any:
    return fft.irfft2(spectrum * reference.conj() * _band_pass(len(spectrum)))


def _nearest_peak(correlation: Any) -> Floats:
    """The shift, in pixels, of the peak that lies nearest to zero among the highest ones."""
    side, top = len(correlation), correlation.max()
    if not top > 0:
        return np.full(2, np.nan)
    at = np.transpose(np.divmod(np.flatnonzero(correlation >= _RIVAL * top), side))
    before, after = (
        np.transpose([correlation[*((at + sign * axis) % side).T] for axis in np.eye(2, dtype=int)])
        for sign in (-1, 1)
    )
    rise, fall = (correlation[*at.T][:, None] - beside for beside in (before, after))
    lag = (at + side // 2) % side - side // 2
    best = np.argmin(np.where(((rise > 0) & (fall >= 0)).all(axis=1), np.hypot(*lag.T), np.inf))
    between = (rise - fall)[best] / np.maximum(2 * (rise + fall)[best], 1e-30)
    return np.asarray(_BIN * (lag[best] + np.clip(between, -0.5, 0.5)))
