"""Fits with a measured PSF, against the optics that made the spots."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matching import errors, match
from scenes import SCMOS, lone_spots, pairs, true_psf
from scipy.stats import poisson

from napari_psfit import PsfitError, PsfitWarning, fit_rois, localize
from napari_psfit.find import rules
from napari_psfit.fit.models.spline import Spline
from napari_psfit.pipeline.job import Job
from napari_psfit.pipeline.spot_view import view_spot
from napari_psfit.settings import Settings
from napari_psfit.simulate import simulate_movie
from napari_psfit.simulate.optics import ASTIGMATIC, DOUBLE_HELIX
from napari_psfit.simulate.recordings import record_rois, record_scene

COARSE = replace(ASTIGMATIC, pixel_size_nm=160)
CASES = {
    "astigmatic": (ASTIGMATIC, 13, 1),
    "double helix": (DOUBLE_HELIX, 19, 1),
    "160 nm pixels": (COARSE, 9, 2),
}


def bounds(optics, truth, box):
    """The Cramér-Rao bounds of y, x and z, from differences of the optics' own images."""
    place, steps = truth[["y", "x", "z_nm"]].to_numpy().T, np.diag([0.02, 0.02, 5])[..., None]
    share = optics.spots(*place, box)
    moved = [
        (optics.spots(*place + step, box) - optics.spots(*place - step, box)) / (2 * step.max())
        for step in steps
    ]
    slopes = np.stack([*(2000 * each for each in moved), share, np.ones_like(share)], 1)
    fisher = np.einsum("naij,nbij->nab", slopes / (2000 * share + 20)[:, None], slopes, dtype=float)
    return np.sqrt(np.linalg.inv(fisher).diagonal(axis1=1, axis2=2)[:, :3])


