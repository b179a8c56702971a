"""Measuring the PSF on a sample of spots, and telling elongated molecules from close pairs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.detect import Peaks
from napari_psfit.detect.cut import Frames
from napari_psfit.finder import Finder
from napari_psfit.fit.devices import Devices
from napari_psfit.fit.groups import PHOTONS, SHEAR, SIZE, STRETCH, VARIANCES, X, Y
from napari_psfit.fit.rois import Status
from napari_psfit.fit.shapes import Columns
from napari_psfit.overlap import state
from napari_psfit.overlap.solve import windows_around
from napari_psfit.psf import Psf
from napari_psfit.settings import BOXES, Settings

SIGMAS = (0.6, 3.5)  # pixels; the estimate stays within these
_LEAST_SPREAD = 0.04  # of sigma
_LOOSE = 0.25  # of sigma: a prior that leaves the widths to the data
_ELONGATED = 12.0  # chi-square, with two degrees of freedom, of a spot's stretch and shear
_LOUDEST_VOTE = 6.0  # deviance


@dataclass(frozen=True)
class SpotSample:
    """Some of a movie's spots, to be fitted on `devices`."""

    frames: Frames
    peaks: Peaks
    devices: Devices

    def minor_width(self, psf: Psf) -> float | None:
        """The spots' typical width on their narrow axis, which a close neighbour hardly adds to."""
        box = min(psf.box + 2, BOXES[-1], min(self.frames.counts.shape[1:]) - 1 | 1)
        fits = Finder(Settings(model="rotated"), psf, box).fit_singly(
            self.frames, self.peaks, self.devices
        )
        narrow = np.minimum(fits["sigma_y"], fits["sigma_x"])
        too_wide = (fits["status"] == Status.WIDTH_AT_BOUND) & (narrow > psf.sigma)
        usable = ((fits["status"] == Status.OK) & (narrow > 0.45)) | too_wide
        error = np.maximum(fits["sigma_y_err"], fits["sigma_x_err"])
        return _typical(narrow[usable], (error / np.maximum(narrow, 0.1))[usable])

    def measure(self, psf: Psf, *, keep_sigma: bool, is_astigmatic: bool) -> Psf:
        """`psf`, a first guess, corrected by fits that take overlapping spots apart."""
        loose = replace(psf, spread=_LOOSE * psf.sigma, stretch=_LOOSE * psf.sigma)
        finder, emitters = self._separate(loose)
        if not len(emitters):
            return psf
        stretch = np.hypot(emitters[:, STRETCH], emitters[:, SHEAR])
        minor = _typical(emitters[:, SIZE] - stretch * _is_elongated(emitters), _blur(emitters))
        round_psf = replace(psf, sigma=psf.sigma if keep_sigma else minor or psf.sigma)
        if is_astigmatic or self._votes_for_pairs(finder, emitters, round_psf) < 0:
            noise = emitters[:, VARIANCES + STRETCH] + emitters[:, VARIANCES + SHEAR]
            true_stretch = np.sqrt(max(np.mean(stretch**2 - noise), (0.05 * psf.sigma) ** 2))
            return _updated(replace(psf, stretch=float(true_stretch)), emitters, keep_sigma)
        for _ in range(3):
            before = round_psf.sigma
            _, emitters = self._separate(replace(round_psf, spread=0.1 * before))
            round_psf = _updated(round_psf, emitters, keep_sigma)
            if abs(round_psf.sigma - before) < 0.03 * before:
                break
        return round_psf

    def _separate(self, psf: Psf) -> tuple[Finder, state.Emitters]:
        """The emitters of the sample, each from a joint fit with the priors of `psf`."""
        box = min(psf.box, min(self.frames.counts.shape[1:]) - 1 | 1)
        finder = Finder(Settings(), psf, box)
        singles: Columns = finder.fit_singly(self.frames, self.peaks, self.devices)
        singles["chi2"][:] = np.inf  # so that none is settled by its single fit
        emitters = finder.separate(self.frames, self.peaks, singles, self.devices)
        is_spot = (emitters[:, state.STATE] != state.DROPPED) & (emitters[:, SIZE] > 0.45)
        return finder, emitters[is_spot]

    def _votes_for_pairs(self, finder: Finder, emitters: state.Emitters, round_psf: Psf) -> float:
        """Above 0 if the elongated spots are, on the whole, better explained by round molecules.

        One spot seldom tells: two molecules two sigma apart differ little from one astigmatic
        one. But a movie's optics are the same for all its spots, so their evidence adds up.
        """
        seeds = np.flatnonzero(_is_elongated(emitters))[:200]
        if not len(seeds):
            return 0.0
        as_one = finder.fitter(self.frames, self.devices)
        windows = windows_around(as_one, emitters, seeds, 1)
        spots = emitters[windows.members]
        one = as_one.fit(emitters, windows, spots, np.ones(len(windows), np.intp))
        tight = replace(round_psf, spread=0.08 * round_psf.sigma).group_model()
        as_several = replace(as_one, model=tight)

        starts = np.repeat(spots, 3, axis=1)
        starts[..., SIZE : SHEAR + 1] = tight.size, 0, 0
        costs = []
        for count in (2, 3):
            counts = np.full(len(windows), count)
            starts[:, :count, : X + 1] = _along_long_axis(spots, count, tight.size)
            starts[..., PHOTONS] = spots[..., PHOTONS] / count
            several = as_several.fit(emitters, windows, starts, counts)
            costs.append(several.cost(tight) + 1 + 8 * (count - 2))  # their extra freedom
        gain = (one.deviance - np.min(costs, axis=0)) / np.maximum(one.chi2, 1)
        return float(np.clip(gain, -_LOUDEST_VOTE, _LOUDEST_VOTE).sum())


