"""The known fits that a card must get right before it is trusted."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.camera import Sensor
from napari_psfit.fit.batch import Batch
from napari_psfit.fit.hybrid import HYBRID_COLUMNS, HybridBatch
from napari_psfit.fit.rois import Rois, spot_keys

COUNT = 301  # not a whole number of blocks
BOX = 11
TOLERANCE = 0.05  # standard errors for a parameter; relative for an error and for chi-square

_SENSOR = Sensor(offset=100.0, gain=0.5, read_variance=1.5, saturation=65535.0)


def disagreement(fit: Callable[[Batch], NDArray[Any]]) -> str | None:
    """How the rows that `fit` gives differ from the CPU's, or None if they agree."""
    batch, expected = _single_spots()
    wrong = int(np.sum(~_agree(fit(batch), expected)))
    return f"{wrong} of {len(batch)} known fits differ from the CPU's" if wrong else None


def known_spots(count: int) -> HybridBatch:
    """Bright, lone spots as a 16-bit camera records them: each has one clear optimum."""
    rng = np.random.default_rng(0)
    centre = BOX // 2 + rng.uniform(-1, 1, (2, count, 1))
    sigma = rng.uniform(1.1, 1.6, (2, count, 1))
    rows, columns = np.exp(-0.5 * ((np.arange(BOX) - centre) / sigma) ** 2) / sigma
    light = 10 + 1000 / (2 * np.pi) * rows[:, :, None] * columns[:, None, :]
    counts = (rng.poisson(light) / _SENSOR.gain + _SENSOR.offset).astype(np.uint16)
    return HybridBatch.anywhere(Rois(counts, spot_keys(0, np.arange(count)), _SENSOR))


@cache
def _single_spots() -> tuple[HybridBatch, NDArray[np.float32]]:
    batch = known_spots(COUNT)
    return batch, batch.on_cpu()


def _agree(rows: NDArray[np.float32], expected: NDArray[np.float32]) -> NDArray[np.bool_]:
    """For each row, whether every column is as expected. NaN never is."""
    scale = np.abs(expected)
    for index, name in enumerate(HYBRID_COLUMNS):
        if f"{name}_err" in HYBRID_COLUMNS:
            scale[:, index] = expected[:, HYBRID_COLUMNS.index(f"{name}_err")]
    with np.errstate(all="ignore"):
        return np.asarray(np.all(np.abs(rows - expected) <= TOLERANCE * scale, axis=1))
