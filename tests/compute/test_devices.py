"""Sharing batches out, and what happens when cards fail."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from cuda_harness import standin
from cuda_harness.standin import FakeCard

from napari_psfit.base.errors import DeviceError, PsfitError, PsfitWarning
from napari_psfit.compute.cuda import gpu
from napari_psfit.compute.cuda.diagnose import Problem
from napari_psfit.compute.devices import collect_warnings
from napari_psfit.fit.devices import open_devices
from napari_psfit.fit.selfcheck import known_spots

cuda = pytest.mark.cuda

SQUARE = """
extern "C" __global__ void square(const long* values, long* out) {
    out[blockIdx.x] = values[blockIdx.x] * values[blockIdx.x];
}"""


@dataclass(frozen=True)
class Squares:
    """A batch that notes where each of its pieces was done."""

    values: range
    done: list = field(default_factory=list)  # (card's index or "cpu", values, thread)
    bytes_each: int = 16
    operations_each: int = 10**7

    def __len__(self):
        return len(self.values)

    def part(self, start, stop):
        return replace(self, values=self.values[start:stop])

    def on_cpu(self):
        return self.note("cpu", np.array(self.values, int) ** 2)

    def on_gpu(self, card):
        out = card.empty(len(self), np.int64)
        card.launch(SQUARE, "square", len(self), 1, card.upload(np.array(self.values)), out)
        return self.note(card.index, card.download(out))

    def note(self, where, rows):
        self.done.append((where, self.values, threading.current_thread()))
        return rows

    def count(self, where):
        return sum(len(values) for place, values, _ in self.done if place == where)


def run_once_each(devices, count=2000, *, inline=False, **sizes):
    """Run a batch, and check that every fit was done exactly once and came back in order."""
    batch = Squares(range(count), **sizes)
    np.testing.assert_array_equal(devices.run(batch, inline=inline), np.arange(count) ** 2)
    assert sorted(value for _, values, _ in batch.done for value in values) == list(range(count))
    return batch


def failing(error, after=0):
    """A card that raises `error` at every launch but the first few."""

    def before_launch(name):
        if len(card.launches) >= after:
            raise error

    card = FakeCard(before_launch=before_launch)
    return card


def waiting_for(event):
    return FakeCard(before_launch=lambda name: event.wait(20))


@pytest.mark.parametrize("count", [0, 1, 63, 1000])
@pytest.mark.parametrize("threads", [1, 3])
def test_cpu_threads_share_a_batch(count, threads):
    with open_devices("cpu", threads) as devices:
        assert (devices.names, devices.threads, devices.has_gpu) == (["cpu"], threads, False)
        spread, inline = (run_once_each(devices, count, inline=flag) for flag in (False, True))
    assert [thread for *_, thread in inline.done] == [threading.current_thread()]
    if count == 1000:
        assert (spread.done[0][2] is threading.current_thread()) == (threads == 1)


@pytest.mark.parametrize("device", ["gpu", "cuda:", "cuda:-1", "CPU", [], ["cpu", 0], None, 1])
def test_a_misspelt_device_is_refused(device):
    with pytest.raises(PsfitError, match="device must be"), open_devices(device):
        pass


def test_without_a_driver_cupy_is_not_imported_and_nothing_is_said():
    code = """
import sys
from napari_psfit.fit import devices
from napari_psfit.compute.cuda import driver
driver.find_driver = lambda: None
with devices.open_devices() as opened:
    print(opened.names, "cupy" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("['cpu'] False\n", "")


@pytest.mark.parametrize("expected", [False, True])
def test_only_a_broken_install_is_warned_of_but_cuda_never_falls_back(monkeypatch, expected):
    monkeypatch.setattr(gpu, "_gpus", [])
    monkeypatch.setattr(gpu, "has_cupy", lambda: True)
    monkeypatch.setattr(gpu, "diagnose", lambda: Problem("No X", (("get", "x"),), "", expected))
    with collect_warnings() as news, open_devices() as devices:
        assert devices.names == ["cpu"]
    assert news == ([] if expected else ["The fits run on the CPU. No X: run `get x`."])
    for device in ("cuda", "cuda:0", ["cpu", "cuda"]):
        with pytest.raises(DeviceError, match="No X: run `get x`"), open_devices(device):
            pass


@cuda
def test_rows_are_the_same_for_any_number_of_cards(simulate_cards):
    batch, results = known_spots(1500), []
    for count in (1, 2, 4):
        simulate_cards(count)
        with open_devices() as devices:
            results.append(devices.run(batch))
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])


