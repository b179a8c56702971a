import numpy as np
import pandas as pd
import pytest
from blinking_tables import blinking_table

import napari_psfit as psfit


def table(frame, x=5.0, **columns):
    locs = pd.DataFrame({"frame": frame, "y": 3.0, "x": x, "y_err": 0.1, "x_err": 0.1, **columns})
    locs.attrs["pixel_size_nm"] = 100.0
    return locs


def test_each_kind_of_column():
    locs = table([7, 8], [5.0, 5.25], x_err=[0.1, 0.2], photons=[900, 100], photons_err=[30, 40])
    locs = locs.assign(background=[10, 14], background_err=[0.6, 0.8], label=["a", "b"])
    before = locs.copy()
    merged = psfit.merge(locs)
    expected = {"frame": 7, "y": 3, "x": 5.05, "y_err": 0.1 / 2**0.5, "x_err": 125**-0.5}
    expected |= {"photons": 1000, "photons_err": 50, "background": 12, "background_err": 0.5}
    expected |= {"label": "a", "n_frames": 2, "span_frames": 2}
    assert merged.iloc[0].to_dict() == pytest.approx(expected)
    assert merged.attrs["history"] == [
        {"step": "merge", "radius_nm": None, "max_gap": 1, "options": {}}
    ]
    pd.testing.assert_frame_equal(locs, before)
    assert "history" not in locs.attrs


@pytest.mark.parametrize(("max_gap", "lengths"), [(0, [2, 1, 1]), (1, [3, 1]), (2, [4])])
def test_gaps(max_gap, lengths):
    assert psfit.merge(table([0, 1, 3, 6]), max_gap=max_gap)["n_frames"].tolist() == lengths


def test_reach_is_four_errors_or_the_radius():
    assert [len(psfit.merge(table([0, 1], [5, 5 + step]))) for step in (0.56, 0.57)] == [1, 2]
    assert [len(psfit.merge(table([0, 1], [5, 7]), radius_nm=r)) for r in (201, 199)] == [1, 2]


def test_rows_of_one_frame_stay_apart_and_the_nearer_one_joins():
    merged = psfit.merge(table([0, 1, 1], [5.0, 5.2, 4.9]))
    assert merged["x"].tolist() == pytest.approx([4.95, 5.2])


@pytest.mark.parametrize("channel", ["channel", "Channel Name", "Label Set"])
def test_z_and_channel_keep_molecules_apart(channel):
    merged = psfit.merge(table([0, 1, 2], z_nm=[0, 300, 20], z_err_nm=20))
    assert merged["z_nm"].tolist() == [10, 300]
    merged = psfit.merge(table([0, 1, 2], **{channel: ["red", "green", "red"]}))
    assert merged["n_frames"].tolist() == [2, 1]


def test_molecules_are_recovered_and_their_errors_are_true():
    truth = blinking_table(20_000, "uniform", frames=2000, precision_nm=0, on_frames=3)
    rng = np.random.default_rng(0)
    error = rng.uniform(0.04, 0.16, len(truth))
    locs = truth.assign(y=rng.normal(truth.y, error), x=rng.normal(truth.x, error))
    merged = psfit.merge(locs.assign(y_err=error, x_err=error, true_x=truth.x))
    assert len(merged) == pytest.approx(truth["molecule"].nunique(), rel=0.005)
    assert np.std((merged.x - merged.true_x) / merged.x_err) == pytest.approx(1, abs=0.03)
    assert merged["photons"].sum() == locs["photons"].sum()
    assert psfit.merge(merged, max_gap=50)["n_frames"].sum() == len(locs)


def test_order_index_and_origins_do_not_matter():
    locs = blinking_table(3000, frames=300)
    odd = locs.sample(frac=1, random_state=0).set_axis(["same"] * len(locs))
    odd = odd.assign(frame=odd["frame"] + 1e6, y=odd["y"] - 500)
    a, b = (psfit.merge(t).sort_values("x")[["x", "n_frames"]] for t in (locs, odd))
    np.testing.assert_allclose(a, b)


def test_missing_values_lose_no_row_and_invent_no_error():
    locs = table([0, 1, np.nan, 2, 9], [5, 5, 5, np.nan, 1e30], x_err=[0.1, np.nan, 1, 1, 0.1])
    with pytest.warns(psfit.PsfitWarning, match="2 rows have no frame or position"):
        merged = psfit.merge(locs.assign(z_nm=[np.nan, 40, 1, 1, np.nan], z_err_nm=10))
    assert merged["n_frames"].tolist() == [2, 1, 1, 1]
    np.testing.assert_allclose(merged["x"], [5, 1e30, 5, np.nan])
    np.testing.assert_allclose(merged["z_nm"], [40, np.nan, 1, 1])
    assert np.isnan(merged["x_err"][0])


def test_table_without_errors_needs_a_radius():
    locs = table([0, 1], [5, 5.2]).drop(columns=["y_err", "x_err"])
    with pytest.raises(psfit.PsfitError, match=r"'y_err'.*radius_nm"):
        psfit.merge(locs)
    assert psfit.merge(locs, radius_nm=50)["x"].tolist() == pytest.approx([5.1])


def test_empty_table():
    merged = psfit.merge(table([]))
    assert merged.empty
    assert "n_frames" in merged


@pytest.mark.parametrize(
    ("locs", "message"),
    [
        (table([0]).drop(columns="frame"), "'frame'"),
        (table([0.5]), "frame numbers"),
        (table([0], ["left"]), "'x' holds values that are not numbers"),
        ("run.csv", "read_localizations"),
    ],
)
def test_bad_tables(locs, message):
    with pytest.raises(psfit.PsfitError, match=message):
        psfit.merge(locs)


def test_widths_are_paired_where_the_angle_wraps():
    locs = table([0, 1], angle=[0.78, -0.78], sigma_x=[2.0, 1.2], sigma_y=[1.0, 2.2])
    merged = psfit.merge(locs.assign(sigma_x_err=[0.6, 0.4], sigma_y_err=[0.3, 0.8]))
    names = ["angle", "sigma_x", "sigma_y", "sigma_x_err", "sigma_y_err"]
    assert merged.loc[0, names].tolist() == pytest.approx([0.78, 2.1, 1.1, 0.5, 0.25])


def test_merged_rows_last_for_their_frames():
    frames = np.r_[0:30, 34:50, 60:62]
    locs = pd.DataFrame({"frame": frames, "y": 5.0, "x": 5.0, "y_err": 0.1, "x_err": 0.1})
    assert psfit.merge(psfit.merge(locs), max_gap=4)["n_frames"].tolist() == [46, 2]


def test_merging_sums_other_programs_counts_and_spans_the_gaps():
    locs = pd.DataFrame({"frame": [0, 3, 5, 20], "y": 5.0, "x": 5.0, "detections": [2, 1, 3, 1]})
    locs.attrs["pixel_size_nm"] = 100.0
    merged = psfit.merge(locs.assign(len=[2, 1, 4, 1]), radius_nm=50, max_gap=2)
    assert list(merged["detections"]) == [6, 1]
    assert list(merged["span_frames"]) == list(merged["len"]) == [9, 1]
