"""`link_frames`: a blink is fitted as one place."""

import numpy as np
import pandas as pd
import pytest
from matching import errors, match, score
from scenes import SCMOS, lone_spots, true_psf

import napari_psfit as psfit
from napari_psfit.simulate import simulate_movie
from napari_psfit.simulate.optics import ASTIGMATIC
from napari_psfit.simulate.recordings import record_scene


def linked(movie, **options):
    return psfit.localize(movie, **{"camera": SCMOS, "link_frames": True, **options})


def frame_by_frame(blinks):
    rows = blinks.loc[blinks.index.repeat(blinks["n_frames"])]
    return rows.assign(frame=rows["frame"] + rows.groupby(level=0).cumcount()).reset_index(
        drop=True
    )


def blinks_of(length, count=12, **options):
    """Shape, one row a blink, and one a frame. A dark frame or more parts each from the next."""
    shape, blinks = lone_spots(count, **options)
    blinks = blinks.assign(frame=blinks["frame"] * (3 * length + 4) + 2, n_frames=length)
    return (count * (3 * length + 4), *shape[1:]), blinks, frame_by_frame(blinks)


def test_a_blink_is_one_row_with_merges_columns_and_true_errors():
    shape, blinks, truth = blinks_of(4, 20)  # some lie across the end of a block
    movie = simulate_movie(truth, shape)
    locs, merged = linked(movie), psfit.merge(psfit.localize(movie, camera=SCMOS))
    merged = merged.drop(columns="span_frames")  # as a linked blink has no gaps
    assert list(locs) == list(merged)
    assert locs.dtypes.equals(merged.dtypes)
    assert locs["frame"].is_monotonic_increasing
    rows = errors(frame_by_frame(locs), blinks.assign(frame=blinks["frame"] + 1))
    assert len(rows) == len(blinks) >= 0.99 * len(locs)
    assert (rows["n_frames"] == 4).mean() > 0.95
    assert rows["photons"].mean() == pytest.approx(4000, rel=0.02)
    assert rows["x_err"].median() == pytest.approx(merged["x_err"].median(), rel=0.05)
    assert np.std(np.r_[rows["dx"] / rows["x_err"], rows["dy"] / rows["y_err"]]) == pytest.approx(
        1, abs=0.07
    )


def test_a_clear_frame_takes_apart_the_blend_in_the_next(device):
    shape, first, _ = blinks_of(1, 1 if device == "cuda" else 6, photons=1500)
    second = first.assign(x=first["x"] + 1.2, frame=first["frame"] + 1)
    truth = frame_by_frame(pd.concat([first, second], ignore_index=True).assign(n_frames=2))
    blends = truth[truth["frame"].isin(second["frame"])]
    movie, options = simulate_movie(truth, shape), {"psf_sigma": 1.3, "device": device}
    assert len(errors(frame_by_frame(linked(movie, **options)), blends, 0.25)) > 0.75 * len(blends)
    assert len(errors(linked(movie, link_frames=False), blends, 0.25)) < 0.3 * len(blends)


