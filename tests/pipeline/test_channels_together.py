"""`localize_channels` against known truth."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import tifffile
from matching import errors, match, score

import napari_psfit as psfit
from napari_psfit import Camera, PsfitError
from napari_psfit.calibration.channel_calibration import Channel, ChannelCalibration
from napari_psfit.pipeline.channel_job import channel_job
from napari_psfit.settings import Settings
from napari_psfit.simulate import SAMPLE_CAMERA
from napari_psfit.simulate.optics import Optics
from napari_psfit.simulate.views import (
    BIPLANE,
    TWO_DYES,
    View,
    record_bead_views,
    record_views,
)

SHAPE = (60, 48, 64)
EMCCD = Camera(offset=300, photons_per_adu=0.2, read_noise=0.3, emccd=True)
IDEAL = Optics()  # without coma, which moves a Gaussian's fit
AWKWARD = (
    View(optics=IDEAL, shares=(0.2,)),
    View(optics=IDEAL, shares=(0.5,), turn=0.3, mirror=True, bend=1.0, camera=EMCCD),
    View(optics=IDEAL, shares=(0.3,), zoom=0.8, shift=(2.5, -1.5)),
)


def true_map(views, shape=SHAPE[1:]):
    points = np.random.default_rng(0).uniform(0, 1, (200, 2)) * shape
    first, *others = (pd.DataFrame(v.place(points, shape), columns=["y", "x"]) for v in views)
    channels = Channel(), *(Channel.from_pairs(own, first) for own in others)
    return ChannelCalibration(tuple(replace(each, frame_shape=shape) for each in channels))


def lone_spots(photons, frames=SHAPE[0], depth=0, shape=SHAPE[1:], gap=16, shake=6, seed=0):
    """On a grid that is shaken anew in each frame, so that the background has time to show."""
    rng = np.random.default_rng(seed)
    grid = np.mgrid[:frames, gap : shape[0] - gap + 1 : gap, gap : shape[1] - gap + 1 : gap]
    truth = pd.DataFrame(grid.reshape(3, -1).T, columns=["frame", "y", "x"])
    moves = rng.uniform(-shake, shake, (frames, 2))[truth["frame"]] + rng.uniform(
        -1, 1, (len(truth), 2)
    )
    truth = truth.assign(y=truth["y"] + moves[:, 0], x=truth["x"] + moves[:, 1])
    return truth.assign(photons=photons, z_nm=rng.uniform(-depth, depth, len(truth)))


@cache
def two_dyes():
    movies, truth = record_views(TWO_DYES, SHAPE, per_um2=0.3, cell=40, seed=1)
    return movies, truth, psfit.localize_channels(movies, true_map(TWO_DYES), camera=SAMPLE_CAMERA)


def test_three_unlike_cameras_give_one_place_and_true_errors():
    movies, truth = record_views(AWKWARD, SHAPE, truth=lone_spots(3000), background=30)
    cameras = [view.camera for view in AWKWARD]
    locs = psfit.localize_channels(movies, true_map(AWKWARD), camera=cameras)
    assert score(locs, truth)[0] > 0.98
    rows = errors(locs, truth)
    for axis in "yx":
        assert abs(rows[f"d{axis}"].mean()) < 0.01
        assert 0.6 < (rows[f"d{axis}"].abs() < rows[f"{axis}_err"]).mean() < 0.76
    shares = [f"photons_{k}" for k in range(3)]
    np.testing.assert_allclose(rows[shares].sum(axis=1), rows["photons"], rtol=1e-5)
    np.testing.assert_allclose(rows[shares].mean() / rows["photons"].mean(), (0.2, 0.5, 0.3), 0.04)
    for name in shares:
        assert rows[name].std() == pytest.approx(rows[f"{name}_err"].median(), rel=0.2)
    assert rows["background"].median() == pytest.approx(30, rel=0.25)
    best = errors(psfit.localize(movies[0], camera=SAMPLE_CAMERA), truth)
    assert rows["dx"].std() < 0.65 * best["dx"].std()


def test_molecules_too_dim_for_either_camera_are_found_on_both():
    views = [replace(view, shares=(0.5,)) for view in TWO_DYES]
    movies, truth = record_views(views, SHAPE, truth=lone_spots(260), background=60)
    options = {"camera": SAMPLE_CAMERA, "psf_sigma": 1.1, "threshold": 5}
    together = psfit.localize_channels(movies, true_map(views), **options)
    alone = psfit.localize(movies[0], **options)
    found = len(match(together, truth, 2)[0])
    assert found > 1.7 * len(match(alone, truth, 2)[0])
    assert found >= 0.98 * len(together)


def test_noise_alone_gives_no_rows():
    movies, _ = record_views(TWO_DYES, (100, 48, 64), truth=lone_spots(1e-3))
    assert len(psfit.localize_channels(movies, true_map(TWO_DYES), camera=SAMPLE_CAMERA)) <= 1


def test_a_colour_that_one_camera_alone_sees_keeps_its_row():
    views = View(shares=(1.0, 0.0)), replace(TWO_DYES[1], shares=(0.0, 1.0))
    truth = lone_spots(1500).assign(dye=lambda rows: np.arange(len(rows)) % 2)
    movies, truth = record_views(views, SHAPE, truth=truth)
    locs = psfit.localize_channels(movies, true_map(views), camera=SAMPLE_CAMERA)
    assert score(locs, truth)[0] > 0.98
    found, true = match(locs, truth)
    ratio = (locs["photons_1"] / locs["photons"]).to_numpy()[found]
    assert abs(ratio - truth["dye"].to_numpy()[true]).max() < 0.12


def test_overlapping_molecules_of_two_dyes_keep_their_own_ratios():
    left = lone_spots(3000).assign(dye=0)
    pairs = pd.concat([left, left.assign(x=left["x"] + 2.5, dye=1)])
    movies, truth = record_views(TWO_DYES, SHAPE, truth=pairs)
    locs = psfit.localize_channels(movies, true_map(TWO_DYES), camera=SAMPLE_CAMERA, psf_sigma=1.1)
    assert score(locs, truth)[0] > 0.95
    found, true = match(locs, truth)
    ratio = (locs["photons_0"] / locs["photons"]).iloc[found].groupby(truth["dye"].to_numpy()[true])
    np.testing.assert_allclose(ratio.median(), (0.3, 0.6), atol=0.02)


def test_blinking_dyes_on_a_cell_are_found_and_placed_better_than_by_one_camera():
    movies, truth, locs = two_dyes()
    jaccard, rmse = score(locs, truth)
    alone = score(psfit.localize(movies[0], camera=SAMPLE_CAMERA), truth)
    assert jaccard > alone[0] + 0.03
    assert rmse < alone[1]


def test_the_table_depends_on_neither_threads_nor_range():
    movies, _, locs = two_dyes()
    part = psfit.localize_channels(
        movies, true_map(TWO_DYES), camera=SAMPLE_CAMERA, frames=(17, 31), threads=1
    )
    expected = locs[locs["frame"].between(17, 30)].reset_index(drop=True)
    pd.testing.assert_frame_equal(part, expected)


def test_a_job_survives_the_way_to_a_cluster():
    distributed = pytest.importorskip("distributed")
    movies, _, locs = two_dyes()
    with distributed.Client(processes=False, dashboard_address=None, n_workers=1) as client:
        remote = psfit.localize_channels(
            movies, true_map(TWO_DYES), camera=SAMPLE_CAMERA, client=client
        )
    pd.testing.assert_frame_equal(remote, locs)


def test_a_split_camera_and_an_axis_of_channels_read_like_two_movies():
    movies, _, locs = two_dyes()
    first, second = true_map(TWO_DYES).channels
    halves = ChannelCalibration(
        tuple(
            replace(channel, crop=(0, 48, left, left + 64), frame_shape=(48, 128))
            for channel, left in ((first, 0), (second, 64))
        )
    )
    camera = replace(SAMPLE_CAMERA, offset=np.full((48, 128), SAMPLE_CAMERA.offset))
    split = psfit.localize_channels(np.concatenate(movies, axis=2), halves, camera=camera)
    stacked = psfit.localize_channels(np.stack(movies, 1), true_map(TWO_DYES), camera=SAMPLE_CAMERA)
    pd.testing.assert_frame_equal(stacked, locs)
    pd.testing.assert_frame_equal(split, locs, atol=1e-3)
    with pytest.raises(PsfitError, match="same part of the camera"):
        psfit.localize_channels(np.concatenate(movies, axis=2)[:, :40], halves)
    assert split.attrs["movie_shape"] == list(SHAPE)
    assert split.attrs["channels"][1]["crop"] == [0, 48, 64, 128]


def test_linked_frames_add_up_each_channels_photons():
    movies, truth, apart = two_dyes()
    locs = psfit.localize_channels(
        movies, true_map(TWO_DYES), camera=SAMPLE_CAMERA, link_frames=True
    )
    assert locs["n_frames"].mean() > 1.8
    np.testing.assert_allclose(locs["photons_0"] + locs["photons_1"], locs["photons"], rtol=1e-4)
    assert locs["photons"].sum() == pytest.approx(apart["photons"].sum(), rel=0.04)
    blinks = errors(locs, truth)
    in_each_frame = blinks["dx"].repeat(blinks["n_frames"])
    assert in_each_frame.abs().median() < 0.75 * errors(apart, truth)["dx"].abs().median()


def test_molecules_that_a_camera_cannot_see_are_counted():
    views = View(), View(shift=(0, 24))
    movies, truth = record_views(views, SHAPE, truth=lone_spots(3000))
    locs = psfit.localize_channels(movies, true_map(views), camera=SAMPLE_CAMERA)
    assert score(locs, truth[truth["x"] < 39.5])[0] > 0.95
    assert locs.attrs["rejected"]["outside_frame"] > 0.9 * (truth["x"] > 40).sum()


@pytest.mark.parametrize("rows", [1, 7])
def test_a_map_that_no_longer_holds_is_noticed(rows):
    (left, right), _, _ = two_dyes()
    with pytest.warns(psfit.PsfitWarning) as caught:
        locs = psfit.localize_channels(
            [left, right[:, rows:]], true_map(TWO_DYES), camera=SAMPLE_CAMERA, frames=(0, 2)
        )
    step = re.search(r"Channel 1's molecules lie (\S+) px in y", str(caught[0].message))
    assert float(step[1]) == pytest.approx(-rows, abs=0.2)
    assert any("another size" in note for note in locs.attrs["notes"])


def test_a_split_cameras_halves_in_the_wrong_order_are_noticed(shared_data):
    first, second = (
        np.split(tifffile.imread(shared_data / "smfret" / f"BeadsMovie_{n}_frame0.tif"), 2, axis=1)
        for n in (1, 2)
    )
    calibration = psfit.calibrate_channels(first)

    def is_noticed(halves):
        doubts = channel_job(halves, calibration, Settings()).survey.doubts
        return any("give the movies in its order" in doubt for doubt in doubts)

    assert is_noticed(second[::-1])
    assert not is_noticed(second)


def bound_of(views, spot, background):
    """Cramér and Rao's, in y, x and z, with free photons and background on each camera."""
    blocks = []
    for k, view in enumerate(views):

        def image(y=0.0, x=0.0, z=0.0, view=view):
            shares = view.optics.spots(10 + y, 10 + x, spot["z_nm"] + z, 21)[0].astype(float)
            return spot["photons"] * view.shares[0] * shares

        steps = {"y": 0.02, "x": 0.02, "z": 4.0}
        slopes = np.zeros((3 + 2 * len(views), 21, 21))
        slopes[:3] = [(image(**{a: h}) - image(**{a: -h})) / (2 * h) for a, h in steps.items()]
        slopes[3 + 2 * k], slopes[4 + 2 * k] = image(), 1
        variance = image() + background * view.shares[0] + view.camera.read_noise**2
        blocks.append((slopes / np.sqrt(variance)).reshape(len(slopes), -1))
    rows = np.hstack(blocks)
    return np.sqrt(np.diag(np.linalg.inv(rows @ rows.T))[:3])


