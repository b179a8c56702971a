"""A sample changes: it thins out, jumps, is lit by another laser, has haze or loses its focus."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matching import coverage, errors, score
from scenes import SCMOS, airy_movie, lone_spots

from napari_psfit import PsfitWarning, localize
from napari_psfit.find import pilot, rules
from napari_psfit.find.crowd import first_emitters
from napari_psfit.find.scene import looks
from napari_psfit.find.state import PENALTY
from napari_psfit.pipeline.job import Job
from napari_psfit.settings import Settings
from napari_psfit.simulate import random_spots, simulate_movie
from napari_psfit.simulate.specimen import cell_image

SHAPE = (320, 48, 64)
CELL, OTHER = (20 + cell_image(SHAPE[1:], 150, np.random.default_rng(seed)) for seed in (0, 1))
TRUTH = random_spots(SHAPE, 3, photons=2500, margin=3)


def false_share(locs, truth=TRUTH):
    return 1 - len(errors(locs, truth, 2.5)) / len(locs)


def changing(is_changed, image):
    return simulate_movie(
        TRUTH, SHAPE, background=lambda n: np.where(is_changed(n)[:, None, None], image, CELL)
    )


CHANGES = {
    "a jump": (lambda n: n >= 100, np.roll(CELL, 6, axis=1)),
    "a jump in the margin of a block": (lambda n: n >= 290, np.roll(CELL, -4, axis=0)),
    "lasers that alternate": (lambda n: n % 2 == 1, OTHER),
    "a pulse in every tenth frame": (lambda n: n % 10 == 0, CELL + 2 * OTHER),
}


@pytest.mark.parametrize("name", CHANGES)
def test_frames_that_look_alike_share_a_background(name):
    locs = localize(changing(*CHANGES[name]), camera=SCMOS, frames=(0, 256))
    assert score(locs, TRUTH[TRUTH["frame"] < 256])[0] > 0.97


@pytest.mark.filterwarnings("ignore::napari_psfit.PsfitWarning")
def test_one_image_for_all_would_give_false_rows(monkeypatch):
    monkeypatch.setattr(looks, "_UNLIKE", 1)
    assert false_share(localize(changing(*CHANGES["lasers that alternate"]), camera=SCMOS)) > 0.3


def test_frames_that_are_like_no_others_are_left_out_and_named():
    movie = changing(lambda n: np.isin(n, [40, 41, 300]), CELL + 2 * OTHER)
    with pytest.warns(PsfitWarning, match=r"left out.*: 40 to 41, 300 \(3 in all"):
        locs = localize(movie, camera=SCMOS)
    assert locs.attrs["left_out"] == {"count": 3, "frames": [[40, 41], [300, 300]]}
    assert locs.attrs["rejected"]["frame_left_out"] >= 9
    assert score(locs, TRUTH[~TRUTH["frame"].isin([40, 41, 300])])[0] > 0.97


@pytest.mark.parametrize("link_frames", [False, True])
def test_a_step_gives_the_rows_of_those_frames_as_a_movie_of_their_own(link_frames):
    movie = changing(*CHANGES["lasers that alternate"])[:120]
    options = {"camera": SCMOS, "link_frames": link_frames}
    expected = localize(movie[1::2], **options, frames=(5, 50))
    locs = localize(movie, **options, frames=(11, 101, 2))
    assert len(locs) > 100
    pd.testing.assert_frame_equal(locs, expected.assign(frame=2 * expected["frame"] + 1))


def test_rows_do_not_depend_on_the_movies_length():
    movie = np.concatenate([changing(*CHANGES["a jump"])] * 2)
    given = {"camera": SCMOS, "box": 9, "psf_sigma": 1.3, "threshold": 5, "frames": (0, 256)}
    short, long = (localize(movie[:length], **given) for length in (330, 600))
    pd.testing.assert_frame_equal(short, long, check_exact=True)
    job = Job(movie, Settings(**given))
    assert [job.settled(length) for length in (319, 320, 600)] == [0, 256, 512]


@pytest.mark.parametrize("length", [257, 262, 272])
def test_a_short_last_block_has_the_background_of_the_frames_before_it(length):
    movie = simulate_movie(TRUTH, SHAPE, background=CELL)[:length]
    locs = localize(movie, camera=SCMOS, frames=(256, None))
    assert score(locs, TRUTH[TRUTH["frame"].between(256, length - 1)])[0] > 0.95


def test_a_dense_start_is_fitted_as_it_is_in_a_movie_of_its_own():
    shape = (768, 40, 48)
    dense, sparse = (random_spots(shape, count, photons=2500, seed=count) for count in (30, 2))
    truth = pd.concat([dense[dense["frame"] < 256], sparse[sparse["frame"] >= 256]])
    movie, first = simulate_movie(truth, shape), truth[truth["frame"] < 20]
    alone, locs = (localize(a, camera=SCMOS, frames=(0, 20)) for a in (movie[:256], movie))
    assert score(locs, first)[0] > score(alone, first)[0] - 0.015
    assert 0.6 < coverage(locs, first) < 0.78


def test_the_penalty_is_lower_in_a_crowded_corner_than_elsewhere():
    shape = (40, 64, 96)
    crowd = random_spots((40, 32, 32), 14, photons=2500)
    movie = simulate_movie(pd.concat([crowd, random_spots(shape, 4, seed=1)]), shape)
    job = Job(movie, Settings(camera=SCMOS))
    frames, peaks = job.detect(job.frames)
    penalty = job.finder_at(0).crowds(frames, first_emitters(peaks)).emitters[:, PENALTY]
    assert penalty[(peaks.y < 28) & (peaks.x < 28)].mean() < penalty[peaks.x > 50].mean() - 1


def test_each_block_has_its_own_width():
    shape = (512, 40, 48)
    truth = random_spots(shape, 3, photons=2500)
    width = np.where(truth["frame"] < 256, 1.1, 1.7)
    job = Job(simulate_movie(truth.assign(sigma_y=width, sigma_x=width), shape), Settings())
    found = [job.finder_at(frame).psf.size for frame in (0, 300)]
    assert found == pytest.approx([1.1, 1.7], rel=0.04)
    assert job.survey.psf_sigma == found[0]


def test_frames_out_of_focus_are_left_out_and_the_others_do_not_suffer():
    is_lost = TRUTH["frame"].between(60, 199)
    width = np.where(is_lost, 2.8, 1.2)
    movie = simulate_movie(TRUTH.assign(sigma_y=width, sigma_x=width), SHAPE, background=30)
    with pytest.warns(PsfitWarning, match="focus is lost"):
        locs = localize(movie, camera=SCMOS)
    ((first, last),) = locs.attrs["left_out"]["frames"]
    assert (first, last) == pytest.approx((60, 199), abs=1)
    assert score(locs, TRUTH[~is_lost])[0] > 0.97


def test_haze_gives_few_false_rows(monkeypatch):
    shape = (40, *SHAPE[1:])
    truth = TRUTH[TRUTH["frame"] < 40]
    blurs = random_spots(shape, 16, photons=2500, sigma=4.0, seed=1)
    movie = simulate_movie(pd.concat([truth, blurs]), shape, background=30)
    locs = localize(movie, camera=SCMOS, psf_sigma=1.3)
    assert score(locs, truth)[0] > 0.95
    assert errors(locs, truth)["photons"].median() == pytest.approx(2500, rel=0.05)
    monkeypatch.setattr(pilot, "HAZY", 99)
    with warnings.catch_warnings(action="ignore"):
        assert false_share(localize(movie, camera=SCMOS, psf_sigma=1.3), truth) > 0.2


def test_an_airy_pattern_has_wings_and_a_gaussian_has_none():
    shape, truth = lone_spots(20, photons=10_000)
    movies = airy_movie(truth, shape), simulate_movie(truth, shape)
    airy, plain = (Job(movie, Settings(camera=SCMOS)).survey.scene.psf.wings for movie in movies)
    assert airy > 0.06
    assert plain < 0.02


def test_spots_that_aberrations_stretch_each_in_its_own_way_stay_whole(monkeypatch):
    shape, truth = lone_spots(30, photons=5000)
    stretch, angle = np.random.default_rng(0).normal(0, [[0.11], [9]], (2, len(truth)))
    truth = truth.assign(sigma_y=1.3 + stretch, sigma_x=1.3 - stretch, angle=angle)
    movie = simulate_movie(truth, shape)
    false = len(localize(movie, camera=SCMOS)) - len(truth)
    assert 0 <= false < 0.02 * len(truth)
    monkeypatch.setattr(rules, "ABERRATED", 0)
    assert len(localize(movie, camera=SCMOS)) - len(truth) > 3 * false


def test_a_saturated_bead_has_a_row_in_each_frame():
    bead = pd.DataFrame({"frame": range(60), "y": 20.3, "x": 33.6, "photons": 2e5})
    others = TRUTH[(TRUTH["frame"] < 60) & (np.hypot(TRUTH["y"] - 20, TRUTH["x"] - 34) > 12)]
    truth = pd.concat([others, bead.assign(sigma_y=1.3, sigma_x=1.3)])
    locs = localize(np.minimum(simulate_movie(truth, (60, *SHAPE[1:])), 4095), camera=SCMOS)
    assert len(errors(locs, bead, 0.2)) == 60 == len(locs) - len(errors(locs, others))
