"""Errors hold in a crowd, and a lone spot's are its Cramér-Rao bounds."""

import numpy as np
import pandas as pd
import pytest
from matching import errors
from scenes import SCMOS, dense

from napari_psfit import localize
from napari_psfit.find.finder import Finder
from napari_psfit.find.scene.density import Density, count_neighbours
from napari_psfit.find.scene.psf import Traits
from napari_psfit.simulate import simulate_movie
from napari_psfit.simulate.optics import PLAIN
from napari_psfit.simulate.recordings import record_scene


def covered_by_thirds(locs, truth):
    rows = errors(locs, truth, 2.5).sort_values("x_err")
    is_inside = (abs(rows["dx"] - rows["dx"].median()) < rows["x_err"]).to_numpy()
    return np.array([part.mean() for part in np.array_split(is_inside, 3)])


CROWDS = {
    "uniform": lambda: dense(3, 20),
    "filaments": lambda: (lambda scene: (scene.movie, scene.truth))(
        record_scene(shape=(60, 64, 80), per_um2=1.5, seed=4)
    ),
}


@pytest.mark.parametrize("name", CROWDS)
def test_errors_hold_in_a_crowd_whatever_their_size(name, monkeypatch):
    movie, truth = CROWDS[name]()
    locs = localize(movie, camera=SCMOS)
    thirds = covered_by_thirds(locs, truth)
    assert 0.6 < thirds.mean() < 0.76
    assert (abs(thirds - 0.68) < 0.15).all()

    monkeypatch.setattr(Finder, "error_factors", lambda self, _, rows: np.ones(len(rows), "f4"))
    bounds = localize(movie, camera=SCMOS)
    assert covered_by_thirds(bounds, truth).mean() < thirds.mean() - 0.1


def test_linked_errors_hold_too():
    scene = record_scene(shape=(100, 64, 80), per_um2=0.6, depth_nm=300, seed=5)
    rows = errors(localize(scene.movie, camera=SCMOS, link_frames=True), scene.truth, 2.5)
    is_inside = abs(rows["dx"] - rows["dx"].median()) < rows["x_err"]
    assert 0.6 < np.average(is_inside, weights=rows["n_frames"]) < 0.76


def test_lone_spots_keep_their_bounds_even_with_a_psf_that_is_no_gaussian(monkeypatch):
    rng, grid = np.random.default_rng(0), np.mgrid[:60, 12:53:20, 12:73:20].reshape(3, -1).T
    places = grid[:, 1:] + rng.uniform(-4, 4, (len(grid), 2))
    truth = pd.DataFrame({"frame": grid[:, 0], "y": places[:, 0], "x": places[:, 1]})
    movie = simulate_movie(truth.assign(photons=5000), (60, 64, 84), optics=PLAIN, camera=SCMOS)
    locs = localize(movie, camera=SCMOS)
    assert locs["chi2"].median() > 1.2
    monkeypatch.setattr(Finder, "error_factors", lambda self, _, rows: np.ones(len(rows), "f4"))
    pd.testing.assert_frame_equal(locs, localize(movie, camera=SCMOS))


def test_neighbours_are_counted_as_by_all_distances():
    rng = np.random.default_rng(0)
    places = np.c_[rng.integers(0, 3, 300), rng.uniform(0, 40, (300, 2))]
    apart = np.linalg.norm((places[:, None] - places) * [99, 1, 1], axis=2)
    np.testing.assert_array_equal(count_neighbours(places, 4), (apart < 4).sum(axis=1) - 1)


@pytest.mark.parametrize(("height", "dimension"), [(0, 1), (100, 2)])
def test_a_filament_is_told_from_a_plane(height, dimension):
    rng, count = np.random.default_rng(0), 20_000
    frame = rng.integers(0, 200 if height else 2000, count)
    places = np.c_[frame, rng.uniform(0, height, count), rng.uniform(0, 100, count)]
    density = Density.of(places, True, np.ones(count), np.ones(count), Traits(1.0))
    assert density.dimension == pytest.approx(dimension, abs=0.15)
