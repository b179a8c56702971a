"""The CUDA crowd kernel finds the CPU's emitters."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import SCMOS, dense

from napari_psfit import Camera
from napari_psfit.compute.arrays import beside, on_host
from napari_psfit.compute.batch import Task
from napari_psfit.find import blinks, crowd, known
from napari_psfit.find.crowd import first_emitters
from napari_psfit.find.finder import Finder
from napari_psfit.find.scene import Scene
from napari_psfit.find.scene.psf import Traits
from napari_psfit.find.state import ANCHOR, COLUMNS, DROPPED, FRAME, PEAK, PRECISION, STATE
from napari_psfit.fit.devices import open_devices
from napari_psfit.fit.emitters import CAMERA_VARIANCES, PARAMETERS, VARIANCES, X, Y
from napari_psfit.fit.selfcheck import known_psf
from napari_psfit.pipeline.job import Job
from napari_psfit.settings import Settings
from napari_psfit.simulate.recordings import record_scene

PSFS = {
    "round": Traits(1.3, 0.05).gaussian(),
    "elongated": Traits(1.3, 0.05, 0.1).gaussian(),
    "measured": known_psf(),
    "measured finely": known_psf(2),
}


def run(crowds, device="cuda"):
    def settle(card):
        frames = crowds.frames.on(card)
        there = replace(crowds, frames=frames, emitters=beside(frames.counts, crowds.emitters))
        return on_host(there.settled())[0]

    with open_devices(device) as devices:
        assert devices.has_gpu == (device != "cpu")
        return devices.run(Task(settle))


def crowds_of(movie, frames, **settings):
    job = Job(movie, Settings(**settings))
    frames, peaks = job.detect(frames)
    return job.finder_at(frames.first).crowds(frames, first_emitters(peaks))


def known_crowds(own, cameras=1, count=known.FRAMES):
    frames, psf = known.known_cameras(own, cameras) if cameras > 1 else (known.known_frames(), own)
    finder = Finder(Settings(), Scene(psf, known.TRAITS, known.DENSITY), 11, 7.5)
    frames = frames.part(0, count)
    return finder.crowds(frames, first_emitters(finder.detect(frames)))


def awkward_crowds():
    """Float counts with gaps and full pixels, camera maps, a drifting cell, and anchors."""
    offset = np.random.default_rng(0).normal(100, 3, (37, 52))
    camera = Camera(offset=offset, photons_per_adu=0.5, read_noise=1.2, emccd=True, saturation=900)
    scene = record_scene(shape=(40, 37, 52), per_um2=0.5, cell=100, drift=(1, 1, 0), camera=camera)
    movie = scene.movie.astype(np.float32)
    movie[:, 20, 10:30] = np.nan
    crowds = crowds_of(movie, range(4), camera=camera)
    tied = crowds.emitters[::3]
    tied[:, [ANCHOR + Y, ANCHOR + X]], tied[:, [PRECISION + Y, PRECISION + X]] = tied[:, [Y, X]], 4
    return crowds


@pytest.mark.parametrize(
    ("name", "cameras"), [*((name, 1) for name in PSFS), ("elongated", 3), ("measured", 2)]
)
def test_known_crowds(gpu_device, name, cameras):
    crowds = known_crowds(PSFS[name], cameras)
    rows, expected = (
        each[each[:, STATE] != DROPPED] for each in (run(crowds, gpu_device), crowds.settled())
    )
    # From one peak, two of the first frames' triple pass for one molecule far out of focus.
    first = known.FRAMES // 2 if crowds.psf.has_depth and cameras > 1 else 0
    assert (np.bincount(expected[:, FRAME].astype(int))[first:] == len(known.CROWD)).all()
    np.testing.assert_array_equal(rows[:, FRAME], expected[:, FRAME])
    miss, variances = rows[:, :PARAMETERS] - expected[:, :PARAMETERS], expected[:, VARIANCES:]
    assert (miss**2 <= 0.5**2 * variances[:, :PARAMETERS]).all()
    own = np.s_[:, CAMERA_VARIANCES : CAMERA_VARIANCES + cameras]
    np.testing.assert_allclose(rows[own], expected[own], rtol=0.04)


def twins(rows, expected):
    """The share of the live emitters that have one within a hundredth of a pixel."""
    rows, expected = (each[each[:, STATE] != DROPPED][:, [Y, X]] for each in (rows, expected))
    near = np.linalg.norm(rows[:, None] - expected, axis=2).min(axis=0) < 0.01
    return near.sum() / max(len(rows), len(expected))


def test_a_dense_frame_with_births_and_deaths(gpu_device):
    crowds = crowds_of(dense(2, 3)[0], range(3), camera=SCMOS, psf_sigma=1.3)
    expected = crowds.settled()
    assert (expected[:, PEAK] < 0).sum() > 30
    assert (expected[:, STATE] == DROPPED).any()
    assert twins(run(crowds, gpu_device), expected) > 0.95


def test_awkward_frames(gpu_device):
    crowds = awkward_crowds()
    assert twins(run(crowds, gpu_device), crowds.settled()) > 0.9


def test_a_pool_that_is_too_small_changes_nothing(device, monkeypatch):
    crowds = crowds_of(dense(2, 1)[0], range(1), camera=SCMOS, psf_sigma=1.3)
    expected = run(crowds, device)
    assert len(expected) > len(crowds.emitters) + 2
    monkeypatch.setattr(crowd, "BIRTHS", 0)
    np.testing.assert_array_equal(run(crowds, device), expected)


@pytest.mark.cuda
@pytest.mark.parametrize("make", [awkward_crowds, lambda: known_crowds(known_psf(2), 2, 1)])
def test_thread_order_changes_nothing_and_the_sanitizers_find_nothing(simulate_cards, make):
    crowds = make()
    simulate_cards()
    forward = run(crowds)
    simulate_cards(reverse=True)
    np.testing.assert_array_equal(run(crowds), forward)
    for sanitizer in (True, "races"):
        simulate_cards(sanitize=sanitizer)
        assert np.isfinite(run(crowds)).all()


@pytest.mark.parametrize("axes", [2, 3])
def test_a_card_chains_sightings_as_the_cpu_does(gpu_device, axes):
    rng, frames, count = np.random.default_rng(0), 12, 400
    places = rng.uniform(0, 30, (count, 3)) + rng.normal(0, 0.15, (frames, count, 3))
    frame, which = np.nonzero(rng.random((frames, count)) < 0.7)
    order = np.lexsort((places[frame, which, 0], frame))
    seen = np.c_[places[frame, which][order], rng.uniform(20, 80, (len(frame), 3))].astype("f4")
    emitters = np.zeros((len(seen), COLUMNS), np.float32)
    emitters[:, [Y, X, FRAME]] = np.c_[seen[:, :2], frame[order]]

    def chain(card):
        given = map(card.upload, (emitters, seen)) if card else (emitters, seen)
        return np.array(on_host(*blinks._chained(*given, frames, axes)))

    with open_devices(gpu_device) as devices:
        first, after = found = devices.run(Task(chain))
    assert np.mean(after >= 0) > 0.5
    np.testing.assert_array_equal(first[after[after >= 0]], first[after >= 0])
    np.testing.assert_array_equal(found, chain(None))
