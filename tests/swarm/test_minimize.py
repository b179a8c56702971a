import _thread
import math
import signal
import sys

import numpy as np
import pytest
from cuda_harness import standin
from cuda_harness.standin import CUDARuntimeError, FakeCard
from scipy.optimize import OptimizeResult, rosen
from swarm_functions import FUNCTIONS

from napari_psfit import PsfitError, PsfitWarning, minimize
from napari_psfit.base.errors import DeviceError
from napari_psfit.compute.random import _mix, spot_keys
from napari_psfit.swarm import worth
from napari_psfit.swarm.cuda.sources import steps_source

SPHERE, BOUNDS, _ = FUNCTIONS["sphere, 2D"]
ROOTS = FUNCTIONS["roots"][0]


def sphere(positions):
    return (positions**2).sum(axis=1)


def textbook_swarm(particles, iterations, w, c1, c2, k, *, synchronous):
    """The best value of each iteration on the sphere, one particle after another."""
    low, high = np.array(list(BOUNDS.values())).T
    counters = np.arange((iterations + 1) * particles * 2, dtype=np.uint32)
    bits = _mix(spot_keys(0, np.zeros(1)) + counters * np.uint32(0x9E3779B9)).reshape(
        -1, particles, 2
    )
    r1, r2 = (bits >> 16) / 2**16, (bits & 0xFFFF) / 2**16
    x = low + (r1[0] + r2[0] / 2**16) * (high - low)
    v, own, limit = np.zeros_like(x), x.copy(), k * (high - low) / 2
    history = [sphere(own).min()]
    for t in range(1, iterations + 1):
        for i in range(particles):
            if i == 0 or not synchronous:
                best = own[sphere(own).argmin()].copy()
            v[i] = w * v[i] + c1 * r1[t, i] * (own[i] - x[i]) + c2 * r2[t, i] * (best - x[i])
            v[i] = v[i].clip(-limit, limit)
            x[i] = (x[i] + v[i]).clip(low, high)
            v[i, (x[i] == low) | (x[i] == high)] *= -0.5
            if x[i] @ x[i] < own[i] @ own[i]:
                own[i] = x[i]
        history.append(sphere(own).min())
    return history


@pytest.mark.parametrize("name", FUNCTIONS)
def test_reaches_the_exact_minimum(device, name):
    expression, bounds, minimum = FUNCTIONS[name]
    best = minimize(expression, bounds, target=minimum, iterations=10_000, device=device)
    assert best.success
    assert best.fun == minimum


@pytest.mark.parametrize(
    ("options", "rule"),
    [
        ({}, (0.7298, 1.49618, 1.49618, 1)),
        ({"preset": "canonical"}, (0.9, 2, 2, 0.1)),
        ({"w": 0.5, "c1": 1, "c2": 1.8, "velocity_limit": 0.3}, (0.5, 1, 1.8, 0.3)),
    ],
)
def test_follows_the_textbook(device, options, rule):
    best = minimize(SPHERE, BOUNDS, particles=37, iterations=25, device=device, **options)
    np.testing.assert_allclose(best.history, textbook_swarm(37, 25, *rule, synchronous=True), 1e-7)
    assert isinstance(best, OptimizeResult)
    assert (best.nit, best.nfev, best.status, best.success) == (25, 37 * 26, 2, True)
    assert best.fun == best.history[-1] == pytest.approx(best.x @ best.x)


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
@pytest.mark.parametrize(
    ("function", "bounds"),
    [(SPHERE, BOUNDS), (lambda x1, x0: x0**2 + x1**2, BOUNDS), (sphere, list(BOUNDS.values()))],
    ids=["expression", "keywords", "array"],
)
def test_every_kind_of_function_in_both_orders(function, bounds, update):
    best = minimize(function, bounds, particles=37, iterations=25, update=update, device="cpu")
    expected = textbook_swarm(37, 25, 0.7298, 1.49618, 1.49618, 1, synchronous=update[0] == "s")
    np.testing.assert_allclose(best.history, expected, 1e-7)


@pytest.mark.parametrize("particles", [2, 1024, 1025, 100_000])
def test_swarms_of_every_size_agree_with_numpys_function(device, particles):
    options = {"particles": particles, "iterations": 3}
    best = minimize(SPHERE, BOUNDS, device=device, threads=3, **options)
    expected = minimize(sphere, list(BOUNDS.values()), **options)
    np.testing.assert_allclose([*best.x, *best.history], [*expected.x, *expected.history], 1e-8)


def test_only_the_seed_changes_a_result():
    def history(**options):
        return minimize(
            SPHERE, BOUNDS, particles=99_999, iterations=9, device="cpu", **options
        ).history

    assert (history(threads=1) == history(threads=3)).all()
    assert (history(seed=1) != history()).all()


