from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from blinking_tables import blinking_table
from click.testing import CliRunner
from scipy.spatial import KDTree

import napari_psfit as psfit
from napari_psfit.cli import main
from napari_psfit.simulate import SAMPLE_CAMERA, simulate_movie
from napari_psfit.simulate.optics import PLAIN
from napari_psfit.simulate.specimen import steady_beads

DATA = Path(__file__).with_name("data")
SHAPE = np.array([200, 300])


def turned(angle, mirror=1, zoom=1.0, shift=(0, 0)):
    matrix = zoom * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return lambda points: ((points - SHAPE / 2) * [1, mirror]) @ matrix.T + SHAPE / 2 + shift


def bent(points):
    u = points / SHAPE * 2 - 1
    return points + 2.5 * u[:, ::-1] ** 2 + u[:, :1] * u[:, 1:] + [3, -2]


def strewn(count, seed=0):
    return np.random.default_rng(seed).uniform(0, SHAPE, (count, 2))


def table(points, **columns):
    return pd.DataFrame({"y": points[:, 0], "x": points[:, 1], **columns})


def views(seen_by_second, count=120, noise=0.03, seed=0):
    """Two tables in which each channel misses a fifth of the beads, and has some of its own."""
    rng, beads = np.random.default_rng(seed), strewn(count, seed)
    tables = []
    for k, places in enumerate((beads, seen_by_second(beads))):
        places = np.r_[places[rng.random(count) < 0.8], strewn(count // 10, seed + 1 + k)]
        tables.append(table(rng.permutation(places + rng.normal(0, noise, places.shape))))
    return tables


def distances(locs, points):
    return np.hypot(*(locs[["y", "x"]].to_numpy() - points).T)


@pytest.mark.parametrize(
    ("second", "model"),
    [
        (lambda points: points + np.array([-70.3, 141.8]), "shift"),
        (turned(0.01, mirror=-1), "affine"),
        (turned(2.0, zoom=1.6, shift=(30, 9)), "affine"),
        (bent, "quadratic"),
    ],
    ids=["far", "mirrored", "turned-and-zoomed", "bent"],
)
def test_the_map_is_found_with_no_guess_and_its_error_is_honest(second, model):
    calibration = psfit.calibrate_channels(views(second))
    channel, molecules = calibration.channels[1], strewn(500, seed=9)
    assert channel.model == model
    miss = distances(psfit.align(table(second(molecules)), calibration, channel=1), molecules)
    assert np.sqrt(np.mean(miss**2)) < 0.04  # less than one bead's own error
    assert channel.to_first(channel.from_first(molecules)) == pytest.approx(molecules, abs=1e-6)
    noise = np.random.default_rng(1).normal(0, 0.03, (2, 500, 2))
    fresh = distances(table(channel.to_first(second(molecules) + noise[0])), molecules + noise[1])
    assert channel.error_px == pytest.approx(np.sqrt(np.mean(fresh**2)), rel=0.2)


def test_a_few_beads_do_and_three_channels():
    beads, maps = strewn(6), [turned(0), turned(0.3, -1), turned(-1.0)]
    calibration = psfit.calibrate_channels([table(each(beads)) for each in maps])
    for k, each in enumerate(maps):
        moved = psfit.align(table(each(strewn(9, 1))), calibration, channel=k)
        assert distances(moved, strewn(9, 1)).max() < 1e-6


GRID = 20.0 * np.indices((8, 11)).reshape(2, -1).T
LINE = np.cumsum(strewn(9)[:, :1], axis=0) * [0.1, 0.2]


@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        (strewn(4), strewn(4), "5 or more beads"),
        (strewn(0), strewn(20), r"first one's \(0\)"),
        (LINE, LINE + 3, "not in a line"),
        (GRID, GRID + 3, "more than one way"),
        *((strewn(n), strewn(n, seed=1), "cannot be matched") for n in (8, 30, 100, 600)),
    ],
)
def test_too_few_ambiguous_or_unrelated_beads_are_refused(first, second, reason):
    with pytest.raises(psfit.PsfitError, match=reason):
        psfit.calibrate_channels([table(first), table(second)])


def test_errors_widths_and_drift_turn_with_the_positions():
    beads, second = strewn(12), turned(np.pi / 2, zoom=2)
    calibration = psfit.calibrate_channels([table(beads), table(second(beads))])
    locs = table(
        beads[:1], y_err=0.2, x_err=0.4, sigma_y=2.0, sigma_x=3.0, y_drift=1.0, x_drift=0.0
    )
    locs.attrs["pixel_size_nm"] = 50
    moved = psfit.align(locs, calibration, channel=1)
    assert moved.iloc[0, 2:].tolist() == pytest.approx([0.2, 0.1, 1.5, 1, 0, 0.5], abs=1e-6)
    assert moved.attrs["pixel_size_nm"] == pytest.approx(100)
    own = psfit.align(locs.assign(angle=0.2), calibration, channel=1).iloc[0]
    assert own[["sigma_y", "sigma_x", "angle"]].tolist() == pytest.approx([1.5, 1, 0.2])
    with pytest.raises(psfit.PsfitError, match="already"):
        psfit.align(moved, calibration, channel=1)
    with pytest.raises(psfit.PsfitError, match="which channel"):
        psfit.align(locs, calibration)
    with pytest.warns(psfit.PsfitWarning, match="only y and x"):
        psfit.align(locs.assign(z_nm=5.0), calibration, channel=1)


