"""The hybrid fit against known truth and SciPy, on every back end."""

import numpy as np
import pytest
from fit_truth import CASES, accuracy, cramer_rao, scipy_optimum
from scipy import stats

from napari_psfit import fit_rois
from napari_psfit.base.table import ERRORS, PARAMETERS
from napari_psfit.simulate import simulate_rois, spot_images


@pytest.mark.parametrize("name", CASES)
def test_fits_reach_the_cramer_rao_bound(name, device):
    rois, truth = simulate_rois(20_000, **CASES[name])
    fits = fit_rois(rois, device=device)
    ratio, lost, coverage = accuracy(fits, truth, 11)
    assert ratio <= (1.09 if name == "dim" else 1.02)
    assert lost <= (0.003 if name == "dim" else 0.0005)
    low, high = (0.63, 0.72) if name == "dim" else (0.66, 0.70)
    assert low <= coverage <= high

    good = fits[fits["status"] == "ok"]
    for axis in "yx":
        assert stats.kstest(good[axis] % 1, "uniform").pvalue > 0.001
        # A spike is many widths in one narrow bin, which a smooth histogram's ends never have.
        counts, _ = np.histogram(good[f"sigma_{axis}"], 100)
        assert max(counts[0], counts[-1]) <= 8
        assert counts.max() < 1.3 * np.sort(counts)[-5]


@pytest.mark.parametrize("model", ["elliptical", "round"])
@pytest.mark.parametrize("name", CASES)
def test_the_optimum_is_scipys(name, model, device):
    rois, truth = simulate_rois(25, **CASES[name], is_round=model == "round", seed=1)
    fits = fit_rois(rois, model=model, device=device)
    assert (fits["status"] == "ok").all()
    starts = truth[list(PARAMETERS)].to_numpy()
    best = [
        scipy_optimum(roi.astype(float), start, is_round=model == "round")
        for roi, start in zip(rois, starts, strict=True)
    ]
    distance = (fits[list(PARAMETERS)].to_numpy() - best) / fits[list(ERRORS)].to_numpy()
    assert np.abs(distance).max() < 0.02


def test_errors_are_the_inverse_fisher_matrix(device):
    fits = fit_rois(simulate_rois(200)[0], device=device)
    np.testing.assert_allclose(fits[list(ERRORS)], cramer_rao(fits, 11), rtol=0.003)
    assert fits["chi2"].mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("box", range(5, 22, 2))
@pytest.mark.parametrize("model", ["elliptical", "round", "rotated"])
def test_every_box_recovers_a_noiseless_spot(box, model):
    _, truth = simulate_rois(37, box=box, sigma=(0.9, 1.1), off_centre=box / 2 - 2, is_round=True)
    fits = fit_rois(spot_images(truth, box) + 10, model=model, device="cpu")
    assert (fits["status"] == "ok").all()
    distance = (fits[list(PARAMETERS)] - truth).to_numpy() / fits[list(ERRORS)].to_numpy()
    assert np.abs(distance).max() < 0.1


@pytest.mark.parametrize(("photons", "background"), [(1000, 0), (200, 0.05), (1e7, 5), (5000, 1e4)])
def test_extreme_light_keeps_its_coverage(photons, background):
    rois, truth = simulate_rois(4000, photons=photons, background=background)
    fits = fit_rois(rois, device="cpu")
    assert (fits["status"] == "ok").mean() > 0.998
    assert 0.64 < ((fits["x"] - truth["x"]).abs() < fits["x_err"]).mean() < 0.72


@pytest.mark.parametrize("given", [False, True])
def test_the_rotated_model_finds_widths_and_angle(given, device):
    rng = np.random.default_rng(0)
    _, truth = simulate_rois(800, box=13, photons=3000, sigma=(1.0, 1.3))
    truth["sigma_x"] += 0.8
    truth["angle"] = 0.6 if given else rng.uniform(-0.6, 0.6, len(truth))
    rois = rng.poisson(spot_images(truth, 13) + 10)
    fits = fit_rois(rois, model="rotated", angle=0.6 if given else None, device=device)
    assert (fits["status"] == "ok").all()
    for name in PARAMETERS if given else (*PARAMETERS, "angle"):
        assert 0.62 < ((fits[name] - truth[name]).abs() < fits[f"{name}_err"]).mean() < 0.74, name
