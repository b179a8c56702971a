"""`fit_curves` beside SciPy's curve_fit and `minimize` beside pyswarms, on one thread.

``python benchmarks/any_model.py`` measures speed and needs pyswarms. With ``--reliability`` it
counts how often each finds the optimum.
"""

import argparse
import contextlib
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import curve_fit
from scipy.stats import ranksums

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import swarm_functions as functions
from curve_models import MODELS, Model

import napari_psfit as psfit

ONE_THREAD = {"device": "cpu", "threads": 1}
SEEDS = range(30)
DIMENSIONS, PARTICLES, EVALUATIONS = 10, 100, 50_000

DECAYS = {
    "a * exp(-t / tau)": lambda t, a, tau: a * np.exp(-t / tau),
    "a * exp(-t / tau) + b": lambda t, a, tau, b: a * np.exp(-t / tau) + b,
}


def timed(function, *args, **kwargs):
    start = time.process_time()
    return function(*args, **kwargs), time.process_time() - start


def print_table(header, rows):
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def our_fits(model, data):
    return psfit.fit_curves(model.expression, data, **model.options, **ONE_THREAD)


def curve_fit_loop(function, t, data, starts, **options):
    fitted = np.full(np.shape(starts), np.nan)
    for row, (values, start) in enumerate(zip(data, starts, strict=True)):
        with contextlib.suppress(RuntimeError):
            fitted[row] = curve_fit(function, t, values, start, **options)[0]
    return fitted


def decay_rows():
    """curve_fit at its fastest: unbounded, and from the middle of the bounds or from the truth."""
    for expression, function in DECAYS.items():
        full = MODELS["decay"]
        ranges = {name: values for name, values in full.ranges.items() if name in expression}
        model = Model(expression, full.coords, ranges, full.noise)
        data, truth = model.simulate(10_000)
        middle = np.broadcast_to([np.mean(values[:2]) for values in ranges.values()], truth.shape)
        our_fits(model, data[:1])  # compiles
        fits, our_time = timed(our_fits, model, data)
        ours = fits[list(ranges)].where(fits["status"] == "ok").to_numpy()
        runs = {
            "`fit_curves`": (ours, our_time),
            "`curve_fit` from the bounds' middle": timed(
                curve_fit_loop, function, model.coords["t"], data, middle
            ),
            "`curve_fit` from the truth": timed(
                curve_fit_loop, function, model.coords["t"], data, truth
            ),
        }
        costs = np.array([list(map(model.cost, fitted, data)) for fitted, _ in runs.values()])
        for (name, (_, seconds)), cost in zip(runs.items(), costs, strict=True):
            failures = np.sum(~(cost < np.nanmin(costs, axis=0) + 1))
            speed = f"{len(data) / seconds:,.0f}"
            yield f"`{expression}`", name, speed, f"{seconds / our_time:.1f}", failures


def swarm_rows():
    from pyswarms.single import GlobalBestPSO
    from pyswarms.utils.functions import single_obj as peers

    def theirs(function, low, high, seed, **options):
        np.random.seed(seed)  # noqa: NPY002, as pyswarms has no other way
        bounds = np.full(DIMENSIONS, float(low)), np.full(DIMENSIONS, float(high))
        rule = {"w": 0.7298, "c1": 1.49618, "c2": 1.49618}
        swarm = GlobalBestPSO(PARTICLES, DIMENSIONS, rule, bounds, **options)
        return swarm.optimize(function, EVALUATIONS // PARTICLES, verbose=False)[0]

    def ours(function, bounds, seed):
        options = {"particles": PARTICLES, "iterations": EVALUATIONS // PARTICLES - 1}
        return psfit.minimize(function, bounds, seed=seed, **options, **ONE_THREAD).fun

    for name, expression, function, low, high in [
        ("sphere", functions.summed("#**2", DIMENSIONS), peers.sphere, -9, 11.3),
        ("Rosenbrock", functions.rosenbrock(DIMENSIONS), peers.rosenbrock, -5, 10),
        ("Rastrigin", functions.rastrigin(DIMENSIONS), peers.rastrigin, -4.3, 5.12),
    ]:
        bounds = functions.cube(DIMENSIONS, low, high)
        ours(expression, bounds, 0)  # compiles
        runs = np.array(
            [
                [
                    timed(theirs, function, low, high, seed),
                    timed(ours, expression, bounds, seed),
                    timed(ours, function, list(bounds.values()), seed),
                ]
                for seed in SEEDS
            ]
        )
        (peer, own, _), seconds = runs[..., 0].T, runs[..., 1].mean(axis=0)
        clipped = [theirs(function, low, high, seed, bh_strategy="nearest") for seed in SEEDS]
        yield (
            f"{name}, {low} to {high}",
            f"{1e3 * seconds[0]:.1f}",
            *(f"{1e3 * own_time:.2f} ({seconds[0] / own_time:.1f}×)" for own_time in seconds[1:]),
            f"{np.median(own):.3g}",
            *(f"{np.median(x):.3g} (p = {ranksums(own, x).pvalue:.2g})" for x in (peer, clipped)),
        )


def model_rows(count=500):
    for name, model in MODELS.items():
        data, truth = model.simulate(count, seed=1)
        fits = our_fits(model, data)
        missed = model.missed(fits[list(model.ranges)].to_numpy(), data, truth)
        good = fits["status"] == "ok"
        yield name, len(model.ranges), data[0].size, missed.sum(), (missed & good).sum()


def function_rows():
    for name, (expression, bounds, minimum) in functions.FUNCTIONS.items():
        options = {"target": minimum, "iterations": 10_000, **ONE_THREAD}
        runs = [psfit.minimize(expression, bounds, seed=seed, **options) for seed in SEEDS]
        reached = f"{sum(run.success for run in runs)} of {len(runs)}"
        yield name, "{} to {}".format(*bounds["x0"]), minimum, reached, max(r.nit for r in runs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reliability", action="store_true")
    warnings.simplefilter("ignore")  # curve_fit overflows on its way
    if parser.parse_args().reliability:
        header = ["Model", "Parameters", "Points", "Missed, of 500", 'Missed and "ok"']
        print_table(header, model_rows())
        header = ["Function", "Bounds", "Minimum", "Reached exactly", "Most iterations"]
        print_table(header, function_rows())
        return
    print("10,000 decays of 64 points. A failure is over 1 in chi-square above the best fit.")
    print_table(["Model", "Fitter", "Fits/s", "Time over ours", "Failures"], decay_rows())
    print(f"\n{DIMENSIONS} dimensions, {PARTICLES} particles, {EVALUATIONS:,} evaluations a run.")
    times = ["pyswarms, ms", "Expression, ms", "NumPy function, ms"]
    values = ["Our median", "pyswarms' median", "The same, clipping at walls as we do"]
    print(f"Final values over {len(SEEDS)} seeds, with the rank-sum test against ours.")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # for pyswarms' log
        print_table(["Function", *times, *values], swarm_rows())


if __name__ == "__main__":
    main()