def _along_long_axis(spots: state.Emitters, count: int, sigma: float) -> NDArray[np.float64]:
    """Places for `count` round emitters that together are as long as each spot."""
    long = spots[..., SIZE] + np.hypot(spots[..., STRETCH], spots[..., SHEAR])
    steps = np.linspace(-1, 1, count)
    along = np.sqrt(np.maximum(long**2 - sigma**2, 0.1)) * steps / steps.std()
    angle = np.arctan2(spots[..., SHEAR], spots[..., STRETCH]) / 2
    return np.stack(
        [spots[..., Y] + along * np.sin(angle), spots[..., X] + along * np.cos(angle)], 2
    )


def _is_elongated(emitters: state.Emitters) -> NDArray[np.bool_]:
    variances = np.maximum(emitters[:, VARIANCES + STRETCH : VARIANCES + SHEAR + 1], 1e-12)
    shape = emitters[:, STRETCH : SHEAR + 1]
    is_sure: NDArray[np.bool_] = (shape**2 / variances).sum(axis=1) > _ELONGATED
    return is_sure


def _blur(emitters: state.Emitters) -> NDArray[np.float64]:
    """The relative error of each size."""
    relative: NDArray[np.float64] = np.sqrt(emitters[:, VARIANCES + SIZE]) / emitters[:, SIZE]
    return relative


def _typical(widths: NDArray[Any], relative_errors: NDArray[Any]) -> float | None:
    """The median, in which widths that are hardly known count less."""
    if not len(widths):
        return None
    weights = 1 / (0.1**2 + relative_errors.astype(float) ** 2)
    return float(np.clip(np.quantile(widths, 0.5, weights=weights, method="inverted_cdf"), *SIGMAS))


def _updated(psf: Psf, emitters: state.Emitters, keep_sigma: bool) -> Psf:
    """`psf` with the typical size of `emitters`, and their scatter beyond their errors."""
    sigma = psf.sigma if keep_sigma else _typical(emitters[:, SIZE], _blur(emitters))
    if sigma is None or not len(emitters):
        return psf
    scatter = (1.4826 * np.median(np.abs(emitters[:, SIZE] - sigma))) ** 2
    noise = np.median(emitters[:, VARIANCES + SIZE])
    spread = np.sqrt(max(scatter - noise, (_LEAST_SPREAD * sigma) ** 2) + noise / len(emitters))
    return replace(psf, sigma=sigma, spread=float(max(spread, 0.5 * psf.stretch)))
