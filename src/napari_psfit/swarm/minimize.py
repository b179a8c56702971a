"""`minimize`: the swarm on its own, for any function."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from napari_psfit.base.errors import PsfitError, check_choice, check_integer, check_number
from napari_psfit.compute.cpu.particles import INERTIA, PULL
from napari_psfit.compute.devices import check_device, open_devices, suited
from napari_psfit.compute.random import spot_keys
from napari_psfit.settings import MAX_SEED
from napari_psfit.swarm.bounds import Floats, check_bounds, real_array
from napari_psfit.swarm.program import Program, compile_expression
from napari_psfit.swarm.search import Function, Search, Stop, operations_a_move
from napari_psfit.swarm.selfcheck import minimum_disagreement
from napari_psfit.swarm.space import Space
from napari_psfit.swarm.worth import is_small

PRESETS = {
    "constriction": {"w": INERTIA, "c1": PULL, "c2": PULL, "velocity_limit": 1.0},
    "canonical": {"w": 0.9, "c1": 2.0, "c2": 2.0, "velocity_limit": 0.1},
}
UPDATES = ("synchronous", "asynchronous")
DEFAULT_PARTICLES = 100
MAX_PARTICLES = 100_000
MAX_ITERATIONS = 10**8
MAX_DIMENSIONS = 10_000

# NumPy's complaints of an array where Python wants one number.
_NEEDS_ONE_NUMBER = re.compile("converted to Python scalars|truth value of an array")


def minimize(
    function: str | Callable[..., Any],
    bounds: Mapping[str, tuple[float, float]] | Sequence[tuple[float, float]],
    *,
    particles: int | None = None,
    iterations: int = 1000,
    target: float | None = None,
    stall: int | None = None,
    stall_tolerance: float = 0.0,
    preset: str = "constriction",
    w: float | None = None,
    c1: float | None = None,
    c2: float | None = None,
    velocity_limit: float | None = None,
    update: str = "synchronous",
    start: ArrayLike | None = None,
    seed: int = 0,
    device: str | Sequence[str] = "auto",
    threads: int | None = None,
) -> OptimizeResult:
    """Find a function's minimum within bounds by particle swarm, in float64.

    Parameters
    ----------
    function
        An expression in the names of `bounds`, or a Python function that gives one value for each
        particle. It gets an array for each name as a keyword or, if `bounds` is a list, one array
        of the shape (particles, dimensions). NaN counts as the worst value.
    bounds
        (low, high) for each parameter, by name or as a list. Bounds of one sign that span two
        decades or more are searched on a logarithmic scale.
    particles
        From 2 to 100,000. By default 100, or as many as `start` has.
    iterations
        The most moves of the swarm.
    target
        Stop once the best value is this or lower.
    stall, stall_tolerance
        Stop once `stall` iterations have together gained no more than `stall_tolerance`.
    preset
        "constriction" (w = 0.7298, c1 = c2 = 1.49618, velocity_limit = 1) or "canonical"
        (0.9, 2, 2 and 0.1).
    w, c1, c2, velocity_limit
        Replace the preset's inertia, its pulls towards a particle's own best and the swarm's, and
        its longest move, in halves of a parameter's range.
    update
        The swarm's best changes once an iteration ("synchronous") or after every particle
        ("asynchronous", on the CPU only).
    start
        (particles, dimensions) positions to start from, in place of random ones.
    seed
        The same seed gives the same result, whatever the number of threads.
    device
        As for `localize`, but a swarm runs on one device, and "auto" takes a card only for
        thousands of particles. A Python function gets CuPy arrays if a card is asked for by name,
        and else NumPy arrays.
    threads
        The most CPU threads that share a large swarm on an expression.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With ``x`` (in the order of `bounds`), ``fun``, ``nit``, ``nfev``, ``success``, ``status``,
        ``message``, and ``history``: the best value at the start and after each iteration.

    Examples
    --------
    >>> best = minimize("x**2 + y**2", bounds={"x": (-10, 10), "y": (-10, 10)})
    >>> best = minimize(lambda p: (p**2).sum(axis=1), [(-10, 10)] * 6, target=1e-12)
    """
    names, limits = _checked_bounds(bounds)
    space = Space(limits)
    objective = _objective(function, names, space)
    positions = None if start is None else space.positions(_checked_start(start, limits, particles))
    if particles is None:
        particles = DEFAULT_PARTICLES if positions is None else len(positions)
    particles = check_integer("particles", particles, 2, MAX_PARTICLES)
    stop = Stop(
        check_integer("iterations", iterations, 1, MAX_ITERATIONS),
        None if target is None else check_number("target", target),
        None if stall is None else check_integer("stall", stall, 1, MAX_ITERATIONS),
        check_number("stall_tolerance", stall_tolerance, 0),
    )
    rule = swarm_rule(preset, w=w, c1=c1, c2=c2, velocity_limit=velocity_limit)
    synchronous = check_choice("update", update, UPDATES) == "synchronous"
    key = int(spot_keys(check_integer("seed", seed, 0, MAX_SEED), np.zeros(1))[0])

    wanted = _suited(device, objective, synchronous, particles, stop)
    with open_devices(wanted, threads, check=minimum_disagreement) as devices:
        search = Search(
            objective,
            space.walls,
            particles,
            rule,
            synchronous,
            positions,
            stop,
            key,
            devices.threads,
        )
        try:
            row = devices.run(search, inline=True)[0]
        finally:
            search.abandoned.set()  # or Ctrl-C would wait for a card's last iteration
    return _result(search, space.to_parameters(row[: len(limits)], np), row[len(limits) :])


def swarm_rule(preset: str, **changes: float | None) -> Floats:
    """w, c1, c2 and the velocity limit as a part of the whole range."""
    values = PRESETS[check_choice("preset", preset, PRESETS)] | {
        name: check_number(name, value, 0, 10, above=name == "velocity_limit")
        for name, value in changes.items()
        if value is not None
    }
    return np.array([values["w"], values["c1"], values["c2"], values["velocity_limit"] / 2])


def _checked_bounds(bounds: Any) -> tuple[tuple[str, ...] | None, Floats]:
    if isinstance(bounds, Mapping):
        return tuple(bounds), check_bounds(bounds, MAX_DIMENSIONS)
    if isinstance(bounds, str) or not isinstance(bounds, Iterable):
        raise PsfitError(f"bounds must be like {{'x': (0, 1)}} or [(0, 1)], not {bounds!r}.")
    return None, check_bounds({f"x[{n}]": pair for n, pair in enumerate(bounds)}, MAX_DIMENSIONS)


def _objective(function: Any, names: tuple[str, ...] | None, space: Space) -> Program | Function:
    if isinstance(function, str):
        if names is None:
            raise PsfitError("An expression needs its bounds by name, as in {'x': (0, 1)}.")
        return compile_expression(function, names, (), space.signs)
    if not callable(function):
        raise PsfitError(f"function must be an expression or a Python function, not {function!r}.")

    def evaluate(positions: Any, xp: Any) -> Any:
        positions = space.to_parameters(positions, xp)
        if names is None and positions.shape[0] == positions.shape[1]:
            # A square array would hide a function that sums along the wrong axis.
            parts = positions[:, :1], positions[:, 1:]
            return xp.concatenate([_call(function, names, part, xp) for part in parts])
        return _call(function, names, positions, xp)

    return evaluate


def _call(
    function: Callable[..., Any], names: tuple[str, ...] | None, positions: Any, xp: Any
) -> Any:
    """The user's function at `positions`, (dimensions, particles), as one float64 for each."""
    try:
        if names is None:
            values = xp.asarray(function(positions.T))
        else:
            values = xp.asarray(function(**{name: positions[n] for n, name in enumerate(names)}))
    except (TypeError, ValueError) as error:
        if not _NEEDS_ONE_NUMBER.search(str(error)):
            raise
        raise PsfitError(
            "The function gets all particles at once, as arrays, but treats one as a single "
            "number: use NumPy's functions in place of math's, and np.where in place of if."
        ) from error
    if values.shape != positions.shape[1:] or values.dtype.kind not in "biuf":
        raise PsfitError(
            f"The function gave {values.dtype} of the shape {values.shape}: it must give one "
            f"real number for each particle, in the shape {positions.shape[1:]}."
        )
    return xp.ascontiguousarray(values, np.float64)


