"""True z inside the sample, against vectorial diffraction."""

import logging
from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile
from click.testing import CliRunner
from depth_scenes import z_errors
from psf_checks import spline_spots
from scipy import ndimage

import napari_psfit as psfit
from napari_psfit.cli import main
from napari_psfit.simulate import SAMPLE_CAMERA, random_spots, simulate_movie
from napari_psfit.simulate.recordings import record_beads
from napari_psfit.simulate.vectorial import Vectorial
from napari_psfit.simulate.views import BIPLANE, record_bead_views, record_views

CAMERA = replace(SAMPLE_CAMERA, pixel_size_nm=108)
PLAIN = Vectorial(coma=0.08, spherical=0.1, blur_nm=35)  # beads are larger than molecules
ASTIGMATIC = replace(PLAIN, astigmatism=0.8)
OPTICS = {"numerical_aperture": 1.35, "wavelength_nm": 680}
SHAPE = (80, 96)


def molecules(frames, each=6, photons=4000, spacing=16):
    """Well apart, and each at a place of its own."""
    truth = random_spots((frames, *SHAPE), each, photons=photons, spacing=spacing, seed=0)
    rng = np.random.default_rng(1)
    truth[["y", "x"]] += rng.uniform(-1, 4, (frames, 2))[truth["frame"]]
    return truth.assign(z_nm=rng.uniform(-450, 450, len(truth)))


def deep(optics, **changes):
    return replace(optics, depth_nm=2000, blur_nm=25, **changes)


def beads_psf(optics):
    stack, _ = record_beads(optics, 4, SHAPE, z_step_nm=40)
    return psfit.calibrate_psf(stack, z_step_nm=40, focal_shift=0.78, camera=CAMERA)


def z_scale(locs, truth):
    """The slope of z against the truth, and how often ±z_err_nm holds that line."""
    rows = z_errors(locs, truth)
    assert len(rows) > 0.85 * len(truth)
    near = rows[abs(rows["dz"] - rows["dz"].median()) < 500]
    line = np.polyfit(near["true_z"], near["z_nm"], 1)
    return line[0], np.mean(
        abs(rows["z_nm"] - np.polyval(line, rows["true_z"])) <= rows["z_err_nm"]
    )


@pytest.fixture(scope="module")
def beads():
    return beads_psf(ASTIGMATIC)


@pytest.fixture(scope="module")
def sample():
    """2 µm into water, which adds coma."""
    truth = molecules(130)
    return simulate_movie(truth, (130, *SHAPE), optics=deep(ASTIGMATIC, coma=0.25)), truth


@pytest.fixture(scope="module")
def adapted(beads, sample):
    typed = OPTICS | {"numerical_aperture": 1.40}
    return psfit.adapt_psf(beads, sample[0], **typed, camera=CAMERA)


def test_the_beads_psf_compresses_z_and_localize_says_so(beads, sample):
    with pytest.warns(psfit.PsfitWarning, match="differ from the measured PSF.*adapt_psf"):
        locs = psfit.localize(sample[0], z_calibration=beads, camera=CAMERA)
    assert z_scale(locs, sample[1])[0] < 0.75
    assert locs.attrs["psf_misfit"] > 0.08


def test_the_adapted_psf_gives_true_z_though_the_aperture_is_typed_wrong(adapted, sample):
    locs = psfit.localize(sample[0], z_calibration=adapted, camera=CAMERA)
    slope, covered = z_scale(locs, sample[1])
    found = adapted.adaptation
    assert abs(slope - 1) < min(0.06, 2 * found.scale_error)
    assert 0.6 < covered < 0.8
    assert abs(locs["z_nm"].median()) < 150
    assert abs(found.depth_nm) == pytest.approx(2000, rel=0.4)
    assert abs(found.aberrations["coma along x"]) == pytest.approx(0.17, abs=0.05)
    assert abs(found.aberrations["coma along y"]) < 0.03
    assert found.misfits[1] < found.misfits[0] / 3
    assert found.stretch > 1.3
    assert (adapted.focal_shift, adapted.grid) == (1, None)


def test_its_file_keeps_the_plot_the_beads_and_the_optics(beads, adapted, sample, tmp_path):
    path = tmp_path / "deep.h5"
    adapted.save(path)
    again = psfit.read_calibration(path)
    assert (again, str(again), again.on_glass) == (adapted, str(adapted), beads)
    figure = again.plot()
    assert "coma along x" in {t.get_text() for axes in figure.axes for t in axes.get_yticklabels()}
    assert "scale is good to" in figure.get_suptitle()
    with pytest.warns(psfit.PsfitWarning, match=r"kept, as only \d+ bright.*focal shift is 0.78"):
        assert psfit.adapt_psf(path, sample[0][:3], camera=CAMERA) == beads
    with h5py.File(path, "r+") as file:
        del file["adaptation_images"]
    with pytest.raises(psfit.PsfitError, match=r"damaged.*images"):
        psfit.read_calibration(path)


