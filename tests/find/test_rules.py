"""A rule of the finder is there because some movie comes out worse without it."""

from functools import cache

import pytest
from matching import score
from scenes import SCMOS

from napari_psfit import localize
from napari_psfit.find import finder, rules
from napari_psfit.simulate.recordings import record_scene

SCENES = {
    "bright": {"shape": (100, 64, 80), "photons": 20_000, "depth_nm": 500},
    "dim": {"shape": (100, 64, 80), "photons": 400, "per_um2": 0.3},
    "crowded": {"shape": (30, 64, 80), "per_um2": 2, "depth_nm": 300},
}


def scored(name):
    scene = record_scene(**SCENES[name])
    return score(localize(scene.movie, camera=SCMOS), scene.truth)


with_all_rules = cache(scored)


@pytest.mark.filterwarnings("ignore::napari_psfit.PsfitWarning")
@pytest.mark.parametrize(
    ("module", "rule", "off", "scene"),
    [
        (rules, "FAINTEST", (0, 0), "crowded"),
        (rules, "EVEN", 0.8, "crowded"),
        (finder, "ODD_WIDTH", 99, "dim"),
    ],
)
def test_fewer_molecules_are_found_without_it(monkeypatch, module, rule, off, scene):
    expected, _ = with_all_rules(scene)
    monkeypatch.setattr(module, rule, off)
    assert scored(scene)[0] < expected - 0.015


@pytest.mark.filterwarnings("ignore::napari_psfit.PsfitWarning")
def test_wide_spots_that_fit_poorly_would_be_placed_badly(monkeypatch):
    _, rmse = with_all_rules("bright")
    monkeypatch.setattr(finder, "WIDE", 99)
    assert scored("bright")[1] > 1.08 * rmse
