"""A lasting background image, learnt from a sample of frames and then matched to each frame.

Over time, a pixel's background is its mean in the frames when no molecule lights it. That fails
where molecules never go out, and there only the shape can tell: a molecule is narrow, and what a
wide square can be pushed up under (a morphological opening) is not.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.compute.arrays import Array, card_of
from napari_psfit.compute.cpu.lanes import WIDTH
from napari_psfit.find.cpu import background as cpu
from napari_psfit.find.cpu.background import HIGHEST, LIT, LOWEST, MEAN
from napari_psfit.find.cpu.pixels import ABOVE, BELOW, CONSTANT, LEFT, RIGHT, SCALE
from napari_psfit.find.cuda import background as cuda
from napari_psfit.find.filters import filled, filter_square, opened, variance_of
from napari_psfit.find.frames import Backdrop, Chip, Floats, Frames, with_rim

_SELDOM_DARK = 0.2  # of the frames: with fewer, a pixel's mean gives way to the opening
_DETAIL = 2.0  # power over that of the mean's own noise: less is dropped, and twice as much is kept
_FLANK = 0.25  # of one frame's noise: what a molecule adds to the pixels that still pass for dark
_DIMMEST = 1 / 3  # of the third brightest frame: one with less light is passed over


@dataclass(frozen=True, eq=False)
class DarkImage:
    """Each pixel's mean photons when it is dark, (1, y, x), and how often that is.

    `drift` is how many pixels the image moves over the sample. What `is_full` is always saturated.
    """

    photons: Floats
    share: Floats
    drift: float
    is_full: NDArray[np.bool_]

    @classmethod
    def of(cls, counts: NDArray[Any], chip: Chip, brightness: NDArray[Any]) -> DarkImage:
        """From frames on the host, which may differ in `brightness` and by a small drift."""
        # Frames with the laser off show nothing of the background, and would hide it.
        light = variance_of(brightness, chip)
        counts = counts[light >= _DIMMEST * np.sort(light)[-3]]
        darkest = np.fmin.reduce(counts)[None]
        lowest = filled(Frames(darkest, chip, Backdrop.dark(darkest)).photons())
        first = filter_square(filter_square(lowest, 1, HIGHEST), 1, LOWEST)  # without pits of noise
        first = filter_square(first, 1, MEAN)
        # What is sharp beyond doubt stays so: in the residual, it would sway the test for dark.
        is_sharp = (lowest - first) ** 2 > (LIT + 0.5) ** 2 * variance_of(first, chip)
        first = np.asarray(np.where(is_sharp, lowest, first))
        frames = followed(counts, chip, with_rim(first), np.zeros(len(counts)))
        terms = frames.backdrop.terms
        usual = replace(frames.backdrop, terms=np.mean(terms, axis=0, keepdims=True))
        image = replace(frames, counts=darkest, backdrop=usual).background()
        variance = variance_of(image, chip)

        scales = np.maximum(terms[:, SCALE] / usual.terms[0, SCALE], np.float32(_DIMMEST**3))
        levels = terms[:, CONSTANT] + terms[:, SCALE] * first.mean()
        noises = np.sqrt(variance_of(levels, chip) / variance_of(levels.mean(), chip)) / scales
        residual, dark = _average_dark(frames, scales, noises, variance)
        share = dark / np.float32(len(counts))
        flanks = _FLANK * (1 - darkness_nearby(share))
        noise = variance * (1 / np.maximum(dark, 1) + flanks**2)
        moves = (terms[:, [BELOW, RIGHT]] - terms[:, [ABOVE, LEFT]]) / terms[:, [SCALE]]
        drift = np.ptp(np.quantile(moves[scales > 0.5], [0.1, 0.9], axis=0), axis=0).max() / 0.8
        photons = _denoised(np.maximum(image + residual, lowest), noise)
        return cls(photons, share, float(drift), darkest >= chip.sensor.saturation)

    def without_crowds(self, radius: int) -> Floats:
        """`photons`, but the `opened` image where the pixels are too seldom dark to tell."""
        trust = _ramp(filter_square(self.share, 1, MEAN), _SELDOM_DARK / 3, _SELDOM_DARK)
        if trust.min() == 1:
            return self.photons
        trust = filter_square(filter_square(trust, 1, LOWEST), 1, MEAN)
        return _blended(opened(self.photons, radius), self.photons, trust)


def darkness_nearby(share: Floats) -> Floats:
    """From `DarkImage.share`, the least of it within a molecule's reach of each pixel."""
    least: Floats = filter_square(filter_square(share, 1, MEAN), 2, LOWEST)
    return least


def followed(counts: Array, chip: Chip, images: Floats, which: NDArray[Any]) -> Frames:
    """These frames, each on the one of `images` that `which` names, scaled and moved to match."""
    frames = Frames(counts, chip, Backdrop.fixed(images, which))
    if card := card_of(counts):
        cuda.follow(card, frames.arrays)
    else:
        cpu.follow(frames.arrays)
    return frames


def _average_dark(
    frames: Frames, scales: Floats, noises: Floats, variance: Floats
) -> tuple[Floats, Floats]:
    """Each pixel's mean residual over the frames in which it is dark, and how many those are."""
    count, (height, width) = len(frames), frames.chip.shape
    space = np.zeros((6 * count + 2) * (width + 3 * WIDTH) + count * WIDTH, np.float32)
    usual_noise, out = (np.zeros((n, height, width + WIDTH), np.float32) for n in (1, 2))
    usual_noise[..., :width] = np.sqrt(variance)
    cpu.average_dark(frames.arrays, scales, noises, usual_noise[0], space, out)
    residual, dark = out[:, None, :, :width]
    return residual, dark


def _denoised(image: Floats, noise: Floats) -> Floats:
    """`image`, smoothed where its detail is no more than the variance `noise` would give."""
    smooth = filter_square(filter_square(image, 2, MEAN), 3, MEAN)
    detail = image - smooth
    # A pixel's own offset shows in the detail, and a faint shape in its mean over nine pixels.
    power = np.maximum(detail**2, 9 * filter_square(detail, 1, MEAN) ** 2) / noise
    return _blended(smooth, image, _ramp(filter_square(power, 3, MEAN), _DETAIL, 2 * _DETAIL))


def _ramp(values: Floats, low: float, high: float) -> Floats:
    """0 up to `low`, and 1 from `high` on."""
    return np.clip((values - low) / (high - low), 0, 1)


def _blended(first: Floats, second: Floats, share: Floats) -> Floats:
    return first + share * (second - first)
