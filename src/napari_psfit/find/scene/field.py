"""The smooth field: background that a frame has to itself, such as molecules far out of focus.

It is the smooth part of what a first fit leaves. An emitter of that fit whose peak does not stand
out from the field's own ups and downs is taken for one of those, and so its light stays in it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from napari_psfit.compute.arrays import Array
from napari_psfit.find.cpu.background import MEAN
from napari_psfit.find.filters import (
    added,
    blurred,
    filled,
    filter_square,
    minus,
    opened,
    variance_of,
)
from napari_psfit.find.frames import Backdrop, Chip, Frames, with_rim
from napari_psfit.find.scene.background import followed

HAZY = 0.28  # of a pixel's noise: the field of a PSF's misfit and of a dense crowd stays under it


def on_own_opening(counts: Array, chip: Chip, radius: int) -> Frames:
    """These frames, each on what is left of it without all that is narrower than `radius`."""
    photons = filled(Frames(counts, chip, Backdrop.dark(counts)).photons())
    images = filter_square(opened(blurred(photons, 1), radius), radius // 2, MEAN)
    return followed(counts, chip, with_rim(images), np.arange(len(counts)))


def with_field(frames: Frames, lit: Frames, sigma: float) -> Frames:
    """One camera's `frames`, whose background takes up the smooth part of their residual.

    `lit` are the same with the light of their molecules, of this width, in the background.
    """
    field = blurred(minus(frames.photons(), lit.background()), _radius_for(sigma))
    images = with_rim(added(frames.background(), field))
    return replace(frames, backdrop=Backdrop.fixed(images, np.arange(len(frames))))


def haze_of(frames: Frames, lit: Frames, sigma: float) -> tuple[float, float]:
    """The field's standard deviation, in photons and over a pixel's noise. On the host.

    It is measured where the molecules give less light than the noise.
    """
    radius, light = _radius_for(sigma), lit.background()
    field, variance = blurred(minus(frames.photons(), light), radius), variance_of(light, lit.chip)
    is_dark = ((light - frames.background()) ** 2 < variance)[:, ::radius, ::radius]
    field, variance = (each[:, ::radius, ::radius][is_dark] for each in (field, variance))
    if not len(field):
        return 0.0, 0.0
    field = 1.4826 * abs(field - np.median(field))
    return float(np.median(field)), float(np.median(field / np.sqrt(variance)))


def _radius_for(sigma: float) -> int:
    """Of a blur that is half as wide again as a molecule."""
    return max(round(1.5 * sigma), 2)
