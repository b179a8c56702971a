import numpy as np
import pandas as pd
import pytest
import tifffile
from depth_scenes import molecules, rms, z_errors
from psf_checks import spline_spots, spots_of
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize_scalar
from scipy.spatial import KDTree

import napari_psfit as psfit
from napari_psfit.simulate import SAMPLE_CAMERA, simulate_movie
from napari_psfit.simulate.depth import (
    FRAME_SHAPE,
    astigmatic_beads,
    astigmatic_movie,
    astigmatic_spots,
    bead_truth,
)
from napari_psfit.simulate.optics import ASTIGMATIC


def record(truth, **options):
    return simulate_movie(truth, (truth["frame"].max() + 1, *FRAME_SHAPE), **options)


def widths_at(*z_nm):
    table = astigmatic_spots(pd.DataFrame({"z_nm": np.array(z_nm, float)})).drop(columns="z_nm")
    return table.assign(sigma_y_err=0.02 * table["sigma_y"], sigma_x_err=0.02 * table["sigma_x"])


@pytest.mark.parametrize("angle", [0.0, 0.6, -np.pi / 4])
def test_z_is_right_and_its_error_honest(angle):
    calibration = psfit.calibrate_astigmatism(astigmatic_beads(angle=angle), z_step_nm=10)
    assert np.sin(2 * (calibration.angle - angle)) == pytest.approx(0, abs=0.02)
    assert calibration.beads == 5
    truth = molecules(80)
    movie = record(astigmatic_spots(truth, angle=angle))
    rows = z_errors(psfit.localize(movie, z_calibration=calibration), truth)
    assert len(rows) > 0.99 * len(truth)
    assert abs(rows["dz"].mean()) < 3
    assert abs(np.polyfit(rows["true_z"], rows["dz"], 1)[0]) < 0.02
    assert 0.63 < np.mean(abs(rows["dz"]) < rows["z_err_nm"]) < 0.75


def test_spots_beyond_the_range_are_counted_and_not_piled_up(beads):
    calibration = psfit.calibrate_astigmatism(beads[25:76], z_step_nm=10)
    low, high = calibration.z_range_nm
    assert (low, high) == pytest.approx((-250, 250), abs=20)
    truth = molecules(60, reach=600, photons=5000)
    with pytest.warns(psfit.PsfitWarning, match="outside_z_range: calibrate over more depth"):
        locs = psfit.localize(record(astigmatic_spots(truth)), z_calibration=calibration)
    outside = np.count_nonzero(~truth["z_nm"].between(low, high))
    assert locs.attrs["rejected"]["outside_z_range"] == pytest.approx(outside, rel=0.05)
    counts = np.histogram(locs["z_nm"], 10, (low, high))[0]
    assert counts.sum() == len(locs)
    assert counts[[0, -1]].max() < 1.5 * counts.mean()


def test_direction_and_focal_shift_scale_z(beads):
    calibration = psfit.calibrate_astigmatism(beads, z_step_nm=-10, focal_shift=0.75)
    z = psfit.add_z(widths_at(-400, 0, 200), calibration)["z_nm"]
    assert z.tolist() == pytest.approx([300, 0, -150], abs=3)


def test_clumps_neighbours_and_hot_pixels_do_not_bend_the_curves():
    truth = bead_truth()
    twins = [truth[truth["x"] == x].assign(x=x + step) for x, step in ((17.6, 1.8), (68.3, 6))]
    stack = record(astigmatic_spots(pd.concat([truth, *twins])))
    stack[:, 40, 80] = 20_000
    calibration = psfit.calibrate_astigmatism(stack, z_step_nm=10)
    assert calibration.beads == 3
    z = psfit.add_z(widths_at(-300, 0, 300), calibration)["z_nm"]
    assert z.tolist() == pytest.approx([-300, 0, 300], abs=4)


def test_one_bead_in_a_small_frame_is_enough(beads):
    calibration = psfit.calibrate_astigmatism(beads[:, 33:50, 36:53], z_step_nm=10)
    z = psfit.add_z(widths_at(-400, 0, 400), calibration)["z_nm"]
    assert z.tolist() == pytest.approx([-400, 0, 400], abs=6)


