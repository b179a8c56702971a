"""From the field in an objective's pupil to a molecule's image.

A point of the pupil is a ray, named by n sin θ along y and x, which is the same in every medium.
A molecule that moves by z in a medium of index n gives it the phase z (2π/λ) sqrt(n² − (n sin θ)²).
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from napari_psfit.analysis.columns import Floats
from napari_psfit.base.errors import PsfitError, check_number, worded
from napari_psfit.io.movies.acquisition import OPTICS

Fields = NDArray[np.complex64]
Images = NDArray[np.float32]
Number = TypeVar("Number", np.float32, np.complex64)

ABERRATIONS = {
    "astigmatism": (2, 2),
    "oblique astigmatism": (2, -2),
    "coma along x": (3, 1),
    "coma along y": (3, -1),
    "spherical": (4, 0),
    "trefoil": (3, 3),
    "oblique trefoil": (3, -3),
    "second astigmatism": (4, 2),
    "second oblique astigmatism": (4, -2),
    "second coma along x": (5, 1),
    "second coma along y": (5, -1),
    "second spherical": (6, 0),
}
"""Zernike polynomials, by their radial and azimuthal orders."""

_SPARE_APERTURE = 0.06  # beyond the nominal one, so that the beads can show where the rim lies
_FEWEST_SAMPLES = 44  # across the pupil: with 32, z is 5% short at a depth of 5 µm
_STRONG_PARTS = 3  # of a dipole's light. The others hardly count in a derivative
_AT_ONCE = 256  # transforms, which then stay in the cache


@dataclass(frozen=True, kw_only=True)
class Objective:
    """The optics, as `adapt_psf` takes them."""

    numerical_aperture: float
    wavelength_nm: float
    immersion_index: float
    sample_index: float

    def __post_init__(self) -> None:
        limits = OPTICS | {"sample_index": OPTICS["immersion_index"]}
        for name, value in asdict(self).items():
            object.__setattr__(self, name, check_number(name, value, *limits[name]))
        if self.numerical_aperture >= self.immersion_index:
            raise PsfitError(
                worded(
                    "A {numerical_aperture} of {} needs an {immersion_index} above that, not "
                    "{}: both are written on the objective and on the oil.",
                    f"{self.numerical_aperture:g}",
                    f"{self.immersion_index:g}",
                )
            )


class Rays:
    """The samples of a pupil, which are enough for images that reach `reach` pixels."""

    def __init__(self, objective: Objective, pixel_nm: float, reach: int) -> None:
        self.objective, self.pixel_nm = objective, pixel_nm
        self.wavenumber = 2 * np.pi / objective.wavelength_nm
        self.rim = min(
            objective.numerical_aperture + _SPARE_APERTURE,
            (objective.numerical_aperture + 3 * objective.immersion_index) / 4,
        )
        # A sampled pupil's image repeats. Three times the reach keeps the next one away.
        needed = 3 * (reach + 2) * pixel_nm * 2 * self.rim / objective.wavelength_nm
        count = max(math.ceil(needed), _FEWEST_SAMPLES)
        self.axis = (np.arange(count) - (count - 1) / 2) * 2 * self.rim / count
        self.period_nm = objective.wavelength_nm / (self.axis[1] - self.axis[0])
        self.y, self.x = np.meshgrid(self.axis, self.axis, indexing="ij")
        self.sines = np.minimum(np.hypot(self.y, self.x), self.rim)
        self.is_inside = self.sines < self.rim

    @cached_property
    def in_immersion(self) -> Floats:
        """The phase that a nanometre of the stage's travel adds."""
        return self._axial(self.objective.immersion_index).real

    @cached_property
    def in_sample(self) -> Floats:
        """The phase that a nanometre of a molecule's height adds."""
        return self._axial(self.objective.sample_index).real

    @cached_property
    def decay(self) -> Floats:
        """The rate at which the rays beyond the critical angle fade with that height."""
        return self._axial(self.objective.sample_index).imag

    @property
    def tilts(self) -> Floats:
        """The phases that a pixel along y and along x adds."""
        return -self.wavenumber * self.pixel_nm * np.array([self.y, self.x])

    @cached_property
    def polarized(self) -> Fields:
        """The factors of five pupils whose images add up to that of a freely rotating dipole.

        The first is what a scalar pupil has, the next two are the dipole along z, and the others
        are faint. Their squares add up to 1, as the pupil itself has each ray's amplitude.
        """
        oil, water = self.objective.immersion_index, self.objective.sample_index
        in_oil, in_water = (self._axial(n) / self.wavenumber for n in (oil, water))
        # Fresnel's coefficients, less a common factor.
        s, p = 1 / (in_oil + in_water), oil / (water**2 * in_oil + oil**2 * in_water)
        even, along_z, odd = p * in_water + s, np.sqrt(2) * p * self.sines, p * in_water - s
        once, twice = (np.exp(1j * k * np.arctan2(self.y, self.x)) for k in (1, 2))
        parts = even, along_z * once.real, along_z * once.imag, odd * twice.real, odd * twice.imag
        return np.asarray(parts / np.linalg.norm(parts, axis=0) * abs(even) / even, np.complex64)

    def tangents(self, index: float) -> Floats:
        """How far sideways each ray goes in a nanometre of this medium."""
        return np.asarray(self.sines / np.sqrt(np.maximum(index**2 - self.sines**2, 1e-6)))

    def aberrations(self, turn: Floats) -> Floats:
        """The phase of one radian RMS of each of the `ABERRATIONS`.

        They are named as the first camera sees them. `turn` takes its steps to this camera's.
        """
        left, _, right = np.linalg.svd(turn)
        y, x = np.tensordot((left @ right).T, [self.y, self.x], 1)
        radius, angle = self.sines / self.objective.numerical_aperture, np.arctan2(y, x)
        return np.array([_zernike(n, m, radius, angle) for n, m in ABERRATIONS.values()])

    def _axial(self, index: float) -> NDArray[np.complex128]:
        return np.asarray(self.wavenumber * np.sqrt(index**2 - self.sines**2 + 0j))


