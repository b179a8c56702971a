import numpy as np
import pandas as pd
import pytest
from blinking_tables import blinking_at, in_a_cell
from scipy.spatial import KDTree

import napari_psfit as psfit


def colours(distance_nm, blinks=1, count=1500, **clusters):
    """Half of the green molecules have a red partner, and as many red ones have none."""
    rng = np.random.default_rng(0)
    green, angle = in_a_cell(count, rng, **clusters), rng.uniform(0, 2 * np.pi, count)
    partners = green + distance_nm * np.column_stack([np.sin(angle), np.cos(angle)])
    red = np.r_[partners[::2], in_a_cell(count // 2, rng)]
    return [blinking_at(places, rng, blinks=blinks) for places in (green, red)]


@pytest.mark.parametrize(("distance", "blinks"), [(30, 1), (30, 4), (12, 1), (75, 1)])
def test_partners_are_counted_and_their_distance_is_unbiased(distance, blinks):
    near = psfit.colocalize(*colours(distance, blinks))
    assert abs(near.fraction - 0.5) < min(0.05, 3 * near.fraction_err)
    assert abs(near.distance_nm - distance) < min(1.5, 4 * near.distance_err_nm)
    assert near.p_value < 0.01


def test_tables_without_errors_and_the_plot(tmp_path):
    near = psfit.colocalize(*(table[["y", "x"]][::2] for table in colours(30)))
    assert near.distance_nm == pytest.approx(30, abs=1.5)
    near.save(tmp_path / "near.png")
    near.save(tmp_path / "near.csv")
    table = pd.read_csv(tmp_path / "near.csv")
    assert table["fit"].sum() == pytest.approx(table["pairs"].sum(), rel=0.03)


def test_partners_within_clusters():
    with pytest.warns(psfit.PsfitWarning, match="also share larger domains"):
        near = psfit.colocalize(*colours(30, 2, cluster=10, spread_nm=80))
    assert near.fraction == pytest.approx(0.5, abs=0.07)


def test_shared_domains_give_no_distance():
    rng = np.random.default_rng(0)
    both = in_a_cell(3000, rng, cluster=30, spread_nm=80)
    with pytest.warns(psfit.PsfitWarning, match="at no one distance"):
        near = psfit.colocalize(blinking_at(both[::2], rng), blinking_at(both[1::2], rng))
    assert near.p_value < 0.01
    assert np.isnan(near.distance_nm)


@pytest.mark.filterwarnings("ignore::napari_psfit.PsfitWarning")
def test_independent_clustered_colours_in_one_cell_are_not_called_colocalized():
    rng = np.random.default_rng(0)

    def colour(count):
        return blinking_at(in_a_cell(count, rng, cluster=5), rng, blinks=2)

    p = np.array([psfit.colocalize(colour(250), colour(3000)).p_value for _ in range(30)])
    assert np.sum(p < 0.05) <= 4
    assert 0.35 < p.mean() < 0.65


def table(places_nm):
    locs = pd.DataFrame(places_nm / 100, columns=["y", "x"])
    locs.attrs["pixel_size_nm"] = 100.0
    return locs


def test_even_rows_correlate_by_one_up_to_the_cells_edge():
    places = in_a_cell(10_000, np.random.default_rng(0))
    own = psfit.colocalize(table(np.r_[places, [[np.nan, 0]]]), max_distance_nm=500)
    np.testing.assert_allclose(own.nearest_nm[:-1], KDTree(places).query(places, 2)[0][:, 1])
    assert own.density_per_um2 == pytest.approx(10_000 / (np.pi * 50 * 0.91), rel=0.02)
    assert own.median_nm == pytest.approx(own.chance_median_nm, rel=0.02)
    np.testing.assert_allclose(
        own.table["pair_correlation"][10:], 1, atol=0.035
    )  # 0.85 uncorrected


def test_clusters_have_the_pair_correlation_of_a_thomas_process():
    own = psfit.colocalize(table(in_a_cell(20_000, np.random.default_rng(0), cluster=10)))
    distance, density = own.table["distance_nm"], 20_000 / (np.pi * 50e6 * 0.91)
    true = 1 + 9 * np.exp(-(distance**2) / (4 * 40**2)) / (4 * np.pi * 40**2) / density
    np.testing.assert_allclose(own.table["pair_correlation"][3:], true[3:], rtol=0.1)
    assert own.plot().axes


def test_refusals_and_a_table_that_is_not_merged():
    green, red = colours(30)
    with pytest.warns(psfit.PsfitWarning, match="merge first"):
        psfit.colocalize(green)
    with pytest.raises(psfit.PsfitError, match="a table has 0"):
        psfit.colocalize(green, red[:0])
    with pytest.raises(psfit.PsfitError, match="lower max_distance_nm"):
        psfit.colocalize(green, red, max_distance_nm=2000)
    red.attrs["pixel_size_nm"] = 130.0
    with pytest.raises(psfit.PsfitError, match="align"):
        psfit.colocalize(green, red)
