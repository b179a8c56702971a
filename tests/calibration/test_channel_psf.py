import json
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from click.testing import CliRunner
from psf_checks import spline_spots
from scipy.optimize import least_squares

import napari_psfit as psfit
from napari_psfit.cli import main
from napari_psfit.simulate import SAMPLE_CAMERA
from napari_psfit.simulate.optics import PLAIN
from napari_psfit.simulate.views import BIPLANE, record_bead_views

FIELD, STEP = (80, 104), 50
NEAR, FAR = BIPLANE[0], replace(BIPLANE[1], mirror=True)
STORED = Path(__file__).with_name("data") / "channel-psfs-1.h5"


def stacks_of(views, beads=6, **options):
    return record_bead_views(views, beads, FIELD, z_step_nm=STEP, photons=2e5, **options).movies


def calibrate(stacks, **options):
    return psfit.calibrate_psf(stacks, z_step_nm=STEP, **{"camera": SAMPLE_CAMERA, **options})


@pytest.fixture(scope="module")
def stacks():
    return stacks_of([NEAR, FAR], tilt_nm=150)


@pytest.fixture(scope="module")
def biplane(stacks):
    return calibrate(stacks)


def true_spot(view, place, z, box):
    """A molecule's image in the box around it, and where that box's middle is."""
    y, x = view.place(place, FIELD)
    pixel = np.rint([y, x])
    optics = replace(view.optics, angle=view.turn)
    sign = -1 if view.mirror else 1
    image = optics.spots(box // 2 + y - pixel[0], box // 2 + sign * (x - pixel[1]), z, box)[0]
    return image[:, ::sign], pixel


def misses(found, views, depths=range(-500, 501, 125)):
    """(depths, cameras, 3) fitted less true y, x and z of noiseless molecules, by SciPy.

    z is fitted in all cameras together, and y and x in each alone.
    """
    rng, rows = np.random.default_rng(0), []
    models = [spline_spots(psf.volume, psf.fineness, psf.z_nm) for psf in found.psfs]
    for z in depths:
        place = rng.uniform(16, np.subtract(FIELD, 16))
        images, pixels = zip(*(true_spot(v, place, z, found.box) for v in views), strict=True)

        def residuals(values, images=images):
            each = zip(models, images, values[1:].reshape(-1, 4), strict=True)
            return np.ravel(
                [n * m(y, x, values[0], found.box) + b - i for m, i, (y, x, n, b) in each]
            )

        start = np.r_[z, np.tile([0, 0, 1, 0], len(views))]
        best = least_squares(residuals, start, x_scale="jac", method="lm", diff_step=1e-4).x
        own = zip(found.channels.channels, pixels + best[1:].reshape(-1, 4)[:, :2], strict=True)
        rows.append([[*(channel.to_first(at) - place), best[0] - z] for channel, at in own])
    return np.array(rows)


def assert_true(found, views, **options):
    miss = misses(found, views, **options)
    assert np.ptp(miss[:, 0, 2]) < 6
    assert abs(miss[:, 0, 2].mean()) < 60  # spherical aberration moves the focus
    between = miss[:, 1:, :2] - miss[:, :1, :2]
    assert abs(between.mean(axis=0)).max() < 0.005
    assert np.sqrt(np.mean(between**2)) < 0.015


def test_a_molecule_has_one_place_and_one_z_in_mirrored_cameras(biplane):
    assert_true(biplane, [NEAR, FAR])
    assert biplane.shares == pytest.approx((0.55, 0.45), abs=0.01)
    assert biplane.foci_nm == pytest.approx((-220, 220), abs=25)
    assert np.array_equal(*(psf.z_nm for psf in biplane.psfs))
    assert (biplane.beads, biplane.channels.channels[1].model) == (6, "affine")
    assert biplane.tells_sides
    assert biplane.z_error_nm < 8


def test_the_bound_is_that_of_the_true_psfs_with_free_photons(biplane):
    def images(y, x, z):
        spots = [true_spot(view, [40.25 + y, 50.25 + x], z, biplane.box)[0] for view in (NEAR, FAR)]
        return np.reshape(spots, (2, -1)) * [[1100], [900]]

    bounds = []
    for z in np.linspace(*biplane.z_range_nm, 17):
        mean = images(0, 0, z)
        slopes = [images(*(step + np.array([0, 0, z]))) - mean for step in np.diag([0.01, 0.01, 1])]
        slopes += [each * own for each in (mean, mean * 0 + 1) for own in np.eye(2)[:, :, None]]
        slopes = np.reshape(slopes / np.sqrt(mean + np.array([[11], [9]])), (7, -1))
        bounds.append(np.linalg.inv(slopes @ slopes.T)[2, 2] ** 0.5)
    assert biplane.z_bound_nm == pytest.approx(np.median(bounds), rel=0.07)


def test_a_split_cameras_fields_of_few_beads_add_up(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in (1, 2):
        tifffile.imwrite(f"{seed}.tif", np.concatenate(stacks_of(BIPLANE, 3, seed=seed), axis=1))
    words = f"calibrate psf 1.tif 2.tif --split top-bottom --z-step-nm {STEP} -o psf.h5"
    assert "6 of 6 beads" in CliRunner().invoke(main, f"{words} --plot psf.png").output
    found = psfit.read_calibration("psf.h5")
    assert [each.crop for each in found.channels.channels] == [(0, 80, 0, 104), (80, 160, 0, 104)]
    assert_true(found, BIPLANE)


def test_cameras_with_one_focus_cannot_tell_above_from_below(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for k, stack in enumerate(stacks_of([replace(view, optics=PLAIN) for view in BIPLANE], 5)):
        tifffile.imwrite(f"{k}.tif", stack + 50 * k)
    words = f"calibrate psf 0.tif 1.tif --z-step-nm {STEP} --offset 100 --offset 150 -o psf.h5"
    assert "same above and below" in CliRunner().invoke(main, f"{words} --cameras 2").output
    assert "not those of 3" in CliRunner().invoke(main, f"{words} --cameras 3 --overwrite").output


@pytest.mark.parametrize(
    ("change", "options", "reason"),
    [
        (lambda near, far: [near, far[1:]], {}, "33 and 32 planes"),
        (lambda near, far: [near] * 5, {}, "2 to 4 cameras"),
        (lambda near, far: [near, stacks_of([FAR], seed=9)[0]], {}, "matched.*more_fields"),
        (lambda near, far: [near, np.minimum(far, 700)], {}, "Only 0 beads.*6 saturated"),
        (lambda near, far: [near, far], {"split": "left-right"}, "leave it out"),
        (
            lambda near, far: [near, far],
            {"camera": [SAMPLE_CAMERA] * 3},
            "one Camera or a list of 2",
        ),
        (lambda near, far: [near, far], {"more_fields": [np.ones((9, 9, 9))]}, "same form"),
    ],
)
def test_stacks_that_are_not_of_the_same_beads_are_refused(stacks, change, options, reason):
    with pytest.raises(psfit.PsfitError, match=reason):
        calibrate(change(*stacks), **options)


def test_a_file_gives_the_same_calibration(biplane, tmp_path):
    biplane.save(tmp_path / "psf.h5")
    again = psfit.read_calibration(tmp_path / "psf.h5")
    assert (again, str(again)) == (biplane, str(biplane))
    with pytest.raises(psfit.PsfitError, match="give it to localize_channels"):
        psfit.fit_rois(np.ones((1, 9, 9)), z_calibration=tmp_path / "psf.h5")


def test_a_version_1_file_keeps_its_meaning():
    assert_true(psfit.read_calibration(STORED), [NEAR, FAR], depths=range(-300, 301, 100))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"version": 3}, "upgrade"),
        ({"shares": [1, 1]}, "shares"),
        ({"box_1": 7}, "differ"),
        ({"fineness_1": None}, "fineness"),
        ({"channels": 2}, "channels"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, change, reason):
    with h5py.File(shutil.copy(STORED, tmp_path), "r+") as file:
        header = json.loads(file.attrs["psfit_calibration"])
        file.attrs["psfit_calibration"] = json.dumps(header | change)
    with pytest.raises(psfit.PsfitError, match=reason):
        psfit.read_calibration(tmp_path / STORED.name)