def _checked_start(start: ArrayLike, limits: Floats, particles: int | None) -> Floats:
    positions = real_array("start", start).astype(float)
    rows = positions.shape[:1] if particles is None else (particles,)
    if positions.shape != (*rows, len(limits)) or positions.size == 0:
        raise PsfitError(
            f"start must have a row for each particle and {len(limits)} columns, not the shape "
            f"{positions.shape}. A swarm needs no starting guess, so you may leave it out."
        )
    if not ((limits[:, 0] <= positions) & (positions <= limits[:, 1])).all():
        raise PsfitError("start has positions that are not within the bounds: move them inside.")
    if (positions == positions[0]).all(axis=0).any():
        raise PsfitError(
            "Particles that all start at one point, or with one value of a parameter, can never "
            "leave it: spread them out, or leave out start."
        )
    return positions


def _suited(
    device: Any, objective: Program | Function, synchronous: bool, particles: int, stop: Stop
) -> tuple[str, ...]:
    """The devices to open: "auto" takes a card only for work that every card can do, and well."""
    wanted = check_device(device)
    cards = tuple(name for name in wanted if name.startswith("cuda"))
    if cards and not synchronous:
        raise PsfitError("Asynchronous updates run on the CPU only: use device='cpu'.")
    if isinstance(objective, Program) and synchronous:
        each = (stop.iterations + 1) * operations_a_move(objective, objective.parameters)
        return suited(wanted, is_small=is_small(particles, each))
    return cards or ("cpu",)


def _result(search: Search, x: Floats, history: Floats) -> OptimizeResult:
    stop, nit = search.stop, len(history) - 1
    if history[-1] == np.inf:
        status, message = 3, "The function was NaN or infinite wherever it was tried."
    elif stop.reached(history[-1]):
        status, message = 0, "The target was reached."
    elif stop.stalled(history, nit).any():
        status, message = 1, f"The best value stalled for {stop.stall} iterations."
    else:
        status, message = 2, "All iterations were run."
    missed = stop.target is not None and status in (1, 2)
    return OptimizeResult(
        x=x,
        fun=float(history[-1]),
        success=status != 3 and not missed,
        status=status,
        message=f"{message} The target was not reached." if missed else message,
        nit=nit,
        nfev=search.particles * len(history),
        history=history,
    )
