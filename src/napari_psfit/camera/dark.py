"""An sCMOS camera's offset and variance maps, from a movie taken in the dark."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.camera import Camera

# The variance of n frames is uncertain by sqrt(2 / (n - 1)) of itself: 32%, and 4.5%.
FEWEST_FRAMES, ADVISED_FRAMES = 20, 1000
_BLOCK_PIXELS = 2**22
_MOST_SHARED = 0.1  # of the variance; more than this would show in the errors of dim spots
_MOST_AT_ZERO = 0.01  # of the counts; cutting off this tail of a Gaussian costs 2% of its variance


@dataclass(frozen=True)
class Dark:
    """A `camera` with maps of its offset and variance, and any reasons to distrust them."""

    camera: Camera
    doubts: tuple[str, ...]

    def __str__(self) -> str:
        offset, noise = np.asarray(self.camera.offset), np.sqrt(np.asarray(self.camera.variance))
        return (
            f"Median offset {np.median(offset):.1f} counts; median noise {np.median(noise):.2f} "
            f"counts, and {noise.max():.1f} in the noisiest pixel"
        )


def measure_dark(movie: Any) -> Dark:
    """Each pixel's mean and variance, in counts.

    `movie` is sliced like an array of (frames, y, x), and is read once, a block at a time.
    """
    count = len(movie)
    if count < FEWEST_FRAMES:
        raise PsfitError(
            f"A dark movie needs at least {FEWEST_FRAMES} frames, and this has {count}: "
            f"record {ADVISED_FRAMES:,} or more."
        )
    # Sums are taken about the first frame, so that a large offset costs the variance no digits.
    origin = np.asarray(movie[0], np.float64)
    total, squares = np.zeros((2, *origin.shape))
    diagonal, zeros = 0.0, 0
    for block in _blocks(movie):
        zeros += int(np.count_nonzero(block == 0)) if block.dtype.kind == "u" else 0
        if not np.isfinite(block).all():
            raise PsfitError("The dark movie holds NaN or infinity: use the camera's raw frames.")
        change = block - origin
        total += change.sum(axis=0)
        squares += np.einsum("tyx,tyx->yx", change, change)
        diagonal += np.einsum("tyx,tyx->", change[:, 1:, 1:], change[:, :-1, :-1])
    variance = np.maximum(squares - total**2 / count, 0) / (count - 1)
    if not variance.any():
        raise PsfitError("The frames of the dark movie are all alike: use the camera's raw frames.")
    # A row or a column shares an amplifier, but diagonal neighbours share only light and drift.
    covariance = (diagonal - np.sum(total[1:, 1:] * total[:-1, :-1]) / count) / (count - 1)
    doubts = _doubts(count, covariance / variance.sum(), zeros / (count * origin.size))
    return Dark(Camera(offset=origin + total / count, variance=variance), tuple(doubts))


def _blocks(movie: Any) -> Iterator[NDArray[Any]]:
    step = max(1, _BLOCK_PIXELS // math.prod(movie.shape[1:]))
    return (np.asarray(movie[start : start + step]) for start in range(0, len(movie), step))


def _doubts(count: int, shared: float, at_zero: float) -> Iterator[str]:
    if shared > _MOST_SHARED:
        yield (
            f"Neighbouring pixels of the dark movie share {shared:.0%} of their variance, so light "
            "fell on the chip or its offset drifted: cap the camera, let it settle and redo it."
        )
    if at_zero > _MOST_AT_ZERO:
        yield (
            f"{at_zero:.0%} of the dark movie's counts are 0, so its noise is cut off and the "
            "variance is too low: raise the camera's offset, and use its raw frames."
        )
    if count < ADVISED_FRAMES:
        yield (
            f"From {count:,} dark frames, each pixel's variance is uncertain by "
            f"{math.sqrt(2 / (count - 1)):.0%}: record {ADVISED_FRAMES:,} or more."
        )
