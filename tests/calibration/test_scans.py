"""Bead scans in which the stage does more than one steady sweep."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from movie_files import write_micromanager
from psf_checks import errors, spots_of

import napari_psfit as psfit
from napari_psfit.calibration.photons import CameraPhotons
from napari_psfit.calibration.sweep import one_sweep
from napari_psfit.io.movies import as_movie
from napari_psfit.io.movies.acquisition import chip_corner, recorded_optics, stage_positions_nm
from napari_psfit.simulate import SAMPLE_CAMERA, simulate_movie
from napari_psfit.simulate.optics import ASTIGMATIC, DOUBLE_HELIX, PLAIN
from napari_psfit.simulate.specimen import steady_beads

SWEEP = np.arange(-800, 801, 20)
COARSE = np.arange(-800, 801, 50)
SCANS = {
    "steady": (SWEEP, 20),
    "rests at the focus": (np.r_[[0] * 10, SWEEP, [0] * 25], 20),
    "rests for one frame": (np.r_[0, SWEEP, 0], 20),
    "rests at its ends": (np.r_[[-800] * 30, SWEEP, [800] * 12], 20),
    "twice": (np.r_[SWEEP, SWEEP], 20),
    "there and back": (np.r_[SWEEP, SWEEP[::-1]], 20),
    "from the focus and back": (np.r_[SWEEP[40:0:-1], SWEEP, SWEEP[-2:39:-1]], 20),
    "three frames a step": (np.repeat(COARSE, 3), 50),
    "ten frames a step": (np.repeat(COARSE, 10), 50),
    "all at once": (np.r_[[0] * 7, np.repeat(np.r_[COARSE, COARSE[::-1]], 2), [0] * 9], 50),
}


def scan(z_nm, optics=ASTIGMATIC, photons=25_000, seed=0):
    truth = steady_beads([(20.2, 19.6), (35.5, 55.1)], len(z_nm), photons)
    truth["z_nm"] = np.asarray(z_nm, float)[truth["frame"]]
    return simulate_movie(truth, (len(z_nm), 56, 76), background=20, optics=optics, seed=seed)


def planes_of(source, z_nm, step_nm):
    """The true z of each plane of the sweep that is found, its step, and what the user is told."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        (swept,), step = one_sweep([CameraPhotons(as_movie(source), SAMPLE_CAMERA)], step_nm)
    weights = np.eye(len(z_nm)) if swept._weights is None else swept._weights.toarray()
    return weights @ z_nm[: weights.shape[1]], step, " ".join(str(each.message) for each in said)


@pytest.mark.parametrize("name", SCANS)
@pytest.mark.parametrize("optics", [ASTIGMATIC, DOUBLE_HELIX], ids=["astigmatic", "helix"])
def test_the_beads_show_the_sweep(name, optics):
    z, step = SCANS[name]
    planes, _, told = planes_of(scan(z, optics), z, step)
    assert np.diff(planes[2:-2]) == pytest.approx(step)
    assert planes[[0, -1]] == pytest.approx([-800, 800], abs=2 * step)
    assert abs(len(planes) - 1600 / step - 1) <= 3
    assert bool(told) == (name != "steady")


@pytest.mark.parametrize(
    ("z", "optics", "photons"),
    [
        (SWEEP, replace(PLAIN, spherical=0), 25_000),  # the same on both sides, like a turn
        (np.arange(-2500, 2501, 50), ASTIGMATIC, 25_000),  # slow at its ends, like a rest
        (np.arange(-600, 601, 10), ASTIGMATIC, 800),  # steps that the noise hides
        (np.arange(-1500, 1501, 150), ASTIGMATIC, 100_000),  # steps like jumps
    ],
    ids=["symmetric", "long", "dim", "coarse"],
)
def test_a_steady_sweep_is_left_alone(z, optics, photons):
    planes, _, told = planes_of(scan(z, optics, photons), z, z[1] - z[0])
    assert (planes.tolist(), told) == (z.tolist(), "")


def test_uneven_waits_cannot_be_undone_and_are_warned_of():
    z = np.repeat(COARSE, np.random.default_rng(0).integers(1, 5, len(COARSE)))
    assert "uneven numbers of frames" in planes_of(scan(z), z, 50)[2]


def test_both_methods_give_true_z_from_such_a_scan():
    z, step = SCANS["all at once"]
    stack = scan(z)
    with pytest.warns(psfit.PsfitWarning, match="frames 7 to .* left out.* 2 frames at each step"):
        psf = psfit.calibrate_psf(stack, z_step_nm=step)
    assert errors(psf, spots_of(ASTIGMATIC))["z"].abs().max() < 5
    with pytest.warns(psfit.PsfitWarning, match="2 frames at each step"):
        widths = psfit.calibrate_astigmatism(stack, z_step_nm=step)
    plain = psfit.calibrate_astigmatism(scan(COARSE), z_step_nm=step)
    at = np.array([-300.0, 300])
    assert widths.curves.at(at) == pytest.approx(plain.curves.at(at), rel=0.02)


