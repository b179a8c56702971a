"""Single sites, rings and averages of picked particles."""

import numpy as np
import pandas as pd
import pytest
from blinking_tables import FLAG_NM, GRID_NM, PIXEL_NM, origami_table
from scipy.io import loadmat
from scipy.spatial import KDTree

import napari_psfit as psfit

TURNS = np.exp(2j * np.pi * np.arange(8) / 8)
PORE = np.array([(53.7 * t.real, 53.7 * t.imag, z) for t in TURNS for z in (-25, 25)])


def spread_nm(particle, sites, axes=("y", "x")):
    """Along one axis, of the rows that come from the same site of the design."""
    places = particle[list(axes)] * [1 if axis == "z_nm" else PIXEL_NM for axis in axes]
    return np.sqrt(
        places.groupby(sites["which"][particle["site"]].to_numpy()).var().mean(axis=None)
    )


@pytest.mark.parametrize(("design", "claimed"), [(0.75 * GRID_NM, 1), (FLAG_NM, 0.75)])
def test_sites_are_split_and_their_errors_hold(design, claimed):
    locs, sites = origami_table(40, frames=15_000, design=design)
    locs[locs.filter(like="_err").columns] *= claimed
    found = psfit.find_clusters(locs, sites=True, measure=True)
    apart, nearest = KDTree(sites[["y", "x"]]).query(found[["y", "x"]])
    assert len(set(nearest)) == len(found) >= 0.99 * len(sites)
    assert apart.max() < 0.04
    assert 0.6 < np.mean(abs(found["x"] - sites["x"].to_numpy()[nearest]) < found["x_err"]) < 0.76
    assert (found["region"] == sites["region"].to_numpy()[nearest]).all()


def test_sites_that_are_too_close_are_reported():
    locs, _ = origami_table(
        20, frames=20_000, design=np.array([[0, 0], [0, 8], [30, 0], [60, 0], [0, 40]])
    )
    with pytest.warns(psfit.PsfitWarning, match="each may be two"):
        psfit.find_clusters(locs, sites=True)
    with pytest.raises(psfit.PsfitError, match="y_err"):
        psfit.find_clusters(locs.drop(columns="y_err"), sites=True)


def measured(locs, radius=1.0):
    corners = radius * np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)])
    centres = locs.groupby("region")[["y", "x"]].mean().to_numpy()
    return psfit.select(locs, [(at + corners, "ellipse") for at in centres], action="measure")


def test_pores_have_their_radius_and_the_distance_of_their_rings():
    pores = measured(origami_table(200, frames=3000, design=PORE, error_nm=8)[0], 1.2)
    for name, true in ("ring_radius", 53.7), ("ring_distance", 50):
        miss = (pores[f"{name}_nm"] - true).dropna()
        assert len(miss) > 190
        assert abs(miss.mean()) < 0.5
        assert 0.58 < np.mean(abs(miss) < pores[f"{name}_err_nm"][miss.index]) < 0.8


def test_a_background_moves_neither_the_radius_nor_the_distance():
    locs, rng = (
        origami_table(100, frames=3000, design=PORE, error_nm=6)[0],
        np.random.default_rng(0),
    )
    locs[["y", "x"]] += rng.normal(0, np.sqrt(12**2 - 6**2) / PIXEL_NM, (len(locs), 2))
    strays = pd.DataFrame(rng.uniform([0, 0, -400], [55, 55, 400], (25_000, 3)))
    table = pd.concat([locs, strays.set_axis(["y", "x", "z_nm"], axis=1)])
    table.attrs = locs.attrs
    pores = measured(table, 1.2)
    for name, true in ("ring_radius_nm", 53.7), ("ring_distance_nm", 50):
        assert pores[name].count() > 90
        assert pores[name].mean() == pytest.approx(true, abs=0.6)


def test_rings_that_are_barely_resolved_are_reported():
    with pytest.warns(psfit.PsfitWarning, match="barely resolved"):
        measured(origami_table(60, frames=3000, design=PORE[:, :2], error_nm=18)[0], 1.3)


