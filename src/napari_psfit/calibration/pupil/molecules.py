"""Lone molecules that were cut out of a movie, and their likelihood under a PSF.

A molecule's parameters are its y and x from where it was found, its z, and then its photons and
its level of background in each camera.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from napari_psfit.analysis.columns import Floats
from napari_psfit.calibration.diffraction import Images
from napari_psfit.calibration.grid import PsfGrid
from napari_psfit.calibration.psf import PsfCalibration

Z, PHOTONS = 2, 3

_LONGEST_STEPS = np.array([0.7, 0.7, 150.0])  # pixels, pixels and nm
_LEAST_LIGHT = 0.05  # photons that a pixel is taken to expect
_SEARCH_STEP_NM = 130.0


class Molecules(NamedTuple):
    """Squares of pixels, as (molecule, camera, ...).

    Attributes
    ----------
    photons, floor
        (..., pixels): what was seen, and what is known to be there besides the molecule. Both
        include the read noise's variance, which makes their noise nearly Poisson's.
    usable
        1 over the excess factor, or 0 for a pixel that is left out.
    places
        (..., 2): y and x in the camera's frame. The square is around the nearest pixel.
    turns
        (..., 2, 2): what takes a step in the first camera's pixels to one in this camera's.
    found
        Each molecule's parameters, as it was found.
    """

    photons: Images
    floor: Images
    usable: Images
    places: Floats
    turns: Floats
    found: Floats

    @property
    def number(self) -> int:
        return len(self.photons)

    @property
    def side(self) -> int:
        return math.isqrt(self.photons.shape[-1])

    def take(self, chosen: NDArray[np.intp] | NDArray[np.bool_] | slice) -> Molecules:
        parts: list[Any] = [each[chosen] for each in self]
        return Molecules(*parts)


class Drawn(Protocol):
    """One camera's PSF."""

    z_limits_nm: tuple[float, float]

    def draw(self, places: Floats, offsets: Floats, z_nm: Floats, side: int) -> Images:
        """(n, terms, pixels) for molecules at `places`, and `offsets` from their square's middle.

        The terms are the image, its derivatives by y, x and z, and those by anything else.
        """


