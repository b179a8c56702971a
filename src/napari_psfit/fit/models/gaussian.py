"""The Gaussian PSF.

Its width is ``size + stretch`` along the direction `Gaussian.angle` and ``size − stretch`` across
it; ``shear`` is the stretch along the diagonals between the two. It is sampled at the pixel centres
with a pixel's own variance added, which stands for integration over the pixel at any angle.

Real spots also have wings, which are a second and broader Gaussian. They take from the core what a
plain Gaussian would make of them, so `size` and the photons mean the same with wings and without.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_psfit.compute.cpu.lanes import WIDTH, Lanes, load, store
from napari_psfit.compute.cpu.pointers import Pointer
from napari_psfit.compute.cpu.special import bell
from napari_psfit.compute.jit import step
from napari_psfit.fit.emitters import (
    PHOTONS,
    SHAPE,
    Emitters,
    X,
    Y,
)
from napari_psfit.fit.models.base import Window
from napari_psfit.fit.rois import MIN_SIGMA

SIZE, STRETCH, SHEAR = range(SHAPE, SHAPE + 3)
# In `numbers`:
TERMS, TYPICAL, SIZE_PRECISION, STRETCH_PRECISION, COS, SIN, WIDEST, TAIL = range(8)
CORE, WINGS, SHARPNESS = range(8, 11)  # the heights of both parts, and the wings' precision

BROAD = 8  # the wings' variance over the core's, which puts them where Airy's first rings are
PIXEL_VARIANCE = 1 / 12
EXTENT = 3.0  # widths, which hold 99% of the light
LONGEST_STEP = 0.3  # of the size


class GaussianKind(NamedTuple):
    name: int = 0


@dataclass(frozen=True)
class Gaussian:
    """A `Psf`. An infinite spread expects nothing of its term.

    Attributes
    ----------
    size, size_spread
        Centre and scale of the prior on each emitter's size, in pixels.
    shape_terms
        1 fits the size alone, 2 also the stretch, 3 also the shear.
    stretch_spread
        Standard deviation of the normal prior, about 0, on stretch and shear.
    widest
        The size's upper bound.
    own_angle
        Whether the table's widths lie along each emitter's own axes, and not along `angle`.
    wings
        Their photons, over the emitter's.
    """

    size: float
    widest: float
    size_spread: float = math.inf
    shape_terms: int = 3
    stretch_spread: float = math.inf
    angle: float = 0.0
    own_angle: bool = False
    tail: float = 3.0
    wings: float = 0.0

    header: ClassVar[str] = "gaussian.cuh"
    kind: ClassVar[GaussianKind] = GaussianKind()
    has_depth: ClassVar[bool] = False
    zooms: ClassVar[tuple[float, ...]] = (1.0,)

    @property
    def numbers(self) -> NDArray[np.float32]:
        precisions = self.size_spread**-2, self.stretch_spread**-2
        turn = math.cos(2 * self.angle), math.sin(2 * self.angle)
        light, width = 1 - self.wings * _taken_for_core()
        parts = light / width**2, self.wings / BROAD / width**2, 1 / BROAD / width**2
        own = self.shape_terms, self.size, *precisions, *turn, self.widest, self.tail, *parts
        return np.array(own, np.float32)

    @property
    def reach(self) -> float:
        return EXTENT * self.size

    @property
    def constants(self) -> dict[str, Any]:
        names = """SIZE STRETCH SHEAR TYPICAL SIZE_PRECISION STRETCH_PRECISION COS SIN WIDEST
            PIXEL_VARIANCE EXTENT TAIL LONGEST_STEP MIN_SIGMA CORE WINGS SHARPNESS BROAD"""
        return {name: globals()[name] for name in names.split()}

    def work_size(self, side: int) -> int:
        return 0

    def templates(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        # Dim spots look narrower than they are, and a filter that is too wide costs little.
        size = max(self.size, 1.0)
        half = max(5, round(3.6 * size))  # so that the rim tells the level
        image = self.image(np.array([half, half, 1, size, 0, 0]), (2 * half + 1,) * 2)
        return image[None], np.array([[self.size, 0, 0]])

    def image(self, emitter: NDArray[Any], shape: tuple[int, int]) -> NDArray[np.float64]:
        a, b, c, peak = precision_of.py_func(self.numbers, emitter.astype(float))  # type: ignore[attr-defined]
        dy, dx = np.arange(shape[0])[:, None] - emitter[Y], np.arange(shape[1]) - emitter[X]
        core, wings, sharpness = self.numbers[CORE:]
        broad = np.exp(-sharpness * (a * dx**2 + 2 * b * dx * dy + c * dy**2) / 2)
        return np.asarray(emitter[PHOTONS] * peak * (core * broad**BROAD + wings * broad))

    @property
    def extra_columns(self) -> tuple[str, ...]:
        return ("angle", "angle_err") if self.own_angle else ()

    def describe(self, emitters: Emitters, rows: NDArray[np.float32], extra: int) -> None:
        from napari_psfit.fit.models.columns import describe_gaussians

        widest = float(np.float32(self.widest))  # as the fit has it
        own = self.shape_terms, widest, self.angle, self.own_angle
        describe_gaussians(emitters, *own, rows, extra)


@cache
def _taken_for_core() -> NDArray[np.float64]:
    """The relative photons and width that a fit of a plain Gaussian and a level gains by wings."""
    axis = np.linspace(-EXTENT, EXTENT, 25)
    square = np.add.outer(axis**2, axis**2).ravel()
    plain = np.exp(-square / 2)
    slopes = np.c_[plain, plain * (square - 2), np.ones_like(plain)]
    return np.asarray(np.linalg.lstsq(slopes, plain ** (1 / BROAD) / BROAD)[0][:2], float)


@step
def core_and_wings(numbers: Pointer, square: Lanes) -> tuple[Lanes, Lanes]:
    """At this squared distance in widths. The core is the wings' shape to the power `BROAD`."""
    broad = bell(numbers[SHARPNESS] * square)
    core = broad * broad
    core *= core
    return numbers[CORE] * (core * core), numbers[WINGS] * broad


