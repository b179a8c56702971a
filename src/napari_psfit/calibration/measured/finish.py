"""From the average bead to the volume that the fits use: origin, background, scale and knots."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_psfit.analysis.columns import Floats
from napari_psfit.calibration.grid import NODES
from napari_psfit.calibration.measured.field import middle
from napari_psfit.calibration.measured.smooth import SmoothVolume
from napari_psfit.calibration.measured.variation import Variation
from napari_psfit.calibration.volume import along, spline_matrix

Z_KNOTS_NM = 40.0

_SPARE_KNOTS = 2  # beyond the stack's ends, so that a spline's own ends lie outside the range
_FAINTEST = 5e-5  # of the light, a pixel: a quarter of a photon from a molecule of 5,000
_SPLINE_ERROR = 0.012  # of the peak: if one knot a pixel is no farther off, z moves by about 1 nm
_SHARPER = 1.5  # times the area that a spot covers, between its worst depth and its best
_LEAST_BLEACHING = 0.03  # less cannot be told from the light that leaves the crop


class Finished(NamedTuple):
    """The volume, and how it lies in the average.

    Attributes
    ----------
    origin
        The average's z that has become 0, and the (y, x) of the PSF's middle.
    light
        What was divided by.
    nodes
        The volume at each node of the grid, if it varies over the field.
    """

    volume: NDArray[np.float32]
    fineness: int
    origin: Floats
    light: float
    nodes: NDArray[np.float32] | None


class Draft:
    """An `average` that is known over `span_nm` of the stage and `half` pixels around the bead.

    Attributes
    ----------
    focus
        The average's z at which it is in focus.
    """

    def __init__(
        self,
        average: SmoothVolume,
        span_nm: tuple[float, float],
        spot: int,
        half: int,
        step_nm: float,
    ) -> None:
        self._average, self._spot, self._half = average, spot, half
        z, pixels = np.linspace(*span_nm, 81), np.arange(-half, half + 1.0)
        rough = average.at([z, pixels, pixels])
        self._level = _background(rough)
        rough -= self._level
        self._centre, sharpness = _centre(rough, spot)
        self.focus = _focus(z, sharpness) if _blurs(middle(rough, spot)) else float(z.mean())
        light = rough.sum(axis=(1, 2))
        self._fading = _fading(z - self.focus, light, sharpness, np.sign(step_nm))
        is_sharp = sharpness >= np.median(sharpness)  # where the crop holds most of the light
        self._scale = float(np.mean((light * np.exp(self._fading * (z - self.focus)))[is_sharp]))

    def finish(
        self, origin: float, z_nm: Floats, focal_shift: float, variation: Variation | None
    ) -> Finished:
        """Sample it at the planes `z_nm`, which count from the average's z of `origin`."""
        half, (y, x) = self._half - round(abs(self._centre).max()), self._centre
        knots, stage = np.arange(-2 * half, 2 * half + 1) / 2, origin + z_nm / focal_shift
        axes = [stage, knots + y, knots + x]
        volumes = (variation.at(axes) if variation else self._average.at(axes)[None]) - self._level
        volumes *= np.exp(self._fading * (stage - self.focus))[:, None, None] / self._scale
        amid = len(volumes) // 2
        measured = volumes[amid, _SPARE_KNOTS:-_SPARE_KNOTS, ::2, ::2]
        volumes = middle(volumes, 2 * _reach(measured, self._spot))
        fineness = 2 if _needs_half_pixels(volumes[amid]) else 1
        single = volumes[..., :: 2 // fineness, :: 2 // fineness].astype(np.float32)
        nodes = single.reshape(NODES, NODES, *single.shape[1:]) if variation else None
        return Finished(single[amid], fineness, np.r_[origin, y, x], self._scale, nodes)


def planes_over(low_nm: float, high_nm: float) -> Floats:
    """The z of the knots for a PSF that was measured between these."""
    low, high = round(low_nm / Z_KNOTS_NM), round(high_nm / Z_KNOTS_NM)
    return Z_KNOTS_NM * np.arange(low - _SPARE_KNOTS, high + _SPARE_KNOTS + 1.0)


def _background(planes: Floats) -> float:
    """The level of the corners, in the planes that send the least light there."""
    half = planes.shape[-1] // 2
    is_corner = np.hypot(*(np.indices(planes.shape[1:]) - half)) >= half
    return float(np.quantile(planes[:, is_corner].mean(axis=1), 0.2))


def _centre(planes: Floats, spot: int) -> tuple[Floats, Floats]:
    """The (y, x) about which the light balances, and the share of each plane that is near it.

    Under so wide a window that share falls with the spot's second moment, which is a parabola in
    z for any pupil. So its top is a focus that every PSF has, and for astigmatism the round spot.
    """
    steps = np.indices(planes.shape[1:]) - planes.shape[-1] // 2
    centre, image = np.zeros(2), planes.sum(axis=0)
    for _ in range(20):
        window = np.exp(-np.square(steps - centre[:, None, None]).sum(axis=0) / spot**2)
        centre = np.sum(steps * window * image, axis=(1, 2)) / np.sum(window * image)
    return centre, np.sum(planes * window, axis=(1, 2)) / np.sum(planes, axis=(1, 2))


def _blurs(planes: Floats) -> bool:
    """Whether the spot is clearly sharper at some depths. A double helix is not."""
    power = np.sum(planes**2, axis=(1, 2)) / np.sum(planes, axis=(1, 2)) ** 2
    return bool(power.max() > _SHARPER * power.min())


def _focus(z: Floats, sharpness: Floats) -> float:
    """The top of a parabola through the upper half of `sharpness`, within the stack."""
    weights = np.maximum(sharpness - (sharpness.min() + sharpness.max()) / 2, 0)
    if np.count_nonzero(weights) > 3:
        bend, rise, _ = np.polyfit(z, sharpness, 2, w=np.sqrt(weights))
        if bend < 0:
            return float(np.clip(-rise / (2 * bend), z[0], z[-1]))
    return float(z[sharpness.argmax()])


def _fading(z: Floats, light: Floats, sharpness: Floats, direction: float) -> float:
    """The rate a nanometre at which the beads bleached, as the stage went in `direction`.

    Light also leaves the crop as the spot widens, but alike on both sides of the focus.
    """
    both_sides = abs(z) <= min(-z[0], z[-1])
    if both_sides.mean() < 0.5 or light.min() <= 0:
        return 0.0
    terms = np.transpose([z, np.ones(len(z)), sharpness, sharpness**2])
    rate = -float(np.linalg.lstsq(terms[both_sides], np.log(light[both_sides]))[0][0])
    return rate if rate * direction * np.ptp(z) > _LEAST_BLEACHING else 0.0


def _reach(planes: Floats, spot: int) -> int:
    """The outermost square ring of pixels that has light worth modelling."""
    half = planes.shape[-1] // 2
    rings = abs(np.indices(planes.shape[1:]) - half).max(axis=0)
    lit = [r for r in range(half + 1) if planes[:, rings == r].mean(axis=1).max() > _FAINTEST]
    return min(max([spot + 2, *lit]), half)


def _needs_half_pixels(volume: Floats) -> bool:
    knots = np.arange(volume.shape[-1], dtype=float)
    between = spline_matrix(knots[::2], knots)
    coarse = along([np.eye(len(volume)), between, between], volume[:, ::2, ::2])
    return bool(abs(coarse - volume)[:, 4:-4, 4:-4].max() > _SPLINE_ERROR * volume.max())
