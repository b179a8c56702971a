"""The shape of a movie's lasting background, which detection and joint fits must allow for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_psfit.camera import Sensor
from napari_psfit.detect import Detector, Floats

_SPOT = 3.0  # a peak of so many noise deviations may be a lasting molecule, and is spared
_NEGLIGIBLE = 0.3  # noise deviations


@dataclass(frozen=True, eq=False)
class Background:
    """The median of some frames, in photons."""

    image: Floats
    frames: int

    @classmethod
    def of(cls, counts: NDArray[Any], sensor: Sensor) -> Background:
        """From 1, 3 or 9 frames, by medians of three."""
        image = counts
        while len(image) >= 3:
            a, b, c = image[0::3], image[1::3], image[2::3]
            image = np.fmax(np.fmin(a, b), np.fmin(np.fmax(a, b), c))
        with np.errstate(over="ignore", invalid="ignore"):
            photons = (image[0].astype(np.float32) - np.float32(sensor.offset)) * sensor.gain
        return cls(_filled(photons.astype(np.float32)), len(counts))

    def bias(self, detector: Detector, sigma: float) -> Floats | None:
        """What `Detector` takes as its `bias`: the response to bumps wider than a spot."""
        side = 2 * detector.reach + 1
        level = ndimage.uniform_filter(self.image, side)
        blur = ndimage.correlate1d(ndimage.correlate1d(self.image, detector.taps), detector.taps, 0)
        variance = np.maximum(detector.variance(level), 1e-6)
        response, noise = blur - level, np.sqrt(variance)
        opened = ndimage.grey_opening(response, 2 * round(2 * sigma) + 1)
        near_spot = ndimage.maximum_filter(response - opened > _SPOT * noise, side)
        own_noise = noise * min(1.0, 1.4 / np.sqrt(self.frames))
        bias = np.maximum(opened, ndimage.uniform_filter(response, side + 4))
        bias = np.where(near_spot, bias, np.maximum(bias, response - 1.5 * own_noise))
        bias[bias < _NEGLIGIBLE * noise] = 0
        return (bias / variance).astype(np.float32) if bias.any() else None

    def slope(self, sensor: Sensor, window: int) -> float:
        """Photons a pixel on its steeper parts; 0 if a fit in `window` would not notice."""
        height, width = (length // 4 for length in self.image.shape)
        if min(height, width) < 6:
            return 0.0
        blocks = self.image[: 4 * height, : 4 * width].reshape(height, 4, width, 4).mean((1, 3))
        smooth = ndimage.uniform_filter(ndimage.median_filter(blocks, 5), 3)
        squares = sum(slope**2 for slope in np.gradient(smooth, 4))
        variance = sensor.excess * np.maximum(smooth, 0.1) + np.mean(sensor.read_variance)
        deviance = squares * window**4 / 12 / variance
        return float(np.sqrt(np.quantile(squares, 0.9))) if np.quantile(deviance, 0.9) > 3 else 0.0


def _filled(image: Floats) -> Floats:
    """`image` with each missing pixel set to the mean of the usable ones around it."""
    usable = np.abs(image) < 1e12
    if usable.all():
        return image
    image = np.where(usable, image, np.float32(0))
    share = ndimage.uniform_filter(usable.astype(np.float32), 3)
    around = ndimage.uniform_filter(image, 3) / np.maximum(share, 0.05)
    overall = image.sum() / max(usable.sum(), 1)
    return np.where(usable, image, np.where(share > 0.05, around, overall)).astype(np.float32)
