"""`fit_curves`: one expression fitted to each of many data sets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from napari_psfit._version import __version__
from napari_psfit.base.errors import PsfitError, check_choice, check_integer
from napari_psfit.compute.devices import Devices, open_devices, suited
from napari_psfit.compute.random import spot_keys
from napari_psfit.settings import MAX_SEED
from napari_psfit.swarm.bounds import Floats, check_bounds
from napari_psfit.swarm.curve_batch import CurveBatch, search_space
from napari_psfit.swarm.curve_inputs import arrange, check_counts
from napari_psfit.swarm.program import Program, compile_expression
from napari_psfit.swarm.selfcheck import curves_disagreement
from napari_psfit.swarm.worth import is_small

LOSSES = ("least_squares", "poisson")
STATUSES = ("ok", "no_data", "undefined", "at_bound", "not_converged", "singular")
MAX_PARAMETERS = 20
MAX_SHORTFALL = 0.01  # squared distance from the optimum, in standard errors
CLEAR_SIGNAL = 50  # chi-square that a fit explains beyond a constant, in variances of the noise
FEW_POINTS = 32  # in which no pattern can be told from noise


class Attempt(NamedTuple):
    """A swarm that is tried on the fits whose `Outcome.doubt` exceeds `doubt`."""

    doubt: float
    particles: int
    iterations: int
    deep: bool = False


QUICK = Attempt(0, 16, 1)
# White noise exceeds these doubts once in 50, and once in 10,000 times.
THOROUGH = (
    Attempt(9.8, 48, 10),
    *[Attempt(21, 64, 20, deep=True), Attempt(21, 64, 10)] * 3,
    *[Attempt(21, 128, 20, deep=True), Attempt(21, 128, 20)],
)


def fit_curves(
    expression: str,
    data: ArrayLike,
    *,
    coords: Mapping[str, ArrayLike],
    bounds: Mapping[str, tuple[float, float]],
    loss: str = "least_squares",
    sigma: ArrayLike | None = None,
    particles: int | None = None,
    iterations: int | None = None,
    seed: int = 0,
    device: str | Sequence[str] = "auto",
    threads: int | None = None,
) -> pd.DataFrame:
    """Fit a model to each of many data sets, with no starting guess.

    A particle swarm searches the bounds, and Levenberg-Marquardt steps refine its best.

    Parameters
    ----------
    expression
        The model, in the names of `coords` and `bounds`.
    data
        (n, points) or (n, height, width), or a single curve. NaN, infinite and masked values are
        left out.
    coords
        Each coordinate's values, which broadcast to the shape of one data set.
    bounds
        (low, high) for each parameter. They may span many decades.
    loss
        "least_squares", or "poisson" for the maximum-likelihood fit of counts.
    sigma
        For least squares, the standard deviation of each point, which broadcasts to `data`. It
        weights the fit and sets the errors. Without it, the residuals' scatter sets them.
    particles, iterations
        A swarm to try on every data set. By default a small one comes first. Either way, larger
        ones follow for fits that fail or leave a pattern in their residuals.
    seed, device, threads
        As for `localize`.

    Returns
    -------
    pandas.DataFrame
        One row for each data set, in order: the parameters, their standard errors as ``*_err``,
        the reduced ``chi2``, and ``status``, which is "ok" or why not.

    Examples
    --------
    >>> bounds = {"a": (0, 9), "tau": (1, 50)}
    >>> fits = fit_curves("a * exp(-t / tau)", data, coords={"t": t}, bounds=bounds)
    """
    if not isinstance(expression, str):
        raise PsfitError(
            f"The model must be text, such as 'a * exp(-t / tau)', not {expression!r}."
        )
    if not isinstance(bounds, Mapping):
        raise PsfitError(f"bounds must go by name, as in {{'a': (0, 9)}}, not {bounds!r}.")
    limits = check_bounds(bounds, MAX_PARAMETERS)
    grid, values, noise = arrange(data, coords, sigma)
    program = compile_expression(expression, tuple(bounds), tuple(coords))
    columns = _column_names(tuple(bounds))
    is_poisson = check_choice("loss", loss, LOSSES) == "poisson"
    if is_poisson:
        check_counts(values)
        if sigma is not None:
            raise PsfitError("Poisson counts set their own noise: leave out sigma.")
    attempts = _attempts(program, len(grid), particles, iterations)
    seed = check_integer("seed", seed, 0, MAX_SEED)

    keys = spot_keys(seed, np.arange(len(values)))
    batch = CurveBatch(
        program, grid, values, noise, is_poisson, keys, search_space(limits), *attempts[0][1:3]
    )
    each = (batch.iterations + 1) * batch.operations_a_curve
    wanted = suited(device, is_small=is_small(len(batch) * batch.particles, each))
    with open_devices(wanted, threads, check=curves_disagreement) as devices:
        outcome = Outcome(_best_of(attempts[1:], batch, devices), limits)
    numbers = outcome.numbers(known_noise=is_poisson or sigma is not None)
    fits = pd.DataFrame(numbers, columns=columns, copy=False)
    fits["status"] = pd.Categorical.from_codes(outcome.status, pd.Index(STATUSES))
    fits.attrs = {"version": __version__, "expression": expression, "loss": loss, "seed": seed}
    return fits


class Outcome:
    """What the rows of a `CurveBatch` say."""

    def __init__(self, rows: Floats, bounds: Floats) -> None:
        size = len(bounds)
        self.params, self.variances = rows[:, :size], rows[:, size : 2 * size]
        summary = rows[:, 2 * size :].T
        self.cost, self.chi2, self.shortfall, self.pattern = summary[:4]
        self.rounding, self.usable, self.flat_chi2 = summary[4:]
        reasons = {
            "no_data": self.usable <= size,
            "undefined": ~np.isfinite(self.cost),
            "at_bound": ((self.params == bounds[:, 0]) | (self.params == bounds[:, 1])).any(axis=1),
            "singular": ~(self.variances > 0).all(axis=1),
            "not_converged": ~(self.shortfall < MAX_SHORTFALL),
        }
        self.status = np.select(list(reasons.values()), list(map(STATUSES.index, reasons)))

    def has(self, *statuses: str) -> Any:
        return np.array([status in statuses for status in STATUSES])[self.status]

    @property
    def doubt(self) -> Any:
        """How likely a better minimum is: Box and Pierce's statistic, or infinity for a failure.

        A fit in the wrong valley leaves a smooth pattern in its residuals, where noise has none.
        That is hard to see of a faint signal, so a fit that explains little is doubted too.
        """
        exact = self.cost < 1e6 * self.rounding
        faint = self.flat_chi2 < self.chi2 * (1 + CLEAR_SIGNAL / np.maximum(self.usable, 1))
        doubt = np.where(exact, 0, np.where(faint, np.inf, self.usable * self.pattern))
        return np.where(self.has("no_data"), 0, np.where(self.has("ok"), doubt, np.inf))

    def numbers(self, *, known_noise: bool) -> Floats:
        """The parameters, their errors and the reduced chi-square. What is not known is NaN."""
        with np.errstate(all="ignore"):
            chi2 = (self.chi2 / (self.usable - self.params.shape[1]))[:, None]
            errors = np.sqrt(self.variances * (1 if known_noise else chi2))
        errors[~(self.variances > 0).all(axis=1)] = np.nan
        numbers = np.hstack([self.params, errors, chi2])
        numbers[self.has("no_data", "undefined")] = np.nan
        return numbers


def _best_of(attempts: Sequence[Attempt], batch: CurveBatch, devices: Devices) -> Floats:
    """The rows of `batch`, each replaced where one of the further `attempts` does better.

    Once several more swarms have found the same minimum, the doubt is put down to the model. The
    more parameters, the more false minima are easy to find, so the more swarms must agree.
    """
    rows, bounds = devices.run(batch), batch.limits[:, :2]
    doubt, confirmed = Outcome(rows, bounds).doubt, np.zeros(len(rows), int)
    for number, attempt in enumerate(attempts):
        again = np.flatnonzero((doubt > attempt.doubt) & (confirmed < max(len(bounds), 3)))
        if not len(again):
            break
        retry = replace(
            batch.select(again),
            keys=spot_keys(number, batch.keys[again]),
            limits=search_space(bounds, deep=attempt.deep),
            particles=attempt.particles,
            iterations=attempt.iterations,
        )
        fresh = devices.run(retry)
        new, old = Outcome(fresh, bounds), Outcome(rows[again], bounds)
        better = new.cost < old.cost
        same = np.isclose(new.cost, old.cost, rtol=1e-6, atol=0) & new.has("ok")
        confirmed[again] = np.where(same, confirmed[again] + 1, confirmed[again] * ~better)
        rows[again[better]], doubt[again[better]] = fresh[better], new.doubt[better]
    return rows


def _attempts(
    program: Program, points: int, particles: int | None, iterations: int | None
) -> tuple[Attempt, ...]:
    """The first is for every data set, and is quick only where the valleys are likely few."""
    first = THOROUGH[0]
    if particles is not None:
        first = first._replace(particles=check_integer("particles", particles, 2, 100_000))
    if iterations is not None:
        first = first._replace(iterations=check_integer("iterations", iterations, 1, 100_000))
    oscillates = any(step.operation in ("sin", "cos", "tan") for step in program.graph.steps)
    simple = program.parameters <= 3 and points >= FEW_POINTS and not oscillates
    # With many parameters, several independent swarms do better than one large one.
    more = [THOROUGH[2]] * (3 * (program.parameters - 4))
    return (QUICK if simple and particles is iterations is None else first, *THOROUGH, *more)


def _column_names(names: tuple[str, ...]) -> list[str]:
    columns = [*names, *(f"{name}_err" for name in names), "chi2"]
    for name in names:
        if name == "status" or columns.count(name) > 1:
            raise PsfitError(f"The result has its own column {name!r}: rename that parameter.")
    return columns
