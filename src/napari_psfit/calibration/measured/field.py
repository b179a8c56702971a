"""Finding the beads of any PSF in one field of view, and cutting them out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from napari_psfit.analysis.columns import Floats
from napari_psfit.calibration.beads import find_peaks
from napari_psfit.calibration.measured.glow import Glow
from napari_psfit.calibration.photons import Images, Photons

KEPT, SATURATED, AT_EDGE, CROWDED, UNLIKE = "kept", "saturated", "at edge", "crowded", "unlike"
ELSEWHERE = "bad elsewhere"  # in another camera
WIDEST_REACH = 40  # pixels

_SLABS = 8  # in which a stack is first looked at
_BLURS = 1.5 * np.sqrt(2) ** np.arange(7)  # pixels: from a plain spot up to a tetrapod
_JUDGED = 12  # brightest beads, by which the blur and the spot's size are chosen
_FAINT = 0.1  # of a peak: what is fainter does not count beside it
_MOVE_ALIKE = 0.1  # of the blur. The lobes of a double helix differ by 0.2 to 0.6 of it


@dataclass(eq=False)
class Bead:
    """A bead's pixels, and what has been learnt of it so far.

    Attributes
    ----------
    photons
        (planes, side, side) around `pixel`, less the background. NaN where unusable or nearer
        to another bead.
    place
        The stage's z in nm at which it is like the average bead at 0, and (y, x) from `pixel`.
    brightness
        In each plane, as a multiple of the average bead.
    misfit
        By how much its shape differs from the average, noise aside, as a share of that.
    bow_nm
        How much of its z in `place` is the field's curvature.
    """

    field: int
    pixel: NDArray[np.intp]
    photons: Images
    stage_nm: Floats
    place: Floats
    brightness: Floats
    verdict: str
    misfit: float = np.nan
    bow_nm: float = 0.0


class Field:
    """The beads in a stack.

    Attributes
    ----------
    places, heights
        (y, x) and relative brightness of each, the brightest first.
    """

    def __init__(self, stack: Photons) -> None:
        self.stack = stack
        self._slabs, self._seen = _slab_means(stack)
        self.places, self.heights = _find_beads(self._slabs)
        self.pixels = np.clip(np.rint(self.places), 0, np.subtract(stack.shape[1:], 1)).astype(int)

    def room(self) -> int:
        """How far from a bead's middle the frame shows the PSF, whichever way one goes."""
        pixels = self.pixels[_are_bright(self.heights)]
        return int(np.c_[pixels, np.subtract(self.stack.shape[1:], 1) - pixels].max(axis=0).min())

    def spot_radius(self) -> int:
        """The pixels within which a bead has its bright parts, at the depth where it is widest."""
        judged = self.pixels[_are_bright(self.heights)][:_JUDGED]
        profiles = np.array([_ring_means(cut(self._slabs, at, WIDEST_REACH)) for at in judged])
        profile = np.median(profiles - profiles.min(axis=2, keepdims=True), axis=0)
        # Against a ring not far outside, since the background need not be flat.
        radii = np.arange(WIDEST_REACH)
        outside = profile[:, np.minimum(radii * 3 // 2 + 2, radii[-1])]
        top = profile.max(axis=1, keepdims=True)
        is_past = (profile - outside <= _FAINT * (top - outside)) & (
            radii >= profile.argmax(1)[:, None]
        )
        return max(int(is_past.argmax(axis=1)[top[:, 0] >= _FAINT / 2 * top.max()].max()), 4)

    def bright(self) -> NDArray[np.intp]:
        """The numbers of the peaks that are beads rather than specks."""
        return np.flatnonzero(_are_bright(self.heights)) if len(self.heights) else np.arange(0)

    def freedom(self, beads: NDArray[np.intp]) -> Floats:
        """How far each of these lies from a rival, or from its mirror image in the frame's edge."""
        return np.minimum([self._distance_to_rival(k) for k in beads], 2 * self._room(beads))

    def cut_beads(
        self, chosen: NDArray[np.intp], number: int, step_nm: float, spot: int, half: int
    ) -> list[Bead]:
        """The `chosen` beads, each `half` pixels around, as those of the field `number`."""
        beads = []
        for k, photons in zip(chosen, self._read(self.pixels[chosen], half), strict=True):
            verdict = KEPT
            if self._room(k) < min(spot, self._room(chosen).max()):
                verdict = AT_EDGE
            elif self._distance_to_rival(k) < spot:
                verdict = CROWDED
            elif _is_saturated(middle(photons, spot)):
                verdict = SATURATED
            photons[:, ~self._owned(k, half, spot)] = np.nan
            photons -= _rim_level(photons)
            stage, ones = step_nm * np.arange(len(photons), dtype=float), np.ones(len(photons))
            place = np.r_[0, self.places[k] - self.pixels[k]]
            beads.append(Bead(number, self.pixels[k], photons, stage, place, ones, verdict))
        return beads

    def _room(self, beads: NDArray[np.intp]) -> NDArray[np.intp]:
        pixels = self.pixels[beads]
        return np.asarray(np.minimum(pixels, np.subtract(self.stack.shape[1:], 1) - pixels).min(-1))

    def _distance_to_rival(self, k: int) -> float:
        is_rival = self.heights > _FAINT * self.heights[k]
        is_rival[k] = False
        return float(np.hypot(*(self.places[is_rival] - self.places[k]).T).min(initial=np.inf))

    def _owned(self, k: int, half: int, spot: int) -> NDArray[np.bool_]:
        """The pixels that get more light from bead `k` than from any other."""
        near = np.flatnonzero(abs(self.pixels - self.pixels[k]).max(axis=1) <= 3 * half)
        away = (self.pixels[near] - self.pixels[k]).T[:, :, None, None]
        dy, dx = np.indices((2 * half + 1,) * 2)[:, None] - half - away
        # Beyond the spot, diffracted light falls with the cube of the distance.
        light = self.heights[near, None, None] / (dy**2 + dx**2 + (spot / 2) ** 2) ** 1.5
        owned: NDArray[np.bool_] = near[light.argmax(axis=0)] == k
        return owned | (_distances(half) <= spot / 2)

    def _read(self, pixels: NDArray[np.intp], half: int) -> Images:
        """(bead, plane, y, x), less as much of the background as shows between the beads."""
        glow = Glow(self._seen, self.places, half)
        crops = np.empty((len(pixels), len(self.stack), 2 * half + 1, 2 * half + 1), np.float32)
        between = np.empty((len(self.stack), glow.pixels.shape[1]))
        for span in self.stack.spans():
            planes = self.stack.read_planes(span)
            crops[:, span] = [cut(planes, pixel, half) for pixel in pixels]
            between[span] = planes[:, *glow.pixels]
        if not between.size:
            return crops
        between = np.where(np.isnan(between), self._slabs[:, *glow.pixels].mean(axis=0), between)
        light = np.median([np.nansum(crop - _rim_level(crop)) / len(crop) for crop in crops])
        backgrounds = glow.around(between, pixels, half, float(light))
        for crop, background in zip(crops, backgrounds, strict=True):
            crop -= background
        return crops


def cut(planes: NDArray[Any], pixel: NDArray[np.intp], half: int) -> Images:
    """The squares of `planes` that reach `half` pixels from `pixel`, NaN beyond their edges."""
    square = np.full((len(planes), 2 * half + 1, 2 * half + 1), np.nan, np.float32)
    top, left = pixel - half
    seen = planes[:, max(top, 0) : max(pixel[0] + half + 1, 0)]
    seen = seen[:, :, max(left, 0) : max(pixel[1] + half + 1, 0)]
    square[:, max(-top, 0) :, max(-left, 0) :][:, : seen.shape[1], : seen.shape[2]] = seen
    return square


def middle(squares: NDArray[Any], half: int) -> NDArray[Any]:
    """The part of odd `squares` within `half` steps of their middle."""
    spare = max(squares.shape[-1] // 2 - half, 0)
    return squares[..., spare : squares.shape[-2] - spare, spare : squares.shape[-1] - spare]


def _distances(half: int) -> Floats:
    steps = np.arange(-half, half + 1.0)
    return np.asarray(np.hypot(steps[:, None], steps))


def _ring_means(squares: Images) -> Floats:
    """(squares, radius). Rings beyond the frame are like the last within it."""
    radii, seen = np.arange(squares.shape[-1] // 2), np.isfinite(squares[0])
    rings = np.rint(_distances(len(radii))[seen]).astype(int)
    there = np.unique(rings)
    return np.array([np.interp(radii, there, ndimage.mean(s[seen], rings, there)) for s in squares])


def _slab_means(stack: Photons) -> tuple[Images, NDArray[np.bool_]]:
    """The means of a few runs of planes, and the pixels that all of them have.

    The others, which are mostly saturated, get their brightest neighbour's value.
    """
    total, count = np.zeros((2, min(_SLABS, len(stack)), *stack.shape[1:]), np.float32)
    for span in stack.spans():
        for slab, plane in zip(
            span * len(total) // len(stack), stack.read_planes(span), strict=True
        ):
            seen = np.isfinite(plane)
            total[slab] += np.where(seen, plane, 0)
            count[slab] += seen
    means: Images = total / np.maximum(count, 1)
    if count.any() and not count.all():
        means[count == 0] = np.median(means[count > 0])
        means[count == 0] = ndimage.maximum_filter(means, (1, 5, 5))[count == 0]
    return means, np.asarray(count.all(axis=0))


def _find_beads(slabs: Images) -> tuple[Floats, Floats]:
    """Places and heights of the peaks at the finest blur at which they all move alike with z.

    Beads do, since they share one PSF. The lobes of one bead go different ways, until a wider blur
    makes one peak of them.
    """
    image = slabs.mean(axis=0, dtype=float)
    tried = []
    for blur in _BLURS[max(min(image.shape) / 3, _BLURS[0]) >= _BLURS]:
        pixels, heights = _without_side_lobes(*find_peaks(image, blur, share=1e-3), blur)
        if not len(pixels):
            continue
        judged = pixels[_are_bright(heights)][:_JUDGED]
        tried.append((_disagreement(slabs, judged, blur), blur, pixels, heights))
        if tried[-1][0] < _MOVE_ALIKE:
            break
    if not tried:
        return np.empty((0, 2)), np.empty(0)
    _, blur, pixels, heights = min(tried, key=lambda trial: trial[0])
    return np.array([_centre(image, pixel, blur) for pixel in pixels]), heights


def _are_bright(heights: Floats) -> NDArray[np.bool_]:
    """Which of falling `heights` are beads rather than specks. The first two may be clumps."""
    return np.asarray(heights >= _FAINT * max(heights[:3][-1], _FAINT * heights[0]))


def _without_side_lobes(
    pixels: NDArray[np.intp], heights: Floats, blur: float
) -> tuple[NDArray[np.intp], Floats]:
    """Without the peaks that are faint beside a near one, and may be its diffraction rings."""
    brighter, fainter = KDTree(pixels).query_pairs(15 + 4 * blur, output_type="ndarray").T
    lobes = fainter[heights[fainter] < _FAINT * heights[brighter]]
    return np.delete(pixels, lobes, axis=0), np.delete(heights, lobes)


def _centroids(
    images: NDArray[Any], pixel: NDArray[np.intp], start: Floats, blur: float
) -> tuple[Floats, Floats]:
    """Each image's light under a Gaussian window at `start` from `pixel`, and its (y, x)."""
    half = int(np.ceil(3 * blur))
    light = cut(images, pixel, half).astype(float)
    light = np.nan_to_num(light - np.nanmin(light, axis=(1, 2), keepdims=True))
    steps = np.indices(light.shape[1:]) - half
    light *= np.exp(-np.square(steps - start[:, None, None]).sum(axis=0) / (2 * blur**2))
    total = light.sum(axis=(1, 2)) + 1e-30
    return total, np.einsum("kij,aij->ka", light, steps) / total[:, None]


def _disagreement(slabs: Images, pixels: NDArray[np.intp], blur: float) -> float:
    """How far a typical peak strays with z from the path of the others, in units of `blur`."""
    found = [_centroids(slabs, pixel, np.zeros(2), blur) for pixel in pixels]
    weights = np.array([np.square(light / np.linalg.norm(light)) for light, _ in found])
    paths = np.array([path for _, path in found])
    paths -= np.einsum("bk,bka->ba", weights, paths)[:, None]
    strays = np.einsum("bk,bka->b", weights, np.square(paths - paths.mean(axis=0)))
    return float(np.sqrt(np.median(strays)) / blur)


def _centre(image: Floats, pixel: NDArray[np.intp], blur: float) -> Floats:
    offset = np.zeros(2)
    for _ in range(5):
        offset = _centroids(image[None], pixel, offset, 1.5 * blur)[1][0]
    return pixel + offset


def _is_saturated(photons: Images) -> bool:
    """Whether pixels go missing in some planes, unlike those that are dead or beyond the edge."""
    missing = np.isnan(photons)
    missing = missing[~missing.all(axis=(1, 2))]
    return bool(np.any(missing.any(axis=0) & ~missing.all(axis=0)))


def _rim_level(photons: Images) -> float:
    """The median of the farthest quarter of a bead's own pixels."""
    seen = np.isfinite(photons).any(axis=0)
    distance = _distances(photons.shape[-1] // 2)
    return float(np.nanmedian(photons[:, seen & (distance >= np.quantile(distance[seen], 0.75))]))
