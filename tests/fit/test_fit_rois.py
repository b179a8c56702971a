"""`fit_rois` on odd and bad input."""

import numpy as np
import pandas as pd
import pytest

from napari_psfit import PsfitError, PsfitWarning, fit_rois
from napari_psfit.base.table import FIT_COLUMNS
from napari_psfit.simulate import simulate_rois

ROIS, TRUTH = simulate_rois(300, photons=3000)
MODELS = ["elliptical", "round", "rotated"]


@pytest.mark.parametrize("model", MODELS)
def test_a_row_depends_on_neither_threads_nor_the_other_rois(model):
    whole = fit_rois(ROIS, model=model, device="cpu", threads=1)
    for other in (
        fit_rois(ROIS, model=model, device="cpu", threads=3),
        fit_rois(ROIS[:21], model=model, device="cpu"),
    ):
        pd.testing.assert_frame_equal(other, whole[: len(other)], check_exact=True)


def test_the_seed_moves_the_swarm_but_not_the_optimum():
    one, two = (fit_rois(ROIS, seed=seed) for seed in (1, 2))
    assert 0 < (one["x"] - two["x"]).abs().max() < 1e-3


@pytest.mark.parametrize("model", MODELS)
def test_hopeless_rois_say_why_and_stay_finite(model, device):
    hot = np.full((11, 11), 10.0)
    hot[5, 5] = 5000
    flat = [np.full((11, 11), value) for value in (0, 7, 0.01, np.nan, np.inf, 1e35)]
    fits = fit_rois([*flat, hot, ROIS[0]], model=model, device=device)
    assert list(fits["status"][:6]) == ["no_spot"] * 3 + ["no_data"] * 3
    assert fits["status"][6] != "ok"
    assert fits["status"][7] == "ok"
    assert np.isfinite(fits[list(FIT_COLUMNS)]).all(axis=None)


@pytest.mark.parametrize("missing", [np.nan, np.inf, "masked"])
def test_missing_pixels_are_left_out_and_widen_the_errors(missing):
    brightest = ROIS > 200
    rois = (
        np.ma.array(ROIS, mask=brightest)
        if missing == "masked"
        else np.where(brightest, missing, ROIS)
    )
    fits = fit_rois(rois)
    assert (fits["status"] == "ok").all()
    assert fits["photons"].mean() == pytest.approx(3000, rel=0.02)
    assert fits["photons_err"].mean() > 1.03 * fit_rois(ROIS)["photons_err"].mean()


def test_negative_pixels_do_not_break_a_fit():
    with pytest.warns(PsfitWarning, match="negative"):
        fits = fit_rois(ROIS - 12)
    assert (fits["status"] == "ok").all()
    assert (fits["x"] - TRUTH["x"]).abs().max() < 0.2


@pytest.mark.parametrize("dtype", ["u2", ">u2", "i8", "f2", ">f8"])
def test_any_numeric_type_gives_the_same_fits(dtype):
    pd.testing.assert_frame_equal(fit_rois(ROIS.astype(dtype)), fit_rois(ROIS))


@pytest.mark.parametrize("model", MODELS)
def test_no_rois_give_an_empty_table(model, device):
    fits = fit_rois(ROIS[:0], model=model, device=device)
    assert fits.empty
    assert {*FIT_COLUMNS, "status"} <= set(fits)


@pytest.mark.parametrize(
    ("rois", "options", "words"),
    [
        (ROIS[0], {}, "n, box, box"),
        (ROIS[:, :10, :10], {}, "odd box"),
        (ROIS[:, :9], {}, "n, box, box"),
        ([ROIS[0], ROIS[0, :9]], {}, "differ in size"),
        (ROIS.astype(complex), {}, "real numbers"),
        (ROIS, {"model": "airy"}, "model must be one of"),
        (ROIS, {"angle": 0.3}, "model='rotated'"),
        (ROIS, {"model": "rotated", "angle": 45}, "radians"),
        (ROIS, {"device": "gpu"}, "device must be"),
    ],
)
def test_bad_input_is_named(rois, options, words):
    with pytest.raises(PsfitError, match=words):
        fit_rois(rois, **options)
