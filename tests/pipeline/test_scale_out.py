"""`localize` gives one table on any number of cards, and on a cluster of real processes."""

import os
import signal
import time

import numpy as np
import pandas as pd
import pytest
import tifffile
from click.testing import CliRunner
from cuda_harness import standin
from cuda_harness.standin import FakeCard
from matching import errors
from scenes import SCMOS, dense

import napari_psfit as psfit
from napari_psfit.cli import main
from napari_psfit.pipeline import cluster
from napari_psfit.pipeline.job import Job
from napari_psfit.settings import Settings

OPTIONS = {"camera": SCMOS, "psf_sigma": 1.3, "box": 11}
ON_CPU = {**OPTIONS, "device": "cpu"}


@pytest.fixture(scope="module")
def movie():
    """Lone spots and overlapping ones."""
    return dense(0.5, frames=32)[0]


@pytest.fixture(scope="module")
def path(movie, tmp_path_factory):
    path = tmp_path_factory.mktemp("cluster") / "run.tif"
    tifffile.imwrite(path, movie)
    return path


@pytest.fixture(scope="module")
def local(path):
    return psfit.localize(path, **ON_CPU)


@pytest.fixture(scope="module")
def client(local):
    """Two worker processes on loopback. `local` has filled Numba's cache for them."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as workers,
        Client(workers, set_as_default=False) as client,
    ):
        yield client


def assert_same(table, expected):
    pd.testing.assert_frame_equal(table, expected, check_exact=True)
    assert table.attrs["rejected"] == expected.attrs["rejected"]


@pytest.mark.parametrize("model", ["elliptical", "rotated"])
def test_a_cards_table_agrees_with_the_cpus(gpu_device, movie, model):
    expected = psfit.localize(movie[:12], **ON_CPU, model=model)
    table = psfit.localize(movie[:12], **OPTIONS, model=model, device=gpu_device)
    assert (expected["n_emitters"] > 1).sum() > 30
    twins = errors(table, expected, radius=0.01)
    assert len(twins) >= 0.99 * max(len(table), len(expected))
    assert np.median(np.hypot(twins["dy"], twins["dx"])) < 1e-4


@pytest.mark.cuda
def test_the_table_is_the_same_for_1_2_and_4_cards_and_when_one_fails(
    simulate_cards, movie, monkeypatch
):
    def fault(name):
        if name == "settle_crowds":
            raise standin.CUDARuntimeError(700)

    def localize():
        return psfit.localize(movie[:8], **OPTIONS, device="cuda", threads=4)

    monkeypatch.setattr("napari_psfit.pipeline.job.CHUNK_PIXELS", movie[0].size)
    simulate_cards(1)
    expected = localize()
    for count in (2, 4):
        cards = simulate_cards(count).cards
        assert_same(localize(), expected)
        assert sum(bool(card.launches) for card in cards) > 1
    simulate_cards([FakeCard(before_launch=fault), FakeCard(before_launch=fault), FakeCard()])
    with pytest.warns(psfit.PsfitWarning, match="failed .*cudaErrorIllegalAddress"):
        assert_same(localize(), expected)


def test_a_cluster_gives_the_local_table(client, path, local):
    from distributed import get_task_stream

    with get_task_stream(client) as stream:
        table = psfit.localize(path, **ON_CPU, client=client)
    assert_same(table, local)
    assert table.attrs == local.attrs
    assert len({task["worker"] for task in stream.data if "chunk" in str(task["key"])}) == 2


def test_arrays_travel_to_the_cluster(client, movie, local):
    import dask.array

    lazy = dask.array.from_array(movie, chunks=(4, -1, -1)).map_blocks(lambda block: block)
    for source in (movie, lazy):
        table = psfit.localize(source, **ON_CPU, frames=(3, 6), client=client)
        expected = local[local["frame"].between(3, 5)].reset_index(drop=True)
        pd.testing.assert_frame_equal(table, expected, check_exact=True)


@pytest.mark.parametrize("is_persisted", [False, True])
def test_chunks_that_wait_for_a_dask_array_leave_the_workers_free_to_compute_it(
    client, movie, local, is_persisted
):
    """One chunk reads a background's frames, and the next on that worker waits for the result."""
    import dask.array

    def slowly(block):
        time.sleep(0.02)
        return block

    lazy = dask.array.from_array(movie, chunks=(4, -1, -1))
    held = client.persist(lazy) if is_persisted else lazy
    lazy = held.map_blocks(slowly, dtype=movie.dtype)
    with client.as_current():
        table = psfit.localize(lazy, **ON_CPU, frames=(0, 8), client=client)
    client.cancel(held, force=True)
    pd.testing.assert_frame_equal(table, local[local["frame"] < 8], check_exact=True)


