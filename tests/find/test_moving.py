"""A spot that is blurred by its molecule's motion stays whole."""

import numpy as np
import pytest
from matching import coverage, errors, score
from scenes import SCMOS, pairs

from napari_psfit import PsfitError, PsfitWarning, localize
from napari_psfit.simulate import SAMPLE_CAMERA, simulate_movie
from napari_psfit.simulate.motion import diffusing_molecules


def blurred(d_um2_s, frames):
    shape = (frames, 56, 64)
    paths = diffusing_molecules(shape, 4, [d_um2_s], seed=1)
    light = paths.assign(photons=125.0, sigma_y=1.1, sigma_x=1.1)
    means = paths.groupby(["frame", "molecule"], as_index=False)[["y", "x"]].mean()
    return simulate_movie(light, shape, background=20), means


@pytest.mark.parametrize("d_um2_s", [0.05, 2])
def test_each_molecule_gets_one_row_at_its_mean_place(d_um2_s):
    movie, truth = blurred(d_um2_s, 200)
    locs = localize(movie, camera=SAMPLE_CAMERA, moving=True)
    found = len(errors(locs, truth, 2.5))
    assert found > 0.95 * len(truth)
    assert found > 0.98 * len(locs)
    assert 0.6 < coverage(locs, truth) < 0.76


def test_a_card_gives_the_cpus_rows(gpu_device):
    options = {"camera": SAMPLE_CAMERA, "moving": True, "frames": (100, 112)}
    movie, _ = blurred(2, 200)
    expected, locs = (localize(movie, **options, device=name) for name in ("cpu", gpu_device))
    assert len(errors(locs, expected, 0.01)) >= 0.97 * max(len(locs), len(expected)) > 20


def test_without_it_fast_molecules_are_split_and_there_is_a_hint():
    movie, truth = blurred(2, 200)
    with pytest.warns(PsfitWarning, match="turn on moving"):
        locs = localize(movie, camera=SAMPLE_CAMERA)
    assert len(errors(locs, truth, 2.5)) < 0.97 * len(locs)


def test_two_that_are_clearly_two_are_parted():
    shape, truth = pairs(5 * 1.3, 5)
    assert score(localize(simulate_movie(truth, shape), camera=SCMOS, moving=True), truth)[0] > 0.98


def test_it_is_refused_with_linked_frames():
    with pytest.raises(PsfitError, match=r"link_frames .* does not go with moving"):
        localize(np.zeros((2, 16, 16)), moving=True, link_frames=True)