def test_tables_of_a_sweep_register_z_although_each_lost_other_frames():
    first = steady_beads(strewn(15), 40)
    first = first.assign(z_nm=20.0 * first["frame"], y=first["y"] + 0.02 * first["frame"])
    second = first.assign(x=first["x"] + 4, z_nm=first["z_nm"] + 60 + 0.2 * first["y"].round())
    calibration = psfit.calibrate_channels(
        [first[first["frame"] < 32], second[second["frame"] > 5]]
    )
    moved = psfit.align(second, calibration, channel=1)
    assert moved["z_nm"].to_numpy() == pytest.approx(first["z_nm"].to_numpy(), abs=0.5)
    assert distances(moved, first[["y", "x"]].to_numpy()).max() < 1e-3


def test_one_drift_for_two_mirrored_halves_is_warned_of():
    beads = strewn(12)
    whole = table(np.r_[beads, beads * [1, -1] + [0, 599]])
    whole.attrs["movie_shape"] = [1, 200, 600]
    with pytest.warns(psfit.PsfitWarning, match="align the table first"):
        psfit.align(whole.assign(y_drift=0.0, x_drift=1.0), psfit.calibrate_channels(whole))


def test_rows_far_outside_the_beads_of_a_polynomial_are_warned_of():
    calibration = psfit.calibrate_channels(views(bent))
    with pytest.warns(psfit.PsfitWarning, match="1 rows lie far outside"):
        psfit.align(table(np.array([[50.0, 50], [400, 50]])), calibration, channel=1)


def split_camera():
    """Beads on the left half of 96×160 pixels, and mirrored on the right."""
    rng = np.random.default_rng(0)
    left = 14 * np.indices((6, 5)).reshape(2, -1).T + 12 + rng.uniform(-3.5, 3.5, (30, 2))
    left = left[rng.random(30) < 0.7]
    right = left * [1.005, -1] + [1.3, 158.2]
    truth = steady_beads(np.r_[left, right], 2)
    return simulate_movie(truth, (2, 96, 160), optics=PLAIN), left, right


@pytest.mark.parametrize("is_stacked", [False, True])
def test_a_split_camera_is_found_and_tables_of_either_origin_are_aligned(is_stacked):
    movie, left, right = split_camera()
    corner = np.array([0, 80])
    if is_stacked:
        movie, left, right, corner = (
            movie.swapaxes(1, 2),
            left[:, ::-1],
            right[:, ::-1],
            corner[::-1],
        )
    calibration = psfit.calibrate_channels(movie)
    assert calibration.channels[1].crop == ((80, 160, 0, 96) if is_stacked else (0, 96, 80, 160))
    whole = table(np.r_[right, left])
    whole.attrs["movie_shape"] = list(movie.shape)
    # Coma moves the fitted places of both halves alike, which the mirror turns into a shift.
    both = psfit.align(whole, calibration)
    assert both["channel"].tolist() == [1] * len(left) + [0] * len(left)
    assert distances(both, np.r_[left, left]).max() < 0.3
    assert distances(both[: len(left)], left).std() < 0.02
    assert both.attrs["movie_shape"][1:] == list(calibration.channels[0].shape)
    for locs in (whole, table(right), table(right - corner)):
        moved = psfit.align(locs, calibration, channel=1)
        assert distances(moved, both[["y", "x"]].to_numpy()[: len(left)]).max() < 1e-9


def test_commands_and_a_file_with_an_axis_of_channels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    movie, left, right = split_camera()
    halves = np.array([movie[0, :, :80], movie[0, :, 80:]])
    tifffile.imwrite("beads.ome.tif", halves, metadata={"axes": "CYX"})
    words = "calibrate channels beads.ome.tif -o channels.yaml --plot channels.png"
    assert "Channel 1: affine" in CliRunner().invoke(main, words).output
    assert Path("channels.png").read_bytes().startswith(b"\x89PNG")
    assert psfit.read_calibration("channels.yaml") == psfit.calibrate_channels(list(halves))
    red = table(right - [0, 80], frame=0)
    red.attrs["pixel_size_nm"] = SAMPLE_CAMERA.pixel_size_nm
    psfit.write_localizations(red, "red.csv")
    words = "align red.csv -o moved.csv --calibration channels.yaml --channel 1"
    assert "aligned by beads" in CliRunner().invoke(main, words).output
    assert distances(psfit.read_localizations("moved.csv"), left).max() < 0.3
    assert "either" in CliRunner().invoke(main, "align red.csv -o other.csv").output


