"""What a block of frames is like. A sample bleaches, thins out, jumps and loses its focus.

    frame = camera(background + the sum of each molecule's brightness × PSF)

The background is a few lasting images (`background`, `looks`, `lasting`) and a smooth `field`. The
PSF and the density are learnt from a pilot fit of some of the block's spots.
"""

from __future__ import annotations

import dataclasses

from napari_psfit.find.scene.density import Density
from napari_psfit.find.scene.psf import Traits
from napari_psfit.fit.models.base import Psf


@dataclasses.dataclass(frozen=True)
class Scene:
    """What the finder takes for granted in a block's frames.

    Attributes
    ----------
    psf
        As it is fitted, on all cameras: measured, or a Gaussian of these `traits`.
    haze
        The standard deviation of the smooth field, in photons. At 0 there is none.
    is_still
        Whether most spots never go out, as beads do.
    is_local
        Whether time tells no background, since they only change their shape.
    out_of_focus
        The frames whose spots are too wide for it, which are left out.
    """

    psf: Psf
    traits: Traits
    density: Density = dataclasses.field(default_factory=Density)
    haze: float = 0.0
    is_still: bool = False
    is_local: bool = False
    out_of_focus: tuple[int, ...] = ()