@step
def precision_of(numbers: Pointer, emitter: Pointer) -> tuple[float, float, float, float]:
    """The inverse covariance's entries xx, xy and yy, and the peak's share of the photons."""
    size = emitter[SIZE]
    stretch = emitter[STRETCH] if numbers[TERMS] > 1 else np.float32(0)
    shear = emitter[SHEAR] if numbers[TERMS] > 2 else np.float32(0)
    # The covariance is [[t + p, q], [q, t − p]].
    t = size * size + stretch * stretch + shear * shear + np.float32(PIXEL_VARIANCE)
    p = (size + size) * (stretch * numbers[COS] - shear * numbers[SIN])
    q = (size + size) * (stretch * numbers[SIN] + shear * numbers[COS])
    inverse = np.float32(1) / (t * t - p * p - q * q)
    peak = np.sqrt(inverse) * np.float32(0.5 / math.pi)
    return (t - p) * inverse, -q * inverse, (t + p) * inverse, peak


@step
def draw(numbers: Pointer, emitter: Pointer, window: Window, out: Pointer) -> None:
    a, b, c, peak = precision_of(numbers, emitter)
    y, x = emitter[Y], emitter[X]
    for pixel in range(0, window.size, WIDTH):
        dy, dx = load(window.y, pixel) - y, load(window.x, pixel) - x
        core, wings = core_and_wings(numbers, dx * (a * dx + (b + b) * dy) + c * dy * dy)
        store(out, pixel, peak * (core + wings))


sketch = draw


@step
def draw_slopes(numbers: Pointer, emitter: Pointer, window: Window, slopes: Pointer) -> None:
    a, b, c, peak = precision_of(numbers, emitter)
    y, x, photons, size = emitter[Y], emitter[X], emitter[PHOTONS], emitter[SIZE]
    terms, cos, sin, stride = numbers[TERMS], numbers[COS], numbers[SIN], window.stride
    stretch = emitter[STRETCH] if terms > 1 else np.float32(0)
    shear = emitter[SHEAR] if terms > 2 else np.float32(0)
    steepness = photons * peak * numbers[SHARPNESS]
    for pixel in range(0, window.size, WIDTH):
        dy, dx = load(window.y, pixel) - y, load(window.x, pixel) - x
        u, v = a * dx + b * dy, b * dx + c * dy
        core, wings = core_and_wings(numbers, dx * u + dy * v)
        share = peak * (core + wings)
        whole, light = photons * share, steepness * (float(BROAD) * core + wings)
        store(slopes, Y * stride + pixel, light * v)
        store(slopes, X * stride + pixel, light * u)
        store(slopes, PHOTONS * stride + pixel, share)
        by_t = light * (u * u + v * v) - whole * (a + c)
        by_size = size * by_t
        if terms > 1:
            by_p, by_q = (
                light * (u * u - v * v) - whole * (a - c),
                2.0 * (light * u * v - whole * b),
            )
            along, diagonal = cos * by_p + sin * by_q, cos * by_q - sin * by_p
            by_size += stretch * along + shear * diagonal
            store(slopes, STRETCH * stride + pixel, stretch * by_t + size * along)
            if terms > 2:
                store(slopes, SHEAR * stride + pixel, shear * by_t + size * diagonal)
        store(slopes, SIZE * stride + pixel, by_size)


@step
def limits(numbers: Pointer, emitter: Pointer, index: int) -> tuple[float, float, float]:
    longest = LONGEST_STEP * emitter[SIZE]
    if index == SIZE:
        return MIN_SIGMA, numbers[WIDEST] + 0.0, longest
    other = emitter[STRETCH + SHEAR - index] if numbers[TERMS] > 2 else 0.0
    room = math.sqrt(max((emitter[SIZE] - MIN_SIGMA) ** 2 - other * other, 0.0))
    return -room, room, longest


@step
def prior(numbers: Pointer, emitter: Pointer, index: int) -> tuple[float, float, float]:
    if index > SIZE:
        offset, precision = emitter[index] + 0.0, numbers[STRETCH_PRECISION] + 0.0
        return precision * offset * offset, precision * offset, precision
    offset, precision = emitter[SIZE] - numbers[TYPICAL], numbers[SIZE_PRECISION] / numbers[TAIL]
    tail = 1 + precision * offset * offset
    precision *= (numbers[TAIL] + 1) / tail
    return (numbers[TAIL] + 1) * np.log(np.float32(tail)), precision * offset, precision


@step
def shape_at(numbers: Pointer, depth: float, emitter: Pointer) -> None:
    emitter[SIZE] = numbers[TYPICAL]
    for index in range(STRETCH, SHAPE + int(numbers[TERMS])):
        emitter[index] = 0


@step
def extent(numbers: Pointer, emitter: Pointer) -> float:
    longest = emitter[SIZE] + 0.0
    for index in range(STRETCH, SHAPE + int(numbers[TERMS])):
        longest += abs(emitter[index]) / 2
    return float(EXTENT * longest)
