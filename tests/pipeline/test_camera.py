"""The camera's values, from the user to the errors."""

import numpy as np
import pandas as pd
import pytest
import tifffile
from matching import coverage, errors
from scenes import EMCCD, SCMOS, lone_spots

from napari_psfit import Camera, PsfitError, localize
from napari_psfit.camera import fill_camera
from napari_psfit.simulate import record, simulate_movie

NOISY = Camera(offset=500, photons_per_adu=1, read_noise=17, emccd=False)


@pytest.mark.parametrize("camera", [SCMOS, EMCCD, NOISY], ids=["scmos", "emccd", "noisy"])
def test_errors_cover_the_truth(camera):
    shape, truth = lone_spots(400, photons=2000 if camera is NOISY else 1000)
    locs = localize(simulate_movie(truth, shape, camera=camera), camera=camera)
    assert len(locs) == pytest.approx(len(truth), rel=0.001)
    assert 0.66 <= coverage(locs, truth) <= 0.70
    assert locs["photons"].median() == pytest.approx(truth["photons"].mean(), rel=0.015)
    assert locs["background"].median() == pytest.approx(10, abs=0.3)
    assert locs["chi2"].mean() == pytest.approx(1, abs=0.03)
    assert locs.attrs["estimated"] == ["psf_sigma", "box", "threshold"]


def test_counts_below_the_offset_do_not_break_a_fit():
    shape, truth = lone_spots(100, photons=500)
    movie = simulate_movie(truth, shape, background=0)
    assert (movie < 100).mean() > 0.3
    locs = localize(movie, camera=SCMOS)
    assert len(errors(locs, truth)) == len(truth)
    assert 0.64 < coverage(locs, truth) < 0.72


@pytest.fixture(scope="module")
def chip():
    """Maps of an sCMOS chip on which one pixel in thirty is very noisy."""
    rng, shape = np.random.default_rng(0), (100, 140)
    return {
        "offset": rng.normal(200, 8, shape),
        "photons_per_adu": rng.normal(0.5, 0.04, shape),
        "variance": np.where(rng.random(shape) < 1 / 30, 1600.0, 6.0),
    }


def test_maps_are_used_in_the_likelihood(chip):
    camera = Camera(**chip, emccd=False)
    shape, truth = lone_spots(200, photons=600)
    movie = simulate_movie(truth, shape, camera=camera)
    with_maps, without = localize(movie, camera=camera), localize(movie)
    assert len(with_maps) == pytest.approx(len(truth), rel=0.002)
    assert 0.655 < coverage(with_maps, truth) < 0.705
    assert errors(with_maps, truth)["dx"].std() < 0.95 * errors(without, truth)["dx"].std()


def test_maps_are_used_in_detection(chip):
    camera = Camera(**chip, emccd=False)
    movie = record(np.full((300, 100, 140), 5.0), camera, np.random.default_rng(1))
    locs = localize(movie, camera=camera, psf_sigma=1.3)
    assert len(locs) + sum(locs.attrs["rejected"].values()) < movie.size / 1e6


def test_maps_come_from_files_too_and_follow_a_region(chip, tmp_path):
    tifffile.imwrite(tmp_path / "offset.tif", chip["offset"])
    np.save(tmp_path / "gain.npy", chip["photons_per_adu"])
    files = {"offset": tmp_path / "offset.tif", "photons_per_adu": str(tmp_path / "gain.npy")}
    shape, truth = lone_spots(40)
    movie = simulate_movie(truth, shape, camera=Camera(**chip))
    whole = localize(movie, camera=Camera(**chip))
    part = localize(movie, camera=Camera(**{**chip, **files}), region=(60, 100, 80, 140))
    inside = whole[(whole["y"] > 59.5) & (whole["x"] > 79.5)].reset_index(drop=True)
    pd.testing.assert_frame_equal(part, inside, rtol=1e-4)
    assert part.attrs["camera"]["offset"] == str(files["offset"])


def test_a_map_of_another_shape_is_refused(chip):
    with pytest.raises(PsfitError, match=r"offset map has shape \(100, 140\).*\(64, 64\)"):
        localize(np.zeros((2, 64, 64)), camera=Camera(offset=chip["offset"]))


def test_the_users_values_come_before_the_files():
    merged = fill_camera(Camera(offset=1, variance=4), Camera(offset=2, read_noise=3, emccd=True))
    assert merged == Camera(offset=1, variance=4, emccd=True)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"photons_per_adu": 0}, "photons_per_adu must be .* above 0"),
        ({"read_noise": -1}, "read_noise must be"),
        ({"offset": float("nan")}, "offset must be a finite number"),
        ({"offset": "missing.tif"}, "no file 'missing.tif'"),
        ({"pixel_size_nm": "108"}, "pixel_size_nm must be"),
        ({"emccd": "no"}, "True or False"),
        ({"read_noise": 1, "variance": 1}, "only one"),
        ({"offset": np.zeros(5)}, "2D image"),
        ({"photons_per_adu": np.eye(3)}, "every pixel of its map"),
    ],
)
def test_bad_values_are_named(values, words):
    with pytest.raises(PsfitError, match=words):
        Camera(**values)