def test_a_version_1_file_keeps_its_meaning_and_a_damaged_one_is_refused(tmp_path):
    original, path = DATA / "channels-1.yaml", tmp_path / "channels.yaml"
    molecules = strewn(50, seed=9) * 0.8 + 20
    moved = psfit.align(table(bent(molecules)), original, channel=1)
    assert distances(moved, molecules).max() < 0.15
    text = original.read_text()
    for length in np.linspace(0, len(text) - 2, 25).astype(int):
        path.write_text(text[:length])
        with pytest.raises(psfit.PsfitError):
            psfit.read_calibration(path)
    path.write_text(text.replace("version: 1", "version: 2"))
    with pytest.raises(psfit.PsfitError, match="upgrade"):
        psfit.read_calibration(path)


def rounds():
    """Other molecules on the same filaments, and the second round's shift."""
    locs = blinking_table(30_000, frames=200, z=True)
    is_first, shift = locs["molecule"] % 2 == 0, {"y": 7.33, "x": -12.71, "z_nm": 45.0}
    return locs[is_first], locs[~is_first], shift


def shifted(locs, shift):
    return locs.assign(**{axis: locs[axis] + by for axis, by in shift.items()})


def test_rounds_are_aligned_by_correlation_unless_they_show_other_things():
    first, second, shift = rounds()
    moved = psfit.align(shifted(second, shift), first)
    assert distances(moved, second[["y", "x"]].to_numpy()).max() < 0.03
    assert (moved["z_nm"] - second["z_nm"]).abs().max() < 3
    with pytest.raises(psfit.PsfitError, match="too little of the same structure"):
        psfit.align(blinking_table(15_000, seed=1), first)


@pytest.mark.parametrize("count", [1, 3, 8])
def test_rounds_that_share_only_fiducials_are_aligned_by_them(count):
    first, _, shift = rounds()
    beads, other = (
        steady_beads(strewn(count) / 3, 200),
        blinking_table(5000, frames=200, z=True, seed=1),
    )
    beads = beads.assign(z_nm=-100.0)
    second = pd.concat([other, beads], ignore_index=True)
    moved = psfit.align(shifted(second, shift), pd.concat([first, beads]), fiducials=True)
    assert distances(moved, second[["y", "x"]].to_numpy()).max() < 0.01
    assert (moved["z_nm"] - second["z_nm"]).abs().max() < 2
    with pytest.raises(psfit.PsfitError, match="reference has no fiducial"):
        psfit.align(second, first, fiducials=True)


def test_two_different_beads_do_not_align_two_rounds():
    first, second = (blinking_table(20_000, "clusters", frames=200)[k::2] for k in range(2))

    def with_bead(locs, y):
        return pd.concat([locs, pd.DataFrame({"frame": range(200), "y": y, "x": 3.0})])

    moved = psfit.align(with_bead(second, 3.0), with_bead(first, 3.0), fiducials=True)
    assert np.allclose(moved["y"][: len(second)], second["y"])
    with pytest.raises(psfit.PsfitError, match="not the same bead"):
        psfit.align(with_bead(second, 120.0), with_bead(first, 3.0), fiducials=True)
    other = blinking_table(10_000, "uniform", frames=200, seed=1)
    with pytest.warns(psfit.PsfitWarning, match="rests on one fiducial"):
        psfit.align(with_bead(other, 120.0), with_bead(first, 3.0), fiducials=True)


def test_real_split_camera_the_first_fields_map_holds_on_the_second(shared_data):
    one, two = (shared_data / f"smfret/BeadsMovie_{n}_frame0.tif" for n in (1, 2))
    calibration = psfit.calibrate_channels(one)
    both = psfit.align(psfit.localize(two), calibration)
    left, right = (both[both["channel"] == k][["y", "x"]] for k in (0, 1))
    apart = KDTree(left).query(right)[0]
    assert np.count_nonzero(apart < 2) > 300
    assert np.median(apart[apart < 2]) <= 0.17


def test_real_tables_of_two_colours(shared_data):
    tables = [
        pd.read_csv(shared_data / f"sharpvisu/{nm}_eventlist_1.ascii", comment="#", header=None)
        .iloc[:, [1, 3, 4]]
        .set_axis(["frame", "x", "y"], axis=1)
        for nm in (532, 642)
    ]
    calibration = psfit.calibrate_channels(tables)
    green, red = tables[0], psfit.align(tables[1], calibration, channel=1)
    start = KDTree(green[green["frame"] == 0][["y", "x"]])
    means = []
    for locs in (green, red):
        distance, bead = start.query(locs[["y", "x"]])
        means.append(locs[distance < 1].groupby(bead[distance < 1])[["y", "x"]].mean())
    apart = np.hypot(*(means[0] - means[1]).dropna().to_numpy().T)
    assert len(apart) == 26
    assert np.sqrt(np.mean(apart**2)) <= 0.08