def test_stops_at_the_first_iteration_that_meets_a_rule(device):
    def run(**options):
        return minimize(SPHERE, BOUNDS, particles=20, iterations=150, device=device, **options)

    whole = run().history
    best = run(target=1e-6)
    assert (best.status, best.nit) == (0, np.argmax(whole <= 1e-6))
    assert best.history.tolist() == whole[: best.nit + 1].tolist()
    assert best.x @ best.x == pytest.approx(best.fun, rel=1e-12, abs=0)
    stalled = run(stall=10, stall_tolerance=1e-5)
    assert (stalled.status, stalled.nit) == (1, 10 + np.argmax(whole[:-10] - whole[10:] <= 1e-5))
    assert run(stall=2).nit == 2 + np.argmax(whole[:-2] == whole[2:])
    missed = run(target=-1)
    assert (missed.success, missed.nit) == (False, 150)
    assert "not reached" in missed.message


def test_a_python_function_is_called_no_more_than_needed_and_cannot_harm_the_swarm():
    calls = []

    def careless(positions):
        calls.append(len(positions))
        values = sphere(positions)
        positions[:] = 7
        return values

    best = minimize(careless, [(-1, 2)] * 3, target=1e-9, particles=16)
    assert best.success
    assert sum(calls) == best.nfev


def test_nan_is_the_worst_value(device):
    def run(bounds, **options):
        return minimize(ROOTS, dict.fromkeys(BOUNDS, bounds), device=device, **options)

    # So little of this is defined that the first particles all miss it.
    best = run((-100, 3), particles=20, iterations=900)
    assert best.history[0] == np.inf
    assert 0 <= best.fun < 1e-6
    nowhere = run((-2, -1), iterations=5)
    assert (nowhere.success, nowhere.status, nowhere.fun) == (False, 3, np.inf)


def test_finds_minima_nine_decades_from_the_far_bound(device):
    bounds = {"k": (1e-12, 1e3), "m": (-1e9, -1e-3)}
    best = minimize("(log(k) + 14)**2 + log(-m)**2", bounds, iterations=200, device=device)
    np.testing.assert_allclose(best.x, [np.exp(-14), -1], 1e-6)
    start = [[1e-9, -5], [1, -1e-2], [1e-3, -1e3]] * 9
    best = minimize(lambda k, m: (np.log(k) + 14) ** 2 + np.log(-m) ** 2, bounds, start=start)
    np.testing.assert_allclose(best.x, [np.exp(-14), -1], 1e-6)
    assert best.history[0] == pytest.approx((np.log(1e-9) + 14) ** 2 + np.log(5) ** 2)


def test_starts_where_it_is_told(device):
    start = np.random.default_rng(0).uniform(5, 6, (30, 2))
    best = minimize(SPHERE, BOUNDS, start=start, iterations=100, device=device)
    assert best.history[0] == pytest.approx(sphere(start).min())
    assert (best.nfev, best.fun < 1e-6) == (3030, True)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"bounds": {"x0": (1, 0), "x1": (0, 1)}}, r"'x0' are reversed: write \(0, 1\)"),
        ({"bounds": {"x0": (1, 1), "x1": (0, 1)}}, "equal"),
        ({"bounds": {"x0": (0, np.inf), "x1": (0, 1)}}, "upper bound of 'x0' must be a finite"),
        ({"bounds": {"x0": (-1e308, 1e308), "x1": (0, 1)}}, "too wide"),
        ({"bounds": {"x0": 3, "x1": (0, 1)}}, r"must be \(low, high\)"),
        ({"bounds": {}}, "from 1 to"),
        ({"bounds": [(0, 1)] * 2}, "bounds by name"),
        ({"bounds": None}, "bounds must be like"),
        ({"function": 3}, "an expression or a Python function"),
        ({"function": lambda x0, x1: np.sum(x0)}, "one real number for each particle"),
        ({"function": lambda x0, x1: x0 * 1j}, "complex128"),
        ({"function": lambda x0, x1: math.hypot(x0, x1)}, "all particles at once"),
        ({"function": lambda x0, x1: x0 if x0 > x1 else x1}, "all particles at once"),
        ({"function": rosen, "bounds": [(0, 2)] * 100}, "one real number for each particle"),
        ({"start": np.ones((9, 2))}, "all start at one point"),
        ({"start": [1, 2]}, "a row for each particle"),
        ({"start": np.eye(2), "particles": 3}, "a row for each particle"),
        ({"start": 99 * np.eye(2)}, "within the bounds"),
        ({"particles": 1}, "from 2 to 100000"),
        ({"preset": "fast"}, "preset must be one of"),
        ({"velocity_limit": 0}, "above 0"),
        ({"update": "asynchronous", "device": "cuda"}, "CPU only"),
    ],
)
def test_refuses_bad_input(options, complaint):
    with pytest.raises(PsfitError, match=complaint):
        minimize(**{"function": SPHERE, "bounds": BOUNDS, **options})