def test_a_molecule_too_dim_for_any_frame_is_found_from_several():
    shape, blinks, truth = blinks_of(4, photons=75)
    movie, options = simulate_movie(truth, shape), {"psf_sigma": 1.3, "threshold": 5}
    middles = blinks.assign(frame=blinks["frame"] + 1)

    def share_found(locs):
        rows = errors(locs, truth.assign(row=truth.index), 1.5)
        return len(rows.groupby([rows["frame"] // 16, rows["y"] // 20, rows["x"] // 20])) / len(
            middles
        )

    locs = linked(movie, **options)
    assert share_found(frame_by_frame(locs)) > 0.85
    assert share_found(linked(movie, link_frames=False, **options)) < 0.55
    assert len(locs) < 1.05 * len(blinks)


def test_noise_gives_no_blinks():
    shape, truth = lone_spots(200)
    assert len(linked(simulate_movie(truth[:0], shape), psf_sigma=1.3)) <= 3


def moving(speed):
    frames = np.arange(100)
    truth = pd.DataFrame({"frame": frames, "y": 20.3, "x": 10 + speed * frames, "photons": 3000.0})
    truth = truth.assign(sigma_y=1.3, sigma_x=1.3)
    return linked(simulate_movie(truth, (400, 40, 70))[:130], background="local"), truth


@pytest.mark.parametrize("speed", [0.01, 0.05])
def test_a_molecule_that_creeps_is_broken_up_and_not_smeared(speed):
    locs, truth = moving(speed)
    rows = errors(frame_by_frame(locs), truth)
    assert len(rows) >= 99
    assert rows["dx"].std() < 2.5 * 0.03  # of which one frame's error is 0.03


def test_a_molecule_that_runs_has_rows_only_where_it_was():
    """Now and then a frame passes for a blend of the one before and the one after."""
    locs = moving(0.5)[0].query("photons > 1000")
    assert len(locs) > 75
    assert locs["n_frames"].max() <= 3
    assert np.std((locs["x"] + 0.25) % 0.5) < 1.3 * 0.03
    assert locs["photons"].sum() == pytest.approx(100 * 3000, rel=0.03)


def test_a_bead_is_one_row_however_many_blocks_it_lasts():
    truth = lone_spots(1, photons=5000)[1][:3].assign(y=[10.2, 20.7, 30.1], x=[50.5, 10.4, 30.8])
    truth = frame_by_frame(truth.assign(n_frames=400))
    locs = linked(simulate_movie(truth, (400, 40, 64)))
    locs = locs[locs["photons"] > 200]
    assert list(locs["n_frames"]) == [400] * 3
    assert locs["photons"].to_numpy() == pytest.approx(400 * 5000, rel=0.03)


@pytest.fixture(scope="module")
def crowd():
    scene = record_scene(shape=(150, 48, 56), per_um2=1)
    return scene, linked(scene.movie, threads=1)


def test_a_crowd_gains_more_than_by_merging_afterwards(crowd):
    scene, locs = crowd
    merged = psfit.merge(psfit.localize(scene.movie, camera=SCMOS), max_gap=0)
    ours, theirs = (score(frame_by_frame(each), scene.truth, 0.3)[0] for each in (locs, merged))
    assert ours > theirs + 0.03


def test_threads_do_not_change_the_table(crowd):
    pd.testing.assert_frame_equal(linked(crowd[0].movie, threads=3), crowd[1], check_exact=True)


def test_later_steps_take_the_table_and_nena_says_why_not(crowd, tmp_path):
    locs = crowd[1].query("y > 0 and x > 0")  # Picasso's format has no room for the others
    for name in ("run.hdf5", "run.csv"):
        psfit.write_localizations(locs, tmp_path / name)
        assert list(psfit.read_localizations(tmp_path / name)["n_frames"]) == list(locs["n_frames"])
    assert len(psfit.correct_drift(locs, segment_frames=30)) == len(locs)
    psfit.render(locs)
    with pytest.warns(psfit.PsfitWarning, match="NeNA needs.*without link_frames"):
        psfit.resolution(locs)


def test_depth_is_tied_too():
    shape, blinks, _ = blinks_of(4, 6, photons=2000)
    blinks["z_nm"] = np.linspace(-500, 500, len(blinks))
    movie = simulate_movie(frame_by_frame(blinks), shape, optics=ASTIGMATIC)
    locs = linked(movie, z_calibration=true_psf(ASTIGMATIC))
    found, true = match(locs, blinks)
    rows = locs.iloc[found]
    assert len(rows) > 0.93 * len(blinks) > 0.9 * len(locs)
    miss = (rows["z_nm"] - blinks["z_nm"].to_numpy()[true]) / rows["z_err_nm"]
    assert miss.std() == pytest.approx(1, abs=0.15)
    assert rows["z_err_nm"].median() < 13


def test_the_classic_method_cannot_link():
    with pytest.raises(psfit.PsfitError, match="leave out link_frames"):
        linked(np.zeros((2, 20, 20)), method="classic")