class Sampled:
    """A `Drawn` PSF that is a cubic spline through a volume, or through those of a grid."""

    def __init__(
        self, volume: Images, fineness: int, z_nm: Floats, grid: PsfGrid | None = None
    ) -> None:
        self._grid, self._knots = grid, volume.shape[-1]
        self._planes = (volume if grid is None else grid.volumes).reshape(
            -1, len(z_nm), self._knots**2
        )
        knots = (np.arange(self._knots) - self._knots // 2) / fineness
        self._across, self._along = (
            CubicSpline(each, np.eye(len(each)), extrapolate=False) for each in (knots, z_nm)
        )
        self.z_limits_nm = float(z_nm[0]), float(z_nm[-1])

    @classmethod
    def of(cls, psf: PsfCalibration) -> Self:
        return cls(psf.volume, psf.fineness, psf.z_nm, psf.grid)

    def draw(self, places: Floats, offsets: Floats, z_nm: Floats, side: int) -> Images:
        z = np.clip(z_nm, *self.z_limits_nm)
        weights = np.stack([self._along(z), self._along(z, 1)], axis=1, dtype=np.float32)
        flat, by_z = self._mixed(places, weights).swapaxes(0, 1)
        (rows, by_y), (columns, by_x) = (self._matrices(each, side) for each in offsets.T)
        columns, by_x, value = columns.swapaxes(1, 2), by_x.swapaxes(1, 2), rows @ flat
        terms = value @ columns, by_y @ flat @ columns, value @ by_x, rows @ by_z @ columns
        return np.stack(terms, axis=1).reshape(len(z), 4, -1)

    def search(self, places: Floats, offsets: Floats, depths: Floats, side: int) -> Images:
        """(n, depths, pixels): each molecule's image at all of these depths."""
        weights = np.tile(self._along(depths).astype(np.float32), (len(places), 1, 1))
        rows, columns = (self._matrices(each, side)[0][:, None] for each in offsets.T)
        images = rows @ self._mixed(places, weights) @ columns.swapaxes(2, 3)
        return images.reshape(len(places), len(depths), -1)

    def _mixed(self, places: Floats, weights: Images) -> Images:
        """(n, k, knots, knots): the planes at each place, summed by (n, k, planes) `weights`."""
        nodes = np.ones((len(places), 1)) if self._grid is None else self._grid.weights(places)
        mixed = np.zeros((*weights.shape[:2], self._knots**2), np.float32)
        for planes, shares in zip(self._planes, nodes.T.astype(np.float32), strict=True):
            near = np.flatnonzero(shares)
            own = (weights[near] * shares[near, None, None]).reshape(-1, len(planes))
            mixed[near] += (own @ planes).reshape(len(near), *mixed.shape[1:])
        return mixed.reshape(*weights.shape[:2], self._knots, self._knots)

    def _matrices(self, offsets: Floats, side: int) -> tuple[Images, Images]:
        """(n, side, knots): from the knots to the pixels, and the derivative by the offset."""
        at = np.arange(side) - side // 2 - offsets[:, None]
        is_inside = (abs(at) <= self._across.x[-1])[..., None]
        at = np.clip(at, self._across.x[0], self._across.x[-1])
        value, slope = (self._across(at, order).astype(np.float32) * is_inside for order in (0, 1))
        return value, -slope


class Linearised(NamedTuple):
    """The molecules' likelihood at some parameters.

    Attributes
    ----------
    light
        (n, cameras, pixels): what is expected.
    deviance
        Twice the negative logarithm of each molecule's likelihood, less that of a perfect fit.
    products
        (n, terms + 1, terms + 1): the Fisher matrix of the molecule's parameters and then the
        PSF's, with the gradient of the likelihood as one more row and column.
    """

    light: Images
    deviance: Floats
    products: Floats


def linearised(psfs: Sequence[Drawn], molecules: Molecules, values: Floats) -> Linearised:
    """With a PSF for each camera."""
    cameras, own = len(psfs), values.shape[1]
    light, products = np.empty_like(molecules.photons), np.zeros(())
    for k, psf in enumerate(psfs):
        places, turns = molecules.places[:, k], molecules.turns[:, k]
        offsets = places - np.rint(places) + np.einsum("nij,nj->ni", turns, values[:, :Z])
        terms = psf.draw(places, offsets, values[:, Z], molecules.side)
        photons, level = values[:, PHOTONS + k :: cameras].T.astype(np.float32)[..., None]
        light[:, k] = np.maximum(
            photons * terms[:, 0] + level + molecules.floor[:, k], _LEAST_LIGHT
        )
        rows = np.zeros((len(values), own + terms.shape[1] - 3, terms.shape[2]), np.float32)
        rows[:, :Z] = turns.swapaxes(1, 2).astype(np.float32) @ terms[:, 1:3] * photons[:, None]
        rows[:, Z], rows[:, own:-1] = terms[:, 3] * photons, terms[:, 4:] * photons[:, None]
        rows[:, PHOTONS + k], rows[:, PHOTONS + cameras + k] = terms[:, 0], 1
        rows[:, -1] = molecules.photons[:, k] - light[:, k]
        rows *= np.sqrt(molecules.usable[:, k] / light[:, k])[:, None]
        products = products + rows @ rows.swapaxes(1, 2)
    seen = molecules.photons
    pixels = light - seen + seen * np.log(np.maximum(seen, 1e-9) / light)
    return Linearised(light, 2 * np.sum(molecules.usable * pixels, (1, 2), float), products)


def own_steps(products: Floats, own: int) -> Floats:
    """(n, own, others + 1): each molecule's best step, last, and before that what takes from it."""
    matrix = products[:, :own, :own] * (1 + 1e-5 * np.eye(own)) + 1e-12 * np.eye(own)
    return np.asarray(np.linalg.solve(matrix, products[:, :own, own:]), float)


def stepped(psfs: Sequence[Drawn], values: Floats, steps: Floats) -> Floats:
    """`values` after `steps`, which are shortened where they go too far to be trusted."""
    moved: Floats = (
        values + steps / np.maximum(abs(steps[:, :PHOTONS] / _LONGEST_STEPS).max(1), 1)[:, None]
    )
    moved[:, :Z] = np.clip(moved[:, :Z], -2, 2)
    moved[:, Z] = np.clip(moved[:, Z], *psfs[0].z_limits_nm)
    photons = slice(PHOTONS, PHOTONS + len(psfs))
    moved[:, photons] = np.maximum(moved[:, photons], values[:, photons] / 4)
    return moved


def fit_each(
    psfs: Sequence[Sampled], molecules: Molecules, steps: int = 5
) -> tuple[Floats, Linearised]:
    """Each molecule's parameters, refined from the depth that suits it best."""
    return refined(psfs, molecules, _first_values(psfs, molecules), steps)


def refined(
    psfs: Sequence[Drawn], molecules: Molecules, values: Floats, steps: int
) -> tuple[Floats, Linearised]:
    """`values` after so many `steps` of Fisher scoring, and the likelihood there."""
    for _ in range(steps):
        products = linearised(psfs, molecules, values).products
        values = stepped(psfs, values, own_steps(products, values.shape[1])[:, :, 0])
    return values, linearised(psfs, molecules, values)


def _first_values(psfs: Sequence[Sampled], molecules: Molecules) -> Floats:
    """By linear least squares for the photons and the levels, at each of a few depths."""
    low, high = psfs[0].z_limits_nm
    depths = np.linspace(low, high, round((high - low) / _SEARCH_STEP_NM) + 2)[1:-1]
    photons, levels, explained = [], [], np.zeros(())
    for k, psf in enumerate(psfs):
        places = molecules.places[:, k]
        images = psf.search(places, places - np.rint(places), depths, molecules.side)
        seen = molecules.photons[:, k]
        weights = molecules.usable[:, k] / (seen + seen.mean(axis=1, keepdims=True) + 1) + 1e-20
        weights, light = weights[..., None], (seen - molecules.floor[:, k])[..., None]
        means = images @ weights / weights.sum(axis=1, keepdims=True)
        overlap = ((images - means) @ (weights * light))[..., 0]
        photons.append(np.maximum(overlap / (np.square(images - means) @ weights)[..., 0], 1))
        levels.append((weights * light).sum(1) / weights.sum(1) - photons[-1] * means[..., 0])
        explained = explained + photons[-1] * overlap
    best, rows = explained.argmax(axis=1), np.arange(molecules.number)
    own = np.array(photons + levels)[:, rows, best].T
    return np.column_stack([np.zeros((molecules.number, Z)), depths[best], own])
