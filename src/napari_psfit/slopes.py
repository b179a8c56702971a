"""Where the background is steep enough to pull a fit that takes it for flat."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

BLOCK = 4  # pixels
_HARMLESS = 0.25  # of a position's standard error


@dataclass(frozen=True, eq=False)
class Slopes:
    """In photons a pixel: for each `BLOCK` of the frame, and on its steepest parts."""

    blocks: NDArray[np.float32]
    steep: float

    def matter(
        self,
        y: NDArray[Any],
        x: NDArray[Any],
        photons: NDArray[Any],
        error: NDArray[Any],
        sigma: float,
    ) -> NDArray[np.bool_]:
        """Which spots at these pixels it would shift: a slope g does so by 8π σ⁴ g / photons."""
        row, column = (
            np.minimum(v // BLOCK, n - 1) for v, n in zip((y, x), self.blocks.shape, strict=True)
        )
        pulled: NDArray[np.bool_] = (
            8 * np.pi * sigma**4 * self.blocks[row, column] > _HARMLESS * error * photons
        )
        return pulled
