"""What a block's spots are like."""

from __future__ import annotations

from dataclasses import dataclass, replace

from napari_psfit.fit.models.base import Psf
from napari_psfit.fit.models.gaussian import Gaussian
from napari_psfit.settings import BOXES

REAL_MISFIT = 0.05
"""About the `Traits.misfit` of a bright Airy pattern, or of a real astigmatic bead."""

ABERRATED = 15.0  # times `Traits.aberration`: the misfit of the worst spots, with their coma

_LOOSE = 0.25  # of sigma: a prior that leaves the widths to the data
SIGMAS = (0.6, 3.5)  # pixels: a narrower spot is a hot pixel, and a wider one like the background


@dataclass(frozen=True)
class Traits:
    """The widths of a block's single molecules, in pixels, and how they lie.

    Attributes
    ----------
    sigma, spread
        Their typical mean width, and how much it truly varies.
    stretch
        The root mean square of half the difference between a spot's two widths. It is 0 where
        molecules are round, so that an elongated spot is two of them.
    misfit
        The deviance that the PSF leaves of one molecule, over its squared signal-to-noise ratio.
    unexplained
        The same of a measured PSF, for the bright spots whether alone or not, and with no limit.
        It is 0 where noise could account for it.
    aberration
        The median of what a round shape adds to that misfit, as aberrations stretch spots a little.
    wings
        As for `Gaussian`. Only round spots get any.
    least_box
        That a measured PSF needs.
    """

    sigma: float = 1.3
    spread: float = 0.13
    stretch: float = 0.0
    misfit: float = 0.0
    least_box: int = 7
    unexplained: float = 0.0
    wings: float = 0.0
    aberration: float = 0.0

    @classmethod
    def of_width(cls, sigma: float) -> Traits:
        """Of round spots of which only that is known."""
        return cls(sigma, 0.1 * sigma)

    @classmethod
    def of_measured(cls, psf: Psf) -> Traits:
        """What a measured PSF says of itself."""
        return cls(psf.size, 0.1 * psf.size, 0.4 * psf.size, least_box=2 * int(psf.reach) + 1)

    @property
    def box(self) -> int:
        """A box that holds nearly all of a spot's light, and some background."""
        reach = max(3 * self.sigma, 2.3 * (self.sigma + self.spread + 1.5 * self.stretch))
        return max(min(2 * round(reach) + 1, BOXES[-1]), self.least_box)

    @property
    def room(self) -> float:
        """The distance within which two molecules' light touches, so that neither is alone."""
        return max(7 * self.sigma, self.least_box)

    @property
    def radius(self) -> int:
        """Of a square that no molecule's image can hold up."""
        return self.box // 2 + 2

    def loose(self) -> Traits:
        """Of spots that are about this wide, and may be of any shape."""
        width = _LOOSE * self.sigma
        stretch = max(width, self.stretch)
        return replace(self, spread=width, stretch=stretch, misfit=REAL_MISFIT)

    def blurred(self) -> Traits:
        """Of these spots, if motion smears them along crooked paths, which no Gaussian follows."""
        # That misfit goes as the fourth power of the blur, until a spot has several peaks.
        loose, smear = self.loose(), min(self.stretch / self.sigma / 0.2, 1) ** 4 / 4
        return replace(loose, spread=max(loose.spread, self.spread), misfit=self.misfit + smear)

    def gaussian(self, angle: float | None = None, alone: float = 1.0) -> Gaussian:
        """For fitting several together; `angle` is that of a calibrated astigmatism.

        The prior on the size is Student's t. Its tails thin out as fewer molecules are `alone`,
        since a wide spot is then seldom one molecule.
        """
        return Gaussian(
            size=self.sigma,
            widest=max(SIGMAS[1] * self.sigma, self.box / 2),
            size_spread=self.spread,
            shape_terms=2 if angle is not None else 3 if self.stretch else 1,
            # Twice as wide as found, lest the prior pull z towards the focus.
            stretch_spread=max(2 * self.stretch, 0.3 * self.sigma),
            angle=angle or 0.0,
            wings=self.wings,
            tail=3 / (alone + (1 - alone) / 10),
        )
