import json
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from blinking_tables import blinking_table, curved_drift, drifted, origami_table, remaining_nm

import napari_psfit as psfit

FRAMES = 1000
DRIFT = curved_drift(FRAMES)


@pytest.fixture(scope="module")
def still():
    return blinking_table(12_000, "clusters", frames=FRAMES, side=60, z=True)


@pytest.fixture(scope="module")
def corrected(still):
    return psfit.correct_drift(drifted(still, DRIFT))


def test_under_3_nm_remain_of_300():
    still = blinking_table(200_000, "filaments", z=True)
    corrected = psfit.correct_drift(drifted(still, curved_drift(5000)))
    assert remaining_nm(corrected, still, ["y", "x", "z_nm"]) < 1
    # Also against the first frame, whose own error moves the whole picture.
    assert 100 * np.sqrt(np.mean((corrected.y - still.y) ** 2 + (corrected.x - still.x) ** 2)) < 3


def test_curve_is_what_was_subtracted(still, corrected):
    np.testing.assert_allclose(corrected.x + corrected.x_drift, drifted(still, DRIFT).x)
    curve = psfit.drift_curve(corrected).table
    assert curve.iloc[0].tolist() == [0, 0, 0, 0]
    miss = (curve[["y", "x", "z_nm"]] - DRIFT[curve["frame"]]) * [100, 100, 1]
    assert miss.std().max() < 2
    assert len(json.dumps(corrected.attrs)) < 300


def test_curve_applies_to_another_table_and_adds_up(still, corrected):
    curve = psfit.drift_curve(corrected)
    other = psfit.correct_drift(drifted(still, DRIFT)[::3], curve=curve)
    np.testing.assert_allclose(other.z_nm, corrected.z_nm[::3])
    twice = psfit.correct_drift(other, curve=curve)
    np.testing.assert_allclose(twice.y_drift, 2 * other.y_drift)
    with pytest.warns(psfit.PsfitWarning, match="outside the curve's frames"):
        psfit.correct_drift(still.assign(frame=still.frame + 500), curve=curve)