def test_a_spot_is_no_ring_and_one_ring_is_not_two():
    spots, _ = origami_table(50, design=np.zeros((5, 2)), error_nm=20)
    assert measured(spots)["ring_radius_nm"].isna().all()
    three, _ = origami_table(50, design=PORE[[0, 6, 10], :2], error_nm=1)
    assert measured(three)["ring_radius_nm"].isna().mean() > 0.95
    flat = measured(origami_table(50, design=PORE * [1, 1, 0])[0])
    assert flat["ring_radius_nm"].notna().all()
    assert flat["ring_distance_nm"].isna().mean() > 0.9


def test_particles_are_averaged_in_3d_and_keep_their_motion():
    locs, sites = origami_table(16, frames=8000, design=FLAG_NM)
    locs = locs[
        locs.groupby("region")["site"].transform("nunique") > 3
    ]  # fewer fit in several ways
    particle = psfit.average(locs, by="region")
    assert spread_nm(particle, sites) < 3.2
    assert spread_nm(particle, sites, ["z_nm"]) < 6.5
    turned = (locs["y"] + 1j * locs["x"]) * np.exp(1j * particle["turn"])
    np.testing.assert_allclose(
        turned + particle.y_shift + 1j * particle.x_shift, particle.y + 1j * particle.x
    )
    np.testing.assert_allclose(locs["z_nm"] + particle["z_shift_nm"], particle["z_nm"])
    assert particle[["y", "x"]].min(axis=None) > 0


def test_a_particle_of_another_kind_matches_worst():
    locs, _ = origami_table(24)
    other = origami_table(1, design=0.5 * PORE[:, :2])[0].assign(region=99)
    particle = psfit.average(pd.concat([locs, other, other.assign(region=-1)]))
    assert len(particle) == len(locs) + len(other)
    assert particle.groupby("region")["match"].first().idxmin() == 99


def test_symmetry_is_assumed_only_if_it_is_asked_for():
    locs, _ = origami_table(
        60, frames=3000, design=PORE[2::2, :2]
    )  # one corner of eight is missing

    def corners(particle):
        centre = particle[["y", "x"]].quantile([0.01, 0.99]).mean()
        angle = np.angle((particle.y - centre.y) + 1j * (particle.x - centre.x))
        first = np.angle(np.exp(8j * angle).mean()) / 8
        counts = np.bincount(np.rint((angle - first) * 4 / np.pi).astype(int) % 8, minlength=8)
        return counts.min() / counts.mean()

    assert corners(psfit.average(locs)) < 0.2
    assert corners(psfit.average(locs, symmetry=8)) > 0.7


@pytest.mark.parametrize("blinks", [1, 15])
def test_random_blobs_gain_no_structure(blinks):
    rng = np.random.default_rng(0)
    place = rng.normal(0, 0.2, (60 * 150 // blinks, 2)).repeat(blinks, axis=0)
    locs = pd.DataFrame(rng.normal(place, 0.03), columns=["y", "x"])
    locs = locs.assign(region=np.arange(60).repeat(150), y_err=0.03, x_err=0.03)
    locs.attrs["pixel_size_nm"] = PIXEL_NM
    with pytest.warns(psfit.PsfitWarning, match="centred and not turned"):
        particle = psfit.average(locs)
    assert not particle["turn"].any()
    np.testing.assert_allclose(particle[["y", "x"]].std(), 0.2, rtol=0.1)


def test_real_letters_are_found_twice(shared_data):
    picks = loadmat(shared_data / "datafusion2d/tud_dol50_filtered.mat", simplify_cells=True)
    locs = pd.concat(
        pd.DataFrame(one["points"], columns=["x", "y"]).assign(
            group=k, y_err=one["sigma"], x_err=one["sigma"]
        )
        for k, one in enumerate(picks["particles"][:150])
    )
    locs.attrs["pixel_size_nm"] = 130.0
    assert psfit.average(locs).attrs["history"][-1]["agreement"] > 0.9


def test_refusals():
    locs, _ = origami_table(3)
    for table, message in (locs, "there are 3"), (locs.drop(columns="region"), "needs groups"):
        with pytest.raises(psfit.PsfitError, match=message):
            psfit.average(table)
