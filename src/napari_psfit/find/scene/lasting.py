"""Molecules that never go out, such as beads, which a mean over time would take for background.

Only their sharpness tells them from it. So they are fitted on the image's Laplacian, to which a
slope adds nothing and a smooth patch little.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_psfit.find.cpu.background import HIGHEST, LOWEST, MEAN, ONE_PHOTON
from napari_psfit.find.detect import Detector
from napari_psfit.find.filters import filled, filter_square, opened, variance_of
from napari_psfit.find.frames import Backdrop, Chip, Floats, Frames, Indices, with_rim
from napari_psfit.find.peaks import Peaks
from napari_psfit.find.scene.background import DarkImage, darkness_nearby
from napari_psfit.find.scene.psf import Traits

Doubles = NDArray[np.float64]
Mask = NDArray[np.bool_]

_FAINTEST = 4.0  # deviations of one frame's noise; what is fainter would seldom be found in any
_BRILLIANT = 10.0  # times the background at its peak: such a spot may be twice as wide
_HALO = 4.0  # times the background around it
_RIM = 2  # pixels at the frame's edge, which cuts wide things into narrow pieces
_STEADY = 0.6  # of the frames, in which a pixel is dark
_LONGEST = 2.2  # times the widest, on the long axis: more is an edge
_GAUSSIAN = 0.6  # of the Laplacian's power, which the fit must explain
_TAPER = 2.0  # widths over which a fit's weights fade, so that neighbours matter little
_RINGS = 0.08  # of its peak: the most that a real spot has, away from its core, above a Gaussian
_STEPS, _ROUNDS = 8, 6
_LONGEST_STEP = 0.7  # in the logarithm of the light, where there is any

_detector = lru_cache(8)(Detector)


@dataclass(frozen=True, eq=False)
class _Spots:
    """Gaussians, each drawn in a square around its pixel."""

    y: Indices
    x: Indices
    images: Doubles


def background_image(dark: DarkImage, chip: Chip, traits: Traits, widest: float) -> Floats:
    """`dark` without crowds, and without the spots in it that are up to `widest` wide."""
    radius = traits.radius
    image = _without_halos(dark, dark.without_crowds(radius), radius)
    if dark.is_full.any():  # a saturated bead has a flat top, which no Gaussian fits
        is_near = filter_square(dark.is_full, radius // 2, HIGHEST) > 0
        image = np.where(is_near, np.minimum(image, opened(image, radius // 2 + 1)), image)
    peaks = _lasting_peaks(dark.photons, chip, traits)
    if not len(peaks):
        return image
    photons = dark.photons
    spots = _sharp_spots(photons, peaks, chip, traits, widest)
    if not len(spots.y):
        return image
    side = spots.images.shape[1]
    half = side // 2
    bare = np.pad(photons[0], half, "edge")
    squares = [np.s_[y : y + side, x : x + side] for y, x in zip(spots.y, spots.x, strict=True)]
    for square, drawn in zip(squares, spots.images, strict=True):
        bare[square] -= drawn
    # That leaves a cell's edge under a bead as it is, but also the bead's rings. Where nothing
    # else is left, the opening is the better guess.
    blurred = filter_square(photons, 1, MEAN)
    under, lower = (np.pad(each[0], half, "edge") for each in (opened(blurred, radius), image))
    # A Gaussian that is taller than a real spot must dig no pit, and the opening bridges valleys.
    floor = np.pad(filter_square(blurred, half, LOWEST)[0], half, "edge")
    under = np.clip(filter_square(bare[None], 1, MEAN)[0], floor, under)
    bare = np.maximum(bare, floor)
    for square, drawn in zip(squares, spots.images, strict=True):
        rings = _RINGS * drawn.max()
        is_level = np.max(bare[square] - under[square], where=drawn < rings, initial=0) < rings
        lower[square] = np.minimum(lower[square], (under if is_level else bare)[square])
    return np.ascontiguousarray(lower[None, half:-half, half:-half])


def _without_halos(dark: DarkImage, image: Floats, radius: int) -> Floats:
    """Under a bead that goes through its focus, or a dense crowd, no pixel is ever dark.

    That shows as a small patch of pixels that vary, and even at their darkest are far brighter than
    the steady pixels around. Its background is filled in from those.
    """
    varies = darkness_nearby(dark.share) < _STEADY
    if not (varies & (dark.photons > _HALO * (image.min() + ONE_PHOTON))).any():
        return image
    around = np.minimum(image, filled(np.where(varies, np.nan, image)))
    patches, count = ndimage.label(varies[0])
    is_bright = varies & (dark.photons > _HALO * (around + ONE_PHOTON))
    is_bead = np.bincount(patches[is_bright[0]], minlength=count + 1) > 0
    for label, (rows, columns) in enumerate(ndimage.find_objects(patches), 1):
        is_bead[label] &= max(rows.stop - rows.start, columns.stop - columns.start) < 8 * radius
    return np.where(is_bead[patches] & varies, around, image)


def _lasting_peaks(image: Floats, chip: Chip, traits: Traits) -> Peaks:
    sigma = max(traits.sigma, 1.0)
    smooth = filter_square(image, round(2 * sigma), MEAN)
    frames = Frames(image, chip.in_photons, Backdrop.fixed(with_rim(smooth), np.zeros(1)))
    return _detector(Traits(sigma).gaussian()).find(frames, _FAINTEST / 2)  # `smooth` took half


def _sharp_spots(image: Floats, peaks: Peaks, chip: Chip, traits: Traits, widest: float) -> _Spots:
    half, sigma = traits.radius + 1, max(traits.sigma, 1.0)
    steps = np.arange(2 * half + 1)
    squares = (peaks.y[:, None] + steps)[..., None], (peaks.x[:, None] + steps)[:, None]
    # Odd reflection goes on with a slope, and so makes no ridge along the frame's edge.
    padded = np.pad(image[0].astype(float), half, "reflect", reflect_type="odd")
    patches = seen = padded[squares]
    places = np.c_[peaks.y, peaks.x]
    at_rim = np.minimum(places, np.subtract(chip.shape, 1) - places).min(axis=1) < _RIM
    logarithms, images, explained = _fit_gaussians(seen, sigma)
    for turn in range(_ROUNDS):
        is_sharp = _are_sharp(logarithms, images, seen, chip, widest, at_rim)
        light, own = np.zeros_like(padded), images * is_sharp[:, None, None]
        np.add.at(light, tuple(axis[is_sharp] for axis in squares), own[is_sharp])
        # Beads side by side are fitted again, each without the others.
        others, least = light[squares] - own, _RINGS * images.max(axis=(1, 2))
        if turn == _ROUNDS - 1 or not (others.max(axis=(1, 2)) * is_sharp > least).any():
            break
        seen = patches - others
        again = others.max(axis=(1, 2)) > least / 10
        logarithms[again], images[again], explained[again] = _fit_gaussians(seen[again], sigma)
    keep = is_sharp & (explained > _GAUSSIAN)  # a cell's corner can be as sharp as a molecule
    return _Spots(peaks.y[keep], peaks.x[keep], images[keep])


def _are_sharp(
    logarithms: Doubles, images: Doubles, patches: Doubles, chip: Chip, widest: float, at_rim: Mask
) -> NDArray[np.bool_]:
    """Which fits have a molecule's shape, and enough light for a frame to show."""
    half = images.shape[1] // 2
    yy, yx, xx = logarithms[:, 3:].T
    bends = np.linalg.eigvalsh(-np.array([[2 * yy, yx], [yx, 2 * xx]]).T)
    long, short = np.maximum(bends, 1e-6).T ** -0.5
    height, middle = images.max(axis=(1, 2)), images[:, half, half]
    under = patches[:, half, half] - middle
    variance = variance_of(under, chip)
    contrast = height * chip.sensor.excess / variance
    # The more a spot outshines what it lies on, the less can it be a patch of that.
    limit = np.hypot(widest, 12**-0.5) * (1 + contrast / _BRILLIANT)
    is_narrow = (short <= limit) & (long <= np.minimum(_LONGEST * limit, half))
    is_narrow &= ~at_rim | (contrast > _BRILLIANT / 3)
    is_there = (middle > height / 2) & (under > patches.min(axis=(1, 2)) - _RINGS * height)
    # A sharp edge bends as a spot does, but it falls off to one side only.
    row, column = patches[:, half], patches[:, :, half]
    arms = np.array([row[:, :half], row[:, -half:], column[:, :half], column[:, -half:]])
    is_there &= at_rim | (patches[:, half, half] - arms.min(axis=2).max(axis=0) > height / 8)
    # And what a spot leaves has no step in it.
    left = (patches - images)[:, half - 2 : half + 3, half - 2 : half + 3]
    steps = np.c_[np.diff(left[:, 2]), np.diff(left[:, :, 2])]
    is_there &= abs(steps).max(axis=1) < height / 2
    return np.asarray(
        is_narrow & is_there & (height**2 * np.pi * long * short > _FAINTEST**2 * variance)
    )


