"""The smooth volume that best explains several beads, each sampled at its own places.

This is Gaussian-process regression with a squared-exponential covariance (Rasmussen and Williams,
Gaussian Processes for Machine Learning, chapters 2 and 5). The volume is a sum of Gaussian bumps
on a grid, with independent heights. No bead is resampled, so beads at different places within
their pixels together resolve a PSF that each of them undersamples. Everything is a product of one
matrix for each axis, which is what makes it fast.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, cg

from napari_psfit.analysis.columns import Floats
from napari_psfit.calibration.volume import along

_BUMP_SPACING = 0.6  # lengths, at which the grid's ripple is a millionth
_BUMP_MARGIN = 2.0  # lengths beyond the outermost sample
_LONGEST_NM = 5000.0
_LATERAL_PIXELS = (0.6, 8.0)
_SIGNAL_TO_NOISE = (0.01, 1000.0)


class Smoothness(NamedTuple):
    """Over what distances the PSF changes, how large it is, and the noise beside that."""

    axial_nm: float
    lateral: float
    size: float
    noise: float


class Sample(NamedTuple):
    """`values` (z, y, x) = `scale` (z,) × the volume at `axes` + noise of the usual size."""

    values: Floats
    scale: Floats
    axes: Sequence[Floats]


@dataclass(frozen=True, eq=False)
class Bumps:
    """Gaussians along one axis, whose sum with random heights is correlated over `length`."""

    centres: Floats
    length: float

    @classmethod
    def covering(cls, places: Floats, length: float) -> Bumps:
        low, high = places.min() - _BUMP_MARGIN * length, places.max() + _BUMP_MARGIN * length
        return cls(np.arange(low, high + _BUMP_SPACING * length, _BUMP_SPACING * length), length)

    def at(self, places: Floats, *, slope: bool = False) -> Floats:
        """(places, bumps), scaled so that their squares add up to 1."""
        away = (places[:, None] - self.centres) / self.length
        # Cut off where they no longer count, since denormal numbers are slow to multiply.
        bumps: Floats = np.where(abs(away) < 6, np.exp(-np.minimum(away**2, 36)), 0)
        bumps *= np.sqrt(_BUMP_SPACING * np.sqrt(2 / np.pi))
        return -2 * away / self.length * bumps if slope else bumps


@dataclass(frozen=True, eq=False)
class SmoothVolume:
    """A function of z in nm, and of y and x in pixels."""

    bumps: Sequence[Bumps]
    heights: Floats

    def at(self, axes: Sequence[Floats], slope_along: int | None = None) -> Floats:
        """The values on the grid of `axes`, or their derivative along one of them."""
        pairs = enumerate(zip(self.bumps, axes, strict=True))
        return along([each.at(at, slope=k == slope_along) for k, (each, at) in pairs], self.heights)


def measure_smoothness(values: Floats, z_nm: Floats, shortest_nm: float) -> Smoothness:
    """The smoothness under which one bead's `values` (z, y, x) are most likely."""
    pixels = np.arange(values.shape[-1], dtype=float)

    def misfit(logarithms: Floats) -> tuple[float, float]:
        axial, lateral, ratio = np.exp(logarithms)
        (deep, along_z), (wide, across) = _modes(z_nm, axial), _modes(pixels, lateral)
        variance = 1 + ratio**2 * _outer([deep, wide, wide])
        noise = np.mean(along([along_z.T, across.T, across.T], values) ** 2 / variance)
        return float(np.log(noise) + np.mean(np.log(variance))), float(np.sqrt(noise))

    bounds = np.log([(shortest_nm, _LONGEST_NM), _LATERAL_PIXELS, _SIGNAL_TO_NOISE])
    best = minimize(
        lambda at: misfit(at)[0], np.log([300, 1.5, 10]), bounds=bounds, options={"eps": 1e-5}
    ).x
    (axial, lateral, ratio), noise = np.exp(best), misfit(best)[1]
    return Smoothness(axial, lateral, ratio * noise, noise)


