"""How much of a round spot's light lies in wings around its Gaussian core."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_psfit.find.frames import Frames, largest_box
from napari_psfit.find.scene.density import REACH
from napari_psfit.find.state import FRAME
from napari_psfit.fit.emitters import PHOTONS, Emitters, X, Y
from napari_psfit.fit.models.gaussian import BROAD, PIXEL_VARIANCE, SIZE

_AIRY = 0.16  # of the light, outside the first dark ring (Born and Wolf, Principles of Optics, 8.5)


def wings_of(frames: Frames, emitters: Emitters, is_round: Any) -> float:
    """`Gaussian.wings`, from the brightest of the `emitters` that are surely round.

    The pixels around each are regressed on a level, on its core and that core's width, on its
    neighbours' cores, and on the wings of all. The median of those fits is weighed against a prior
    that is Airy's, give or take half of it.
    """
    own = emitters[np.broadcast_to(is_round, len(emitters))]
    own = own[np.argsort(-own[:, PHOTONS])[:64]]
    if len(own) < 8:
        return 0.0
    half = round((REACH + 1) * float(np.median(own[:, SIZE])))
    box = min(2 * half + 1, largest_box(frames.chip.shape))
    y, x = np.rint(own[:, [Y, X]]).astype(np.intp).T
    top, left = frames.corners(y, x, box)
    boxes = frames.cut(np.c_[own[:, FRAME], top, left].astype(np.int32), box)

    apart = abs(own[:, None, [Y, X]] - emitters[:, [Y, X]]).max(axis=2)
    spot, other = np.nonzero((own[:, None, FRAME] == emitters[:, FRAME]) & (apart < box))
    near, steps = emitters[other], np.arange(box, dtype=np.float32)
    variance = (near[:, SIZE] ** 2 + PIXEL_VARIANCE)[:, None]
    dy, dx = (
        (steps + (corner[spot] - near[:, axis])[:, None].astype(np.float32)) ** 2 / variance
        for corner, axis in ((top, Y), (left, X))
    )
    square, peak = (
        dy[:, :, None] + dx[:, None],
        (near[:, [PHOTONS]] / variance / 2 / np.pi)[..., None],
    )
    cores, wings = peak * np.exp(-square / 2), peak / BROAD * np.exp(-square / 2 / BROAD)
    is_own, firsts = (apart[spot, other] == 0)[:, None, None], np.unique(spot, return_index=True)[1]
    parts = cores * is_own, cores * is_own * (square - 2), cores * ~is_own, wings
    slopes = np.stack([np.add.reduceat(part, firsts) for part in parts], axis=-1, dtype=float)

    is_usable = np.isfinite(boxes.counts)
    weights = is_usable / (boxes.shifts + slopes[..., 0] + slopes[..., 2] + 1)
    slopes = np.insert(slopes, 0, 1, axis=-1).reshape(len(own), box * box, -1)
    weighted = (slopes * weights.reshape(len(own), -1, 1)).swapaxes(1, 2)
    seen = np.where(is_usable, boxes.counts, 0).reshape(len(own), -1, 1)
    shares = np.linalg.solve(weighted @ slopes + 1e-6 * np.eye(5), weighted @ seen)[:, -1, 0]
    low, middle, high = np.quantile(shares, [0.25, 0.5, 0.75])
    trust = 1 / (1 + (high - low) ** 2 / len(own) / (_AIRY / 2) ** 2)
    return float(np.clip(_AIRY + trust * (middle - _AIRY), 0, 2 * _AIRY))
