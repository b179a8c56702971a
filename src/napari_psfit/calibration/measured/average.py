"""Aligning beads in three dimensions, dropping the odd ones, and averaging the rest."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_psfit.analysis.columns import Floats
from napari_psfit.calibration.measured.field import ELSEWHERE, KEPT, UNLIKE, Bead, cut, middle
from napari_psfit.calibration.measured.smooth import (
    Sample,
    SmoothVolume,
    fit_volume,
    measure_smoothness,
)

_STEP_LIMITS = np.array([100, 0.5, 0.5])  # of one Gauss-Newton step: nm, pixels and pixels
_FIRST_SPREAD, _LEAST_SPREAD = 0.05, 0.005
# A bead is unlike the others if its misfit exceeds twice their median by the first of these, or
# reaches the second. Two beads 100 nm apart miss one by about 0.05.
_ALIKE, _NEVER_ALIKE = 0.02, 0.2


class Average:
    """The mean PSF of `beads`, whose places, brightnesses and verdicts it fills in.

    The beads are aligned and judged on the `spot` pixels around their middle. Only two rounds take
    in their whole crops, which are several times larger: one to learn what light each sheds on its
    neighbours, and the last. Changes along z over less than `shortest_nm` are smoothed away.

    Attributes
    ----------
    volume
        Of the stage's z and pixels from the bead, in arbitrary units.
    """

    def __init__(self, beads: Sequence[Bead], spot: int, shortest_nm: float) -> None:
        self.beads, self._spot = beads, spot
        self._candidates = [bead for bead in beads if bead.verdict == KEPT]
        self._clean = {bead: bead.photons for bead in beads}
        self._volumes: dict[int, SmoothVolume] = {}  # the latest that reaches so many pixels
        self._spread = _FIRST_SPREAD
        first = _most_typical(self._candidates, spot)
        for bead in beads:
            bead.place[0] = _depth_beside(bead, first, spot)
            bead.brightness = _first_brightness(bead, spot)
        self._unit = float(np.median(first.brightness))
        sample = self._sample(first, spot)
        lit = sample.scale > 0.5
        self._smoothness = measure_smoothness(
            sample.values[lit] / sample.scale[lit, None, None], sample.axes[0][lit], shortest_nm
        )
        self._fit([first], spot)
        whole = first.photons.shape[-1] // 2
        self._refine(self._candidates, [spot, spot, whole])
        self._align(beads)
        self._subtract_neighbours(whole)
        self._refine(beads, [spot, spot, whole])

    @property
    def kept(self) -> list[Bead]:
        return [bead for bead in self.beads if bead.verdict == KEPT]

    def span_nm(self) -> tuple[float, float]:
        """The z that at least half of the beads were stepped through."""
        low, high = np.sort([_axes(bead, 0)[0][[0, -1]] for bead in self.kept]).T
        return float(np.median(low)), float(np.median(high))

    def fit_again(self) -> None:
        """After the beads' places or verdicts were changed from outside."""
        self._fit(self.kept, self.beads[0].photons.shape[-1] // 2)

    def differences(self) -> list[SmoothVolume]:
        """Of each kept bead from the average, all on the same bumps."""
        half, found = self.beads[0].photons.shape[-1] // 2, []
        smoothness = self._smoothness._replace(size=self._smoothness.size * 2 * self._spread)
        for bead in self.kept:
            values, scale, axes = self._sample(bead, half)
            left = Sample(values - scale[:, None, None] * self.volume.at(axes), scale, axes)
            found.append(fit_volume([left], smoothness, 0, self.volume.bumps))
        return found

    def _refine(self, beads: Sequence[Bead], halves: Sequence[int]) -> None:
        for half in halves:
            self._align(beads)
            self._judge()
            self._fit(self.kept, half)

    def _fit(self, beads: Sequence[Bead], half: int) -> None:
        samples = [self._sample(bead, half) for bead in beads]
        self.volume: SmoothVolume = fit_volume(samples, self._smoothness, self._spread)
        depths = np.concatenate([sample.axes[0] for sample in samples])
        self._volumes[half], self._known_nm = self.volume, (depths.min(), depths.max())

    def _sample(self, bead: Bead, half: int) -> Sample:
        """The bead's pixels, with those that it lacks filled in from what is known so far."""
        values, axes = middle(self._clean[bead], half).astype(float), _axes(bead, half)
        if np.isnan(values).any():
            if half in self._volumes:
                guess = bead.brightness[:, None, None] * self._volumes[half].at(axes)
            else:  # most PSFs are nearly the same on opposite sides
                guess = np.nan_to_num(values[:, ::-1, ::-1])
            values = np.where(np.isnan(values), guess, values)
        # Shot noise grows with the root of a bead's light.
        noise = np.sqrt(np.median(bead.brightness) * self._unit)
        return Sample(values / noise, bead.brightness / noise, axes)

    def _align(self, beads: Sequence[Bead]) -> None:
        for bead in beads:
            photons = middle(self._clean[bead], self._spot)
            for _ in range(8):
                step = _improve(bead, photons, self.volume, self._known_nm)
                if np.all(abs(step) < _STEP_LIMITS / 100):
                    break

    def _judge(self) -> None:
        misfits = np.array([bead.misfit for bead in self._candidates])
        limit = max(min(2 * np.median(misfits) + _ALIKE, _NEVER_ALIKE), misfits.min())
        for bead in self._candidates:
            bead.verdict = KEPT if bead.misfit <= limit else UNLIKE
        self._spread = max(float(np.median(misfits[misfits <= limit])), _LEAST_SPREAD)

    def _subtract_neighbours(self, half: int) -> None:
        self._clean = {bead: bead.photons.copy() for bead in self.beads}
        for source in self.beads:
            near = [
                bead
                for bead in self.beads
                if bead is not source
                and bead.field == source.field
                and abs(bead.pixel - source.pixel).max() <= 2 * half
            ]
            if near:
                light = source.brightness[:, None, None] * self.volume.at(_axes(source, half))
                for bead in near:
                    shifted = cut(light, bead.pixel - source.pixel + half, half)
                    self._clean[bead] -= np.nan_to_num(shifted)


def keep_in_all_or_none(cameras: Sequence[Sequence[Bead]]) -> None:
    """Drop each bead that is of no use in one of the `cameras`, which list the same beads."""
    for views in zip(*cameras, strict=True):
        if any(bead.verdict != KEPT for bead in views):
            for bead in views:
                bead.verdict = ELSEWHERE if bead.verdict == KEPT else bead.verdict


def share_depths(averages: Sequence[Average]) -> tuple[Floats, float]:
    """Give each bead one depth in all cameras' `averages`, which keep the same beads.

    Returns
    -------
    origins
        For each average, the z in it that is 0 in the first.
    scatter
        The RMS by which the beads' own depths had differed between cameras, in nm.
    """
    depths = np.array([[bead.place[0] for bead in average.kept] for average in averages])
    origins = np.mean(depths[0] - depths, axis=1)
    own = depths + origins[:, None]
    for average, origin in zip(averages, origins, strict=True):
        for bead, depth in zip(average.kept, own.mean(axis=0), strict=True):
            bead.place[0] = depth - origin
        average.fit_again()
    return origins, float(np.sqrt(np.mean(np.ptp(own, axis=0) ** 2)))


def _axes(bead: Bead, half: int) -> list[Floats]:
    """Where the bead's planes, rows and columns lie in the PSF."""
    steps = np.arange(-half, half + 1.0)
    return [bead.stage_nm - bead.place[0], steps - bead.place[1], steps - bead.place[2]]


def _shapes(bead: Bead, spot: int) -> Floats:
    """Each plane as a unit vector, blurred so that the place within a pixel counts for little."""
    planes = ndimage.gaussian_filter(np.nan_to_num(middle(bead.photons, spot)), (0, 0.7, 0.7))
    planes = planes.reshape(len(planes), -1).astype(float)
    planes -= planes.mean(axis=1, keepdims=True)
    shapes: Floats = planes / (np.linalg.norm(planes, axis=1, keepdims=True) + 1e-30)
    return shapes


def _most_typical(beads: Sequence[Bead], spot: int) -> Bead:
    """The bead most like the median of all, or of two the one whose planes are less noisy."""
    planes = min(len(bead.photons) for bead in beads)
    shapes = np.array([_shapes(bead, spot)[:planes] for bead in beads])
    likeness = np.einsum("bkp,kp->b", shapes[:, 1:], np.median(shapes, axis=0)[:-1])
    return beads[int(likeness.argmax())]


def _depth_beside(bead: Bead, other: Bead, spot: int) -> float:
    """By how much of the stage's travel `bead` lags behind `other`, to the nearest plane."""
    likeness = _shapes(other, spot) @ _shapes(bead, spot).T
    overlap = (min(likeness.shape) + 1) // 2
    lags = np.arange(overlap - len(likeness), likeness.shape[1] - overlap + 1)
    best = lags[np.argmax([likeness.diagonal(lag).mean() for lag in lags])]
    return float(best * bead.stage_nm[1])


def _first_brightness(bead: Bead, spot: int) -> Floats:
    """One value for all planes, but for the lamp's flicker and for planes that stayed dark."""
    light = np.nansum(middle(bead.photons, spot), axis=(1, 2), dtype=float)
    usual, top = ndimage.median_filter(light, 7, mode="mirror"), max(light.max(), 1e-30)
    flicker = np.divide(light, usual, np.ones(len(light)), where=usual > 0.2 * top)
    brightness: Floats = top * np.clip(flicker, 1e-3, None)
    return brightness


def _improve(
    bead: Bead, photons: Floats, volume: SmoothVolume, known_nm: Sequence[float]
) -> Floats:
    """Take a Gauss-Newton step in the bead's place, with a free brightness in each plane."""
    z, y, x = _axes(bead, photons.shape[-1] // 2)
    seen = np.isfinite(photons)
    planes = np.flatnonzero((z >= known_nm[0]) & (z <= known_nm[1]) & seen.any(axis=(1, 2)))
    if len(planes) < 2:
        bead.misfit = np.inf
        return np.zeros(3)
    data = np.nan_to_num(photons[planes]).reshape(len(planes), -1)
    terms = np.array([volume.at([z[planes], y, x], axis) for axis in (None, 0, 1, 2)])
    terms = (terms * seen[planes]).reshape(4, *data.shape)
    model, slopes = terms[0], terms[1:]
    power = np.sum(model**2, axis=1) + 1e-30
    brightness = np.sum(data * model, axis=1) / power
    slopes -= model * (np.sum(slopes * model, axis=2) / power)[:, :, None]
    slopes = (slopes * brightness[:, None]).reshape(3, -1) * _STEP_LIMITS[:, None]
    residual = data - brightness[:, None] * model
    step = -np.linalg.lstsq(slopes @ slopes.T, slopes @ residual.ravel(), rcond=1e-9)[0]
    step = np.asarray(np.clip(step, -1, 1) * _STEP_LIMITS)
    bead.place += step
    bead.brightness = np.full(len(z), max(np.median(brightness), 1e-30))  # where none is known
    bead.brightness[planes] = np.maximum(brightness, 1e-30)
    # Noise is independent from plane to plane, and drops out of this product. A wrong shape stays.
    lasting = max(np.sum(residual[1:] * residual[:-1]), 0)
    bead.misfit = float(np.sqrt(lasting / (np.sum(brightness**2 * power) + 1e-30)))
    return step