def test_curve_is_plotted_in_nm_and_saved(corrected, tmp_path):
    curve = psfit.drift_curve(corrected)
    np.testing.assert_allclose(curve.plot().axes[0].lines[0].get_ydata(), 100 * curve.table.x)
    curve.save(tmp_path / "drift.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "drift.csv"), curve.table, rtol=1e-6)


def test_foreign_table(still):
    locs = drifted(still, DRIFT)[["frame", "y", "x"]].astype({"y": "float32"})
    locs.attrs = {}
    locs.loc[:4, "y"] = [np.nan, np.inf, 1e12, -1e7, np.nan]
    locs = locs.assign(frame=locs["frame"] + 40_001.0, x=locs["x"] - 900)
    shuffled = locs.sample(frac=1, random_state=0)
    corrected = psfit.correct_drift(shuffled)
    assert corrected.index.equals(shuffled.index)
    assert corrected["y"].dtype == np.float32
    assert remaining_nm(corrected.sort_index()[5:], still[5:]) < 3


def test_large_drift_over_a_large_field():
    still = blinking_table(20_000, "clusters", frames=FRAMES, side=2000)
    drift = np.outer(np.linspace(0, 1, FRAMES), [30, -20, 0])
    assert remaining_nm(psfit.correct_drift(drifted(still, drift)), still) < 3


def test_segment_frames(still):
    corrected = psfit.correct_drift(drifted(still, DRIFT), segment_frames=49)
    assert corrected.attrs["history"][-1]["segments"] == 20
    assert remaining_nm(corrected, still) < 3


def test_a_noisy_curve_comes_with_its_error():
    still = blinking_table(3000, frames=FRAMES)
    with pytest.warns(psfit.PsfitWarning, match="uncertain by about"):
        corrected = psfit.correct_drift(drifted(still, DRIFT))
    assert 0.5 < remaining_nm(corrected, still) / (100 * psfit.drift_curve(corrected).error) < 2


def test_a_few_blinks_are_enough():
    still = blinking_table(700, "clusters", frames=FRAMES, on_frames=1)
    assert remaining_nm(psfit.correct_drift(drifted(still, DRIFT)), still) < 5


TIME = np.arange(FRAMES)


@pytest.mark.parametrize(
    ("when", "by", "jumps"),
    [
        (TIME >= 431, [3, -1, 0], (431,)),
        (TIME >= 977, [-9, 14, 0], (977,)),
        (TIME >= 250, [0.4, 0, 0], (250,)),
        (TIME >= 378, [0, 0, 400], (378,)),
        ((TIME >= 600) & (TIME < 630), [2, 3, 0], (600, 630)),
        (1 - np.exp(-TIME / 30), [6, 1, 0], None),  # the stage settles
    ],
)
def test_sudden_motion_is_followed_to_the_frame(still, when, by, jumps):
    corrected = psfit.correct_drift(drifted(still, DRIFT + np.outer(when, by)))
    assert remaining_nm(corrected, still, ["y", "x", "z_nm"]) < 3
    assert jumps in (None, psfit.drift_curve(corrected).jumps)


@pytest.mark.parametrize("pitch", [2.5, 6])
def test_a_regular_array_does_not_slip(pitch):
    still = blinking_table(12_000, "uniform", frames=FRAMES, side=40)
    noise = np.random.default_rng(1).normal(0, 0.1, (len(still), 2))
    site = np.random.default_rng(2).integers(0, 40 / pitch, (len(still), 2))[still["molecule"]]
    still[["y", "x"]] = site * pitch + noise
    assert remaining_nm(psfit.correct_drift(drifted(still, 4 * DRIFT)), still) < 3


def test_a_random_walk_leaves_sites_as_narrow_as_they_are_and_no_narrower():
    still, _ = origami_table(60, frames=4000, dark=500)
    walk = np.random.default_rng(0).normal(0, 0.003, (4000, 3)).cumsum(0)
    locs, is_used = drifted(still, walk), still["region"] % 3 > 0

    def width(table):
        return np.sqrt(table.groupby("site")[["y", "x"]].var().mean(axis=None))

    used = psfit.correct_drift(locs[is_used])
    held_out = psfit.correct_drift(locs[~is_used], curve=psfit.drift_curve(used))
    assert 0.98 < width(used) / width(still[is_used]) < 1.02
    assert width(held_out) / width(still[~is_used]) < 1.05


def test_frames_that_match_nothing_are_reported(still):
    lost = still["frame"].between(500, 559)
    scattered = np.random.default_rng(0).uniform(0, 60, len(still))
    with pytest.warns(psfit.PsfitWarning, match=r"match nothing .* frame (49|50)\d to 5[56]\d"):
        corrected = psfit.correct_drift(
            drifted(still.assign(x=still.x.mask(lost, scattered)), DRIFT)
        )
    assert remaining_nm(corrected[~lost], still[~lost]) < 3


def test_two_movies_in_one_table_are_reported_but_two_channels_are_not(still):
    one, other = (still[still["molecule"] % 2 == k] for k in range(2))
    psfit.correct_drift(pd.concat([drifted(one, DRIFT), drifted(other, DRIFT + 0.3)]))
    with warnings.catch_warnings(record=True) as caught, suppress(psfit.PsfitError):
        warnings.simplefilter("always")
        psfit.correct_drift(pd.concat([drifted(one, DRIFT), drifted(other, DRIFT / 2)]))
    assert f"start again at row {len(one):,}" in str(caught[0].message)


@pytest.mark.parametrize("on_frames", [1, 15])
@pytest.mark.parametrize("rows", [10_000, 30_000])
def test_no_structure_gives_no_curve(rows, on_frames):
    locs = blinking_table(rows, "uniform", frames=FRAMES, side=100, on_frames=on_frames)
    with pytest.raises(psfit.PsfitError, match="no structure"):
        psfit.correct_drift(drifted(locs, DRIFT))


def test_z_without_structure_is_left_alone(still):
    z = np.random.default_rng(0).uniform(-2000, 2000, len(still))
    with pytest.warns(psfit.PsfitWarning, match="only y and x"):
        corrected = psfit.correct_drift(drifted(still, DRIFT).assign(z_nm=z))
    np.testing.assert_array_equal(corrected["z_nm"], z)
    assert remaining_nm(corrected, still) < 3


def test_hot_pixels_do_not_pin_the_curve(still):
    rng = np.random.default_rng(0)
    place = rng.normal(np.repeat(rng.integers(0, 60, (8, 2)), FRAMES, axis=0), 0.02)
    hot = pd.DataFrame(place, columns=["y", "x"]).assign(frame=np.tile(np.arange(FRAMES), 8))
    corrected = psfit.correct_drift(pd.concat([drifted(still, DRIFT), hot]))
    assert remaining_nm(corrected[: len(still)], still) < 3


def test_public_tables(shared_data):
    """The EPFL challenge's microtubules do not drift, and one chromatin loop is too little."""
    with pytest.warns(psfit.PsfitWarning, match="100 nm"):
        still = psfit.read_localizations(shared_data / "bstore/MT0.N1.LD-AS-Exp_Localizations.csv")
    corrected = psfit.correct_drift(drifted(still, curved_drift(still["frame"].max() + 1)))
    assert remaining_nm(corrected, still) < 3
    with pytest.raises(psfit.PsfitError, match="too few"):
        psfit.correct_drift(psfit.read_localizations(shared_data / "ipalm/image5.txt", unit="px"))


def with_beads(places, path=DRIFT):
    """Beads of 3 nm precision among blinks, and the same table without the drift."""
    rng = np.random.default_rng(1)
    still = blinking_table(5000, "uniform", frames=FRAMES, side=60, z=True).assign(bead=-1)
    for bead, (y, x, last) in enumerate(places):
        frame = np.flatnonzero(rng.random(last) < 0.95)
        noisy = rng.normal([y, x, 100 * bead], [0.03, 0.03, 6], (len(frame), 3))
        rows = pd.DataFrame(noisy, columns=["y", "x", "z_nm"]).assign(frame=frame, bead=bead)
        still = pd.concat([still, rows], ignore_index=True)
    return drifted(still, path), still


def test_beads_are_found_though_one_bleaches_and_one_is_loose():
    locs, still = with_beads([(9, 9, 1000), (40, 12, 600), (22, 50, 1000), (50, 50, 1000)])
    locs.loc[locs.bead == 3, "x"] += locs["frame"] / 1000
    with pytest.warns(psfit.PsfitWarning, match="1 of 4 beads"):
        corrected = psfit.correct_drift(locs, fiducials=True)
    molecules = still.bead < 0
    assert remaining_nm(corrected[molecules], still[molecules], ["y", "x", "z_nm"]) < 1.5


def test_correlation_falls_back_on_beads():
    locs, still = with_beads([(9, 9, 1000), (40, 12, 1000)])
    with pytest.warns(psfit.PsfitWarning, match="spots that stay on"):
        assert remaining_nm(psfit.correct_drift(locs), still) < 3


def test_several_beads_also_take_out_vibration():
    shaking = DRIFT + np.random.default_rng(2).normal(0, [0.08, 0.08, 0], DRIFT.shape)
    locs, still = with_beads([(9, 9, 1000), (40, 12, 1000), (22, 50, 1000)], shaking)
    assert remaining_nm(psfit.correct_drift(locs, fiducials=True), still) < 3  # of 11


def test_only_the_chosen_bead_is_followed():
    locs, still = with_beads([(9, 40, 1000), (40, 9, 1000)])
    locs.loc[locs.bead == 1, "x"] += locs["frame"] / 1000
    corrected = psfit.correct_drift(locs, fiducials=[(9, 40)])
    assert remaining_nm(corrected[still.bead < 1], still[still.bead < 1]) < 1.5
    with pytest.warns(psfit.PsfitWarning, match="2 beads disagree"):
        psfit.correct_drift(locs, fiducials=True)


@pytest.mark.parametrize("fiducials", [True, [(9, 9), (40, 12)]])
def test_beads_that_are_lost_and_come_back_after_a_jump(fiducials):
    path = DRIFT + np.outer(TIME >= 300, [5, -4, 0])
    locs, still = with_beads([(9, 9, 1000), (40, 12, 1000)], path)
    kept = (still.bead < 0) | ~still.frame.between(600, 639)
    with pytest.warns(psfit.PsfitWarning, match="No bead is seen in 4. frames"):
        corrected = psfit.correct_drift(locs[kept], fiducials=fiducials)
    assert remaining_nm(corrected[corrected.frame != 300], still[kept & (still.frame != 300)]) < 1.5


def test_beads_take_turns():
    locs, still = with_beads([(9, 9, 400), (40, 12, 750), (22, 50, 1000)])
    kept = still.frame >= still.bead.map({-1: 0, 0: 0, 1: 350, 2: 700})
    assert remaining_nm(psfit.correct_drift(locs[kept], fiducials=True), still[kept]) < 2
    kept &= (still.bead != 2) | (still.frame >= 750)
    with pytest.warns(psfit.PsfitWarning, match="both before and after frame 75"):
        assert remaining_nm(psfit.correct_drift(locs[kept], fiducials=True), still[kept]) < 6


def test_frames_without_a_bead_are_reported():
    with pytest.warns(psfit.PsfitWarning, match="seen only from frame 0 to 69"):
        psfit.correct_drift(with_beads([(9, 9, 700)])[0], fiducials=True)


@pytest.mark.parametrize("fiducials", [False, True])
def test_empty_table(still, fiducials):
    corrected = psfit.correct_drift(still[:0], fiducials=fiducials)
    assert corrected.empty
    assert psfit.drift_curve(corrected).plot().axes


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t[:150], {}, "150 localizations, from about .* are too few"),
        (lambda t: t.assign(frame=t.frame // 100), {}, "10 frames are too few"),
        (lambda t: t.assign(y=np.nan), {}, "too few"),
        (lambda t: t.assign(y=np.nan), {"fiducials": True}, "No bead"),
        (lambda t: t.drop(columns="frame"), {}, "'frame'"),
        (lambda t: t, {"segment_frames": 500}, "into 2"),
        (lambda t: t, {"fiducials": True}, "No bead"),
        (lambda t: t, {"fiducials": [(3, 4)]}, "y=3, x=4"),
        (lambda t: t, {"fiducials": [1, 2, 3]}, r"list of \(y, x\)"),
        (lambda t: t, {"fiducials": True, "segment_frames": 9}, "only one"),
        (lambda t: t, {"curve": "drift.csv"}, "drift_curve"),
    ],
)
def test_refusals(still, change, options, message):
    with pytest.raises(psfit.PsfitError, match=message):
        psfit.correct_drift(change(still), **options)


def test_a_fast_swing_is_not_taken_for_noise(still):
    swing = np.outer(np.sin(np.linspace(0, 40 * np.pi, FRAMES)), [0, 0.5, 0])  # 35 nm RMS
    assert remaining_nm(psfit.correct_drift(drifted(still, DRIFT + swing)), still) < 4