def test_biplane_reaches_the_bound():
    stacks, _ = record_bead_views(BIPLANE, depth_nm=900, z_step_nm=30)
    psf = psfit.calibrate_psf(stacks, z_step_nm=30, camera=SAMPLE_CAMERA)
    shape = (80, 96, 128)
    truth = lone_spots(3000, shape[0], 450, shape[1:], gap=24, shake=12)
    movies, truth = record_views(BIPLANE, shape, truth=truth, background=20)
    locs = psfit.localize_channels(movies, psf, camera=SAMPLE_CAMERA)
    assert score(locs, truth)[0] > 0.98
    found, true = match(locs, truth)
    misses = locs[["y", "x", "z_nm"]].to_numpy()[found] - truth[["y", "x", "z_nm"]].to_numpy()[true]
    misses -= np.median(misses, axis=0)  # the calibration has an origin of its own
    depths = np.linspace(-450, 450, 13)
    bounds = np.array([bound_of(BIPLANE, {"z_nm": z, "photons": 3000}, 20) for z in depths])
    bound = np.array([np.interp(truth["z_nm"].to_numpy()[true], depths, each) for each in bounds.T])
    np.testing.assert_array_less(np.sqrt(np.mean((misses / bound.T) ** 2, axis=0)), 1.1)
    assert 0.6 < np.mean(abs(misses[:, 2]) < locs["z_err_nm"].to_numpy()[found]) < 0.76


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda movies: {"movies": movies * 2}, "list of 2 movies"),
        (lambda movies: {"movies": movies[0]}, "list of 2 movies"),
        (lambda movies: {"movies": [movies[0], movies[1][:50]]}, "not recorded together"),
        (lambda movies: {"camera": [SAMPLE_CAMERA] * 3}, "list of 2"),
        (lambda movies: {"camera": [SAMPLE_CAMERA, 100]}, "must be a Camera"),
        (lambda movies: {"method": "classic"}, "one camera alone"),
        (lambda movies: {"calibration": None}, "calibrate_channels"),
    ],
)
def test_what_cannot_be_fitted_together_is_refused(change, words):
    movies = [np.zeros(SHAPE, np.uint16)] * 2
    arguments = {"movies": movies, "calibration": true_map(TWO_DYES)} | change(movies)
    with pytest.raises(PsfitError, match=words):
        psfit.localize_channels(**arguments)
