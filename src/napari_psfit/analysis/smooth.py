"""Smooth curves through noisy measurements of drift."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import Akima1DInterpolator
from scipy.linalg import solveh_banded

from napari_psfit.analysis.columns import Floats, Ints

_STIFFNESSES = 10.0 ** np.arange(-3, 10, 0.5)
_FOLDS = 3


def smooth(time: Floats, values: Floats) -> Floats:
    """`values` under a penalty on curvature: the one that best predicts values left out.

    This is Whittaker's smoother. It leaves a straight line as it is.
    """
    if len(time) < 4 * _FOLDS:
        return values
    penalty, fold = _curvature_penalty(time), np.arange(len(time)) % _FOLDS

    def fitted(stiffness: float, used: Floats) -> Floats:
        bands = stiffness * penalty
        bands[0] += used
        return np.asarray(solveh_banded(bands, used * values, lower=True))

    def miss(stiffness: float) -> float:
        errors = ((fitted(stiffness, 1.0 * (fold != k)) - values)[fold == k] for k in range(_FOLDS))
        return float(sum(error @ error for error in errors))

    return fitted(min(_STIFFNESSES, key=miss), np.ones(len(time)))


def interpolate(time: Floats, values: Floats, frames: Ints) -> Floats:
    """A curve through `values`, (times, axes), that goes on straight beyond its ends."""
    curve = Akima1DInterpolator(time, values, method="makima")
    inside = np.clip(frames, time[0], time[-1])
    # Never for longer than two steps: beyond that, nothing speaks for the slope.
    beyond = np.clip(frames - inside, 2 * (time[0] - time[1]), 2 * (time[-1] - time[-2]))
    return np.asarray(curve(inside) + beyond[:, None] * curve(inside, 1))


def robust_spread(values: Floats) -> float:
    """The standard deviation about zero that the median of the finite `values` implies."""
    values = values[np.isfinite(values)]
    return 1.4826 * float(np.median(np.abs(values))) if len(values) else np.inf


def _curvature_penalty(time: Floats) -> Floats:
    """The lower bands of D'D, where D takes differences of slopes."""
    inverse = np.median(np.diff(time)) / np.diff(time)
    stencil = inverse[:-1], -inverse[:-1] - inverse[1:], inverse[1:]
    bands = np.zeros((3, len(time)))
    for row in range(3):
        for column in range(row + 1):
            bands[row - column, column : len(time) - 2 + column] += stencil[row] * stencil[column]
    return bands
