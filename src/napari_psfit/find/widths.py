"""The Gaussian that suits a block's molecules on one camera, from pilot fits of its spots."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from napari_psfit.find.cameras import detector_for
from napari_psfit.find.crowd import first_emitters
from napari_psfit.find.finder import Finder
from napari_psfit.find.frames import Frames, largest_box
from napari_psfit.find.peaks import Peaks
from napari_psfit.find.scene import Scene
from napari_psfit.find.scene.density import Density, count_neighbours
from napari_psfit.find.scene.elongation import are_long_molecules, chi2_of_elongation, is_elongated
from napari_psfit.find.scene.psf import ABERRATED, REAL_MISFIT, SIGMAS, Traits
from napari_psfit.find.scene.wings import wings_of
from napari_psfit.find.spots import SPOTS, Spots
from napari_psfit.find.state import DROPPED, FRAME, OPEN, PEAK, STATE
from napari_psfit.find.verdicts import power_of
from napari_psfit.fit import rows as fitted
from napari_psfit.fit.emitters import CHI2, LEVEL, PHOTONS, VARIANCES, Emitters, X, Y
from napari_psfit.fit.models.gaussian import SHEAR, SIZE, STRETCH
from napari_psfit.settings import BOXES, DEFAULT_THRESHOLD, Settings

_HOT_PIXEL = 0.45  # pixels; no molecule is this narrow on both axes
_LEAST_SPREAD = 0.04  # of sigma: molecules that lie 100 nm apart in depth differ by as much
_LEAST_MISFIT = 0.002  # no real PSF is a Gaussian, nor quite like its beads
BLURRED = 1.5  # times a block's width, from which the prior would pin a fit to the spot's core


def minor_widths(spots: Spots, traits: Traits) -> tuple[float | None, Spots]:
    """The spots' typical width on their narrow axis, which a close neighbour hardly adds to.

    It is that of the frames that are in focus, and comes with the spots in those.
    """
    narrow, error, usable = _single_widths(spots.frames, spots.peaks, traits)
    if not usable.any():
        return None, spots
    times = spots.numbers[spots.peaks.frame]
    can_tell = usable.sum() > SPOTS / 2 and not spots.never_go_out(traits.sigma)
    eighths = np.quantile(times[usable], np.arange(1, 8) / 8) if can_tell else []
    parts = np.searchsorted(eighths, times)
    widths = {
        part: _typical(narrow[own], error[own], traits.sigma)
        for part in np.unique(parts[usable])
        if (own := usable & (parts == part)).any()
    }
    sharp = [part for part, width in widths.items() if width < BLURRED**0.5 * min(widths.values())]
    is_sharp = np.isin(parts, sharp)
    width = _typical(narrow[usable & is_sharp], error[usable & is_sharp], traits.sigma)
    return width, replace(
        spots, peaks=spots.peaks.part(is_sharp), has_blur=len(sharp) < len(widths)
    )


def blurred_frames(parts: Iterable[Frames], traits: Traits, widest: float) -> tuple[int, ...]:
    """Of frames that follow one another, those around which most spots are wider than `widest`."""
    times, widths = [], []
    for frames in parts:
        peaks = detector_for(traits.gaussian()).find(frames, DEFAULT_THRESHOLD)
        narrow, _, usable = _single_widths(frames, peaks, traits)
        times.append(frames.first + peaks.frame[usable])
        widths.append(narrow[usable])
    numbers, which, counts = np.unique(np.concatenate(times), False, True, True)
    if not len(numbers):
        return ()
    usual = median_filter(np.concatenate(widths), max(int(np.median(counts)) | 1, 9))
    shares, every = (
        np.bincount(which, usual > widest) / counts,
        np.arange(numbers[0], numbers[-1] + 1),
    )
    return tuple(every[np.interp(every, numbers, shares) > 0.5].tolist())


def _single_widths(frames: Frames, peaks: Peaks, traits: Traits) -> tuple[Any, Any, Any]:
    """From a fit of each peak alone: its narrow width, that one's error, and whether it counts."""
    box = min(traits.box + 2, largest_box(frames.chip.shape), BOXES[-1])
    finder = Finder(Settings(), Scene(traits.gaussian(), traits), box, DEFAULT_THRESHOLD)
    rows = finder.fit_singly(frames, peaks)
    axes, status = np.array([fitted.SIGMA_Y, fitted.SIGMA_X]), rows[:, fitted.STATUS]
    (narrow, wide), error = np.sort(rows[:, axes]).T, rows[:, fitted.ERRORS + axes].max(axis=1)
    usable = (status == fitted.OK) & (wide > _HOT_PIXEL) & (narrow < 1.3 * SIGMAS[1])
    if box < BOXES[-1]:  # else what the box cannot hold is background
        usable |= (status == fitted.WIDTH_AT_BOUND) & (narrow > traits.sigma)
    return narrow, error, usable


