"""A curve through noisy measurements of drift, which may bend, wander and jump.

The model is the local linear trend: both the position and the speed take a random step in each
frame. Cross-validation chooses how large those steps are. A step that is far too large to be one of
them is a break, and is left free.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from napari_psfit.analysis.columns import Floats, Ints
from napari_psfit.compute.jit import kernel

_BREAK = 6.0  # standard errors
_CHANCE = 2.0  # in chi-square: Akaike's penalty for a parameter
_MAX_BREAKS = 40  # in each round
_FREE = np.array([1e8, 1e3])  # variances that leave position and speed free, where the noise is 1


@dataclass(frozen=True)
class Smoothed:
    """The curve, its variance, and the indices of the times that follow a jump."""

    values: Floats
    variance: Floats
    jumps: Ints


def smooth(time: Floats, totals: Floats, weights: Floats) -> Smoothed:
    """The curve that best predicts measurements that are left out.

    `weights` and `totals` are (folds, times): the sums of 1/variance, and of value/variance.
    The errors of different folds must be independent.
    """
    unit = weights.sum() / len(time)
    origin = totals.sum() / weights.sum()
    totals, weights = (totals - origin * weights) / np.sqrt(unit), weights / unit
    total, weight = totals.sum(0), weights.sum(0)
    steps = np.diff(time, append=time[-1] + 1) * len(time) / (time[-1] - time[0] + 1)
    breaks = np.zeros((len(time), 2))
    while True:
        rates = _cross_validated(steps, totals, weights, breaks)
        before = np.count_nonzero(breaks)
        for _ in range(_MAX_BREAKS):
            values, variance, scores = _kalman(steps, total, weight, *rates, breaks)
            # Errors that last for several frames, or vibration, would pass for many breaks.
            scores = np.abs(scores) / [max(robust_spread(score), 1) for score in scores.T]
            at, kind = np.unravel_index(np.argmax(scores * (breaks == 0)), scores.shape)
            if scores[at, kind] < _BREAK or breaks[at, kind]:
                break
            breaks[at, kind] = _FREE[kind]
        if np.count_nonzero(breaks) == before or before >= 3 * _MAX_BREAKS:
            jumps = np.flatnonzero(breaks[:, 0]) + 1
            return Smoothed(origin + values / np.sqrt(unit), variance / unit, jumps)


def robust_spread(values: Floats) -> float:
    """The standard deviation about zero that the median of the finite `values` implies."""
    values = values[np.isfinite(values)]
    return 1.4826 * float(np.median(np.abs(values))) if len(values) else np.inf


def _cross_validated(
    steps: Floats, totals: Floats, weights: Floats, breaks: Floats
) -> tuple[float, float]:
    """The variances that position and speed gain in a step.

    Each is searched as the number of steps that it would average over, in powers of 2.
    """
    others = list(zip(totals.sum(0) - totals, weights.sum(0) - weights, strict=True))

    def rates(powers: tuple[int, int]) -> tuple[float, float]:
        return 4.0 ** -powers[0], 16.0 ** -powers[1]

    @cache
    def miss(powers: tuple[int, int]) -> float:
        curves = np.array([_kalman(steps, *fold, *rates(powers), breaks)[0] for fold in others])
        return float(np.sum(curves * (weights * curves - 2 * totals)))

    top = len(steps).bit_length()
    scan = range(1, top, 2)
    best = min([(top + 3, k) for k in scan] + [(k, top) for k in scan], key=miss)
    while True:
        a, b = best
        near = [best, (a + 1, b), (a, b + 1), (a - 1, b), (a, b - 1), (b + 2, b)]
        best = min(((i, j) for i, j in near if -2 <= i <= top + 3 and 0 <= j <= top), key=miss)
        if best == (a, b):
            break
    # A random walk is one more thing to choose, which by chance alone would predict a bit better.
    without_walk = min(((top + 3, k) for k in range(max(b - 2, 0), min(b + 1, top) + 1)), key=miss)
    return rates(without_walk if miss(without_walk) < miss(best) + _CHANCE else best)


@kernel
def _kalman(
    steps: Floats, total: Floats, weight: Floats, walk: float, bend: float, breaks: Floats
) -> tuple[Floats, Floats, Floats]:
    """Kalman's smoother, whose backward pass carries the score r and its variance n.

    Returns the positions, their variances, and the t statistics of a break in position and in
    speed after each time.
    """
    count = len(steps)
    kept = np.empty((count, 5))
    position, speed, p00, p01, p11 = 0.0, 0.0, _FREE[0], 0.0, _FREE[1]
    for t in range(count):
        left = 1 / (1 + weight[t] * p00)
        inverse, surprise = weight[t] * left, (total[t] - weight[t] * position) * left
        kept[t, 0], kept[t, 1], kept[t, 2] = position, p00, p01
        kept[t, 3], kept[t, 4] = inverse, surprise
        position, speed = position + p00 * surprise, speed + p01 * surprise
        p00, p01, p11 = p00 * left, p01 * left, max(p11 - p01 * p01 * inverse, 0.0)
        dt = steps[t]
        position += dt * speed
        p00 += dt * (2 * p01 + dt * p11 + walk + bend * dt * dt / 3) + breaks[t, 0]
        p01 += dt * (p11 + bend * dt / 2)
        p11 += bend * dt + breaks[t, 1]
    values, variance, scores = np.empty(count), np.empty(count), np.empty((count, 2))
    r0 = r1 = n00 = n01 = n11 = 0.0
    for t in range(count - 1, -1, -1):
        scores[t, 0] = r0 / np.sqrt(n00) if n00 > 0 else 0.0
        scores[t, 1] = r1 / np.sqrt(n11) if n11 > 0 else 0.0
        dt, p00, p01, inverse = steps[t], kept[t, 1], kept[t, 2], kept[t, 3]
        l0, l1 = 1 - (p00 + dt * p01) * inverse, -p01 * inverse
        r0, r1 = kept[t, 4] + l0 * r0 + l1 * r1, dt * r0 + r1
        u, v = l0 * n00 + l1 * n01, l0 * n01 + l1 * n11
        n00, n01, n11 = inverse + l0 * u + l1 * v, dt * u + v, dt * (dt * n00 + 2 * n01) + n11
        values[t] = kept[t, 0] + p00 * r0 + p01 * r1
        variance[t] = p00 - (p00 * (p00 * n00 + 2 * p01 * n01) + p01 * p01 * n11)
    for t in range(count - 2, -1, -1):  # where the position is free, rounding has spoilt that
        if kept[t, 1] > 1e-3 * _FREE[0] or variance[t] < 0:
            variance[t] = variance[t + 1]
    return values, variance, scores
