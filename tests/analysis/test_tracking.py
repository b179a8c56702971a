import json

import numpy as np
import pandas as pd
import pytest
import tifffile
from blinking_tables import link_jaccard, moving_table

import napari_psfit as psfit
from napari_psfit.analysis import track as tracking


@pytest.fixture(scope="module")
def mixture():
    return psfit.track(moving_table([0.05, 1], frames=2500))


def motion_of(tracks, **options):
    return psfit.diffusion(tracks, frame_time_s=0.01, **options)


@pytest.mark.parametrize(("d", "least"), [(0.05, 0.99), (0.5, 0.98), (2, 0.96)])
def test_links_and_the_coefficient(d, least):
    locs = moving_table([d], frames=2000)
    tracks = psfit.track(locs.sample(frac=1, random_state=0)).sort_index()
    assert link_jaccard(tracks) > least
    motion = motion_of(tracks)
    assert len(motion.states) == 1
    # The covariance estimator on the true tracks, which lose long steps at the field's edge too.
    steps = locs.groupby("molecule")[["frame", "y", "x"]].diff()
    steps = steps[["y", "x"]].where(steps["frame"] == 1) * 0.108
    true = (steps**2 / 2).mean() + (steps * steps.groupby(locs["molecule"]).shift()).mean()
    assert motion.d_um2_s == pytest.approx(true.mean() / 0.01, rel=0.05)
    assert abs(motion.d_um2_s - d) < 4 * motion.d_err_um2_s


@pytest.mark.parametrize("claimed", [0.5, 2, None])
def test_wrong_errors_do_not_bias_the_coefficient(claimed):
    locs = moving_table([0.05], frames=4000, error_nm=30).rename(columns={"molecule": "track"})
    locs[["y_err", "x_err"]] *= claimed or np.nan
    motion = motion_of(locs)
    assert motion.d_um2_s == pytest.approx(0.05, rel=0.05)  # the mean squared step gives 0.13
    assert motion.error_nm == pytest.approx(31, rel=0.1)


def test_a_mixture_its_tracks_and_its_curves(mixture, tmp_path):
    motion = motion_of(mixture)
    np.testing.assert_allclose(motion.states["d_um2_s"], [0.05, 1], rtol=0.08)
    np.testing.assert_allclose(motion.states["share"], 0.5, atol=0.05)
    long = motion.tracks.query("steps >= 5")
    is_fast = mixture.groupby("track")["d_um2_s"].median()[long["track"]].to_numpy() > 0.5
    assert np.mean(long["state"] == is_fast) > 0.98
    assert long["d_um2_s"][is_fast].mean() == pytest.approx(1, rel=0.1)
    np.testing.assert_allclose(motion.msd["msd_um2"], motion.msd["fit"], rtol=0.1)
    assert np.mean((motion.jumps["jumps"] - motion.jumps["fit"]) ** 2 / motion.jumps["fit"]) < 2
    motion.save(tmp_path / "motion.png")


def test_the_map_shows_where_molecules_are_slow():
    slow, fast = (moving_table([d], seed=k) for k, d in enumerate([0.1, 1]))
    motion = motion_of(psfit.track(pd.concat([slow, fast.assign(x=fast["x"] + 70)])))
    sides = motion.map.groupby(motion.map["x"] > 67)["d_um2_s"].median()
    np.testing.assert_allclose(sides, [0.1, 1], rtol=0.15)


