import numpy as np
import pandas as pd
import pytest
from classic_reference import (
    MODULUS,
    hybrid_tausworthe,
    jacobian,
    levenberg_marquardt,
    peak_parameters,
    sampled_gaussian,
    swarm_bests,
)

from napari_psfit import Classic, fit_rois
from napari_psfit.base.table import ERRORS, FIT_COLUMNS, PARAMETERS
from napari_psfit.camera import Sensor
from napari_psfit.compute.cpu.lanes import WIDTH, gather, lane_numbers, reinterpret, store
from napari_psfit.compute.jit import kernel
from napari_psfit.compute.random import spot_keys
from napari_psfit.fit.classic import CLASSIC_COLUMNS, SPEED_LIMIT, ClassicBatch, search_bounds
from napari_psfit.fit.classic_seeds import seed_table
from napari_psfit.fit.cpu.classic import minstd, seed_stream
from napari_psfit.fit.cuda.classic import classic_source
from napari_psfit.fit.devices import open_devices
from napari_psfit.fit.rois import Rois, Status
from napari_psfit.settings import BOXES
from napari_psfit.simulate import simulate_rois, spot_images

SPREADS = [f"{name}_spread" for name in PARAMETERS]


def classic(rois, device="cpu", threads=None, seed=0, **options):
    return fit_rois(
        rois,
        method="classic",
        classic=Classic(**options),
        device=device,
        threads=threads,
        seed=seed,
    )


def with_sensor(counts, sensor, device="cpu"):
    rois = Rois(counts, spot_keys(0, np.arange(len(counts))), sensor)
    with open_devices(device) as devices:
        return pd.DataFrame(devices.run(ClassicBatch(rois, Classic())), columns=CLASSIC_COLUMNS)


def coverage(fits, truth, name):
    return np.mean(abs(fits[name] - truth[name]) < fits[f"{name}_err"])


def run_streams(keys, seeds, particle, steps, out):
    stream = seed_stream(gather(keys, 0, lane_numbers(len(keys))), seeds, particle)
    for _ in range(steps):
        stream, _ = minstd(stream)
    store(out, 0, reinterpret(stream))


