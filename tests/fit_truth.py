"""Independent float64 references for the fits: the model, its Cramér-Rao bound, and its optimum."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import erf

from napari_psfit.base.table import PARAMETERS

CASES = {
    "bright": {"photons": 5000, "background": 20},
    "usual": {"photons": 1000, "background": 10},
    "dim": {"photons": 150, "background": 10},
    "off_centre": {"photons": 500, "background": 10, "off_centre": 3},
}


def model(params, box):
    """Expected photons for parameters of shape (..., 6)."""
    y, x, photons, background, sigma_y, sigma_x = np.moveaxis(params, -1, 0)[..., None]
    edges = np.arange(box + 1) - 0.5
    rows = np.diff(erf((edges - y) / (np.sqrt(2) * sigma_y))) / 2
    columns = np.diff(erf((edges - x) / (np.sqrt(2) * sigma_x))) / 2
    return (photons * rows)[..., :, None] * columns[..., None, :] + background[..., None]


def cramer_rao(table, box):
    """The bound on each of the six parameters, from numerical derivatives."""
    params = table[list(PARAMETERS)].to_numpy(float)
    expected = model(params, box)
    slopes = [(model(params + 1e-6 * step, box) - expected) / 1e-6 for step in np.eye(6)]
    scaled = (np.stack(slopes, 1) / np.sqrt(expected)[:, None]).reshape(len(params), 6, -1)
    return np.sqrt(np.diagonal(np.linalg.inv(scaled @ scaled.transpose(0, 2, 1)), axis1=1, axis2=2))


def scipy_optimum(roi, start, *, is_round=False):
    """The maximum of the likelihood, searched from `start` (six parameters)."""
    scale = np.array([1, 1, start[2], start[3], 1, 1])[: 5 if is_round else 6]

    def expand(values):
        values = values * scale
        return np.append(values, values[-1]) if is_round else values

    def cost(values):
        expected = model(expand(values), len(roi))
        return np.sum(expected - roi - roi * np.log(expected / (roi + 1)))

    bounds = [(1e-3, None)] * len(scale)
    options = {"ftol": 1e-14, "gtol": 1e-7}
    best = minimize(cost, start[: len(scale)] / scale, bounds=bounds, options=options)
    return expand(best.x)


def accuracy(fits, truth, box):
    """RMSE over the bound, the share of fits lost or rejected, and the coverage of ±x_err."""
    bound = cramer_rao(truth, box)[:, :2]
    error = fits[["y", "x"]].to_numpy() - truth[["y", "x"]].to_numpy()
    distance = np.hypot(*error.T)
    lost = (distance > 1) & (distance > 5 * np.sqrt(np.mean(bound**2, axis=1)))
    kept = (fits["status"] == "ok").to_numpy() & ~lost
    ratio = np.sqrt(np.mean(error[kept] ** 2) / np.mean(bound[kept] ** 2))
    return ratio, 1 - kept.mean(), np.mean(np.abs(error[kept, 1]) <= fits["x_err"][kept])
