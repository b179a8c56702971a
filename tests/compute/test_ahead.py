"""The second process that compiles during a first run."""

import os
import sys
from functools import partial
from pathlib import Path

import pytest
from scenes import SCMOS, pairs, true_psf

from napari_psfit import localize
from napari_psfit.compute import ahead
from napari_psfit.find.cpu.crowd import settle_crowds
from napari_psfit.progress import compiling
from napari_psfit.simulate import simulate_movie
from napari_psfit.simulate.optics import ASTIGMATIC
from napari_psfit.simulate.recordings import record_scene


@pytest.fixture
def mark(tmp_path, monkeypatch, new_kernel):
    """A file that the expected rehearsal makes."""
    monkeypatch.setattr(ahead, "usable_cores", lambda: 2)
    return tmp_path / "rehearsed"


def run(work, rehearsal):
    ahead.expect(rehearsal)
    assert work(2) == 4
    ahead.catch_up()


def test_a_process_starts_only_if_a_kernel_must_be_compiled(new_kernel, mark):
    run(new_kernel(), partial(Path.touch, mark))
    mark.unlink()  # which fails if it is not there
    run(new_kernel(), partial(Path.touch, mark))
    assert not mark.exists()


@pytest.mark.parametrize("rehearsal", [partial(os._exit, 1), partial(int, "no number")])
def test_its_failure_does_no_harm(new_kernel, mark, rehearsal):
    run(new_kernel(), rehearsal)
    assert compiling.tally.functions == 2
    assert not compiling.tally.is_waiting


@pytest.mark.parametrize("program", ["", "/opt/viewer/viewer"])
def test_a_program_that_embeds_python_is_not_started_again(new_kernel, mark, monkeypatch, program):
    monkeypatch.setattr(sys, "executable", program)
    monkeypatch.setattr(ahead, "_start", lambda _: mark.touch())
    run(new_kernel(), print)
    assert not mark.exists()


@pytest.mark.parametrize("is_measured", [False, True])
def test_the_rehearsal_compiles_what_the_run_needs(monkeypatch, is_measured):
    from numba import typeof

    rehearsals, calls = [], []
    monkeypatch.setattr(ahead, "expect", rehearsals.append)
    monkeypatch.setattr(
        "napari_psfit.find.cpu.crowd.settle_crowds",
        lambda *values: calls.append(tuple(map(typeof, values))) or settle_crowds(*values),
    )
    if is_measured:
        movie = record_scene(ASTIGMATIC, (20, 48, 48), per_um2=1).movie
        localize(movie, z_calibration=true_psf(ASTIGMATIC), device="cpu")
    else:
        shape, truth = pairs(3)
        localize(simulate_movie(truth, shape), camera=SCMOS, device="cpu")
    needed = set(calls)
    calls.clear()
    rehearsals[0]()
    assert set(calls) == needed != set()