class Imager:
    """Images on a square of whole pixels whose centres lie at `offsets` along each axis.

    The light is computed on a grid that just resolves it. One matrix then blurs it, sums it over
    each pixel and interpolates. Arrays of pupils and fields are (y, ..., x), so that each product
    with a matrix is one large one. `parts` are the factors of the pupils whose images add up.
    """

    def __init__(self, rays: Rays, offsets: Floats, blur_nm: float, parts: Fields) -> None:
        self.parts = parts
        wavelength, centres = rays.objective.wavelength_nm, offsets * rays.pixel_nm
        band = 2 * rays.rim / wavelength  # the highest frequency in any image
        pitch = 0.45 / band
        half = math.ceil((centres[-1] + rays.pixel_nm / 2 + 2 * blur_nm) / pitch) + 1
        grid = pitch * np.arange(-half, half + 1)
        # By Parseval's theorem, this makes all the light the sum of the pupil's squares.
        waves = np.exp(1j * rays.wavenumber * np.outer(grid, rays.axis))
        self._waves = (waves * np.sqrt(rays.pixel_nm / rays.period_nm)).astype(np.complex64)
        self._frequencies, step = np.linspace(0, 1 / pitch - band, 96, retstep=True)
        passed = np.interp(self._frequencies, [band, 1 / pitch - band], [1, 0])
        passed *= np.sinc(self._frequencies * rays.pixel_nm) * 2 * step * pitch
        passed[0] /= 2
        apart = np.subtract.outer(centres, grid)[..., None]
        self._cosines = np.cos(2 * np.pi * self._frequencies * apart) * passed
        self.set_blur(blur_nm)

    def set_blur(self, blur_nm: float) -> None:
        """The standard deviation of a Gaussian, for a bead's size and what else is left out."""
        rate = -2 * np.pi**2 * self._frequencies**2
        self._pixels = (self._cosines @ np.exp(rate * blur_nm**2)).astype(np.float32)
        slope = rate * np.exp(rate * blur_nm**2)
        self._by_blur = (self._cosines @ slope).astype(np.float32)

    def images(self, pupils: Fields, exponents: Fields | None = None) -> Images:
        """(n, 1 + terms, y, x): the image of each of n `pupils`, and its derivatives.

        Those are by the amount of each of the `exponents` that is added to the pupil's logarithm.
        """
        exponents = self.parts[:0] if exponents is None else 2 * exponents
        strong, terms = self.parts[:_STRONG_PARTS], len(exponents)
        factors = np.concatenate([self.parts, *(strong[:, None] * exponents)]).swapaxes(0, 1)
        count, step, found = len(self.parts), _AT_ONCE // factors.shape[1], []
        for first in range(0, len(pupils), step):
            own = pupils[first : first + step].swapaxes(0, 1)[:, :, None]
            fields = self.fields(np.multiply(own, factors[:, None], order="C"))
            light = np.zeros((*fields.shape[:2], 1 + terms, len(fields)), np.float32)
            light[:, :, 0] = power(fields[:, :, :count]).sum(axis=2)
            for k in range(len(strong)):
                moved = fields[:, :, count + k * terms :][:, :, :terms]
                light[:, :, 1:] += (moved * fields[:, :, k, None].conj()).real
            found.append(np.moveaxis(self.on_pixels(light), 0, 2))
        return np.concatenate(found)

    def by_variance(self, pupils: Fields) -> Images:
        """(n, y, x): the derivatives of the images by the variance of the blur."""
        fields = self.fields(
            np.multiply(
                pupils.swapaxes(0, 1)[:, :, None], self.parts.swapaxes(0, 1)[:, None], order="C"
            )
        )
        light = power(fields).sum(axis=2)
        slope = _both_sides(self._by_blur, light, self._pixels)
        return np.asarray(slope + _both_sides(self._pixels, light, self._by_blur)).swapaxes(0, 1)

    def fields(self, pupils: Fields) -> Fields:
        return _both_sides(self._waves, pupils, self._waves)

    def on_pixels(self, light: Images) -> Images:
        return _both_sides(self._pixels, light, self._pixels)

    def gradients(self, fields: Fields, light: Images, pull: Images) -> tuple[Fields, float]:
        """Of the sum of `pull` times the images: by the pupils and by the blur's variance.

        `fields` is (y, n, parts, x), and `light` the sum of the parts' power.
        """
        back, pixels = self._waves.conj().T, self._pixels.T
        on_grid = 2 * _both_sides(pixels, pull, pixels)[:, :, None]
        slope = _both_sides(self._by_blur.T, pull, pixels)
        slope += _both_sides(pixels, pull, self._by_blur.T)
        return _both_sides(back, fields * on_grid, back), float(np.vdot(slope, light))