def test_tracks_of_two_or_three_rows(mixture):
    age = mixture.groupby("molecule").cumcount()
    threes = motion_of(mixture.assign(track=mixture["molecule"] * 100 + age // 3))
    with pytest.warns(psfit.PsfitWarning, match="Hardly any track has three rows"):
        twos = motion_of(mixture.assign(track=mixture["molecule"] * 100 + age // 2))
    for motion in twos, threes:
        np.testing.assert_allclose(motion.states["d_um2_s"], [0.05, 1], rtol=0.15)


def test_fast_molecules_that_leave_the_focus_get_their_share_back():
    rng, count = np.random.default_rng(0), 20_000
    step = np.sqrt(2 * 0.01 * np.resize([0.05, 8], count))[:, None] * 10  # pixels of 100 nm
    places = rng.normal(0, step, (3, count, 3)).cumsum(0)
    places[..., 2] += rng.uniform(0, 7, count) - places[0, :, 2]
    seen = np.logical_and.accumulate((places[..., 2] >= 0) & (places[..., 2] <= 7))[:2]
    frame, track = np.nonzero(seen)
    locs = pd.DataFrame(places[:2][seen][:, :2], columns=["y", "x"]).assign(
        frame=frame, track=track
    )
    locs = locs.assign(y_err=0.01, x_err=0.01)
    locs.attrs["pixel_size_nm"] = 100.0
    with pytest.warns(psfit.PsfitWarning, match="Hardly any"):
        shares = [motion_of(locs, depth_nm=depth).states["share"][1] for depth in (None, 700)]
    assert shares[0] < 0.4
    assert shares[1] == pytest.approx(0.5, abs=0.05)


def test_directed_motion_is_reported():
    locs = moving_table([0.05]).rename(columns={"molecule": "track"})
    with pytest.warns(psfit.PsfitWarning, match="carried along"):
        motion_of(locs.assign(x=locs["x"] + 0.4 * locs["frame"]))


def test_a_dense_movie_says_how_many_links_are_wrong():
    locs = moving_table([2], per_um2=1.5, frames=150)
    with pytest.warns(psfit.PsfitWarning, match="too dense"):
        tracks = psfit.track(locs)
    before = tracks.groupby("track")["molecule"].shift().dropna()
    wrong = np.mean(before != tracks["molecule"][before.index])
    assert 1 - tracks["link_probability"][before.index].mean() == pytest.approx(wrong, rel=0.25)
    assert tracks.attrs["history"][-1]["doubtful_links"] > wrong * len(before)
    assert not tracks.duplicated(["track", "frame"]).any()


@pytest.mark.filterwarnings("ignore:.*too dense")
def test_z_and_channels_part_molecules_that_overlap():
    locs = moving_table([0.5], per_um2=2, frames=100)
    rng = np.random.default_rng(0)
    depth = rng.uniform(-1500, 1500, locs["molecule"].max() + 1)[locs["molecule"]]
    deep = locs.assign(z_nm=rng.normal(depth, 70), z_err_nm=40.0)
    assert link_jaccard(psfit.track(deep)) > link_jaccard(psfit.track(deep, use_z=False)) + 0.05
    both = psfit.track(locs.assign(channel=locs["molecule"] % 2))
    assert both.groupby("track")["channel"].nunique().max() == 1


def test_blocks_do_not_cut_tracks(mixture, monkeypatch):
    monkeypatch.setattr(tracking, "_BLOCK", 1000)
    assert psfit.track(mixture)["track"].equals(mixture["track"])


def test_limits_and_odd_tables(mixture):
    short = psfit.track(mixture, max_gap=0, max_step_nm=200)
    steps = short.groupby("track")[["frame", "y", "x"]].diff()
    assert steps["frame"].max() == 1
    assert np.hypot(steps["y"], steps["x"]).max() <= 200 / 108
    assert psfit.track(mixture[:0]).empty
    with pytest.warns(psfit.PsfitWarning, match="Only 0 of 1 rows"):
        assert psfit.track(mixture[:1])["track"].tolist() == [0]
    with pytest.raises(psfit.PsfitError, match="before merging"):
        psfit.track(psfit.merge(mixture))
    with pytest.raises(psfit.PsfitError, match="frame_time_s"):
        psfit.diffusion(mixture)
    with pytest.raises(psfit.PsfitError, match="its own number"):
        motion_of(pd.concat([mixture, mixture]))


@pytest.mark.parametrize("suffix", ["csv", "hdf5", "parquet"])
def test_tracks_survive_our_formats(mixture, tmp_path, suffix):
    tracks = mixture[:500].assign(photons=900.0, sigma_y=1.0, sigma_x=1.0, background=9.0)
    tracks = tracks[(tracks[["y", "x"]] > 0).all(axis=1)]
    tracks.attrs["frame_time_s"] = 0.01
    psfit.write_localizations(tracks, tmp_path / f"tracks.{suffix}")
    back = psfit.read_localizations(tmp_path / f"tracks.{suffix}")
    assert back["track"].tolist() == tracks["track"].tolist()
    assert back.attrs["frame_time_s"] == 0.01


TRACKMATE = """LABEL,ID,TRACK_ID,QUALITY,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME
Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame
Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame
,,,(quality),(micron),(micron),(micron),(sec),
ID1,1,4,9.0,1.5,2.5,0.0,0.0,0
ID2,2,4,9.0,1.6,2.4,0.0,0.06,3
ID3,3,,9.0,5.0,2.0,0.0,0.06,3
"""
TRACKPY = "y,x,mass,size,frame,particle\n2.5,1.5,90,2,0,4\n2.4,1.6,90,2,3,4\n2,5,90,2,3,-1\n"


@pytest.mark.filterwarnings("ignore::napari_psfit.PsfitWarning")
@pytest.mark.parametrize(("text", "seconds"), [(TRACKMATE, 0.02), (TRACKPY, None)])
def test_other_tools_tables_keep_their_tracks(tmp_path, text, seconds):
    (tmp_path / "spots.csv").write_text(text)
    locs = psfit.read_localizations(tmp_path / "spots.csv")
    assert locs["track"].tolist() == [4, 4, -1]
    assert locs.attrs.get("frame_time_s") == seconds


def test_real_tracks_agree_with_saspt(shared_data):
    """saspt 0.4.0 gives a mean of 9.98 µm²/s, with 12.4% under 0.1 and 27.6% under 3."""
    path = shared_data / "saspt/region_8_7ms_trajs.csv"
    tracks = psfit.read_localizations(path, pixel_size_nm=160, unit="px")
    motion = psfit.diffusion(tracks, frame_time_s=0.00748, depth_nm=700)
    assert motion.d_um2_s == pytest.approx(9.98, rel=0.1)
    shares = [motion.states.query("d_um2_s < @top")["share"].sum() for top in (0.1, 3)]
    np.testing.assert_allclose(shares, [0.124, 0.276], atol=0.04)


def test_a_tiff_gives_its_frame_time(tmp_path):
    movie, path = np.zeros((20, 8, 8), np.uint16), tmp_path / "movie.tif"
    ome = {"ome": True, "metadata": {"axes": "TYX", "TimeIncrement": 20, "TimeIncrementUnit": "ms"}}
    imagej = {"imagej": True, "metadata": {"axes": "TYX", "finterval": 0.03}}
    for keywords, seconds in (ome, 0.02), (imagej, 0.03), ({}, None):
        tifffile.imwrite(path, movie, **keywords)
        assert psfit.open_movie(path).frame_time_s == seconds
    with tifffile.TiffWriter(path) as file:
        for k, frame in enumerate(movie):
            stamp = json.dumps({"FrameIndex": k, "ElapsedTime-ms": 900 + 12 * k, "Exposure-ms": 10})
            file.write(frame, metadata=None, extratags=[(51123, "s", 0, stamp, False)])
    assert psfit.open_movie(path).frame_time_s == 0.012
