"""A few hundred of a block's spots, from which its scene is learnt."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from napari_psfit.find.cameras import CameraFrames, detector_for, sights_of
from napari_psfit.find.frames import Frames
from napari_psfit.find.peaks import Peaks
from napari_psfit.fit.models.base import Psf
from napari_psfit.settings import DEFAULT_THRESHOLD

SPOTS = 400  # enough to know the PSF's width to about 1%

_LOWER_THRESHOLDS = (4.5, 4.0)
_ODDS = 10  # peaks that a lower threshold must add, for each that noise would
_SHARE = 0.03  # and for each that was found without it


@dataclass(frozen=True, eq=False)
class Spots:
    """Some spots, the frames that hold them, and the threshold that suits them.

    `numbers` are those frames' in the movie. With `has_blur`, blurred frames were passed over.
    """

    frames: Frames
    peaks: Peaks
    threshold: float
    numbers: NDArray[np.intp]
    has_blur: bool = False

    def never_go_out(self, sigma: float) -> bool:
        """Whether most lie where most frames have one, though those are far apart in time."""
        frames, numbers = np.unique(self.peaks.frame, return_inverse=True)
        places = self.peaks.y + 1j * self.peaks.x
        rows, others = np.nonzero(abs(places[::8, None] - places) < max(sigma, 1.5))
        seen = np.bincount(np.unique(rows * len(frames) + numbers[others]) // len(frames))
        return len(frames) > 3 and bool(np.median(seen) >= 0.7 * len(frames))


def spots_among(sample: Iterable[tuple[NDArray[np.intp], Frames]], psf: Psf) -> Spots | None:
    """Enough spots, from as few parts of `sample` as hold them. None if all may be noise."""
    found, scores, pixels, count = [], [], 0, 0
    for numbers, frames in sample:
        peaks = detector_for(psf).find(frames, _LOWER_THRESHOLDS[-1])
        peaks = peaks.part(~np.isin(peaks.frame, frames.unexplained))
        scores.append(peaks.score)
        pixels += frames.counts.size
        if len(peaks := _patches(peaks)):
            found.append((numbers, frames.cameras, peaks))
        if (count := count + int(np.sum(peaks.score > DEFAULT_THRESHOLD))) >= SPOTS:
            break
    if not found:
        return None
    runs, parts, lists = zip(*found, strict=True)
    threshold = _threshold(np.concatenate(scores), pixels, psf.size)
    peaks = Peaks.joined(lists, [*map(len, runs)])
    peaks = peaks.part(peaks.score > threshold)
    if len(peaks) <= _ODDS * pixels * _tail(DEFAULT_THRESHOLD):
        return None
    peaks = peaks.part(peaks.frame <= peaks.frame[:SPOTS][-1])
    cameras = [Frames.joined([*each]) for each in zip(*parts, strict=True)]
    return Spots(CameraFrames.of(cameras, sights_of(psf)), peaks, threshold, np.concatenate(runs))


def _tail(threshold: float) -> float:
    """The chance that a pixel's noise exceeds it."""
    return math.erfc(threshold / math.sqrt(2)) / 2


def _patches(peaks: Peaks) -> Peaks:
    """Of a frame with very many, those in one patch, so that they keep their neighbours."""
    keep, most = np.ones(len(peaks), bool), SPOTS // 4
    for frame in np.flatnonzero(np.bincount(peaks.frame) > most):
        rows = np.flatnonzero(peaks.frame == frame)
        centre = rows[int(peaks.photons[rows].sum()) % len(rows)]  # any will do
        away = np.maximum(
            abs(peaks.y[rows] - peaks.y[centre]), abs(peaks.x[rows] - peaks.x[centre])
        )
        keep[rows[np.argsort(away, kind="stable")[most:]]] = False
    return peaks.part(keep)


def _threshold(scores: NDArray[np.float32], pixels: int, sigma: float) -> float:
    """The default, or a lower one if nearly all the peaks that this adds are molecules."""
    thresholds = np.array([DEFAULT_THRESHOLD, *_LOWER_THRESHOLDS])
    counts = np.count_nonzero(scores > thresholds[:, None], axis=1)
    # A wider filter has fewer independent places for noise to reach a threshold.
    tails = np.array([*map(_tail, thresholds)])
    by_chance = pixels * min(1, (1.3 / sigma) ** 2) * (tails - tails[0])
    added = counts - counts[0]
    is_worth = added >= np.maximum(_ODDS * by_chance + 3, _SHARE * counts[0])
    is_worth[2] &= added[2] - added[1] >= _ODDS / 2 * (by_chance[2] - by_chance[1])
    return float(thresholds[is_worth].min(initial=DEFAULT_THRESHOLD))