@cuda
def test_every_card_keeps_two_pieces_in_flight(simulate_cards):
    all_in_flight = threading.Barrier(8, timeout=20)
    cards = [FakeCard(before_launch=lambda name: all_in_flight.wait()) for _ in range(4)]
    simulate_cards(cards)
    with open_devices("cuda") as devices:
        run_once_each(devices, 1600)
    assert [len(card.launches) for card in cards] == [4] * 4


@cuda
def test_a_fast_card_takes_what_a_slow_one_leaves(simulate_cards):
    nearly_done = threading.Event()

    def count_pieces(name, arrays):
        if len(fast.launches) >= 8:
            nearly_done.set()

    fast = FakeCard(after_launch=count_pieces)
    simulate_cards([waiting_for(nearly_done), fast])
    with open_devices() as devices:
        assert run_once_each(devices).count(1) >= 1600


@cuda
def test_named_devices_are_the_only_ones_used(simulate_cards):
    machine = simulate_cards(3)
    with open_devices(["cuda:2", "cuda:0"]) as devices:
        assert devices.names == ["cuda:0 (Simulated)", "cuda:2 (Simulated)"]
        batch = run_once_each(devices)
    assert batch.count(0) + batch.count(2) == 2000
    assert machine.current.device == 0  # the caller's, which its own CuPy code relies on
    with pytest.raises(DeviceError, match="no device cuda:3: choose from"), open_devices("cuda:3"):
        pass


@cuda
def test_the_cpu_joins_in_when_it_is_listed(simulate_cards, monkeypatch):
    cpu_began, on_cpu = threading.Event(), Squares.on_cpu
    monkeypatch.setattr(Squares, "on_cpu", lambda batch: cpu_began.set() or on_cpu(batch))
    simulate_cards([waiting_for(cpu_began)])
    with open_devices(["cuda", "cpu"]) as devices:
        assert run_once_each(devices).count("cpu") > 0


@cuda
def test_many_threads_and_runs_share_the_cards_and_leave_no_threads(simulate_cards):
    simulate_cards(2)
    with open_devices() as run, open_devices() as preview, ThreadPoolExecutor(6) as pool:
        list(pool.map(run_once_each, [run, preview] * 6, range(1, 1200, 100)))
    assert not [thread for thread in threading.enumerate() if thread.name == "psfit-device"]


@cuda
@pytest.mark.parametrize(("sizes", "most"), [({}, 200), ({"bytes_each": 2**25}, 2)])
def test_pieces_respect_the_watchdog_and_the_memory(simulate_cards, sizes, most):
    simulate_cards([FakeCard(multiprocessors=2, memory=2**28)])
    with open_devices() as devices:
        batch = run_once_each(devices, 10 * most, **sizes)
    assert max(len(values) for _, values, _ in batch.done) == most


@cuda
def test_running_out_of_memory_halves_the_pieces(simulate_cards):
    card = simulate_cards().cards[0]
    with open_devices("cuda") as devices:
        card.memory = 16 * 60  # another program has taken the rest
        batch = run_once_each(devices)
    assert 6 <= max(len(values) for _, values, _ in batch.done) <= 50


@cuda
def test_a_card_with_no_memory_even_for_one_fit_is_dropped(simulate_cards):
    simulate_cards([failing(standin.CUDARuntimeError(2))])
    with open_devices() as devices, pytest.warns(PsfitWarning, match="cudaErrorMemoryAllocation"):
        assert run_once_each(devices).count("cpu") == 2000