def test_z_is_the_best_weighted_match(astigmatism):
    rng = np.random.default_rng(0)
    table = widths_at(*rng.uniform(-400, 400, 20)) * rng.uniform(0.93, 1.07, (20, 4))
    for row in psfit.add_z(table, astigmatism).itertuples():

        def misfit(z, row=row):
            seen = np.array([row.sigma_y, row.sigma_x])
            miss = np.log(astigmatism.curves.at(np.array([z]))[:, 0] / seen)
            return np.sum((miss * seen / [row.sigma_y_err, row.sigma_x_err]) ** 2)

        assert row.z_nm == pytest.approx(minimize_scalar(misfit, bounds=(-500, 500)).x, abs=0.3)


ROUND = bead_truth().assign(sigma_x=lambda t: 1.3 * np.hypot(1, t["z_nm"] / 400))


@pytest.mark.parametrize(
    ("stack", "reason"),
    [
        (lambda beads: record(ROUND.assign(sigma_y=ROUND["sigma_x"])), "ellipticity changes by"),
        (lambda beads: record(ROUND.assign(sigma_y=1.3 * ROUND["sigma_x"])), "ellipticity changes"),
        (lambda beads: beads[60:], "past the focus on both sides"),
        (lambda beads: beads[np.random.default_rng(0).permutation(101)], "no usable astigmatism"),
        (lambda beads: beads[48:53], "at least 9 planes"),
        (lambda beads: beads * 0, "No bead"),
        (lambda beads: np.random.default_rng(0).poisson(50, (20, 40, 40)), "No bead"),
        (lambda beads: beads[:, 12:17, 15:20], "No bead|Too few planes"),
    ],
    ids=[
        "round",
        "elongated",
        "one-sided",
        "shuffled",
        "short",
        "black",
        "noise",
        "tiny",
    ],
)
@pytest.mark.filterwarnings("ignore:.*under 12 pixels")
def test_an_unusable_stack_is_refused_with_the_reason(beads, stack, reason):
    with pytest.raises(psfit.PsfitError, match=reason):
        psfit.calibrate_astigmatism(stack(beads), z_step_nm=10)


@pytest.mark.parametrize(
    "option", [{"z_step_nm": 0}, {"z_step_nm": 0.01}, {"focal_shift": 0}, {"box": 8}, {"camera": 3}]
)
def test_bad_options_are_named(beads, option):
    with pytest.raises(psfit.PsfitError, match=next(iter(option))):
        psfit.calibrate_astigmatism(beads, **{"z_step_nm": 10, **option})


def test_add_z_takes_other_tools_tables(astigmatism):
    table = widths_at(-200, 900, 100, 0)[["sigma_y", "sigma_x"]]
    table.loc[3] = np.nan, 0
    before = table.copy()
    locs = psfit.add_z(table, astigmatism)
    assert locs["z_nm"].tolist() == pytest.approx([-200, 100], abs=3)
    assert locs["z_err_nm"].isna().all()
    assert locs.attrs["rejected"] == {"outside_z_range": 2}
    assert locs.attrs["history"][-1]["step"] == "add_z"
    pd.testing.assert_frame_equal(table, before)
    assert list(psfit.add_z(table[:0], astigmatism)) == list(locs)
    with pytest.raises(psfit.PsfitError, match="'sigma_y'"):
        psfit.add_z(table[["sigma_x"]], astigmatism)
    with pytest.raises(psfit.PsfitError, match="elliptical model"):
        psfit.add_z(table.assign(sigma_y=table["sigma_x"]), astigmatism)
    table.attrs["pixel_size_nm"] = 160
    with pytest.warns(psfit.PsfitWarning, match="pixels of 108 nm"):
        psfit.add_z(table, astigmatism)


def test_add_z_needs_widths_along_a_turned_astigmatism():
    calibration = psfit.calibrate_astigmatism(astigmatic_beads(angle=0.75)[::2], z_step_nm=20)
    truth = molecules(10, photons=8000)
    movie = record(astigmatic_spots(truth, angle=0.75))
    options = {"camera": SAMPLE_CAMERA, "max_emitters": 1, "box": 11}
    turned = psfit.add_z(psfit.localize(movie, model="rotated", **options), calibration)
    assert rms(z_errors(turned, truth)["dz"]) < 12
    with pytest.raises(psfit.PsfitError, match="43° to the pixels"):
        psfit.add_z(psfit.localize(movie, **options), calibration)