def power(fields: Fields) -> Images:
    return np.asarray(fields.real**2 + fields.imag**2)


def phasors(phase: NDArray[np.floating]) -> Fields:
    """exp(i `phase`), several times as fast as NumPy's complex exponential."""
    single, found = phase.astype(np.float32), np.empty(phase.shape, np.complex64)
    found.real, found.imag = np.cos(single), np.sin(single)
    return found


def _both_sides(
    rows: NDArray[Number], values: NDArray[Number], columns: NDArray[Number]
) -> NDArray[Number]:
    """(y, ..., x) `values`, with the first and the last axis multiplied by these matrices."""
    half = values.reshape(-1, values.shape[-1]) @ columns.T
    whole: NDArray[Number] = rows @ half.reshape(len(values), -1)
    return whole.reshape(len(rows), *values.shape[1:-1], len(columns))


def _zernike(n: int, m: int, radius: Floats, angle: Floats) -> Floats:
    pairs = (n - abs(m)) // 2
    radial = sum(
        (-1) ** k * math.comb(n - k, k) * math.comb(n - 2 * k, pairs - k) * radius ** (n - 2 * k)
        for k in range(pairs + 1)
    )
    around = np.sin(-m * angle) if m < 0 else np.cos(m * angle)
    return np.asarray(np.sqrt((n + 1) * (2 if m else 1)) * radial * around)
