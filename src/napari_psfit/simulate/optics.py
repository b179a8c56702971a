"""A molecule's image by scalar diffraction from the objective's pupil."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage, sparse

from napari_psfit.base.errors import PsfitError

Floats = NDArray[np.float64]
Images = NDArray[np.float32]
Pupils = NDArray[np.complex128]

# The PSF is computed once on a fine grid, and a quadratic spline goes through it.
_KNOTS_A_PIXEL = 4
_Z_KNOTS_NM = 25.0
_Z_MARGIN = 6  # knots beyond the depths asked for, over which the spline forgets its ends
_PIXEL = np.array([7, 32, 12, 32, 7]) / 90  # Boole's rule: the mean over a pixel, from five knots
_PUPIL_SAMPLES = 96
_SPOTS_AT_ONCE = 128


@dataclass(frozen=True, kw_only=True)
class Optics:
    """An objective, what is put in its pupil, and the camera's pixels.

    Attributes
    ----------
    astigmatism, coma, spherical
        Zernike aberrations, in radians RMS. Positive astigmatism widens a spot along x at z > 0.
    angle
        By which the pupil is turned, in radians from x towards y.
    helix_zones
        For a double helix, the rings of the pupil. Their phase winds 1, 3, 5, ... times around
        it, which makes two lobes that turn with z, and more slowly the more rings there are.
    focus_nm
        The z that this camera has in focus.
    blur_nm
        Standard deviation of a Gaussian blur, for the emitter's size and for what scalar theory
        leaves out at a high aperture.
    reach_nm
        Light that falls farther than this along y or x is lost: a few percent near the focus.
    """

    numerical_aperture: float = 1.35
    refractive_index: float = 1.518
    wavelength_nm: float = 680.0
    pixel_size_nm: float = 108.0
    astigmatism: float = 0.0
    coma: float = 0.0
    spherical: float = 0.0
    angle: float = 0.0
    helix_zones: int = 0
    focus_nm: float = 0.0
    blur_nm: float = 45.0
    reach_nm: float = 1700.0

    def __post_init__(self) -> None:
        if not 0 < self.numerical_aperture < self.refractive_index:
            raise PsfitError("numerical_aperture must lie between 0 and refractive_index.")

    @property
    def reach(self) -> int:
        """In whole pixels."""
        return round(self.reach_nm / self.pixel_size_nm)

    def pupils(self, z_nm: Floats) -> Iterator[Pupils]:
        """At each z, the fields whose images add up to the molecule's. Their power is 1."""
        pupil, axial, _ = pupil_of(self)
        for z in z_nm - self.focus_nm:
            yield pupil[None] * np.exp(2j * np.pi * axial * z) / np.linalg.norm(pupil)

    def spots(self, y: ArrayLike, x: ArrayLike, z_nm: ArrayLike, box: int) -> Images:
        """(n, box, box) shares of the light of molecules at (`y`, `x`) in the box's own pixels."""
        y, x, z_nm = np.broadcast_arrays(*np.atleast_1d(y, x, z_nm))
        truth = pd.DataFrame({"frame": np.arange(len(y)), "y": y, "x": x, "z_nm": z_nm})
        return self.draw(truth.assign(photons=1.0), (len(y), box, box))

    def draw(self, truth: pd.DataFrame, shape: tuple[int, int, int]) -> Images:
        """The noiseless movie of rows with frame, y, x, photons and, if not in focus, z_nm."""
        movie, side = np.zeros(shape, np.float32), 2 * self.reach + 1
        place = truth[["y", "x"]].to_numpy(float)
        z = truth["z_nm"].to_numpy(float) if "z_nm" in truth else np.zeros(len(truth))
        photons, pixel = truth["photons"].to_numpy(float), np.rint(place).astype(int)
        corners = np.c_[truth["frame"].to_numpy(int), pixel - self.reach]
        table = _table(self, 500 * int(abs(z).max(initial=0) // 500 + 1))  # few sizes are made
        order = np.argsort(z, kind="stable")  # so that the table's planes stay in the cache
        for start in range(0, len(truth), _SPOTS_AT_ONCE):
            part = order[start : start + _SPOTS_AT_ONCE]
            spots = _interpolate(table, z[part], pixel[part] - place[part], photons[part])
            for spot, (frame, top, left) in zip(spots, corners[part].tolist(), strict=True):
                if 0 <= frame < shape[0] and min(top, left) > -side:
                    seen = movie[frame, max(top, 0) : top + side, max(left, 0) : left + side]
                    seen += spot[max(-top, 0) :, max(-left, 0) :][: len(seen), : seen.shape[1]]
        return movie


PLAIN = Optics(coma=0.08, spherical=0.1)
ASTIGMATIC = Optics(coma=0.08, spherical=0.1, astigmatism=0.8)
DOUBLE_HELIX = Optics(coma=0.08, spherical=0.1, helix_zones=4, reach_nm=2400)


def _interpolate(table: Images, z_nm: Floats, offsets: Floats, photons: Floats) -> Images:
    """Spots whose middle pixel's centre lies (n, 2) `offsets` from them.

    All pixels of a spot lie alike between the knots, so it is a weighted sum of 27 stored images.
    """
    at = np.c_[z_nm / _Z_KNOTS_NM, offsets * _KNOTS_A_PIXEL] + np.array(table.shape[:3]) // 2
    nearest = np.rint(at).astype(int)
    t = at - nearest
    taps = np.stack([(0.5 - t) ** 2 / 2, 0.75 - t**2, (0.5 + t) ** 2 / 2], axis=-1)
    weights = np.einsum("n,ni,nj,nk->nijk", photons, *taps.swapaxes(0, 1)).astype(np.float32)
    around = np.ravel_multi_index(tuple(np.indices((3, 3, 3)).reshape(3, -1)), table.shape[:3])
    knots = np.add.outer(np.ravel_multi_index(tuple(nearest.T - 1), table.shape[:3]), around)
    images = table.reshape(-1, table[0, 0, 0].size)
    starts = np.arange(0, knots.size + 1, weights[0].size)
    mix = sparse.csr_array((weights.ravel(), knots.ravel(), starts), (len(z_nm), len(images)))
    spots: Images = np.maximum(mix @ images, 0).reshape(-1, *table.shape[3:])
    return spots


@lru_cache(maxsize=8)
def _table(optics: Optics, depth_nm: int) -> Images:
    """Spline coefficients as (z, offset in y, offset in x, row, column)."""
    planes = round(depth_nm / _Z_KNOTS_NM) + _Z_MARGIN
    half = (optics.reach + 3) * _KNOTS_A_PIXEL
    fine = _shares(optics, np.linspace(-1, 1, 2 * planes + 1) * planes * _Z_KNOTS_NM, half)
    fine = ndimage.spline_filter(fine, order=2, output=np.float32)
    offsets = np.arange(-_KNOTS_A_PIXEL // 2 - 1, _KNOTS_A_PIXEL // 2 + 2)
    knots = half + offsets[:, None] + _KNOTS_A_PIXEL * np.arange(-optics.reach, optics.reach + 1)
    return np.ascontiguousarray(fine[:, knots[:, None, :, None], knots[None, :, None, :]])


def _shares(optics: Optics, z_nm: Floats, half: int) -> Images:
    """The share of the light in a pixel centred on each knot from −`half` to `half`."""
    knot_nm = optics.pixel_size_nm / _KNOTS_A_PIXEL
    frequency = pupil_of(optics)[2]
    waves = np.exp(2j * np.pi * np.outer(np.arange(-half, half + 1) * knot_nm, frequency))
    # By Parseval's theorem, this makes all the light 1, however far it falls.
    waves *= np.sqrt((frequency[1] - frequency[0]) * optics.pixel_size_nm)
    waves = waves.astype(np.complex64)
    blur = ndimage.convolve1d(np.eye(len(waves), dtype=np.float32), _PIXEL)
    blur = ndimage.gaussian_filter(blur, (0, optics.blur_nm / knot_nm))
    planes = []
    for pupils in optics.pupils(z_nm):
        fields = waves @ pupils.astype(np.complex64) @ waves.T
        planes.append(blur @ np.sum(fields.real**2 + fields.imag**2, axis=0) @ blur.T)
    return np.array(planes)


def pupil_of(optics: Optics) -> tuple[Pupils, Floats, Floats]:
    """The pupil's field, each point's frequency along z, and its axes' frequencies, all per nm."""
    axis, step = np.linspace(-1.02, 1.02, _PUPIL_SAMPLES, retstep=True)
    radius = np.hypot(axis[:, None], axis)
    rho, phi = np.minimum(radius, 1), np.arctan2(axis[:, None], axis) - optics.angle
    index, aperture = optics.refractive_index, optics.numerical_aperture
    lag = index - np.sqrt(index**2 - (aperture * rho) ** 2)
    phase = optics.astigmatism * np.sqrt(6) * rho**2 * np.cos(2 * phi)
    phase += optics.coma * np.sqrt(8) * (3 * rho**3 - 2 * rho) * np.cos(phi)
    phase += optics.spherical * np.sqrt(5) * (6 * rho**4 - 6 * rho**2 + 1)
    if optics.helix_zones:  # each spans as much of the defocus, so that the lobes turn evenly
        zone = np.minimum(np.floor(optics.helix_zones * lag / lag.max()), optics.helix_zones - 1)
        phase += (2 * zone + 1) * phi
    inside = np.clip(0.5 + (1 - radius) / step, 0, 1)  # the share of a sample within the rim
    frequency = axis * aperture / optics.wavelength_nm
    return inside * np.exp(1j * phase), lag / optics.wavelength_nm, frequency
