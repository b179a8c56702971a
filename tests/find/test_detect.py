"""Detection against scikit-image, and its false alarms."""

import numpy as np
import pandas as pd
import pytest
from matching import coverage, errors
from scenes import EMCCD, SCMOS, lone_spots, true_psf, uneven_backgrounds
from scipy import ndimage
from skimage.feature import peak_local_max

from napari_psfit import PsfitWarning, localize
from napari_psfit.camera import Sensor
from napari_psfit.find.detect import Detector
from napari_psfit.find.frames import Backdrop, Chip, Frames
from napari_psfit.find.scene.psf import Traits
from napari_psfit.pipeline.job import Job
from napari_psfit.settings import Settings
from napari_psfit.simulate import record, simulate_movie
from napari_psfit.simulate.optics import DOUBLE_HELIX
from napari_psfit.simulate.recordings import record_scene

BACKGROUNDS = uneven_backgrounds(100, 140)


@pytest.mark.parametrize("shape", [(37, 150), (70, 9), (5, 64)])
@pytest.mark.parametrize("sigma", [0.8, 2.0])
def test_peaks_are_scikit_images_and_scores_are_a_regressions(shape, sigma):
    """With Gaussian noise, a score is the t-value of the template beside a constant."""
    psf, noise = Traits(sigma).gaussian(), 100.0
    counts = np.random.default_rng(0).normal(0, noise, (12, *shape)).astype(np.float32)
    counts[:, 3, ::7] = np.nan
    chip = Chip(Sensor(read_variance=noise**2, excess=1e-6), shape)
    detector = Detector(psf)
    peaks = detector.find(Frames(counts, chip, Backdrop.dark(counts)), 1.5)
    assert len(peaks) > 5

    (template,), (((rows, columns),),) = psf.templates()[0], detector._bank.taps
    blurred = ndimage.correlate(
        np.nan_to_num(counts), np.outer(rows, columns)[None], mode="constant"
    )
    maxima = [peak_local_max(frame, exclude_border=False).tolist() for frame in blurred]
    padded = np.pad(counts, [(0, 0), *[(len(template) // 2,) * 2] * 2], constant_values=np.nan)
    for frame, y, x, score in zip(peaks.frame, peaks.y, peaks.x, peaks.score, strict=True):
        assert [y, x] in maxima[frame]
        seen = padded[frame, y : y + len(template), x : x + len(template)]
        share = template[~np.isnan(seen)] - template[~np.isnan(seen)].mean()
        expected = share @ seen[~np.isnan(seen)] / (noise * np.linalg.norm(share))
        assert score == pytest.approx(expected, rel=1e-3)


def test_a_double_helix_is_found_at_its_middle_and_is_one_molecule():
    psf = true_psf(DOUBLE_HELIX, box=17)
    shape, truth = lone_spots(4, photons=5000)
    truth["z_nm"] = np.linspace(-600, 600, len(truth))
    job = Job(simulate_movie(truth, shape, optics=DOUBLE_HELIX), Settings(z_calibration=psf))
    peaks = job.detect(job.frames)[1]
    found = pd.DataFrame({"frame": peaks.frame, "y": peaks.y, "x": peaks.x})
    assert len(errors(found, truth, 1.5)) == len(truth)
    assert len(job.table(job.chunks())) == len(truth)


@pytest.mark.parametrize("given", [True, False], ids=["camera given", "camera estimated"])
@pytest.mark.parametrize(
    ("background", "camera"),
    [(0.2, SCMOS), (5, SCMOS), (500, SCMOS), (2, EMCCD), *((name, SCMOS) for name in BACKGROUNDS)],
    ids=lambda value: str(getattr(value, "emccd", value)),
)
def test_noise_gives_under_one_false_spot_in_a_million_pixels(background, camera, given):
    light = np.broadcast_to(BACKGROUNDS.get(background, background), (500, 100, 140))
    movie = record(light, camera, np.random.default_rng(0))
    assert len(localize(movie, camera=camera if given else None)) < movie.size / 1e6


@pytest.mark.parametrize("name", BACKGROUNDS)
def test_spots_on_an_uneven_background_are_found_and_not_pulled(name):
    shape, truth = lone_spots(50, photons=2000)
    locs = localize(simulate_movie(truth, shape, background=BACKGROUNDS[name]), camera=SCMOS)
    assert len(errors(locs, truth)) >= 0.99 * len(truth)
    assert len(locs) <= 1.01 * len(truth)
    assert 0.62 < coverage(locs, truth) < 0.73


@pytest.mark.parametrize(("photons", "background"), [(150, 2), (3000, 500), (100_000, 10)])
def test_one_threshold_serves_dim_and_bright_movies(photons, background):
    shape, truth = lone_spots(20, photons=photons)
    locs = localize(simulate_movie(truth, shape, background=background))
    assert len(errors(locs, truth)) >= 0.99 * len(truth)
    assert len(locs) <= len(truth) + 1


@pytest.mark.parametrize("frames", [1, 60])
def test_hot_pixels_are_not_molecules(frames):
    shape, truth = lone_spots(frames)
    movie = simulate_movie(truth, shape)
    for number, height in enumerate((60, 150, 400, 2000, 30000)):
        movie[:, 20 * number, 20::40] += height
    locs = localize(movie, camera=SCMOS)
    assert len(locs) == len(errors(locs, truth)) == len(truth)


def sharp_cell(step):
    y, x = np.mgrid[:100, :140]
    return 30 + step * ndimage.gaussian_filter((np.hypot(y - 50, x - 70) < 35) * 1.0, 1.5)


def test_a_sharp_edge_that_lights_up_late_is_no_row_of_molecules():
    light = np.where(np.arange(100)[:, None, None] > 90, sharp_cell(470), 30)
    movie = record(light, SCMOS, np.random.default_rng(0))
    with pytest.warns(PsfitWarning, match="were left out.*: 91 to 99 .9 in all"):
        assert len(localize(movie, camera=SCMOS)) < movie.size / 1e6
    job = Job(movie, Settings(camera=SCMOS))
    assert len(job.detect(job.frames[91:])[1]) < 2 * 9  # nor is the edge a row of peaks in those


def test_molecules_on_a_bright_patch_are_kept():
    shape, truth = lone_spots(100)
    on_patch = truth[np.hypot(truth["y"] - 50, truth["x"] - 70) < 25]
    locs = localize(simulate_movie(truth, shape, background=BACKGROUNDS["bump"]))
    assert len(errors(locs, on_patch)) > 0.75 * len(on_patch)


def test_the_threshold_comes_down_only_for_a_movie_of_dim_spots():
    shape, truth = lone_spots(30, photons=300)
    dim = simulate_movie(truth, shape, background=110)
    auto, fixed = localize(dim), localize(dim, threshold=5)
    assert (auto.attrs["threshold"], fixed.attrs["threshold"]) == (4, 5)
    assert len(errors(auto, truth)) > 1.3 * len(errors(fixed, truth))
    assert len(auto) - len(errors(auto, truth, 2.5)) < 0.04 * len(auto)
    assert localize(simulate_movie(truth, shape)).attrs["threshold"] == 5


def test_typing_the_reported_threshold_back_repeats_the_run():
    movie = record_scene(shape=(40, 64, 80), per_um2=1, photons=400, background=60).movie
    locs = localize(movie)
    assert locs.attrs["threshold"] < 5
    again = localize(movie, threshold=locs.attrs["threshold"])
    pd.testing.assert_frame_equal(again, locs, check_exact=True)
