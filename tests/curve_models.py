"""Models for `fit_curves` with simulated data, and SciPy's optimum from the truth to compare."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

NUMPY = {name: getattr(np, name) for name in ("exp", "sin", "where", "pi")}


@dataclass
class Model:
    """`ranges` has each parameter's bounds, and then the range of its true values."""

    expression: str
    coords: dict
    ranges: dict
    noise: float | None  # None for Poisson counts

    @property
    def options(self):
        bounds = {name: values[:2] for name, values in self.ranges.items()}
        loss = "least_squares" if self.noise else "poisson"
        return {"coords": self.coords, "bounds": bounds, "loss": loss}

    def __call__(self, params):
        with np.errstate(all="ignore"):
            names = dict(zip(self.ranges, params, strict=True))
            return eval(self.expression, NUMPY | self.coords | names)

    def simulate(self, count, seed=0):
        rng = np.random.default_rng(seed)
        truth = np.column_stack([rng.uniform(*r[2:], count) for r in self.ranges.values()])
        clean = np.array([self(params) for params in truth])
        return rng.normal(clean, self.noise) if self.noise else rng.poisson(clean), truth

    def residuals(self, params, data):
        """In units of the noise; for counts, the roots of the deviances."""
        model = self(params)
        if self.noise:
            return ((model - data) / self.noise).ravel()
        deviance = 2 * (model - data + data * np.log(np.maximum(data, 1) / model))
        return (np.sign(model - data) * np.sqrt(np.maximum(deviance, 0))).ravel()

    def cost(self, params, data):
        return np.sum(self.residuals(params, data) ** 2)

    def optimum(self, data, start):
        bounds = np.array([values[:2] for values in self.ranges.values()]).T
        options = {"x_scale": "jac", "ftol": 1e-13, "xtol": 1e-13, "gtol": 1e-13}
        return least_squares(self.residuals, start, bounds=bounds, args=(data,), **options).x

    def missed(self, fitted, data, truth):
        """Which fits are worse than the optimum by the truth, by more than 1 in chi-square."""
        return np.array(
            [
                not self.cost(params, values) < self.cost(self.optimum(values, start), values) + 1
                for params, values, start in zip(fitted, data, truth, strict=True)
            ]
        )


T = {"t": np.arange(64.0)}
LONG = {"t": np.arange(200.0)}
DECAY = "a * exp(-t / tau) + b"
PEAK = "a * exp(-(t - mu)**2 / (2 * s**2))"
IMAGE = dict(zip("yx", np.ogrid[:9, :13], strict=True))

MODELS = {
    "decay": Model(DECAY, T, {"a": (0, 9, 2, 8), "tau": (1, 50, 3, 25), "b": (-2, 2, -1, 1)}, 0.1),
    "decay, counts": Model(
        DECAY, T, {"a": (0, 500, 20, 200), "tau": (1, 50, 3, 15), "b": (0, 20, 0.5, 5)}, None
    ),
    "decay, bounds of 12 decades": Model(
        DECAY, T, {"a": (0, 1e9, 2, 8), "tau": (1e-6, 1e6, 3, 25), "b": (-1e6, 1e6, -1, 1)}, 0.1
    ),
    "two decays": Model(
        "a * exp(-t / fast) + b * exp(-t / slow)",
        LONG,
        {"a": (0, 9, 2, 8), "fast": (1, 99, 2, 8), "b": (0, 9, 2, 8), "slow": (1, 99, 25, 70)},
        0.1,
    ),
    "stretched decay": Model(
        "a * exp(-(t / tau)**beta)",
        T,
        {"a": (0, 9, 2, 8), "tau": (1, 50, 5, 25), "beta": (0.1, 3, 0.5, 1.5)},
        0.1,
    ),
    "dose response, 10 points": Model(
        "low + (high - low) / (1 + (half / c)**n)",
        {"c": np.logspace(-9, -4.5, 10)},
        {
            "low": (-1, 2, 0, 0.2),
            "high": (-1, 2, 0.8, 1),
            "half": (1e-12, 1e-2, 3e-8, 1e-6),
            "n": (0.1, 5, 0.7, 2),
        },
        0.03,
    ),
    "narrow peak": Model(
        PEAK, LONG, {"a": (0, 9, 1, 8), "mu": (0, 200, 10, 190), "s": (0.5, 50, 1, 4)}, 0.2
    ),
    "faint peak": Model(
        PEAK, LONG, {"a": (0, 9, 0.5, 0.9), "mu": (0, 200, 10, 190), "s": (0.5, 50, 1.5, 4)}, 0.2
    ),
    "two peaks": Model(
        f"{PEAK} + a2 * exp(-(t - mu2)**2 / (2 * s2**2)) + b",
        LONG,
        {
            "a": (0, 9, 2, 8),
            "mu": (0, 200, 20, 80),
            "s": (1, 30, 3, 9),
            "a2": (0, 9, 2, 8),
            "mu2": (0, 200, 110, 180),
            "s2": (1, 30, 3, 9),
            "b": (-2, 2, -1, 1),
        },
        0.2,
    ),
    "damped sine": Model(
        "a * exp(-t / tau) * sin(w * t + phase)",
        T,
        {"a": (0, 9, 2, 8), "tau": (1, 99, 15, 60), "w": (0, 3, 0.2, 2.8), "phase": (-4, 4, -3, 3)},
        0.3,
    ),
    "2D spot, counts": Model(
        "b + a * exp(-((y - y0)**2 + (x - x0)**2) / (2 * s**2))",
        IMAGE,
        {
            "a": (0, 500, 30, 200),
            "y0": (0, 8, 1, 7),
            "x0": (0, 12, 1, 11),
            "s": (0.5, 4, 1, 1.6),
            "b": (0, 50, 2, 20),
        },
        None,
    ),
}
