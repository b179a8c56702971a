"""Molecules in a row, of which one window cannot hold all."""

import numpy as np
import pandas as pd
from matching import score
from scenes import SCMOS

from napari_psfit import localize
from napari_psfit.find import known, rules
from napari_psfit.find.crowd import first_emitters
from napari_psfit.find.selfcheck import Kind, known_finder
from napari_psfit.find.state import DROPPED, STATE
from napari_psfit.simulate import simulate_movie

SHAPE = (150, 40, 56)


def rows_of_five(apart):
    """One in every frame, each time at another place."""
    moves = np.random.default_rng(0).uniform(-8, 8, (SHAPE[0], 2)).repeat(5, axis=0)
    frame, place = np.divmod(np.arange(len(moves)), 5)
    truth = pd.DataFrame({"frame": frame, "y": 20 + moves[:, 0], "x": 28 + moves[:, 1]})
    truth = truth.assign(x=truth["x"] + apart * (place - 2), photons=3000, sigma_y=1.3, sigma_x=1.3)
    return simulate_movie(truth, SHAPE, camera=SCMOS, seed=0), truth


def test_rows_that_all_lie_one_way_are_not_taken_for_astigmatism():
    movie, truth = rows_of_five(3.0)
    assert score(localize(movie, camera=SCMOS), truth)[0] > 0.95


def test_a_molecule_is_settled_only_by_a_fit_that_held_its_close_neighbours(monkeypatch):
    movie, truth = rows_of_five(3.7)
    options = {"camera": SCMOS, "psf_sigma": 1.3, "max_emitters": 2}
    _, rmse = score(localize(movie, **options), truth)
    monkeypatch.setattr(rules, "COUPLED", 0)
    assert rmse < 0.8 * score(localize(movie, **options), truth)[1]


def test_a_window_grows_until_it_holds_all_of_a_cluster_that_has_one_peak(monkeypatch):
    def molecules():
        finder, frames = known_finder(Kind())
        emitters = finder.settle(frames, first_emitters(finder.detect(frames)))
        return np.count_nonzero(emitters[:, STATE] != DROPPED)

    assert molecules() == len(known.CROWD) * known.FRAMES
    monkeypatch.setattr(rules, "GROWTH", 1)
    assert molecules() < len(known.CROWD) * known.FRAMES
