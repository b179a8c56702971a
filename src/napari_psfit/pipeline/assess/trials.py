"""Localizing frames again with molecules added: as they are, and with each hindrance taken away."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.camera import Sensor
from napari_psfit.find.frames import Backdrop, Floats, Frames
from napari_psfit.pipeline.assess.molecules import exposures
from napari_psfit.pipeline.block import Source
from napari_psfit.pipeline.job import Job
from napari_psfit.pipeline.reader import Stretch

Ground = Literal["movie", "background", "dark"]
"""What molecules are added to: the frames, their background alone, or the camera's noise alone."""


def localized_with(
    job: Job, span: range, molecules: pd.DataFrame, images: NDArray[np.float64], ground: Ground,
    rng: np.random.Generator,
) -> pd.DataFrame:  # fmt: skip
    """The rows of `span`, when `molecules` that have these `images` shine on that `ground`."""

    def change(stretch: Stretch) -> Source:
        frames = stretch.on(None)
        sensor, light = frames.chip.sensor, _light(molecules, images, frames, rng)
        if ground == "movie":  # which has its read noise already
            counts = frames.counts + _detected(light, sensor, rng) / sensor.gain
            return stretch.with_counts(_clipped(counts, sensor))
        if ground == "dark":
            frames = replace(frames, backdrop=Backdrop.dark(light))
        electrons = _detected(light + np.maximum(frames.background(), 0), sensor, rng)
        electrons += np.sqrt(sensor.read_variance) * rng.standard_normal(light.shape, np.float32)
        return replace(frames, counts=_clipped(electrons / sensor.gain + sensor.offset, sensor))

    trial = copy.copy(job)
    trial.alter = change
    return trial.run(span).table


def _light(
    molecules: pd.DataFrame, images: NDArray[np.float64], frames: Frames, rng: np.random.Generator
) -> Floats:
    """The photons that are expected of `molecules` in `frames`."""
    side = images.shape[-1]
    half, (count, height, width) = side // 2, frames.counts.shape
    light = np.zeros((count, height + side, width + side), np.float32)
    corners = np.rint(molecules[["frame", "n_frames", "y", "x"]].to_numpy()).astype(int)
    for (frame, length, y, x), photons, image in zip(
        corners, molecules["photons"], images, strict=True
    ):
        first, shares = frame - frames.first, exposures(length, rng)[:, None, None]
        light[first : first + length, y : y + side, x : x + side] += photons * shares * image
    return np.maximum(light[:, half : half + height, half : half + width], 0)


def _detected(light: Floats, sensor: Sensor, rng: np.random.Generator) -> Floats:
    """With shot noise, and an EMCCD's exponentially distributed gain for each electron."""
    electrons = rng.poisson(np.nan_to_num(light))
    return np.asarray(rng.gamma(electrons) if sensor.excess > 1 else electrons, np.float32)


def _clipped(counts: Floats, sensor: Sensor) -> Floats:
    return np.ascontiguousarray(np.minimum(counts, sensor.saturation), np.float32)
