"""A whole run on a card: the frames go up once, rows come back, and they are the CPU's."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from cuda_harness.standin import CUDARuntimeError, FakeCard
from matching import errors
from scenes import SCMOS

import napari_psfit as psfit
from napari_psfit.compute.cuda import card as cards
from napari_psfit.find.cuda import crowd
from napari_psfit.io.movies import as_movie
from napari_psfit.pipeline import job as job_module
from napari_psfit.pipeline.job import Job
from napari_psfit.settings import Settings
from napari_psfit.simulate.recordings import record_scene

pytestmark = pytest.mark.filterwarnings("ignore:Frames that are unlike")

OPTIONS = {"camera": SCMOS, "psf_sigma": 1.1}
FEW = {**OPTIONS, "frames": (0, 6)}
LOCAL = "round, on patchy local backgrounds"
MODES = {
    "default": {},
    "apart, in a region": {"max_emitters": 1, "region": (3, 30, 9, 47)},
    LOCAL: {"model": "round", "background": "local"},
    "linked": {"link_frames": True},
}


@cache
def movie():
    """A cell that drifts, a lost frame, and a frame with patches of haze, which is left out."""
    scene = record_scene(shape=(40, 37, 52), per_um2=0.4, cell=100, drift=(0.5, 0.5, 0))
    counts, (y, x) = scene.movie.copy(), np.ogrid[:37, :52]
    for i, j in ((8, 8), (28, 9), (8, 26), (28, 26), (8, 44), (28, 43)):
        counts[3] += (1500 * np.exp(-((y - i) ** 2 + (x - j) ** 2) / 50)).astype(np.uint16)
    counts[20] = 0
    return counts


def assert_same(table, expected):
    pd.testing.assert_frame_equal(table, expected, check_exact=True)
    assert table.attrs["rejected"] == expected.attrs["rejected"]


@pytest.mark.filterwarnings("ignore:The background is patchy")
@pytest.mark.parametrize("mode", MODES)
def test_the_rows_are_the_cpus(gpu_device, mode):
    options = {**OPTIONS, **MODES[mode], "frames": (4, 14) if mode == "linked" else (0, 6)}
    expected, table = (psfit.localize(movie(), **options, device=d) for d in ("cpu", gpu_device))
    assert len(expected) > 10
    assert list(table) == list(expected)
    assert len(errors(table, expected, radius=0.01)) >= 0.95 * max(len(table), len(expected))
    for name in ("photons", "background", "x_err"):
        assert table[name].median() == pytest.approx(expected[name].median(), rel=0.02)


@pytest.mark.cuda
@pytest.mark.parametrize("mode", MODES)
def test_every_kernel_of_a_run_was_checked_before(simulate_cards, mode):
    card = simulate_cards(self_check=True).cards[0]
    job = Job(movie(), Settings(**OPTIONS, **MODES[mode], device="cuda"))
    job.run(range(0))
    checked, card.launches = set(card.launches), []
    job.run(range(2, 5))
    assert len(set(card.launches)) > 20
    assert set(card.launches) <= checked
    assert ("drop_blurs" in card.launches) == (mode == LOCAL), "which leaves haze"


@pytest.mark.cuda
@pytest.mark.parametrize(("mode", "most_waits"), [("default", 40), ("linked", 50)])
def test_frames_go_up_once_and_only_rows_come_back(simulate_cards, mode, most_waits):
    card = simulate_cards([FakeCard(multiprocessors=30)]).cards[0]
    job = Job(movie(), Settings(**OPTIONS, **MODES[mode], device="cuda"))
    job.run(range(8, 9))
    assert card.waits < most_waits, "with the background's"
    card.uploaded = card.downloaded = card.waits = card.most_used = 0
    rows = job.run(range(8, 18)).table
    frames = movie()[:18] if mode == "linked" else movie()[:10]  # with the margins
    assert frames.nbytes <= card.uploaded < 1.4 * frames.nbytes
    assert card.downloaded < 100 * rows.get("n_frames", rows["frame"] * 0 + 1).sum() + 1000
    assert card.waits < most_waits - 15


@pytest.mark.cuda
def test_short_launches_and_a_full_card_change_nothing(simulate_cards, monkeypatch):
    def localize():
        job = Job(movie(), Settings(**OPTIONS, device="cuda"))
        return job.table([job.run(range(4, 12))])

    whole = simulate_cards().cards[0]
    expected = localize()
    small = simulate_cards().cards[0]
    small.before_launch = lambda name: setattr(small, "memory", whole.most_used * 2 // 3)
    assert_same(localize(), expected)
    assert small.launches.count("select_rows") > whole.launches.count("select_rows") == 1

    slow = simulate_cards().cards[0]
    for module in (cards, crowd):
        monkeypatch.setattr(module, "MOST_OPERATIONS", 2 * 10**6)
    assert_same(localize(), expected)
    for name in ("follow", "find_peaks", "fit_hybrid", "settle_crowds"):
        assert slow.launches.count(name) >= 2 * whole.launches.count(name)


@pytest.mark.cuda
def test_a_card_that_fails_in_its_first_chunk_takes_no_other_with_it(simulate_cards, monkeypatch):
    def fault(name):
        if name == "follow" and next(is_first, False):
            raise CUDARuntimeError(700)

    def localize():
        return psfit.localize(
            movie(), **OPTIONS, frames=(4, 10), max_emitters=1, device="cuda", threads=4
        )

    monkeypatch.setattr(job_module, "CHUNK_PIXELS", movie()[0].size)
    simulate_cards()
    expected, is_first = localize(), iter([True])
    simulate_cards([FakeCard(before_launch=fault) for _ in range(2)])
    with pytest.warns(psfit.PsfitWarning, match="failed") as caught:
        assert_same(localize(), expected)
    assert len(caught) == 1


@pytest.mark.cuda
@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_a_cupy_array_stays_on_its_card(simulate_cards, monkeypatch, dtype):
    monkeypatch.setattr(job_module, "_FEWEST_PIXELS", 0)
    counts, settings = movie().astype(dtype), Settings(**OPTIONS, max_emitters=1)
    simulate_cards()
    expected = Job(counts, settings).run(range(4, 40)).table
    both = np.stack([counts // 2, counts], axis=1)
    for array, index in ((counts, None), (both, {"axis1": 1})):
        machine = simulate_cards(2)
        job = Job(as_movie(machine.users_array(array, 1), index), settings)
        other, home = machine.cards
        pd.testing.assert_frame_equal(job.run(range(4, 40)).table, expected, check_exact=True)
        assert not other.launches
        assert home.uploaded < counts.nbytes / 2


@pytest.mark.cuda
def test_any_other_cupy_array_goes_through_the_host(simulate_cards):
    machine = simulate_cards(2)
    options = {**FEW, "max_emitters": 1, "device": "cuda:0"}
    expected = psfit.localize(movie(), **options)
    assert_same(psfit.localize(machine.users_array(movie(), 1), **options), expected)
    assert_same(psfit.localize(machine.users_array(movie().astype("i2")), **options), expected)


@pytest.mark.cuda
def test_auto_leaves_small_work_to_the_cpu(simulate_cards):
    card = simulate_cards().cards[0]
    psfit.localize(movie(), **FEW)
    psfit.fit_rois(movie()[:9, :11, :11])
    assert not card.launches
    psfit.localize(np.tile(movie(), (14, 1, 1)), **OPTIONS, frames=(0, 1))
    assert card.launches