def measure_gaussian(
    spots: Spots, guess: Traits, *, keeps_sigma: bool, is_astigmatic: bool
) -> tuple[Traits, Emitters]:
    """A `guess`, corrected by fits that take overlapping spots apart, and the last such fit."""
    loose = guess.loose()
    emitters = pilot_fit(spots, Scene(loose.gaussian(), loose))
    if not len(emitters):
        return guess, emitters
    alone, is_long = are_alone(emitters, loose), is_elongated(emitters)
    stretch = np.hypot(emitters[:, STRETCH], emitters[:, SHEAR])
    sure = alone & ~is_long  # surely one molecule, unless all are long
    minor = _typical(emitters[:, SIZE] - stretch * is_long, _size_errors(emitters), guess.sigma)
    misfit = misfit_of(spots.frames, emitters, alone, guess)
    if_round = replace(guess, sigma=guess.sigma if keeps_sigma else minor, misfit=misfit)
    if is_astigmatic or are_long_molecules(
        spots.frames, emitters[alone], if_round, 1 - alone.mean()
    ):
        noise = emitters[:, VARIANCES + STRETCH] + emitters[:, VARIANCES + SHEAR]
        square = max(float(np.mean(stretch**2 - noise)), (_LEAST_SPREAD * guess.sigma) ** 2)
        traits = replace(guess, stretch=square**0.5, misfit=misfit)
        return _with_sizes(traits, emitters, keeps_sigma), emitters
    misfit = misfit_of(spots.frames, emitters, sure, guess)
    aberration = _of_aberrations(spots.frames, emitters[alone], guess)
    # Where most have a neighbour, the lone ones are often blends.
    traits = replace(if_round, misfit=misfit, aberration=aberration * (alone.mean() > 1 / 3))
    if sure.mean() >= 0.5:
        traits = _with_sizes(traits, emitters[sure], keeps_sigma)
        return replace(traits, wings=wings_of(spots.frames, emitters, sure)), emitters
    # In a crowd each peak holds several molecules, so fewer will do.
    density = replace(density_of(emitters, traits), touching=-np.log(max(sure.mean(), 1 / SPOTS)))
    emitters = first_emitters(spots.peaks)
    emitters = emitters[emitters[:, FRAME] <= emitters[: SPOTS // 3, FRAME][-1]]
    for _ in range(3):
        before, emitters[:, STATE] = traits.sigma, OPEN
        held = replace(traits, spread=3 * _LEAST_SPREAD * before)  # apart, yet sigma can move
        emitters = pilot_fit(
            spots, Scene(held.gaussian(None, density.alone), held, density), emitters
        )
        wings = wings_of(spots.frames, emitters, True)
        traits = _with_sizes(replace(traits, wings=wings), emitters, keeps_sigma)
        if abs(traits.sigma - before) < 0.03 * before:
            break
    # Blends scatter the sizes twice as much as the molecules do.
    least = _LEAST_SPREAD * (0.5 + density.alone) * traits.sigma
    return replace(traits, spread=max(traits.spread / 2, least)), emitters


def pilot_fit(spots: Spots, scene: Scene, start: Emitters | None = None) -> Emitters:
    """The live emitters that explain `spots` in this `scene`, without hot pixels."""
    finder = Finder(Settings(), scene, scene.traits.box, DEFAULT_THRESHOLD)
    emitters: Emitters = finder.settle(
        spots.frames, first_emitters(spots.peaks) if start is None else start
    )
    width = emitters[:, SIZE] + abs(emitters[:, STRETCH]) * bool(scene.traits.stretch)
    is_molecule = (width > _HOT_PIXEL) | scene.psf.has_depth
    return np.asarray(emitters[is_molecule & (emitters[:, STATE] != DROPPED)])


def are_alone(emitters: Emitters, traits: Traits) -> NDArray[np.bool_]:
    return np.equal(count_neighbours(emitters[:, [FRAME, Y, X]], traits.room), 0)


def density_of(emitters: Emitters, traits: Traits) -> Density:
    errors = np.sqrt(emitters[:, [VARIANCES + Y, VARIANCES + X]].mean(axis=1))
    chi2 = float(np.median(emitters[:, CHI2])) if len(emitters) else 1.0
    # What stretches a spot also shifts it. Its width over its error is its signal over noise.
    power = (traits.sigma / max(float(np.median(errors)), 1e-6)) ** 2 if traits.aberration else 0.0
    chi2 += ABERRATED / 3 * traits.aberration * power / traits.box**2
    places, has_peak = emitters[:, [FRAME, Y, X]], emitters[:, PEAK] >= 0
    return Density.of(places, has_peak, emitters[:, PHOTONS], errors, traits, chi2)


def misfit_of(frames: Frames, emitters: Emitters, alone: Any, traits: Traits) -> float:
    """`Traits.misfit`, from the bright ones among the spots that are `alone`."""
    lone = emitters[alone]
    if not len(lone) or alone.mean() < 0.1:  # so few are mostly blends themselves
        return _LEAST_MISFIT
    power = powers_of(frames, lone, traits)
    # Chance, and a noise model that is a little off, must not pass for the PSF's shape.
    chance = 0.03 + 2 * np.sqrt(2 / len(lone)) / traits.box
    excess = (lone[:, CHI2] - 1 - chance) * traits.box**2 * len(frames.cameras)
    part = 0.25 * (1 + alone.mean())  # blends fit worse, and are the more the fewer are alone
    typical = _quantile(excess / power, np.minimum(power, np.quantile(power, 0.7)), part)
    return float(np.clip(typical, _LEAST_MISFIT, 2 * REAL_MISFIT))


def _of_aberrations(frames: Frames, lone: Emitters, traits: Traits) -> float:
    """`Traits.aberration`. Pairs are stretched far more, and if most are so, they tell nothing."""
    power = powers_of(frames, lone, traits)
    if len(lone) < SPOTS / 10:
        return 0.0
    typical = float(np.median(((chi2_of_elongation(lone) - 2) / power)[power >= np.median(power)]))
    return typical if 0 < typical < REAL_MISFIT / 6 else 0.0


def powers_of(frames: Frames, emitters: Emitters, traits: Traits) -> NDArray[np.float64]:
    """Each one's squared signal-to-noise ratio."""
    numbers = emitters[:, FRAME].astype(np.intp)
    under = frames.background_in(numbers, emitters[:, Y], emitters[:, X], traits.box)
    light = emitters[:, PHOTONS].astype(float), under + emitters[:, LEVEL]
    noise = frames.chip.typical_shift, frames.chip.sensor.excess
    return np.asarray(power_of.py_func(*light, traits.sigma, *noise))  # type: ignore[attr-defined]


def _with_sizes(traits: Traits, emitters: Emitters, keeps_sigma: bool) -> Traits:
    """`traits` with the typical size of `emitters`, and their scatter beyond their errors."""
    if not len(emitters):
        return traits
    sizes, errors = emitters[:, SIZE], _size_errors(emitters)
    sigma = traits.sigma if keeps_sigma else _typical(sizes, errors, traits.sigma)
    scatter, noise = 1.4826 * np.median(np.abs(sizes - sigma)), np.median(errors)
    if not keeps_sigma:  # a few dim spots say less than experience does
        trust = 1 / (1 + 2 * noise**2 / len(sizes) / Traits().loose().spread ** 2)
        sigma = float(Traits.sigma + trust * (sigma - Traits.sigma))
    variance = max(scatter**2 - noise**2, (_LEAST_SPREAD * sigma) ** 2) + noise**2 / len(sizes)
    return replace(traits, sigma=sigma, spread=float(max(np.sqrt(variance), 0.5 * traits.stretch)))


def _size_errors(emitters: Emitters) -> NDArray[np.float64]:
    return np.sqrt(emitters[:, VARIANCES + SIZE])


def _typical(widths: NDArray[Any], errors: NDArray[Any], sigma: float) -> float:
    """The median, in which widths that are hardly known count less."""
    relative = errors.astype(float) / np.maximum(widths, 0.1 * sigma)
    return float(np.clip(_quantile(widths, 1 / (0.1**2 + relative**2), 0.5), *SIGMAS))


def _quantile(values: NDArray[Any], weights: NDArray[Any], part: float) -> float:
    order = np.argsort(values)  # since NumPy's own takes ten times as long
    total = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(total, part * total[-1])]])
