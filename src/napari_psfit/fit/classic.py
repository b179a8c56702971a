"""Classic PSFIT: a swarm fits all six parameters of a sampled Gaussian by least squares.

R. T. Kneusel, "Curve-Fitting on Graphics Processors Using Particle Swarm Optimization". The swarm
runs on any device. Its bounds and the standard errors, which the paper leaves open and which cost
a hundredth as much, are computed on the CPU for all of them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from napari_psfit.base.table import FIT_COLUMNS, PARAMETERS
from napari_psfit.fit.classic_seeds import seed_table
from napari_psfit.fit.cpu.classic import search_classic
from napari_psfit.fit.cpu.classic_errors import assess_classic
from napari_psfit.fit.cpu.hybrid_refine import BACKGROUND, PHOTONS, SIGMA_X, SIGMA_Y, X, Y
from napari_psfit.fit.cpu.pixels import MAX_PHOTONS
from napari_psfit.fit.rois import Rois

if TYPE_CHECKING:
    from napari_psfit.compute.cuda.card import Card
    from napari_psfit.settings import Classic

Floats = NDArray[np.float32]

CLASSIC_COLUMNS = (*FIT_COLUMNS, "status", *(f"{name}_spread" for name in PARAMETERS))
AMPLITUDE = PHOTONS  # the swarm searches the peak's height where the table has its total

SPEED_LIMIT = 0.025  # of a bound's range
REACH = 2.0  # pixels that the centre may lie from the ROI's brightest part
NARROWEST = 0.4  # pixels: a point source's width once the pixel has blurred it
WIDEST = 1 / 3  # of the box
TALLEST = 1.5  # of the ROI's range of values, as the peak may lie between pixels
TALLEST_IF_SATURATED = 6.0

_CACHED_ROIS = 256


@dataclass(frozen=True, eq=False)
class ClassicBatch:
    """Gives a float32 row of `CLASSIC_COLUMNS` for each ROI, in the ROI's own pixels."""

    rois: Rois
    options: Classic

    def __len__(self) -> int:
        return len(self.rois)

    @property
    def bytes_each(self) -> int:
        return 4 * (4 * self.rois.box**2 + 6 * self.options.history + 13)

    @property
    def operations_each(self) -> int:
        evaluations = self.options.particles * (self.options.iterations + 1)
        return evaluations * (6 * self.rois.box**2 + 500)

    def part(self, start: int, stop: int) -> ClassicBatch:
        return replace(self, rois=self.rois.part(slice(start, stop)))

    def on_cpu(self) -> Floats:
        out = np.empty((len(self), len(CLASSIC_COLUMNS)), np.float32)
        for start in range(0, len(self), _CACHED_ROIS):
            part = self.part(start, start + _CACHED_ROIS)
            photons = part.rois.photons()
            bounds = search_bounds(photons)
            trails = part.search(photons, bounds)
            out[start : start + _CACHED_ROIS] = _rows(part.rois, photons, bounds, trails)
        return out

    def on_gpu(self, card: Card) -> Floats:
        from napari_psfit.fit.cuda.classic import search_on_card

        photons = self.rois.photons()
        bounds = search_bounds(photons)
        return _rows(self.rois, photons, bounds, search_on_card(card, self, bounds))

    @property
    def rule(self) -> Floats:
        """The swarm's w, c1, c2 and speed limit."""
        options = self.options
        return np.array([options.w, options.c1, options.c2, SPEED_LIMIT], np.float32)

    def search(self, photons: Floats, bounds: Floats) -> Floats:
        """Each swarm's last bests, newest first: (n, history, 6), NaN where it had fewer."""
        trails = np.empty((len(self), self.options.history, 6), np.float32)
        seeds = seed_table(self.options.particles)
        search_classic(
            photons, bounds, self.rois.keys, seeds, self.rule, self.options.iterations, trails
        )
        return trails


def search_bounds(photons: Floats) -> Floats:
    """The lower and upper bounds of each ROI's swarm, (n, 2, 6), from its usable pixels alone.

    The canonical swarm never settles, and ends about a speed limit from the optimum. As that limit
    is a part of the range, tight bounds are what makes it precise.
    """
    count, box, _ = photons.shape
    pixels = photons.reshape(count, box * box)
    usable = np.abs(pixels) < MAX_PHOTONS
    mask = True if usable.all() else usable
    least = pixels.min(axis=1, where=mask, initial=MAX_PHOTONS)
    most = pixels.max(axis=1, where=mask, initial=-MAX_PHOTONS)
    mean = pixels.sum(axis=1, where=mask) / np.maximum(usable.sum(axis=1, dtype=np.float32), 1)
    saturated = pixels == np.inf
    tallest = np.where(saturated.any(axis=1), TALLEST_IF_SATURATED, TALLEST)
    excess = np.where(usable, pixels - mean[:, None], saturated * (most - mean)[:, None])
    peaks = _brightest(excess.reshape(photons.shape))

    bounds = np.zeros((count, 2, 6), np.float32)
    # Positions may leave the box a little, so that a spot outside it shows as such.
    bounds[:, :, [Y, X]] = np.clip(peaks[:, None] + [[-REACH], [REACH]], -1, box)
    bounds[:, :, SIGMA_Y] = bounds[:, :, SIGMA_X] = NARROWEST, WIDEST * box
    bounds[:, 1, AMPLITUDE] = tallest * np.maximum(most - least, 0)
    # A wide spot lifts even the darkest pixel above the background.
    bounds[:, 0, BACKGROUND] = np.minimum(least - (mean - least) / 2, mean)
    bounds[:, 1, BACKGROUND] = mean
    return bounds


def _brightest(excess: Floats) -> NDArray[np.intp]:
    """The (y, x) at which each image is highest after a binomial blur."""
    count, box, _ = excess.shape
    blur = (2 * np.eye(box) + np.eye(box, k=1) + np.eye(box, k=-1)).astype(np.float32)
    smooth = blur @ excess @ blur
    return np.column_stack(np.divmod(smooth.reshape(count, box * box).argmax(axis=1), box))


def spread_of(trails: Floats) -> Floats:
    """The standard deviation of each trail: 0 for a swarm that never bettered its first best."""
    known = ~np.isnan(trails)
    offsets = np.where(known, trails - trails[:, :1], 0)
    count = np.maximum(known.sum(axis=1), 2)
    squares = np.square(offsets).sum(axis=1) - np.square(offsets.sum(axis=1)) / count
    return np.asarray(np.sqrt(np.maximum(squares, 0) / (count - 1)), np.float32)


def _rows(rois: Rois, photons: Floats, bounds: Floats, trails: Floats) -> Floats:
    trails[..., PHOTONS] *= np.float32(2 * np.pi) * trails[..., SIGMA_Y] * trails[..., SIGMA_X]
    out = np.empty((len(rois), len(CLASSIC_COLUMNS)), np.float32)
    out[:, :6], out[:, -6:] = trails[:, 0], spread_of(trails)
    assess_classic(photons, rois.shift(), float(rois.sensor.excess), bounds, out)
    return out
