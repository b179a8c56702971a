"""Cameras and samples that are hard to estimate the noise of, each in its own way."""

from dataclasses import replace

import numpy as np
from scenes import EMCCD, SCMOS, lone_spots, uneven_backgrounds

from napari_psfit.simulate import simulate_movie

_rng = np.random.default_rng(5)
_PATTERNED = replace(
    SCMOS,
    offset=100 + _rng.normal(0, 2, (100, 140)) + _rng.normal(0, 0.5, 140),
    photons_per_adu=_rng.normal(0.5, 0.005, (100, 140)),
    read_noise=_rng.lognormal(np.log(1.2), 0.4, (100, 140)),
)

SCENES = {  # camera, photons, background, sigma
    "sCMOS": (SCMOS, 1000, 10, 1.3),
    "sCMOS with a fixed pattern": (_PATTERNED, 1000, 10, 1.3),
    "EMCCD": (EMCCD, 1000, 10, 1.3),
    "no background": (SCMOS, 300, 0, 1.3),
    "narrow and bright": (SCMOS, 3000, 30, 0.8),
    "high background": (SCMOS, 1500, 500, 1.3),
    "uneven background": (SCMOS, 3000, uneven_backgrounds(100, 140)["glow"], 1.3),
    "read noise 17": (replace(SCMOS, offset=500, read_noise=17), 1500, 30, 1.3),
}


def scene(name, frames, *, is_empty=False):
    """A movie, its truth and its camera."""
    camera, photons, background, sigma = SCENES[name]
    shape, truth = lone_spots(frames, photons=photons, sigma=sigma)
    truth = truth[:0] if is_empty else truth
    return simulate_movie(truth, shape, background=background, camera=camera, seed=1), truth, camera