def as_ome(path, stack, z):
    planes = {"PositionZ": (z / 1e3 + 50).tolist(), "PositionZUnit": ["µm"] * len(z)}
    tifffile.imwrite(path, stack, ome=True, metadata={"axes": "TYX", "Plane": planes})


def as_micromanager(path, stack, z):
    own = [{"ZPositionUm": at / 1e3 + 50} for at in z]
    write_micromanager(path, stack, [(0, 0, k, 0) for k in range(len(z))], each=own)


def as_imagej(path, stack, z):
    labels = [json.dumps({"ZPositionUm": f"{at / 1e3:.4f}"}) for at in z]
    tifffile.imwrite(path, stack, imagej=True, metadata={"axes": "TYX", "Labels": labels})


def with_decimal_commas(path, stack, z):
    own = [{"ZPositionUm": f"{at / 1e3 + 50:.4f}".replace(".", ",")} for at in z]
    write_micromanager(path, stack, [(0, 0, k, 0) for k in range(len(z))], each=own)


def as_metamorph(path, stack, z):
    with tifffile.TiffWriter(path) as tiff:
        for plane, at in zip(stack, z, strict=True):
            own = f'<prop id="z-position" type="float" value="{at / 1e3 + 50:.4f}"/>'
            text = f"<MetaData><PlaneInfo>{own}</PlaneInfo></MetaData>"
            tiff.write(plane, description=text, software="MetaSeries", metadata=None)


@pytest.mark.parametrize(
    "write", [as_ome, as_micromanager, with_decimal_commas, as_imagej, as_metamorph]
)
def test_recorded_positions_come_before_the_typed_step(tmp_path, write):
    waits = np.random.default_rng(0).integers(1, 4, len(COARSE))
    z = np.r_[0, 0, np.repeat(COARSE, waits), COARSE[-2:10:-1]]
    write(tmp_path / "beads.tif", scan(z), z + np.random.default_rng(1).normal(0, 1.5, len(z)))
    planes, step, told = planes_of(tmp_path / "beads.tif", z, -20)
    assert planes == pytest.approx(COARSE)
    assert step == pytest.approx(-50, abs=0.1)
    assert "recorded positions" in told
    assert "used in place of -20" in told


def test_uneven_steps_are_evened_out(tmp_path):
    z = np.r_[-800:-400:50, -400:400:20, 400:801:50]
    as_ome(tmp_path / "beads.tif", scan(z), z)
    assert planes_of(tmp_path / "beads.tif", z, 20)[0] == pytest.approx(SWEEP)


def test_positions_of_a_drive_that_stood_still_are_passed_over(tmp_path):
    z, step = SCANS["twice"]
    as_micromanager(tmp_path / "beads.tif", scan(z), np.random.default_rng(0).normal(0, 9, len(z)))
    planes, _, told = planes_of(tmp_path / "beads.tif", z, step)
    assert planes == pytest.approx(SWEEP)
    assert "beads' images" in told


def test_each_channel_has_its_own_positions_and_the_file_its_optics_and_corner(tmp_path):
    places = [(channel, z, 0, 0) for z in range(5) for channel in range(2)]
    own = [{"ZPositionUm": z / 10 + channel} for channel, z, _, _ in places]
    lens = {"TINosePiece-Label": "4-Apo TIRF 100x/1.49 Oil", "ROI": "30-200-9-8"}
    path = tmp_path / "run.tif"
    write_micromanager(path, np.ones((10, 8, 9), "u2"), places, properties=lens, each=own)
    movie = psfit.open_movie(path, index={"channel": 1})
    assert stage_positions_nm(movie) == pytest.approx([1000, 1100, 1200, 1300, 1400])
    assert recorded_optics(movie) == {"numerical_aperture": 1.49, "immersion_index": 1.518}
    assert chip_corner(movie) == (200, 30)
    bare = as_movie(np.ones((3, 8, 9)))
    assert (stage_positions_nm(bare), recorded_optics(bare), chip_corner(bare)) == (None, {}, None)


def test_a_real_nd2_gives_its_stage_and_optics(shared_data):
    movie = psfit.open_movie(shared_data / "pims/cluster.nd2", index={"channel": 0, "time": 1})
    assert np.diff(stage_positions_nm(movie)) == pytest.approx(500, abs=60)
    assert list(recorded_optics(movie).values()) == [0.95, 525, 1]


@pytest.mark.parametrize("name", ["fit3dcspline/single_bead.tif", "3densestorm/calibration.tif"])
def test_the_sweep_is_found_in_real_frames(shared_data, name):
    stack = tifffile.imread(shared_data / name)
    z = np.arange(len(stack))
    assert planes_of(stack, z, 10)[0].tolist() == z.tolist()
    order = np.r_[z[::2], z[1::2][::-1]]  # there and back, and no frame twice
    planes = planes_of(stack[order], order, 20)[0]
    assert np.diff(planes[:-3]) == pytest.approx(2)
    assert abs(len(planes) - len(z) / 2) <= 3