@pytest.mark.parametrize("name", CASES)
def test_lone_spots_are_at_the_bound_with_true_errors_at_every_depth(name):
    optics, box, fineness = CASES[name]
    rois, truth = record_rois(optics, 16_000, box=box)
    fits = fit_rois(rois, z_calibration=true_psf(optics, box, fineness=fineness))
    miss = fits[["y", "x", "z_nm"]] - truth[["y", "x", "z_nm"]]
    ratios = miss / bounds(optics, truth, box)
    is_good = (fits["status"] == "ok") & (abs(ratios) < 6).all(axis=1)
    assert is_good.mean() > 0.999
    assert np.sqrt(np.square(ratios[is_good]).mean()).max() < 1.08
    assert abs(miss["z_nm"][is_good].groupby(truth["z_nm"] // 200).mean()).max() < 5
    assert 0.64 < (abs(miss["z_nm"]) < fits["z_err_nm"]).mean() < 0.72
    assert fits["photons"].median() == pytest.approx(2000, rel=0.01)
    between_knots = np.histogram(fits["z_nm"] % 40, 8)[0]  # stripes would follow the planes
    assert np.square(between_knots - 2000).sum() / 2000 < 25


def test_a_card_fits_the_same_and_no_worse_than_the_truth_does(device):
    rois, truth = record_rois(ASTIGMATIC, 60)
    fits, expected = (
        fit_rois(rois, z_calibration=true_psf(ASTIGMATIC), device=name) for name in (device, "cpu")
    )
    assert (abs(fits["z_nm"] - expected["z_nm"]) < 0.1 * fits["z_err_nm"]).all()

    def likelihood(rows):
        y, x, z_nm, photons, background = rows[list(truth)].to_numpy().T
        light = photons[:, None, None] * ASTIGMATIC.spots(y, x, z_nm, 13)
        return poisson.logpmf(rois, light + background[:, None, None]).sum(axis=(1, 2))

    assert (likelihood(fits) > likelihood(truth)).all()


@pytest.mark.parametrize("box", [7, 31, 63])
@pytest.mark.parametrize("fineness", [1, 2])
def test_the_kernels_draw_what_scipy_does_in_any_box(box, fineness):
    calibration = true_psf(ASTIGMATIC, fineness=fineness)
    psf, rng = Spline.of(calibration), np.random.default_rng(0)
    y, x = rng.uniform(2, box - 3, (2, 20))
    emitters = np.c_[y, x, np.full(20, 3000), rng.uniform(12, 28, 20)]
    fits = fit_rois(
        [psf.image(each, (box, box)) + 10 for each in emitters], z_calibration=calibration
    )
    np.testing.assert_allclose(fits[["y", "x"]], emitters[:, :2], atol=0.005)
    np.testing.assert_allclose(psf.depth_of(fits["z_nm"]), emitters[:, 3], atol=0.05)


def test_spots_beyond_the_range_and_empty_rois_are_told_apart():
    rois, _ = record_rois(ASTIGMATIC, 3, depth_nm=0)
    rois[0] = 5000 * ASTIGMATIC.spots(6, 6, 700, 13) + 20
    rois[1] = np.nan
    fits = fit_rois(rois, z_calibration=true_psf(ASTIGMATIC, depth_nm=400))
    assert list(fits["status"]) == ["outside_z_range", "no_data", "ok"]


@pytest.mark.parametrize("name", ["astigmatic", "double helix"])
def test_a_movie_on_a_cell_is_localized_in_depth(name):
    optics, box, _ = CASES[name]
    scene = record_scene(optics, (100, 64, 80), per_um2=0.1, photons=6000, depth_nm=600, cell=100)
    locs = localize(scene.movie, camera=scene.camera, z_calibration=true_psf(optics, box))
    truth = scene.truth[scene.truth["photons"] > 2000]
    found, true = match(locs, truth)
    assert len(found) > 0.9 * len(truth)
    false = 1 - len(errors(locs, scene.truth, 2.5)) / len(locs)
    assert false < (0.08 if optics is DOUBLE_HELIX else 0.05)  # a dim one's lobes can be mismatched
    miss = locs["z_nm"].to_numpy()[found] - truth["z_nm"].to_numpy()[true]
    assert np.median(abs(miss)) < 20
    assert np.median(
        locs["photons"].to_numpy()[found] / truth["photons"].to_numpy()[true]
    ) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("name", ["astigmatic", "double helix"])
def test_overlapping_molecules_each_get_their_own_depth(name, device):
    optics, box, _ = CASES[name]
    shape, truth = pairs(3.5, 1 if device == "cuda" else 8, photons=5000)
    truth["z_nm"] = np.random.default_rng(0).uniform(-400, 400, len(truth))
    movie = simulate_movie(truth, shape, optics=optics)
    locs = localize(movie, camera=SCMOS, z_calibration=true_psf(optics, box), device=device)
    found, true = match(locs, truth, 0.5)
    is_right = abs(locs["z_nm"].to_numpy()[found] - truth["z_nm"].to_numpy()[true]) < 100
    assert is_right.sum() > 0.9 * max(len(truth), len(locs))


@pytest.fixture(scope="module")
def sparse():
    shape, truth = lone_spots(4, photons=4000)
    truth["z_nm"] = np.linspace(-600, 600, len(truth))
    return simulate_movie(truth, shape, optics=ASTIGMATIC), truth


def test_a_spots_residual_is_noise(sparse):
    job = Job(sparse[0], Settings(camera=SCMOS, z_calibration=true_psf(ASTIGMATIC)))
    _, locs = job.preview(3)
    views = np.array([view_spot(job, locs, row) for row in range(len(locs))])
    assert np.std(views[:, 2] / np.sqrt(views[:, 1] + 1.2**2)) == pytest.approx(1, abs=0.05)


def test_the_file_and_a_wide_box_give_the_same_molecules(sparse, tmp_path):
    movie, truth = sparse
    (psf := true_psf(ASTIGMATIC)).save(tmp_path / "psf.h5")
    locs = localize(movie, z_calibration=psf)
    pd.testing.assert_frame_equal(localize(movie, z_calibration=tmp_path / "psf.h5"), locs)
    assert len(errors(localize(movie, z_calibration=psf, box=33), truth)) == len(truth) == len(locs)


def test_molecules_beyond_the_calibration_are_not_lost_in_silence(sparse):
    with pytest.warns(
        PsfitWarning, match="clear spots.*outside_z_range: calibrate over more depth"
    ):
        localize(sparse[0], z_calibration=true_psf(ASTIGMATIC, depth_nm=400))


@pytest.mark.parametrize("options", [{"model": "round"}, {"method": "classic"}, {"psf_sigma": 1}])
def test_the_gaussians_settings_are_refused(sparse, options):
    with pytest.raises(PsfitError, match="takes the Gaussian's place"):
        localize(sparse[0], z_calibration=true_psf(ASTIGMATIC), **options)


def test_spots_that_never_go_out_and_only_change_depth_keep_their_photons():
    optics, box, fineness = next(iter(CASES.values()))
    rng, grid = np.random.default_rng(0), np.mgrid[:40, 16:65:24, 16:65:24].reshape(3, -1).T
    places = grid[:, 1:] + rng.uniform(-0.5, 0.5, (len(grid), 2))
    truth = pd.DataFrame({"frame": grid[:, 0], "y": places[:, 0], "x": places[:, 1]})
    truth = truth.assign(photons=2000, z_nm=rng.uniform(-600, 600, len(truth)))
    movie = simulate_movie(truth, (40, 80, 80), optics=optics, background=20, camera=SCMOS)
    locs = localize(movie, z_calibration=true_psf(optics, box, fineness=fineness), camera=SCMOS)
    assert locs.attrs["background"] == "local"
    assert len(locs) == pytest.approx(len(truth), rel=0.01)
    assert locs["photons"].median() == pytest.approx(2000, rel=0.03)


@pytest.mark.parametrize(("rule", "off"), [("LEVEL_WEIGHT", 0), ("FREEDOM", 0)])
def test_more_rows_are_false_without_it(monkeypatch, rule, off):
    scene = record_scene(ASTIGMATIC, (200, 64, 80), per_um2=0.1, photons=1500, depth_nm=600)
    options = {"camera": scene.camera, "z_calibration": true_psf(ASTIGMATIC, 15)}

    def false_rows():
        locs = localize(scene.movie, **options)
        return len(locs) - len(errors(locs, scene.truth, 2.5))

    expected = false_rows()
    monkeypatch.setattr(rules, rule, off)
    assert false_rows() > 1.05 * expected


def test_a_psf_from_other_optics_is_noticed():
    scene = record_scene(COARSE, (32, 56, 72), per_um2=0.05, depth_nm=300, photons=8000)
    foreign = true_psf(replace(ASTIGMATIC, pixel_size_nm=65), 19)
    job = Job(scene.movie, Settings(z_calibration=replace(foreign, pixel_size_nm=None)))
    assert any("does not fit this movie's spots" in doubt for doubt in job.survey.doubts)
    own = true_psf(COARSE, 9, fineness=2)
    assert not Job(scene.movie, Settings(z_calibration=own)).survey.doubts


def test_a_movie_with_no_pixel_size_has_its_calibrations():
    scene = record_scene(ASTIGMATIC, (4, 56, 72), depth_nm=300)
    psf = replace(true_psf(ASTIGMATIC, 13), pixel_size_nm=97.0)
    locs = localize(scene.movie, z_calibration=psf)
    assert locs.attrs["pixel_size_nm"] == locs.attrs["camera"]["pixel_size_nm"] == 97
    assert any("is the calibration's" in note for note in locs.attrs["notes"])
    camera = replace(scene.camera, pixel_size_nm=98)
    assert localize(scene.movie, z_calibration=psf, camera=camera).attrs["pixel_size_nm"] == 98
