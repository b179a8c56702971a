"""Picasso's own names for groups and events, and its files of picks."""

import h5py
import numpy as np
import pandas as pd
import pytest
import yaml

import napari_psfit as psfit
from napari_psfit.analysis.region import Region, save_regions


@pytest.fixture
def grid():
    y, x = np.mgrid[0.05:20:0.1, 0.05:30:0.1].reshape(2, -1)
    locs = pd.DataFrame({"frame": 0, "y": y, "x": x})
    locs.attrs["pixel_size_nm"] = 130.0
    return locs


def test_picasso_gets_the_latest_groups_and_the_lengths_of_events(tmp_path):
    locs = pd.DataFrame({"frame": [0, 2, 9], "y": 5.0, "x": [5.0, 5, 15], "group": 7})
    locs.attrs["pixel_size_nm"] = 100.0
    merged = psfit.find_clusters(psfit.merge(locs, radius_nm=50), radius_nm=50, min_count=1)
    numbered = psfit.select(merged, [(0, 10), (0, 20), (20, 15)], action="number")
    for table, groups in ((merged, [0, 1]), (numbered, [-1, 0])):
        psfit.write_localizations(table, tmp_path / "a.hdf5")
        with h5py.File(tmp_path / "a.hdf5") as file:
            seen = [file["locs"][name].tolist() for name in ("group", "len", "n")]
        assert seen == [groups, [3, 1], [2, 1]]
        pd.testing.assert_frame_equal(psfit.read_localizations(tmp_path / "a.hdf5"), table)


@pytest.mark.parametrize(
    ("picks", "area"),
    [
        ({"Shape": "Circle", "Diameter (nm)": 520, "Centers": [[20, 8]]}, 4 * np.pi),
        ({"Diameter": 4, "Centers": [[20, 8]]}, 4 * np.pi),
        ({"Shape": "Square", "Side Length (nm)": 520, "Centers": [[20, 8]]}, 16),
        ({"Shape": "Box", "Corners": [[[23, 7], [17, 9]]]}, 12),
        ({"Shape": "Rectangle", "Width": 2, "Center-Axis-Points": [[[17, 4], [23, 12]]]}, 20),
        ({"Shape": "Polygon", "Vertices": [[[17, 6], [23, 6], [20, 12], [17, 6]], [[1, 1]]]}, 18),
    ],
)
def test_picks_are_read(grid, tmp_path, picks, area):
    (tmp_path / "picks.yaml").write_text(yaml.safe_dump(picks))
    (row,) = psfit.select(grid, tmp_path / "picks.yaml", action="measure").itertuples()
    assert (row.y, row.x, row.count / 100) == pytest.approx((8, 20, area), rel=0.02)


@pytest.mark.parametrize(("radius", "shape"), [(2, "Circle"), (3, "Polygon")])
def test_picks_are_written(grid, tmp_path, radius, shape):
    regions = [Region.circle(np.array([8.0, 20]), 2), Region.circle(np.array([5.0, 6]), radius)]
    save_regions(regions, tmp_path / "picks.yaml", 130)
    assert yaml.safe_load((tmp_path / "picks.yaml").read_text())["Shape"] == shape
    read, own = (
        psfit.select(grid, r, action="measure") for r in (tmp_path / "picks.yaml", regions)
    )
    pd.testing.assert_frame_equal(read, own, rtol=0.01)


def test_another_yaml_is_no_picks(grid, tmp_path):
    (tmp_path / "picks.yaml").write_text("Width: 32\nHeight: 32")
    with pytest.raises(psfit.PsfitError, match="Save pick regions"):
        psfit.select(grid, tmp_path / "picks.yaml")
