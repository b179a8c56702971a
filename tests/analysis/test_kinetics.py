import numpy as np
import pandas as pd
import pytest
from blinking_tables import origami_table

import napari_psfit as psfit


@pytest.fixture(scope="module")
def origami():
    locs, sites = origami_table(300, frames=6000, dark=1000, on=4)
    return locs, sites.groupby("region").size()


def test_counts_are_unbiased_and_their_errors_hold(origami):
    locs, true = origami
    counts = psfit.kinetics(locs, by="region", influx=1 / 1000)
    assert counts["sites"].mean() == pytest.approx(true.mean(), rel=0.03)
    assert 0.6 < np.mean(abs(counts["sites"] - true) < counts["sites_err"]) < 0.76
    assert counts["on_frames"].mean() == pytest.approx(4, rel=0.1)
    assert (counts["dark_frames"] * true).mean() == pytest.approx(1000, rel=0.05)
    assert not counts["stuck"].any()


def test_times_of_a_trace_worked_by_hand():
    locs = pd.DataFrame({"frame": [10, 11, 14, 50, 50], "y": 0.0, "x": 0.0, "cluster": 7})
    locs.attrs = {"frames": [0, 100], "frame_time_s": 0.2}
    (row,) = psfit.kinetics(locs, max_gap=2).itertuples()
    assert (row.cluster, row.events, row.on_frames, row.dark_frames) == (7, 2, 3, 45)
    assert (row.on_s, row.dark_s) == pytest.approx((0.6, 9))
    assert np.isnan(row.sites)
    trace = psfit.kinetics(locs, max_gap=1, trace=7)
    assert trace.events.to_numpy().tolist() == [[10, 12], [14, 15], [50, 51]]
    assert trace.plot().axes[1].get_xlim() == (0, 20)


def test_the_influx_is_calibrated_on_known_groups(origami):
    locs, true = origami
    counts = psfit.kinetics(locs, known=true[:40].to_dict())
    step = counts.attrs["history"][-1]
    assert abs(step["influx"] - 1 / 1000) < 3 * step["influx_err"] < 1e-4
    full = psfit.kinetics(locs, known=true.index[true == 12], known_sites=12)
    assert full["sites"][true == 12].mean() == pytest.approx(12)


def test_merged_or_cut_tables_give_the_same_count(origami):
    locs, true = origami
    for table in psfit.merge(locs), locs[locs["frame"] >= 2000]:
        counts = psfit.kinetics(table, influx=1e-3)
        assert counts["sites"].mean() == pytest.approx(true.mean(), rel=0.03)


def test_stuck_imagers_are_marked(origami):
    frames = {300: np.arange(2000, 2600), 301: np.arange(4000, 4200, 9)}
    stuck = [pd.DataFrame({"frame": f, "y": 0.0, "x": 0.0, "region": k}) for k, f in frames.items()]
    with pytest.warns(psfit.PsfitWarning, match="2 of 302 groups"):
        counts = psfit.kinetics(pd.concat([origami[0], *stuck]), influx=1e-3)
    assert counts.loc[counts["stuck"] & counts["sites"].isna(), "region"].tolist() == [300, 301]


def test_a_falling_rate_is_reported(origami):
    locs = origami[0]
    with pytest.warns(psfit.PsfitWarning, match="steady rate"):
        psfit.kinetics(locs[(locs["frame"] < 3000) | (locs["site"] % 4 > 0)])


def test_an_empty_region_counts_as_no_site(origami):
    squares = [[(y, 3), (y, 7), (y + 4, 7), (y + 4, 3)] for y in (3, 500)]
    counts = psfit.kinetics(psfit.select(origami[0], squares, action="number"), influx=1e-3)
    assert counts["sites"][0] > 4
    assert counts["sites"][1] == 0


def test_an_empty_table(origami):
    assert psfit.kinetics(origami[0][:0], influx=1e-3).empty


def test_real_picks_have_their_frame_time(shared_data):
    locs = psfit.read_localizations(shared_data / "qpainter/testfile_2.hdf5")
    with pytest.warns(psfit.PsfitWarning, match="stuck|steady"):
        counts = psfit.kinetics(locs)
    assert len(counts) == 611
    np.testing.assert_allclose(counts["on_s"], 0.1 * counts["on_frames"], rtol=1e-3)
    assert counts.loc[counts["group"] == 5, "stuck"].all()  # on throughout the first 7,000 frames


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "pick"}, "'pick'"),
        ({"influx": 1500}, "no more than 1"),
        ({"influx": 1e-3, "known_sites": 1}, "not both"),
        ({"known": [1]}, "known_sites"),
        ({"known": [999], "known_sites": 1}, "no region 999"),
        ({"trace": -1}, "no region -1"),
    ],
)
def test_refusals(origami, options, message):
    with pytest.raises(psfit.PsfitError, match=message):
        psfit.kinetics(origami[0], **options)