def test_a_double_helix():
    optics, truth = replace(PLAIN, helix_zones=4, reach_nm=2000), molecules(70, 4, 5000, 22)
    movie = simulate_movie(truth, (70, *SHAPE), optics=deep(optics))
    psf = psfit.adapt_psf(beads_psf(optics), movie, **OPTICS, depth_nm=3000, camera=CAMERA)
    slope, covered = z_scale(psfit.localize(movie, z_calibration=psf, camera=CAMERA), truth)
    assert slope == pytest.approx(1, abs=0.04)
    assert 0.58 < covered < 0.82


def test_biplane_with_a_mirrored_camera(tmp_path):
    views = [
        replace(view, optics=replace(PLAIN, focus_nm=view.optics.focus_nm), mirror=bool(k))
        for k, view in enumerate(BIPLANE)
    ]
    stacks = record_bead_views(views, 6, SHAPE, seed=1, z_step_nm=50).movies
    beads = psfit.calibrate_psf(stacks, z_step_nm=50, camera=CAMERA)
    truth = molecules(80, photons=8000).assign(dye=0)
    views = [replace(view, optics=deep(view.optics, coma=0.2)) for view in views]
    movies = record_views(views, (80, *SHAPE), truth=truth).movies
    psfs = psfit.adapt_psf(beads, movies, **OPTICS, depth_nm=2000, camera=CAMERA)
    psfs.save(tmp_path / "deep.h5")
    locs = psfit.localize_channels(movies, tmp_path / "deep.h5", camera=CAMERA)
    assert z_scale(locs, truth)[0] == pytest.approx(1, abs=0.06)
    assert psfs.adaptation.misfits[1] < 0.04
    assert len(psfs.plot().axes) == 6


def test_molecules_that_are_like_a_real_bead_keep_its_psf(shared_data):
    path = shared_data / "fit3dcspline/single_bead.tif"
    psf = psfit.calibrate_psf(path, z_step_nm=10, camera=psfit.Camera(pixel_size_nm=120))
    stack = ndimage.gaussian_filter1d(tifffile.imread(path) - 400.0, 2, axis=0)
    z = 10 * np.arange(len(stack)) - psf.report.table["focus_nm"].item()
    spot, light = spline_spots(stack / stack.sum(axis=(1, 2)).max(), 1, z), np.zeros((110, 98, 114))
    for frame, y, x, z in molecules(110)[["frame", "y", "x", "z_nm"]].itertuples(index=False):
        light[frame, round(y) :, round(x) :][:19, :19] += spot(y - round(y), x - round(x), z, 19)
    movie = np.random.default_rng(0).poisson(5000 * light.clip(0) + 30).astype("u2")
    given = {"camera": psfit.Camera(offset=0, photons_per_adu=1, read_noise=0)}
    with pytest.warns(psfit.PsfitWarning, match="kept, as .* held-out molecules"):
        same = psfit.adapt_psf(
            psf, movie, numerical_aperture=1.49, wavelength_nm=670, sample_index=1.518, **given
        )
    assert np.array_equal(same.volume, psf.volume)
    assert "not adapted" in str(same)
    assert "psf_misfit" not in psfit.localize(movie, z_calibration=psf, **given).attrs


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"numerical_aperture": None}, "does not tell numerical_aperture"),
        ({"numerical_aperture": 1.49, "immersion_index": 1.333}, "needs an immersion_index above"),
        ({"wavelength_nm": 0.68}, "wavelength_nm must be"),
        ({"wavelength_nm": [600, 680]}, "one wavelength_nm"),
        ({"sample_index": 0.5}, "sample_index must be"),
        ({"depth_nm": -5}, "depth_nm must be"),
        ({"camera": SAMPLE_CAMERA}, "give pixel_size_nm"),
    ],
)
def test_bad_optics_are_named(beads, sample, change, reason):
    psf, options = replace(beads, pixel_size_nm=None), OPTICS | {"camera": CAMERA} | change
    options["camera"] = replace(
        options["camera"], pixel_size_nm=None if "camera" in change else 108
    )
    with pytest.raises(psfit.PsfitError, match=reason):
        psfit.adapt_psf(psf, sample[0][:4], **options)


def test_the_command_takes_the_optics_from_the_metadata(beads, sample, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger("napari_psfit"), "handlers", [])
    beads.save("psf.h5")
    described = {"axes": "TYX", "Channel": {"EmissionWavelength": 680}}
    tifffile.imwrite("run.ome.tif", sample[0][:25], ome=True, metadata=described)
    words = "calibrate adapt psf.h5 run.ome.tif -o deep.h5 --plot deep.png --depth-nm 2000"
    refused = CliRunner().invoke(main, words)
    assert (refused.exit_code, "--numerical-aperture" in refused.output) == (1, True)
    done = CliRunner().invoke(main, f"{words} --numerical-aperture 1.35")
    assert "z is stretched" in done.output
    assert psfit.read_calibration("deep.h5").adaptation.objective.wavelength_nm == 680
    assert (tmp_path / "deep.png").stat().st_size > 10_000
