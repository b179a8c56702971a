"""Overlapping spots are taken apart, and single molecules are not."""

import numpy as np
import pytest
from matching import coverage, errors, match, score
from scenes import SCMOS, airy_movie, astigmatic, dense, lone_spots, pairs

from napari_psfit import localize
from napari_psfit.simulate import simulate_movie


def test_pairs_two_sigma_apart_are_resolved(device):
    shape, truth = pairs(2 * 1.3, 10)
    locs = localize(simulate_movie(truth, shape), device=device)
    _, found = match(locs, truth)
    assert (np.bincount(found // 2) == 2).sum() >= 0.9 * len(truth) / 2
    assert len(locs) <= 1.01 * len(truth)
    assert (locs["n_emitters"] == 2).mean() > 0.9
    assert 0.63 < coverage(locs, truth) < 0.74


@pytest.mark.parametrize("distance", [7, 8, 9])
def test_a_bright_neighbour_just_outside_the_box_pulls_nothing(distance):
    shape, truth = pairs(distance, 20, photons=5000)
    locs = localize(simulate_movie(truth, shape), camera=SCMOS)
    assert locs["photons"].median() == pytest.approx(5000, rel=0.01)
    assert 0.63 < coverage(locs, truth) < 0.74


def test_errors_of_a_pair_come_from_the_joint_fit():
    """Along the pair, each position is far less sure than a lone spot's; across it, less so."""
    shape, truth = pairs(2 * 1.3, 40)
    middle = truth.groupby(truth.index // 2)[["y", "x"]].transform("mean")
    truth = truth.assign(y=middle["y"], x=middle["x"] + np.where(truth.index % 2, 1.3, -1.3))
    rows = errors(localize(simulate_movie(truth, shape)), truth)
    assert len(rows) > 0.9 * len(truth)
    assert rows["x_err"].median() > 1.3 * rows["y_err"].median()
    for axis in "yx":
        assert (rows[f"d{axis}"] / rows[f"{axis}_err"]).std() == pytest.approx(1, abs=0.1)


def test_max_emitters_of_one_turns_it_off():
    shape, truth = pairs(2 * 1.3, 5)
    locs = localize(simulate_movie(truth, shape), max_emitters=1)
    assert len(locs) == len(truth) / 2
    assert (locs["n_emitters"] == 1).all()


def test_single_fits_of_neighbours_allow_for_a_sloping_background():
    shape, truth = pairs(6, 20, photons=3000)
    movie = simulate_movie(truth, shape, background=10 + 4 * np.arange(shape[2]))
    rows = errors(localize(movie, camera=SCMOS, max_emitters=1), truth)
    assert len(rows) > 0.95 * len(truth)
    assert abs(rows["dx"].mean()) < 0.25 * rows["x_err"].median()


def test_a_spot_hidden_beside_a_brighter_one_is_found():
    shape, truth = pairs(3.5, 10)
    truth["photons"] = np.where(truth.index % 2, 600.0, 3000.0)
    movie = simulate_movie(truth, shape)
    assert len(localize(movie, max_emitters=1)) < 0.55 * len(truth)
    assert score(localize(movie), truth)[0] > 0.97


def singles(kind, photons):
    shape, truth = lone_spots(60, photons=photons)
    rng = np.random.default_rng(1)
    if kind == "airy":
        return airy_movie(truth, shape), truth
    blur = rng.uniform(1.3, 2.8, len(truth))
    some_blur = np.where(rng.random(len(truth)) < 0.2, blur, 1.3)
    truth = {
        "round": truth,
        "astigmatic": astigmatic(truth),
        "turned": astigmatic(truth, np.pi / 4),
        "slightly astigmatic": truth.assign(sigma_y=1.2, sigma_x=1.45),
        "out of focus": truth.assign(sigma_y=blur, sigma_x=blur),
        "some out of focus": truth.assign(sigma_y=some_blur, sigma_x=some_blur),
    }[kind]
    return simulate_movie(truth, shape), truth


@pytest.mark.parametrize("photons", [800, 5000, 50_000])
@pytest.mark.parametrize(
    "kind",
    [
        "round",
        "astigmatic",
        "turned",
        "slightly astigmatic",
        "out of focus",
        "some out of focus",
        "airy",
    ],
)
def test_single_molecules_stay_whole(kind, photons):
    movie, truth = singles(kind, photons)
    locs = localize(movie)
    found = len(errors(locs, truth, 2.5))
    assert found > 0.99 * len(truth)
    assert len(locs) - found < 0.005 * len(truth)


@pytest.mark.parametrize("model", ["elliptical", "round", "rotated"])
def test_a_crowd_is_resolved_with_each_molecule_reported_once(model):
    movie, truth = dense(2, 8)
    locs = localize(movie, model=model)
    assert score(locs, truth)[0] > 0.85
    assert len(locs) - len(errors(locs, truth)) < 0.02 * len(truth)
    assert locs["n_emitters"].max() == 4
    assert np.isfinite(locs).all(axis=None)
    assert (locs.filter(like="_err") > 0).all(axis=None)