def test_the_sample_data_go_together(astigmatism):
    movie, truth = astigmatic_movie(40)
    rows = z_errors(psfit.localize(movie, z_calibration=astigmatism), truth)
    assert len(rows) > 0.9 * len(truth)
    assert rows["dz"].abs().median() < 15


def slopes_on_backgrounds(calibration, spot):
    """Of fitted against true z, for 2,000 photons within ±300 nm on backgrounds of 5 to 200."""
    rng = np.random.default_rng(0)
    z = rng.uniform(-300, 300, 400)
    light = np.array([2000 * spot(*rng.uniform(-0.5, 0.5, 2), at, calibration.box) for at in z])
    for background in (5, 30, 200):
        fits = psfit.fit_rois(rng.poisson(np.tile(light, (5, 1, 1)) + background))
        fits = psfit.add_z(fits.assign(true=np.tile(z, 5)).query("status == 'ok'"), calibration)
        yield np.polyfit(fits["true"], fits["z_nm"], 1)[0]


def test_z_keeps_its_scale_on_any_background(bead_stack):
    calibration = psfit.calibrate_astigmatism(bead_stack, z_step_nm=20)
    slopes = list(slopes_on_backgrounds(calibration, spots_of(ASTIGMATIC)))
    assert slopes == pytest.approx([1, 1, 1], abs=0.03)


def test_real_bead_keeps_the_scale_of_z_on_any_background(shared_data):
    stack = tifffile.imread(shared_data / "fit3dcspline/single_bead.tif")
    calibration = psfit.calibrate_astigmatism(stack, z_step_nm=10)
    volume = gaussian_filter1d(stack - 400.0, 2, axis=0)
    volume -= volume[:, :2, -2:].mean(axis=(1, 2)).min()
    z = 10.0 * (np.arange(len(volume)) - volume.max(axis=(1, 2)).argmax())
    spot = spline_spots(volume / volume.sum(axis=(1, 2)).max(), 1, z)
    assert list(slopes_on_backgrounds(calibration, spot)) == pytest.approx([1, 1, 1], abs=0.03)


def test_real_bead_odd_planes_come_back_from_the_even(shared_data):
    stack = tifffile.imread(shared_data / "3densestorm/calibration.tif")
    calibration = psfit.calibrate_astigmatism(stack[::2], z_step_nm=20)
    assert 35 < abs(np.degrees(calibration.angle)) <= 45
    locs = psfit.localize(stack, z_calibration=calibration)
    is_bead = locs["photons"] > 1000
    assert (~is_bead).sum() <= 1  # one plane has a speck in its corner
    locs = locs[is_bead]
    stage = 10 * locs["frame"] - 400
    miss, is_odd = (locs["z_nm"] - stage)[abs(stage) <= 300], locs["frame"] % 2 == 1
    assert is_odd[miss.index].sum() == 30
    # Our zero is where the bead is round, and the even planes tell where the stage has that.
    assert rms(miss[is_odd] - miss[~is_odd].mean()) < 15


def test_real_microtubules_have_depth(shared_data):
    folder = shared_data / "3densestorm"
    calibration = psfit.calibrate_astigmatism(folder / "calibration.tif", z_step_nm=10)
    locs = psfit.localize(folder / "tubulins.tif", z_calibration=calibration, frames=(0, 60))
    # There is no truth. But different molecules at one place have like z, which noise would not.
    pairs = KDTree(locs[["y", "x"]]).query_pairs(1.0, output_type="ndarray")
    pairs = pairs[np.ptp(locs["frame"].to_numpy()[pairs], axis=1) > 20]
    assert len(pairs) > 100
    assert np.corrcoef(locs["z_nm"].to_numpy()[pairs].T)[0, 1] > 0.2


def test_add_z_over_an_earlier_z(astigmatism):
    table = widths_at(-200, 100).assign(z_nm=0.0, z_drift_nm=30.0)
    assert "z_drift_nm" not in psfit.add_z(table, astigmatism)
    table.attrs["settings"] = {"z_calibration": "turned.yaml"}
    with pytest.warns(psfit.PsfitWarning, match="only if that too was at 0°"):
        psfit.add_z(table, astigmatism)