def _fit_gaussians(patches: Doubles, sigma: float) -> tuple[Doubles, Doubles, Doubles]:
    """By Gauss and Newton. Returns the quadratic that is each one's logarithm, its image, and the
    part of the Laplacian's power that it explains.
    """
    y, x = np.indices(patches.shape[1:]) - patches.shape[1] // 2
    basis = np.array([y * 0 + 1, y, x, y * y, y * x, x * x], np.float32)
    taper = np.exp(-(y * y + x * x) / (4 * (_TAPER * sigma) ** 2), dtype=np.float32)
    taper = np.pad(taper[1:-1, 1:-1], 1)
    # What a cubic background adds to the Laplacian is left out too.
    smooth = np.linalg.qr((taper * basis[:3]).reshape(3, -1).T)[0]

    def seen(images: Doubles) -> Doubles:
        # As one long row, which NumPy goes through fastest. Only the rims see the wrong neighbours.
        pixels, side = images.ravel(), len(taper)
        row = -4 * pixels
        for gap in (1, side):
            row[gap:] += pixels[:-gap]
            row[:-gap] += pixels[gap:]
        bends = row.reshape(-1, taper.size)
        bends *= taper.ravel()
        bends -= bends @ smooth @ smooth.T
        return np.asarray(bends.reshape(*images.shape[:-2], -1))

    def drawn(logarithms: Doubles) -> Doubles:
        return np.asarray(
            np.exp(np.clip(np.tensordot(logarithms.astype(np.float32), basis, 1), -20, 20))
        )

    wanted = seen(patches.astype(np.float32))
    logarithms = np.tile([0, 0, 0, -0.5 / sigma**2, 0, -0.5 / sigma**2], (len(patches), 1))
    unit = seen(drawn(logarithms[0]))
    logarithms[:, 0] = np.log(np.maximum(wanted @ unit / (unit @ unit), 1e-3))
    sizes = np.array([1, sigma, sigma, 3 * sigma**2, 3 * sigma**2, 3 * sigma**2])
    for _ in range(_STEPS):
        slopes = seen(drawn(logarithms)[:, None] * basis)
        normal = (slopes @ slopes.swapaxes(1, 2)).astype(float)
        normal = normal * (1 + 1e-3 * np.eye(6)) + 1e-12 * np.eye(6)
        step = np.linalg.solve(normal, slopes @ (wanted - slopes[:, 0])[..., None])[..., 0]
        longest = abs(step * sizes).max(axis=1)
        logarithms += step / np.maximum(longest / _LONGEST_STEP, 1)[:, None]
    images = drawn(logarithms)
    left = np.square(wanted - seen(images)).sum(axis=1) / (np.square(wanted).sum(axis=1) + 1e-30)
    return logarithms, images.astype(float), 1 - left
