"""`localize` as a whole: what it promises of its table, and odd and bad input."""

import json
import logging
import warnings

import dask.array
import numpy as np
import pandas as pd
import pytest
import tifffile
from matching import errors
from scenes import SCMOS, lone_spots

import napari_psfit as psfit
from napari_psfit.base.table import FIT_COLUMNS
from napari_psfit.pipeline import job
from napari_psfit.pipeline.spot_view import view_spot
from napari_psfit.settings import Settings
from napari_psfit.simulate import sample_movie, simulate_movie

COLUMNS = ["frame", *FIT_COLUMNS, "n_emitters"]
SHAPE, TRUTH = lone_spots(6)
MOVIE = simulate_movie(TRUTH, SHAPE)


def assert_same(one, other):
    pd.testing.assert_frame_equal(one, other.reset_index(drop=True), check_exact=True)


def assert_all_found(locs, truth=TRUTH):
    assert len(locs) == len(errors(locs, truth, 0.6)) == len(truth)
    assert np.isfinite(locs).all(axis=None)


@pytest.fixture(scope="module")
def crowded():
    movie, _ = sample_movie(60)
    return movie, psfit.localize(movie, device="cpu")


@pytest.mark.parametrize(("frames_a_chunk", "threads"), [(1, 1), (7, 3), (1000, 2)])
def test_chunks_and_threads_do_not_change_the_table(crowded, monkeypatch, frames_a_chunk, threads):
    movie, expected = crowded
    assert (expected["n_emitters"] > 2).any()
    monkeypatch.setattr(job, "CHUNK_PIXELS", frames_a_chunk * movie[0].size)
    locs = psfit.localize(movie, device="cpu", threads=threads)
    assert_same(locs, expected)
    assert locs.attrs["rejected"] == expected.attrs["rejected"]


def test_a_crowd_that_never_settles_has_the_same_rows_in_any_chunk(shared_data):
    run = job.Job(shared_data / "3densestorm" / "tubulins.tif", Settings(device="cpu"))
    alone = pd.concat([run.run(range(n, n + 1)).table for n in range(100, 116)])
    assert_same(run.run(range(100, 116)).table, alone)


@pytest.mark.parametrize("frames", [(20, 31), range(20, 31), slice(20, 31)])
def test_a_range_gives_those_rows_of_the_whole_table(crowded, frames):
    movie, whole = crowded
    locs = psfit.localize(movie, frames=frames, device="cpu")
    assert_same(locs, whole[whole["frame"].between(20, 30)])
    assert locs.attrs["camera"] == whole.attrs["camera"]


@pytest.mark.parametrize("region", [(30, 70, 45, 500), np.s_[30:70, 45:500]])
def test_a_region_keeps_the_frames_coordinates(region):
    inside = TRUTH["y"].between(29.5, 69.5) & (TRUTH["x"] > 44.5)
    assert_all_found(psfit.localize(MOVIE, region=region), TRUTH[inside])


def test_a_long_movie_is_never_read_whole(monkeypatch):
    class Watched:
        shape, dtype, ndim, most = (3000, *SHAPE[1:]), MOVIE.dtype, 3, 0

        def __getitem__(self, key):
            frames = np.arange(3000)[key[0] if isinstance(key, tuple) else key]
            self.most = max(self.most, frames.size)
            return MOVIE[frames % 6]

    monkeypatch.setattr(job, "CHUNK_PIXELS", 100 * MOVIE[0].size)
    movie = Watched()
    assert len(psfit.localize(movie, camera=SCMOS)) == 500 * len(TRUTH)
    assert movie.most <= 100