def test_the_command_line_reaches_the_cluster(client, path, tmp_path):
    from distributed import get_task_stream

    def run(name, *flags):
        camera = ["--offset", "100", "--photons-per-adu", "0.5", "--device", "cpu"]
        arguments = ["localize", str(path), "-o", str(tmp_path / name), *camera, *flags]
        assert CliRunner().invoke(main, arguments, catch_exceptions=False).exit_code == 0
        return (tmp_path / name).read_text()

    with get_task_stream(client) as stream:
        assert run("far.csv", "--scheduler", client.scheduler.address) == run("near.csv")
    assert len(stream.data) > 8


def test_closing_a_run_leaves_nothing_on_the_cluster(client, path):
    chunks = Job(path, Settings(**ON_CPU)).chunks(client)
    next(chunks)
    chunks.close()
    deadline = time.monotonic() + 20
    while client.cluster.scheduler.tasks:
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_workers_errors_reach_the_user(client, path, tmp_path, monkeypatch):
    def first_chunk(job):
        return next(job.chunks(client))

    with pytest.raises(psfit.PsfitError, match=r"must be a dask\.distributed Client"):
        psfit.localize(path, **ON_CPU, client="tcp://127.0.0.1:8786")
    with pytest.raises(psfit.PsfitError, match=r"On the worker .*(NVIDIA|CuPy|CUDA|cuda:99)"):
        first_chunk(Job(path, Settings(**OPTIONS, device="cuda:99")))
    if os.name == "posix":  # elsewhere an open file cannot be removed
        unshared = tmp_path / "unshared.tif"
        unshared.write_bytes(path.read_bytes())
        job = Job(unshared, Settings(**ON_CPU))
        unshared.unlink()
        with pytest.raises(psfit.PsfitError, match=r"On the worker .*unshared\.tif"):
            first_chunk(job)
    monkeypatch.setattr(cluster, "__version__", "0.0.1")
    with pytest.raises(psfit.PsfitError, match=r"install 0\.0\.1 there too"):
        first_chunk(Job(path, Settings(**ON_CPU)))


def test_a_workers_broken_gpu_is_warned_of_once(client, path, local):
    def break_gpu(is_broken):
        from napari_psfit.base.errors import DeviceError
        from napari_psfit.compute import devices
        from napari_psfit.compute.cuda.gpu import find_gpus
        from napari_psfit.pipeline import job

        def broken(required):
            raise DeviceError("NVRTC is missing.")

        devices.find_gpus = broken if is_broken else find_gpus
        job._FEWEST_PIXELS *= -1  # so that even this small movie asks for a card

    client.run(break_gpu, True)
    with pytest.warns(psfit.PsfitWarning, match="On the worker .* NVRTC is missing") as caught:
        assert_same(psfit.localize(path, **OPTIONS, client=client), local)
    client.run(break_gpu, False)
    assert len(caught) == 1


def test_a_worker_that_is_killed_midway_loses_nothing(client, path, local):
    job = Job(path, Settings(**ON_CPU))
    chunks = job.chunks(client)
    first = [next(chunks) for _ in range(5)]
    holders = [w for w, keys in client.has_what().items() if any("job" in str(k) for k in keys)]
    victim = client.run(os.getpid, workers=holders[:1])[holders[0]]  # one that this test started
    os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
    assert_same(job.table([*first, *chunks]), local)
    assert holders[0] not in client.nthreads()
