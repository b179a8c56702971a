"""The smooth field: background that a frame has to itself, such as molecules far out of focus.

It is the smooth part of what a first fit leaves. An emitter of that fit whose peak does not stand
out from the field's own ups and downs is taken for one of those, and so its light stays in it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from napari_psfit.compute.arrays import Array
from napari_psfit.find.cpu.background import MEAN
from napari_psfit.find.detect import Region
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

HAZY = 0.24  # of a pixel's noise, of which noise alone gives the field 0.14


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


def haze_of(frames: Frames, lit: Frames, sigma: float, region: Region) -> tuple[float, float]:
    """The field's standard deviation, in photons and over a pixel's noise. On the host.

    It is measured in `region`, where the molecules give less light than the noise. The second
    figure is less by what their misfit leaves there, which grows with the share that they light.
    """
    inside = np.s_[:, region[0] : region[1], region[2] : region[3]]
    light, photons, bare = (
        a[inside] for a in (lit.background(), frames.photons(), frames.background())
    )
    field, variance = (
        blurred(minus(photons, light), _radius_for(sigma)),
        variance_of(light, lit.chip),
    )
    is_dark = ((light - bare) ** 2 < variance)[:, ::3, ::3]
    field, variance = (each[:, ::3, ::3][is_dark] for each in (field, variance))
    if not len(field):
        return 0.0, 0.0
    field = 1.4826 * abs(field - np.median(field))
    strength = np.median(field / np.sqrt(variance)) - HAZY * (1 - is_dark.mean())
    return float(np.median(field)), float(strength)


def _radius_for(sigma: float) -> int:
    """Of a blur that is half as wide again as a molecule."""
    return max(round(1.5 * sigma), 2)
