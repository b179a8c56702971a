import numpy as np
import pytest
from camera_scenes import SCENES, scene
from matching import coverage, score

import napari_psfit as psfit


@pytest.mark.parametrize("name", SCENES)
def test_errors_cover_the_truth_with_nothing_known(name):
    movie, truth, camera = scene(name, frames=100)
    locs = psfit.localize(movie)
    assert 0.63 < coverage(locs, truth) < 0.73
    assert score(locs, truth)[0] > score(psfit.localize(movie, camera=camera), truth)[0] - 0.02


def test_hot_pixels_are_not_molecules_and_a_bead_is():
    movie, truth, _ = scene("sCMOS", frames=20)
    movie[:, 20::20, 20::20] += 2000
    locs = psfit.localize(movie)
    assert len(locs) == len(truth)
    bead = np.random.default_rng(0).poisson(
        20 + 900 * np.exp(-np.add.outer(*[np.arange(-16, 16) ** 2] * 2) / 1.5), (30, 32, 32)
    )
    assert len(psfit.localize(bead)) == 30