@cuda
@pytest.mark.parametrize(
    "error",
    [
        standin.CUDARuntimeError(700),
        standin.CUDADriverError("CUDA_ERROR_LAUNCH_TIMEOUT"),
        standin.NVRTCError("NVRTC_ERROR_BUILTIN_OPERATION_FAILURE"),
        standin.CompileException("catastrophic error\nand many more lines"),
    ],
)
def test_the_cpu_takes_over_from_the_last_card(simulate_cards, error):
    simulate_cards([failing(error, after=3)])
    with open_devices() as devices:
        with pytest.warns(PsfitWarning, match=r"cuda:0 .* failed \(.*\), .* with cpu") as caught:
            batch = run_once_each(devices)
        assert len(caught) == 1
        assert 0 < batch.count(0) < 2000
        assert not devices.has_gpu
        run_once_each(devices)


@cuda
def test_a_fault_in_mid_copy_moves_the_piece_to_another_card(simulate_cards):
    has_failed = threading.Event()

    def fault(name, arrays):
        has_failed.set()
        raise standin.CUDARuntimeError(700)

    simulate_cards([FakeCard(after_launch=fault), waiting_for(has_failed)])
    with open_devices("cuda") as devices, pytest.warns(PsfitWarning, match="goes on with cuda:1"):
        assert run_once_each(devices).count(1) == 2000


@cuda
def test_explicit_cuda_ends_with_an_error_that_napari_does_not_swallow(simulate_cards):
    simulate_cards([failing(standin.CUDARuntimeError(700), after=2) for _ in range(2)])
    batch = Squares(range(2000))
    with open_devices("cuda") as devices, pytest.raises(DeviceError, match="no other") as caught:
        devices.run(batch)
    assert not isinstance(caught.value, RuntimeError)
    assert batch.count("cpu") == 0


@cuda
def test_a_bug_is_raised_and_not_blamed_on_the_card(simulate_cards):
    card = simulate_cards([failing(KeyError("bug"))]).cards[0]
    with open_devices() as devices:
        with pytest.raises(KeyError, match="bug"):
            run_once_each(devices)
        card.before_launch = None
        assert run_once_each(devices).count(0) == 2000


def corrupting(kernel, column, change, rows=301):
    """A card that gets one number wrong."""

    def after_launch(name, arrays):
        if name == kernel:
            arrays[-1].reshape(rows, -1)[5, column] += change

    return FakeCard(after_launch=after_launch)


@cuda
def test_each_card_is_checked_once_before_its_first_use(simulate_cards):
    cards = simulate_cards(2, self_check=True).cards
    for _ in range(2):
        with open_devices() as devices:
            assert len(devices.names) == 2
    fits = [[name for name in card.launches if name.startswith("fit")] for card in cards]
    assert fits == [["fit_hybrid", "fit_groups"]] * 2


@cuda
@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (corrupting("fit_hybrid", 1, 0.02), "1 of 301 known spots"),
        (corrupting("fit_hybrid", 6, np.nan), "1 of 301 known spots"),
        (corrupting("fit_groups", 1, 0.2, 64), "1 of 64 known pairs"),
        (failing(RuntimeError("Failed to find CUDA headers.")), "Failed to find CUDA headers"),
    ],
)
def test_a_card_that_fails_its_check_is_never_used(simulate_cards, bad, reason):
    simulate_cards([bad, FakeCard()], self_check=True)
    with pytest.warns(PsfitWarning, match=reason), open_devices("cuda") as devices:
        assert run_once_each(devices).count(1) == 2000
    with pytest.raises(DeviceError, match=reason), open_devices(["cuda:0", "cuda:1"]):
        pass


@cuda
def test_a_card_returns_after_a_fault_only_if_it_passes_the_check_again(simulate_cards):
    card = simulate_cards(self_check=True).cards[0]
    with open_devices() as devices:
        card.memory = 0
        with pytest.warns(PsfitWarning, match="Out of memory"):
            run_once_each(devices)
    with pytest.warns(PsfitWarning, match="run on the CPU"), open_devices() as devices:
        assert not devices.has_gpu
    with pytest.raises(DeviceError, match="self-check"), open_devices("cuda"):
        pass
    card.memory = 2**30
    with open_devices() as devices:
        assert devices.has_gpu
    assert card.launches.count("fit_groups") == 2