def test_the_table_records_how_it_was_made(caplog):
    with caplog.at_level(logging.WARNING, "napari_psfit"):
        locs = psfit.localize(MOVIE, camera=psfit.Camera(pixel_size_nm=108), threshold=6)
    assert list(locs) == COLUMNS
    assert locs["frame"].is_monotonic_increasing
    attrs = json.loads(json.dumps(locs.attrs))
    assert attrs == locs.attrs
    assert (attrs["pixel_size_nm"], attrs["movie_shape"]) == (108, list(SHAPE))
    assert attrs["settings"]["threshold"] == 6
    assert {"offset", "photons_per_adu", "psf_sigma", "box"} <= set(attrs["estimated"])
    assert "cannot be told apart" in caplog.text


@pytest.mark.parametrize(("sigma", "box"), [(0.8, 7), (1.3, 9), (2.0, 13), (2.7, 17)])
def test_psf_width_and_box_come_from_the_movie(sigma, box):
    shape, truth = lone_spots(6, sigma=sigma, photons=3000)
    locs = psfit.localize(simulate_movie(truth, shape))
    assert locs.attrs["psf_sigma"] == pytest.approx(sigma, rel=0.03)
    assert locs.attrs["box"] == box
    assert_all_found(locs, truth)


@pytest.mark.parametrize(
    "options", [{}, {"max_emitters": 1}, {"model": "round"}, {"model": "rotated"}]
)
def test_spots_at_the_edges_are_fitted(options):
    y, x = np.array([[0.3, 0.4], [0.2, 25], [20, 0.3], [38.7, 58.6], [38.8, 30], [18, 58.7]]).T
    truth = TRUTH[:6].assign(y=y, x=x, photons=5000.0)
    assert_all_found(
        psfit.localize(simulate_movie(truth, (1, 40, 60)), camera=SCMOS, **options), truth
    )


@pytest.mark.parametrize("dtype", ["u2", ">u2", "i2", "u4", ">i8", "f2", ">f4", "f8"])
def test_any_numeric_type_gives_the_same_table(dtype):
    assert_same(psfit.localize(MOVIE.astype(dtype)), psfit.localize(MOVIE))


def test_paths_dask_arrays_and_strided_views_give_the_same_table(tmp_path):
    tifffile.imwrite(tmp_path / "movie.tif", MOVIE)
    expected = psfit.localize(MOVIE)
    lazy = dask.array.from_array(MOVIE, chunks=(2, 50, 50))
    for movie in (tmp_path / "movie.tif", lazy, np.asfortranarray(MOVIE)):
        assert_same(psfit.localize(movie), expected)


@pytest.mark.parametrize("shape", [SHAPE[1:], (32, 32)])
def test_a_single_image_is_one_frame(shape):
    truth = TRUTH[:3].assign(y=[8, 10.3, 24], x=[7.6, 23, 15])
    assert_all_found(psfit.localize(simulate_movie(truth, (1, *shape))[0]), truth)


@pytest.mark.parametrize("value", [0, 100, 65535, np.nan, np.inf])
@pytest.mark.parametrize("camera", [None, SCMOS])
def test_a_blank_movie_gives_an_empty_table_with_all_its_columns(value, camera):
    locs = psfit.localize(np.full((3, 32, 40), value), camera=camera)
    assert locs.empty
    assert locs.dtypes.equals(psfit.localize(MOVIE).dtypes)


def test_black_frames_are_passed_over():
    movie = MOVIE.copy()
    movie[[0, 3]] = 0
    assert_all_found(psfit.localize(movie), TRUTH[~TRUTH["frame"].isin([0, 3])])


def test_nan_pixels_and_borders_are_left_out():
    movie = MOVIE.astype(np.float32)
    movie[np.random.default_rng(0).random(SHAPE) < 0.01] = np.nan
    movie[:, :2], movie[:, :, -20:], movie[2, 40, 40] = np.nan, np.nan, -np.inf
    assert_all_found(psfit.localize(movie), TRUTH[TRUTH["x"] < 120])


