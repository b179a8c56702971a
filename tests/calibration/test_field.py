"""A PSF that varies over the field."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from depth_scenes import z_errors
from movie_files import write_micromanager

import napari_psfit as psfit
from napari_psfit.calibration.grid import PsfGrid
from napari_psfit.cli import main
from napari_psfit.fit.models.spline import Spline
from napari_psfit.simulate import SAMPLE_CAMERA, random_spots, simulate_movie
from napari_psfit.simulate.optics import ASTIGMATIC
from napari_psfit.simulate.recordings import stepped_beads

CAMERA = replace(SAMPLE_CAMERA, pixel_size_nm=108)
SHAPE = (104, 136)
BEADS = np.mgrid[18:87:34, 17:120:34].reshape(2, -1).T + np.random.default_rng(0).random((12, 2))
STRIPS = [replace(ASTIGMATIC, astigmatism=0.8 + 0.2 * u) for u in (-1, -0.33, 0.33, 1)]


def light(truth, bow_nm=150):
    """With astigmatism that grows along x, and a focus that bows by so much at the right edge."""
    v, u = ((truth[["y", "x"]] - np.subtract(SHAPE, 1) / 2) / (SHAPE[1] - 1) * 2).to_numpy().T
    bowed = truth.assign(z_nm=truth["z_nm"] + bow_nm * (u**2 + v**2))
    shares = (np.interp(u, np.linspace(-1, 1, 4), one) for one in np.eye(4))
    parts = (bowed.assign(photons=truth["photons"] * share)[share > 0] for share in shares)
    shape = (truth["frame"].max() + 1, *SHAPE)
    return sum(optics.draw(part, shape) for optics, part in zip(STRIPS, parts, strict=True))


def recorded(truth, **options):
    photons = light(truth, **options) + 20
    return simulate_movie(truth[:0], photons.shape, background=lambda frames: photons[frames])


def molecules(frames):
    truth = random_spots((frames, *SHAPE), 14, photons=10_000, spacing=17, seed=0)
    return truth.assign(z_nm=np.random.default_rng(1).uniform(-400, 400, len(truth)))


def z_rms(movie, psf, truth, **options):
    rows = z_errors(psfit.localize(movie, z_calibration=psf, camera=CAMERA, **options), truth)
    assert len(rows) > 0.95 * len(truth)
    return rows["dz"].std()


@pytest.fixture(scope="module")
def psf():
    stack = recorded(stepped_beads(BEADS, SHAPE, z_step_nm=40, depth_nm=880, tilt_nm=100))
    return psfit.calibrate_psf(stack, z_step_nm=40, camera=CAMERA)


@pytest.fixture(scope="module")
def sample():
    return recorded(truth := molecules(20)), truth


def test_beads_give_each_place_its_psf_and_focus(psf, sample, tmp_path):
    psf.save(tmp_path / "psf.h5")
    assert psfit.read_calibration(tmp_path / "psf.h5") == psf
    assert "varies over the field" in str(psf)
    assert psf.z_error_nm < psf.z_bound_nm / 3
    assert z_rms(sample[0], tmp_path / "psf.h5", sample[1]) < 14
    assert z_rms(sample[0], replace(psf, grid=None), sample[1]) > 50


def test_beads_that_are_alike_give_one_psf_though_the_coverslip_is_tilted():
    truth = stepped_beads(BEADS, SHAPE, z_step_nm=80, tilt_nm=200)
    stack = simulate_movie(truth, (21, *SHAPE), optics=ASTIGMATIC)
    assert psfit.calibrate_psf(stack, z_step_nm=80, camera=CAMERA).grid is None


def test_molecules_show_the_field_that_one_bead_cannot(psf):
    truth = molecules(40)
    movie, middle = recorded(truth, bow_nm=0), replace(psf, grid=None)
    options = {"numerical_aperture": 1.35, "wavelength_nm": 680, "sample_index": 1.518}
    adapted = psfit.adapt_psf(middle, movie, **options, depth_nm=0, camera=CAMERA)
    assert abs(adapted.adaptation.amounts[0, 1:3]) == pytest.approx([0, 0.2], abs=0.03)
    assert z_rms(movie, adapted, truth) < min(14, 0.7 * z_rms(movie, middle, truth))


def test_no_seam_shows_between_the_nodes(psf):
    x = np.arange(25, 111.0)  # over three nodes
    truth = pd.DataFrame({"frame": np.arange(len(x)), "y": x * 0.75, "x": x, "z_nm": 250.0})
    movie = light(truth.assign(photons=10_000)) + 20
    ideal = psfit.Camera(offset=0, photons_per_adu=1, read_noise=0)
    locs = psfit.localize(movie, z_calibration=psf, camera=ideal)
    steps = (locs[["y", "x", "z_nm"]] - truth[["y", "x", "z_nm"]]).diff().abs().max()
    assert len(locs) == len(truth)
    assert (steps < [0.01, 0.01, 3]).all()


def test_the_kernels_draw_what_scipy_does_at_each_place(psf, device):
    placed = psf.cropped_at(20, 50)
    spline, rng = Spline.of(placed), np.random.default_rng(0)
    places = np.array([(12.3, 11.6), (14.8, 41.2), (36.1, 27.4), (39.9, 34.6)])
    z = rng.uniform(-300, 300, 4)
    emitters = np.c_[places, [8000] * 4, spline.depth_of(z)]
    frame = sum(spline.image(each, (52, 56), each[:2]) for each in emitters) + 20
    ideal = psfit.Camera(offset=0, photons_per_adu=1, read_noise=0)
    locs = psfit.localize(frame, z_calibration=placed, camera=ideal, device=device)
    locs = locs.sort_values("y")
    np.testing.assert_allclose(locs[["y", "x"]], places, atol=0.02)
    np.testing.assert_allclose(locs["z_nm"], z, atol=5)


def test_a_cropped_movie_is_placed_by_its_metadata_or_by_the_user(psf, sample, tmp_path):
    movie, truth = sample[0][:, 40:, 70:], sample[1].assign(y=sample[1].y - 40, x=sample[1].x - 70)
    with pytest.raises(psfit.PsfitError, match=r"nothing tells where.*cropped_at"):
        psfit.localize(movie, z_calibration=psf, camera=CAMERA)
    psf.save(tmp_path / "psf.h5")
    words = ["calibrate", "crop", str(tmp_path / "psf.h5"), "--corner", "40", "70"]
    assert CliRunner().invoke(main, [*words, "-o", str(tmp_path / "part.h5")]).exit_code == 0
    truth = truth[(truth["y"] > 4) & (truth["x"] > 4)]
    by_user = z_rms(movie, tmp_path / "part.h5", truth)
    assert by_user < 14
    places, lies = [(0, 0, k, 0) for k in range(len(movie))], {"ROI": "370-140-66-64"}
    write_micromanager(tmp_path / "run.tif", movie, places, properties=lies)
    on_chip = replace(psf, grid=PsfGrid(psf.grid.volumes, SHAPE, (100, 300)))
    assert z_rms(tmp_path / "run.tif", on_chip, truth) == by_user
    with pytest.warns(psfit.PsfitWarning, match="reaches beyond the field"):
        psf.cropped_at(90, 0).for_movie(psfit.open_movie(tmp_path / "run.tif"))
