"""The rules for taking a crowd apart, from a block's scene and the threshold."""

from __future__ import annotations

import math

import numpy as np

from napari_psfit.find.scene import Scene
from napari_psfit.find.scene.density import Penalties
from napari_psfit.find.scene.psf import ABERRATED
from napari_psfit.find.state import Rules
from napari_psfit.fit.cpu.group_model import most_emitters
from napari_psfit.settings import DEFAULT_EMITTERS, DEFAULT_THRESHOLD

# Of the squared threshold, since a window has far fewer places for noise to pass than a frame has:
EVEN, LONE = 0.5, 0.8  # the penalty where one other molecule is expected, and where none is
FREEDOM = 4.0  # more for a depth and for each further camera: Akaike's 2, for a search and a fit
ANCHORED_PENALTY = 5.0  # for photons alone, where the odds of a molecule are about even
MISFITS = 1.5  # times a Gaussian's, as molecules differ in how far they are from it
POOR_FIT = 1.5  # standard deviations of chi-square

# In widths of the PSF:
SPAN, COUPLED, MOVED = 4.3, 3.0, 0.3

# For a Gaussian, and for a measured PSF, which has its own rings and halo:
FAINTEST = (0.1, 0.06)
LEVEL_WEIGHT = 45.0  # for a measured PSF: a Gaussian leaves its halo to the level
PATIENCE = 3  # visits, and as many more to search depths

GROWTH = 1.5  # of a window, around a Gaussian that has swollen over several molecules
RIM = 2.5  # pixels more for a window in which several cameras' levels compete with a spot's depth


def penalties_for(scene: Scene, threshold: float) -> Penalties:
    """At the default threshold they are twice the log odds, and else in proportion."""
    psf, density, square = scene.psf, scene.density, threshold**2
    slope, freedom = 2 * square / DEFAULT_THRESHOLD**2, psf.has_depth + len(psf.zooms) - 1
    return Penalties(
        density.peaks, density.touching, EVEN * square, slope, FREEDOM * freedom, LONE * square
    )


def rules_for(scene: Scene, most: int = DEFAULT_EMITTERS, *, is_linked: bool = False) -> Rules:
    psf, traits = scene.psf, scene.traits
    size = max(psf.size, psf.reach / 3, 0.9)
    reach = max(psf.reach if psf.has_depth else 0.9 * psf.reach, 3.0)
    if len(psf.zooms) > 1 and (psf.has_depth or traits.stretch):
        reach = psf.reach + RIM
    misfit = (1 if psf.has_depth else MISFITS) * traits.misfit + ABERRATED * traits.aberration
    rules = Rules(
        most=min(most, most_emitters(psf)),
        has_depth=psf.has_depth,
        tile=max(math.ceil(SPAN * size + 2 * reach), 16),
        span=SPAN * size,
        reach=reach,
        longest_reach=reach if psf.has_depth else GROWTH * reach,
        coupled=COUPLED * size,
        touching=2 * COUPLED * size,
        moved=MOVED * psf.size,
        anchored_penalty=ANCHORED_PENALTY,
        # A blink's place is known, and so a neighbour is less often its rings.
        misfit=misfit / (2 if is_linked else 1),
        area=8 * math.pi * size**2,
        faintest=FAINTEST[psf.has_depth] * (1.1 if is_linked else 1),  # a blink's rings add up
        poor_fit=POOR_FIT,
        iterations=2 - psf.has_depth,
        level_weight=LEVEL_WEIGHT * psf.has_depth,
        patience=PATIENCE * (1 + psf.has_depth),
    )
    return Rules(*np.array(rules, np.float32).tolist())