def test_a_functions_other_errors_pass_unchanged():
    with pytest.raises(TypeError, match="unsupported operand"):
        minimize(lambda x0, x1: x0 + None, BOUNDS)


def test_as_many_particles_as_dimensions():
    bounds = {f"x{n}": (-1, 2) for n in range(5)}
    options = {"particles": 5, "iterations": 20, "device": "cpu"}
    best = minimize(sphere, list(bounds.values()), **options)
    named = minimize(lambda **x: sphere(np.column_stack([*x.values()])), bounds, **options)
    np.testing.assert_allclose(best.history, named.history)


@pytest.mark.cuda
@pytest.mark.parametrize(
    ("particles", "launches"),
    [(300, ["iterate_swarm"] * 2), (1100, ["move_swarm", "evaluate_swarm", "reduce_swarm"] * 6)],
)
def test_the_kernels_have_no_race_and_stay_in_bounds(simulate_cards, particles, launches):
    options = {"particles": particles, "iterations": 5}
    expected = minimize(SPHERE, BOUNDS, device="cpu", **options)
    for reverse in (False, True):
        machine = simulate_cards(reverse=reverse, sanitize=True)
        np.testing.assert_allclose(
            minimize(SPHERE, BOUNDS, device="cuda", **options).history, expected.history
        )
        assert machine.cards[0].launches == launches


def broken_card():
    def fail(name):
        if card.launches:
            raise CUDARuntimeError(700)

    card = FakeCard(before_launch=fail)
    return card


@pytest.mark.cuda
def test_auto_takes_a_card_only_for_a_large_and_long_search(simulate_cards):
    card = simulate_cards().cards[0]
    for particles, iterations in [(100, 1_000_000), (10_000, 50), (10_000, 100_000)]:
        assert not card.launches
        minimize(SPHERE, BOUNDS, particles=particles, iterations=iterations, target=1e9)
    assert card.launches


@pytest.mark.cuda
def test_a_card_that_fails_is_never_replaced_in_silence(simulate_cards, monkeypatch):
    monkeypatch.setattr(worth, "FEWEST_PARTICLES", 0)
    monkeypatch.setattr(worth, "FEWEST_OPERATIONS", 0)
    expected = minimize(SPHERE, BOUNDS, iterations=20, device="cpu")
    simulate_cards([broken_card(), broken_card()])
    with pytest.raises(DeviceError, match="no other card is left"):
        minimize(SPHERE, BOUNDS, iterations=20, device="cuda")
    simulate_cards([broken_card()])
    with pytest.warns(PsfitWarning, match="goes on with cpu"):
        assert minimize(SPHERE, BOUNDS, iterations=20).fun == expected.fun
    machine = simulate_cards([broken_card(), FakeCard()])
    assert minimize(SPHERE, BOUNDS, iterations=20, device="cuda:1").fun == pytest.approx(
        expected.fun
    )
    assert not machine.cards[0].launches


@pytest.mark.cuda
def test_ctrl_c_ends_a_search_on_a_card(simulate_cards, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's & ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    card = FakeCard(before_launch=lambda name: card.launches or _thread.interrupt_main())
    simulate_cards([card])
    with pytest.raises(KeyboardInterrupt):
        minimize(SPHERE, BOUNDS, iterations=256_000, device="cuda")
    assert len(card.launches) < 1000


@pytest.fixture
def cupy_arithmetic(gpu_device, monkeypatch):
    """Real CuPy, or the stand-in with the little that a Python function needs of it."""
    cupy = sys.modules.get("cupy")
    if cupy is None or hasattr(cupy, "asarray"):
        return

    def on_device(operation):
        def method(array, *arguments):
            array._check_owner()
            array._stream._finish()
            arguments = [getattr(argument, "_values", argument) for argument in arguments]
            return standin.ndarray(array._machine, operation(array._values, *arguments))

        return method

    for name in ("__getitem__", "__pow__", "__add__", "copy"):
        monkeypatch.setattr(standin.ndarray, name, on_device(getattr(np.ndarray, name)), False)
    cupy.asarray, cupy.ascontiguousarray = on_device(np.asarray), on_device(np.ascontiguousarray)


@pytest.mark.usefixtures("cupy_arithmetic")
def test_a_python_function_gets_cupy_arrays_only_when_a_card_is_named(gpu_device):
    on_host = set()

    def function(x0, x1):
        on_host.add(isinstance(x0, np.ndarray))
        return x0**2 + x1**2

    expected = minimize(function, BOUNDS, iterations=15, device="auto")
    assert on_host == {True}
    on_host.clear()
    best = minimize(function, BOUNDS, iterations=15, device=gpu_device)
    assert on_host == {False}
    np.testing.assert_allclose(best.history, expected.history)


def test_the_kernels_compile(check_compiles):
    check_compiles(steps_source(), doubles=True)