def fit_volume(
    samples: Sequence[Sample], smoothness: Smoothness, spread: float, bumps: Sequence[Bumps] = ()
) -> SmoothVolume:
    """The most probable volume, if each sample's own differs from it by the share `spread`.

    Without that allowance, the differences between beads would be taken for detail finer than a
    pixel. It is made of these `bumps`, or of new ones that cover the samples.
    """
    lengths = smoothness.axial_nm, smoothness.lateral, smoothness.lateral
    bumps = bumps or [
        Bumps.covering(np.concatenate([sample.axes[k] for sample in samples]), length)
        for k, length in enumerate(lengths)
    ]
    views = [_View.of(sample, bumps, smoothness, spread) for sample in samples]
    shape = tuple(len(each.centres) for each in bumps)
    turns, precision = _mean_view(views, spread)

    def normal(flat: Floats) -> Floats:
        heights = flat.reshape(shape)
        pulls = (view.back(view.precision * along(view.modes, heights)) for view in views)
        return np.ravel(sum(pulls, heights))

    def nearly_inverse(flat: Floats) -> Floats:
        turned = along([turn.T for turn in turns], flat.reshape(shape))
        return along(turns, turned / (1 + precision)).ravel()

    evidence = np.ravel(sum(view.back(view.evidence) for view in views))
    matrix, helper = (
        LinearOperator((len(evidence),) * 2, product, dtype=float)
        for product in (normal, nearly_inverse)
    )
    heights = cg(matrix, evidence, M=helper, rtol=3e-4, maxiter=100)[0]
    return SmoothVolume(bumps, smoothness.size * heights.reshape(shape))


class _View(NamedTuple):
    """A sample as independent measurements of the heights, along the products of its `modes`."""

    modes: list[Floats]
    gains: list[Floats]
    precision: Floats
    evidence: Floats

    @classmethod
    def of(
        cls, sample: Sample, bumps: Sequence[Bumps], smoothness: Smoothness, spread: float
    ) -> _View:
        designs = [each.at(at) for each, at in zip(bumps, sample.axes, strict=True)]
        designs[0] *= sample.scale[:, None] * smoothness.size / smoothness.noise
        seen, gains, modes = zip(*(_singular(design) for design in designs), strict=True)
        gain = _outer(gains)
        trust = 1 / (1 + np.square(spread * gain))
        values = along([each.T for each in seen], sample.values / smoothness.noise)
        return cls(list(modes), list(gains), trust * gain**2, trust * gain * values)

    def back(self, values: Floats) -> Floats:
        return along([mode.T for mode in self.modes], values)


def _mean_view(views: Sequence[_View], spread: float) -> tuple[list[Floats], Floats]:
    """Modes and precision if all samples were like their mean, which is easy to invert."""
    powers, turns = [], []
    for axis in range(3):
        rows = np.concatenate([view.gains[axis][:, None] * view.modes[axis] for view in views])
        power, turn = np.linalg.eigh(rows.T @ rows / len(views))
        powers.append(np.maximum(power, 0))
        turns.append(turn)
    each = _outer(powers)
    return turns, len(views) * each / (1 + spread**2 * each)


def _singular(design: Floats) -> tuple[Floats, Floats, Floats]:
    left, gains, right = np.linalg.svd(design, full_matrices=False)
    counts = gains >= 1e-5 * gains[0]
    return left[:, counts], gains[counts], right[counts]


def _modes(places: Floats, length: float) -> tuple[Floats, Floats]:
    away = np.minimum(np.square((places[:, None] - places) / length), 100)
    powers, modes = np.linalg.eigh(np.exp(-away / 2))
    return np.maximum(powers, 0), modes


def _outer(vectors: Sequence[NDArray[Any]]) -> Floats:
    product: Floats = vectors[0][:, None, None] * np.outer(vectors[1], vectors[2])
    return product
