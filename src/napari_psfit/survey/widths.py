"""Measuring the PSF on a sample of spots, and telling elongated molecules from close pairs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.detect import Peaks
from napari_psfit.detect.cut import Frames, Indices
from napari_psfit.finder import Finder
from napari_psfit.fit.devices import Devices
from napari_psfit.fit.groups import PHOTONS, SHEAR, SIZE, STRETCH, VARIANCES, X, Y
from napari_psfit.fit.rois import Status
from napari_psfit.fit.shapes import Columns
from napari_psfit.overlap import state
from napari_psfit.overlap.crowd import is_alone
from napari_psfit.overlap.solve import windows_around
from napari_psfit.psf import Psf
from napari_psfit.settings import BOXES, Settings
from napari_psfit.slopes import Slopes

SIGMAS = (0.6, 3.5)  # pixels; the estimate stays within these
_LEAST_SPREAD = 0.04  # of sigma
_LOOSE = 0.25  # of sigma: a prior that leaves the widths to the data
_ELONGATED = 12.0  # chi-square, with two degrees of freedom, of a spot's stretch and shear
_LOUDEST_VOTE = 6.0  # deviance
_CLEAR_VOTE = 2.0
_CHANCE_VOTES = 0.03  # a spot, which round ones that look elongated by chance do not reach
_REAL_MISFIT = 0.05  # about that of an Airy pattern, or of a real astigmatic bead
_LEAST_MISFIT = 0.006  # of elongated spots, whose shape is harder to pin down


@dataclass(frozen=True)
class SpotSample:
    """Some of a movie's spots, to be fitted on `devices`."""

    frames: Frames
    peaks: Peaks
    slopes: Slopes | None
    devices: Devices

    def minor_width(self, psf: Psf) -> float | None:
        """The spots' typical width on their narrow axis, which a close neighbour hardly adds to."""
        box = min(psf.box + 2, BOXES[-1], min(self.frames.counts.shape[1:]) - 1 | 1)
        fits = Finder(Settings(model="rotated"), psf, box, self.slopes).fit_singly(
            self.frames, self.peaks, self.devices
        )
        narrow = np.minimum(fits["sigma_y"], fits["sigma_x"])
        too_wide = (fits["status"] == Status.WIDTH_AT_BOUND) & (narrow > psf.sigma)
        too_wide &= box < BOXES[-1]  # what no box can hold is background
        usable = (
            (fits["status"] == Status.OK) & (narrow > 0.45) & (narrow < 1.3 * SIGMAS[1])
        ) | too_wide
        error = np.maximum(fits["sigma_y_err"], fits["sigma_x_err"])
        return _typical(narrow[usable], (error / np.maximum(narrow, 0.1))[usable])

    def measure(self, psf: Psf, *, keep_sigma: bool, is_astigmatic: bool) -> Psf:
        """`psf`, a first guess, corrected by fits that take overlapping spots apart."""
        width = _LOOSE * psf.sigma
        loose = replace(psf, spread=width, stretch=width, misfit=_REAL_MISFIT)
        finder, emitters = self._separate(loose)
        misfit = self._misfit(finder, emitters)
        psf = replace(psf, misfit=misfit or 0.0)
        if misfit is None and not is_astigmatic:
            finder, emitters = self._separate(replace(loose, misfit=psf.misfit))
        if not len(emitters):
            return psf
        stretch = np.hypot(emitters[:, STRETCH], emitters[:, SHEAR])
        minor = _typical(emitters[:, SIZE] - stretch * _is_elongated(emitters), _blur(emitters))
        round_psf = replace(psf, sigma=psf.sigma if keep_sigma else minor or psf.sigma)
        if is_astigmatic or self._are_long_molecules(finder, emitters, round_psf):
            noise = emitters[:, VARIANCES + STRETCH] + emitters[:, VARIANCES + SHEAR]
            true_stretch = np.sqrt(max(np.mean(stretch**2 - noise), (0.05 * psf.sigma) ** 2))
            misfit = _REAL_MISFIT if misfit is None else max(misfit, _LEAST_MISFIT)
            psf = replace(psf, stretch=float(true_stretch), misfit=misfit)
            return _updated(psf, emitters, keep_sigma)
        lone = emitters[self._alone(finder, emitters) & ~_is_elongated(emitters)]
        spread = _updated(psf, lone, keep_sigma).spread if len(lone) > len(emitters) / 3 else 0.0
        if len(lone) > 0.8 * len(emitters):
            return _updated(round_psf, lone, keep_sigma)
        for _ in range(3):
            before = round_psf.sigma
            _, emitters = self._separate(replace(round_psf, spread=max(spread, 0.1 * before)))
            round_psf = _updated(round_psf, emitters, keep_sigma)
            if abs(round_psf.sigma - before) < 0.03 * before:
                break
        return replace(round_psf, spread=max(spread, round_psf.spread))

    def _alone(self, finder: Finder, emitters: state.Emitters) -> NDArray[np.bool_]:
        return is_alone(emitters, self.frames, finder.box, finder.psf.sigma)

    def _separate(self, psf: Psf) -> tuple[Finder, state.Emitters]:
        """The emitters of the sample, each from a joint fit with the priors of `psf`."""
        box = min(psf.box, min(self.frames.counts.shape[1:]) - 1 | 1)
        finder = Finder(Settings(), psf, box, self.slopes)
        singles: Columns = finder.fit_singly(self.frames, self.peaks, self.devices)
        singles["chi2"][:] = np.inf  # so that none is settled by its single fit
        emitters = finder.separate(self.frames, self.peaks, singles, self.devices)
        is_spot = (emitters[:, state.STATE] != state.DROPPED) & (emitters[:, SIZE] > 0.45)
        return finder, emitters[is_spot]

    def _misfit(self, finder: Finder, emitters: state.Emitters) -> float | None:
        """`Psf.misfit`, from the molecules that stand alone. None if too few do."""
        alone = emitters[self._alone(finder, emitters)]
        if not len(alone) or len(alone) < len(emitters) / 3:
            return None
        fitter = finder.fitter(self.frames, self.devices)
        power = fitter.power(alone[:, PHOTONS], alone[:, state.BACKGROUND])
        # Close pairs, and a noise that is a little off, must not pass for the PSF's shape.
        weights = np.minimum(power, np.quantile(power, 0.7))
        chance = 0.03 + 2 * np.sqrt(2 / len(alone)) / fitter.box
        excess = (alone[:, state.CHI2] - 1 - chance) * fitter.box**2
        return float(np.clip(_median(excess / power, weights), 0, 2 * _REAL_MISFIT))

    def _are_long_molecules(self, finder: Finder, emitters: state.Emitters, psf: Psf) -> bool:
        """Whether the elongated spots are single molecules rather than pairs of round ones.

        One spot seldom tells: two molecules two sigma apart differ little from one astigmatic
        one. But a movie's optics are the same for all its spots, so their evidence adds up, and
        a lens stretches them all along its two axes.
        """
        seeds = np.flatnonzero(_is_elongated(emitters))
        if not len(seeds):
            return False
        angles = np.arctan2(emitters[seeds, SHEAR], emitters[seeds, STRETCH]) / 2
        agreement = abs(np.exp(4j * angles).sum())
        share_axes = agreement > max(0.5 * len(seeds), np.sqrt(5 * len(seeds)))  # Rayleigh's test
        if share_axes and psf.misfit > _REAL_MISFIT / 3:
            return True  # far from a Gaussian, the votes say little
        vote = float(self._votes_for_pairs(finder, emitters, seeds[:200], psf).mean())
        if len(seeds) > 0.3 * len(emitters):  # too many for chance meetings, so pairs need proof
            return vote < (_CLEAR_VOTE if share_axes else _CLEAR_VOTE / 4)
        beyond_chance = vote * len(seeds) < -_CHANCE_VOTES * len(emitters)
        return bool(beyond_chance and (share_axes or vote < -_CLEAR_VOTE))

    def _votes_for_pairs(
        self, finder: Finder, emitters: state.Emitters, seeds: Indices, round_psf: Psf
    ) -> NDArray[np.float64]:
        """How much better two or three round molecules explain each spot than a long one does."""
        as_one = finder.fitter(self.frames, self.devices)
        windows = windows_around(as_one, emitters, seeds, 1)
        spots = emitters[windows.members]
        one = as_one.fit(emitters, windows, spots, np.ones(len(windows), np.intp))
        tight = replace(round_psf, spread=0.08 * round_psf.sigma).group_model(
            slope=as_one.model.slope_spread
        )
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
        votes: NDArray[np.float64] = np.clip(gain, -_LOUDEST_VOTE, _LOUDEST_VOTE)
        return votes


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
    return float(np.clip(_median(widths, weights), *SIGMAS))


def _median(values: NDArray[Any], weights: NDArray[Any]) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def _updated(psf: Psf, emitters: state.Emitters, keep_sigma: bool) -> Psf:
    """`psf` with the typical size of `emitters`, and their scatter beyond their errors."""
    sigma = psf.sigma if keep_sigma else _typical(emitters[:, SIZE], _blur(emitters))
    if sigma is None or not len(emitters):
        return psf
    scatter = (1.4826 * np.median(np.abs(emitters[:, SIZE] - sigma))) ** 2
    noise = np.median(emitters[:, VARIANCES + SIZE])
    spread = np.sqrt(max(scatter - noise, (_LEAST_SPREAD * sigma) ** 2) + noise / len(emitters))
    return replace(psf, sigma=sigma, spread=float(max(spread, 0.5 * psf.stretch)))