def test_the_generators_are_the_true_ones():
    run, out = kernel(run_streams), np.zeros(WIDTH, np.float32)
    as_given = np.array([[0, 1, 0]], np.uint32)  # so that a stream starts from half its key

    def states(keys, seeds, particle, steps):
        run(np.array(keys, np.uint32), seeds, particle, steps, out)
        return out.view(np.uint32)[: len(keys)].tolist()

    assert states([2], as_given, 0, 10_000) == [1043618065]  # Park and Miller's check
    assert states([0, 2**32 - 1], as_given, 0, 0) == [1, MODULUS - 1]
    assert states([2**32 - 1], as_given, 0, 1) == [MODULUS - 16807]
    for key in (0, 0x1235, 2**32 - 1):
        expected = (hybrid_tausworthe(key, 256) // 2).tolist()
        assert [states([key], seed_table(256), n, 0)[0] for n in range(256)] == expected


@pytest.mark.parametrize(
    "options",
    [{}, {"particles": 45, "iterations": 12, "w": 0.6, "c1": 1.2, "c2": 1.7, "history": 64}],
)
def test_follows_the_published_algorithm_step_for_step(device, options):
    rois, _ = simulate_rois(8, off_centre=2)
    fits, options = classic(rois, device, seed=5, **options), Classic(**options)
    keys, agree = spot_keys(5, np.arange(8)).tolist(), []
    for roi, key, bounds, (_, fit) in zip(
        rois, keys, search_bounds(rois), fits.iterrows(), strict=True
    ):
        bests = swarm_bests(roi, key, *bounds.astype(float), options, SPEED_LIMIT)
        bests[:, 2] *= 2 * np.pi * bests[:, 4] * bests[:, 5]
        expected = [*bests[-1], *bests[-options.history :].std(axis=0, ddof=1)]
        agree.append(np.allclose(fit[[*PARAMETERS, *SPREADS]].tolist(), expected, 1e-3, 1e-4))
    assert sum(agree) >= 7  # rounding may swap two particles that score alike


def test_is_as_near_to_levenberg_marquardt_as_the_paper():
    rois, truth = simulate_rois(400, seed=1)
    optima = [
        levenberg_marquardt(*pair)[0] for pair in zip(rois, peak_parameters(truth), strict=True)
    ]
    fits = classic(rois)
    assert list(fits.columns) == [*FIT_COLUMNS, *SPREADS, "status"]
    assert (fits["status"] == "ok").all()
    assert np.median(np.linalg.norm(peak_parameters(fits) - optima, axis=1)) <= 0.844


def test_one_roi_gives_the_same_centre_from_every_seed():
    roi, _ = simulate_rois(1, seed=3)
    scatter = classic(roi.repeat(1000, axis=0))[["y", "x"]].std()
    assert (2 * 1.96 * scatter / np.sqrt(100_000) < 1e-4).all()  # the paper's table 1


def test_errors_are_the_sandwich_covariance_once_the_swarm_has_converged():
    rois, _ = simulate_rois(5, off_centre=2)
    fits = classic(rois, iterations=200, w=0.7298, c1=1.49618, c2=1.49618)
    for params, errors in zip(peak_parameters(fits), fits[list(ERRORS)].to_numpy(), strict=True):
        slopes, variance = jacobian(params, 11), sampled_gaussian(params, 11).ravel()
        to_table = np.eye(6)
        to_table[2, [2, 4, 5]] = 2 * np.pi * params[[2, 4, 5]].prod() / params[[2, 4, 5]]
        influence = to_table @ np.linalg.pinv(slopes)
        np.testing.assert_allclose(errors, np.sqrt(influence**2 @ variance), rtol=0.005)


@pytest.mark.parametrize("photons", [300, 1000, 20_000])
def test_errors_cover_the_truth(photons):
    rois, truth = simulate_rois(1500, photons=photons, seed=2)
    fits = classic(rois)
    for name in ("y", "x", "photons", "background"):
        assert 0.6 < coverage(fits, truth, name) < 0.73


def test_errors_and_chi2_know_the_cameras_noise():
    rng = np.random.default_rng(0)
    rois, truth = simulate_rois(1500)
    read_variance = rng.uniform(5, 60, rois.shape).astype(np.float32)
    photons = rng.gamma(rois) + np.sqrt(read_variance) * rng.standard_normal(rois.shape)
    sensor = Sensor(offset=100.0, gain=0.25, read_variance=read_variance, excess=2.0)
    fits = with_sensor(np.rint(4 * photons + 200).astype(np.float32) - 100, sensor)
    assert coverage(fits, truth, "x") == pytest.approx(0.68, abs=0.04)
    assert fits["chi2"].mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("box", BOXES)
def test_finds_a_spot_anywhere_in_any_box(box):
    rois, truth = simulate_rois(200, box=box, off_centre=box // 2 - 1, sigma=(0.9, 1.2))
    fits = classic(rois)
    good = fits["status"] == "ok"
    assert good.mean() > 0.97
    assert np.hypot(fits["y"] - truth["y"], fits["x"] - truth["x"])[good].max() < 0.4


def test_leaves_out_missing_and_saturated_pixels(device):
    rois, truth = simulate_rois(12, photons=5000, sigma=(1.3, 1.5))
    rois[:, 2:7, 4] = np.nan
    assert (rois >= 260).any(axis=(1, 2)).all()
    fits = with_sensor(np.minimum(rois, 260), Sensor(saturation=260), device)
    assert (fits["status"] == Status.OK).all()
    for name in ("y", "x", "photons"):
        assert (abs(fits[name] - truth[name]) < 4 * fits[f"{name}_err"]).all()
    assert fits["photons"].mean() == pytest.approx(5000, rel=0.04)


def test_says_why_a_fit_is_no_measurement(device):
    spots = pd.DataFrame({"y": [-0.8, 5], "x": 5.0, "photons": 1e4, "sigma_y": [1.3, 6]})
    outside, wide = spot_images(spots.assign(sigma_x=1.3), 11) + 10
    hot = np.full((11, 11), 10.0)
    hot[3, 4] = 5000
    flat = np.ones((11, 11))
    fits = classic(
        np.array([flat * np.nan, flat * np.inf, flat * 0, flat * 7, outside, wide, hot]), device
    )
    assert fits["status"].tolist() == (
        ["no_data"] * 2 + ["no_spot"] * 2 + ["outside_box"] + ["width_at_bound"] * 2
    )
    assert np.isfinite(fits.drop(columns="status")).all(axis=None)


def test_a_swarm_cut_short_is_not_called_precise():
    rois, truth = simulate_rois(500, off_centre=3)
    fits = classic(rois, particles=16, iterations=3)
    good = fits["status"] == "ok"
    assert (fits["status"] == "not_converged").any()
    assert np.sum(good & (abs(fits["x"] - truth["x"]) > 5 * fits["x_err"])) <= 10


def test_results_depend_on_the_seed_alone():
    rois, _ = simulate_rois(300)
    fits = classic(rois, threads=1)
    pd.testing.assert_frame_equal(classic(rois, threads=3), fits, check_exact=True)
    pd.testing.assert_frame_equal(classic(rois[:21]), fits[:21], check_exact=True)
    assert (classic(rois[:21], seed=1)["x"] != fits["x"][:21]).all()
    assert list(classic(rois[:0]).columns) == list(fits.columns)


@pytest.mark.cuda
@pytest.mark.parametrize(("box", "particles"), [(5, 2), (21, 1024)])
def test_the_kernel_has_no_race_and_stays_in_bounds(simulate_cards, box, particles):
    rois, _ = simulate_rois(3, box=box)
    options = {"particles": particles, "iterations": 3, "history": 64}
    expected = classic(rois, **options)
    for reverse in (False, True):
        simulate_cards(2, reverse=reverse, sanitize=True)
        pd.testing.assert_frame_equal(classic(rois, "cuda", **options), expected, rtol=1e-3)


def test_the_kernel_compiles(check_compiles):
    check_compiles(classic_source())