@pytest.mark.parametrize("value", [np.finfo("f4").max, np.finfo("f4").min, 1e300])
def test_a_huge_value_for_a_missing_pixel_counts_as_nan(value):
    marked, missing = MOVIE.astype(float), MOVIE.astype(float)
    marked[:, 40, 40:60], missing[:, 40, 40:60] = value, np.nan
    assert_same(psfit.localize(marked), psfit.localize(missing))


@pytest.mark.parametrize(("ceiling", "dtype"), [(255, "u1"), (4095, "u2"), (65535, "u2")])
def test_saturated_spots_keep_their_place_and_photons(ceiling, dtype):
    truth = TRUTH.assign(photons=15.0 * ceiling)
    movie = np.minimum(simulate_movie(truth, SHAPE), ceiling).astype(dtype)
    assert (movie == ceiling).sum() > 4 * len(truth)
    locs = psfit.localize(movie, camera=SCMOS)
    assert_all_found(locs, truth)
    assert abs(locs["photons"].mean() - 15 * ceiling) < 0.6 * locs["photons_err"].median()


def test_a_camera_that_contradicts_the_movie_is_doubted():
    with pytest.warns(psfit.PsfitWarning, match="check"):
        psfit.localize(MOVIE, camera=psfit.Camera(offset=100, photons_per_adu=4, read_noise=1))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        psfit.localize(MOVIE, camera=SCMOS)


def test_a_spots_residual_is_noise():
    run = job.Job(MOVIE, Settings(camera=SCMOS))
    _, locs = run.preview(3)
    views = np.array([view_spot(run, locs, row) for row in range(len(locs))])
    assert np.std(views[:, 2] / np.sqrt(views[:, 1] + 1.2**2)) == pytest.approx(0.96, abs=0.05)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"box": 8}, "odd number from 5 to 21"),
        ({"threshold": 0}, "threshold must be"),
        ({"frames": (6, 9)}, "only 6"),
        ({"frames": (3, 3)}, "stop of frames"),
        ({"frames": (0, 6, 0)}, "step of frames"),
        ({"region": (1, 2, 3)}, "y_start, y_stop, x_start, x_stop"),
        ({"region": (200, 300, 0, 10)}, "outside the frames"),
        ({"model": "gauss"}, "'elliptical'"),
        ({"method": "classic", "model": "round"}, "no round model"),
        ({"max_emitters": 0}, "from 1 to 5"),
        ({"seed": -1}, "seed must be"),
        ({"threads": 0}, "threads must be"),
        ({"camera": {"offset": 100}}, "must be a Camera"),
        ({"device": "tpu"}, "device must be"),
    ],
)
def test_a_wrong_setting_is_named(options, words):
    with pytest.raises(psfit.PsfitError, match=words):
        psfit.localize(MOVIE, **options)


@pytest.mark.parametrize(
    ("movie", "words"),
    [
        (np.zeros((40, 40, 3), "u1"), "RGB"),
        (np.zeros((9, 2, 40)), "does not fit"),
        (7, "A movie must"),
    ],
)
def test_what_is_no_movie_is_refused(movie, words):
    with pytest.raises(psfit.PsfitError, match=words):
        psfit.localize(movie)


def test_frames_thinner_than_a_window_are_fitted():
    truth = TRUTH[:4].assign(y=2.2, x=[20, 23.5, 90, 150], photons=3000.0)
    movie = simulate_movie(truth, (1, 5, 200))
    assert_all_found(psfit.localize(movie, camera=SCMOS), truth)
    with pytest.warns(psfit.PsfitWarning, match="under 12 pixels"):
        psfit.localize(movie)


def test_likely_mistakes_get_a_warning():
    with pytest.warns(psfit.PsfitWarning, match="most as too_narrow"):
        psfit.localize(MOVIE, psf_sigma=2.355 * 1.3)
    with pytest.warns(psfit.PsfitWarning, match="in nanometres"):
        psfit.localize(MOVIE, camera=psfit.Camera(pixel_size_nm=0.108))
