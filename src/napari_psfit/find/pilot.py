"""Learning a block's scene from pilot fits of a sample of its frames, on the CPU."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_psfit.find import widths
from napari_psfit.find.cameras import CameraFrames, sights_of
from napari_psfit.find.crowd import first_emitters
from napari_psfit.find.finder import Finder
from napari_psfit.find.frames import Frames
from napari_psfit.find.scene import Scene
from napari_psfit.find.scene.field import HAZY, haze_of
from napari_psfit.find.scene.psf import REAL_MISFIT, Traits
from napari_psfit.find.spots import Spots, spots_among
from napari_psfit.find.state import COLUMNS
from napari_psfit.fit.emitters import CHI2, Emitters
from napari_psfit.fit.models.base import Psf
from napari_psfit.fit.models.cameras import Cameras, Sight
from napari_psfit.settings import DEFAULT_THRESHOLD, Settings

_PATCH = 96  # pixels on either axis, in which haze is looked for

Sample: TypeAlias = Callable[[], Iterable[tuple[NDArray[np.intp], Sequence[Frames]]]]
"""Gives a few frames at a time, for as long as they are asked for: their numbers, and each
camera's frames on their background."""


@dataclass(frozen=True)
class Optics:
    """What holds for a whole movie.

    Attributes
    ----------
    priors
        Each camera's spots, as they are taken to be where a block has too few.
    measured
        The PSF of all cameras, unless it is a Gaussian.
    sights
        Of several cameras, whose PSFs are then learnt.
    angle
        Of a calibrated astigmatism.
    is_moving
        Whether motion blurs the spots, each in its own way.
    """

    priors: tuple[Traits, ...]
    measured: Psf | None = None
    sights: tuple[Sight, ...] = ()
    angle: float | None = None
    keeps_sigma: bool = False
    is_moving: bool = False


@dataclass(frozen=True, eq=False)
class Pilot:
    """A `scene`, the `spots` that it is from, and what each camera showed on its own, if any.

    `has_blur` says that the focus was lost for a part of the sample, and `is_patchy` that its haze
    is strong.
    """

    scene: Scene
    spots: Spots | None
    cameras: tuple[Traits | None, ...]
    has_blur: bool = False
    is_patchy: bool = False


def learn_scene(sample: Sample, optics: Optics) -> Pilot:
    """Under haze it is learnt again, from frames that have their smooth field."""
    first = _learnt(sample, optics)
    if not first.scene.haze:
        return first
    finder = Finder(Settings(), first.scene, first.scene.traits.box, DEFAULT_THRESHOLD)
    sights = sights_of(finder.psf)

    def cleared() -> Iterable[tuple[NDArray[np.intp], Sequence[Frames]]]:
        for numbers, cameras in sample():
            yield numbers, finder.with_field(CameraFrames.of(cameras, sights)).cameras

    again = _learnt(cleared, optics)
    scene = replace(again.scene, haze=first.scene.haze)
    return replace(again, scene=scene, is_patchy=first.is_patchy)


def tuned_to(
    sample: Sample, camera: int, traits: Traits, *, keeps_sigma: bool
) -> tuple[Traits, Spots | None]:
    """A first guess at one camera's spots, by tuning the filter to them step by step."""
    for _ in range(4):
        spots = spots_among(((n, each[camera]) for n, each in sample()), traits.gaussian())
        width, spots = widths.minor_widths(spots, traits) if spots else (None, None)
        if width is None:
            return traits, None
        is_near = keeps_sigma or abs(math.log(width / traits.sigma)) < 0.25
        traits = Traits.of_width(traits.sigma if keeps_sigma else width)
        if is_near:
            break
    return traits, spots


def _learnt(sample: Sample, optics: Optics) -> Pilot:
    own: list[Traits | None] = [None] * len(optics.priors)
    emitters, spots, has_blur = np.zeros((0, COLUMNS), np.float32), None, False
    if optics.measured:
        psf, traits = optics.measured, Traits.of_measured(optics.measured)
    else:
        for camera, prior in enumerate(optics.priors):
            guess, spots = tuned_to(sample, camera, prior, keeps_sigma=optics.keeps_sigma)
            if spots:
                is_astigmatic = optics.angle is not None or prior.stretch > 0 or optics.is_moving
                own[camera], emitters = widths.measure_gaussian(
                    spots, guess, keeps_sigma=optics.keeps_sigma, is_astigmatic=is_astigmatic
                )
                has_blur |= spots.has_blur
        traits = _on_first_camera(own, optics)
        psf = _gaussians(traits, own, optics, 1.0)
    if (sights := sights_of(psf)) or optics.measured:
        spots = spots_among(((n, CameraFrames.of(each, sights)) for n, each in sample()), psf)
        if spots:
            emitters = widths.pilot_fit(spots, Scene(psf, replace(traits, misfit=REAL_MISFIT / 3)))
            traits = _with_misfit(traits, spots.frames, emitters)
    traits = traits.blurred() if optics.is_moving else traits
    density = widths.density_of(emitters, traits)
    psf = optics.measured or _gaussians(traits, own, optics, density.alone)
    if not spots or not len(emitters):
        return Pilot(Scene(psf, traits), None, tuple(own))
    if spots.never_go_out(traits.sigma):  # beads, whose halos would pass for haze
        return Pilot(Scene(psf, traits, density, is_still=True), spots, tuple(own))
    haze, strength = _haze(spots, Scene(psf, traits, density))
    # A crowd's own halos and missed molecules leave the more, the denser it is.
    haze *= strength > HAZY * max(density.touching - 1.2, 1)
    scene = Scene(psf, traits, density, haze)
    return Pilot(scene, spots, tuple(own), has_blur, haze > 0 and strength > 2 * HAZY)


def _haze(spots: Spots, scene: Scene) -> tuple[float, float]:
    """As `haze_of`, on the first camera, in a patch around one spot of a few frames."""
    (height, width), y, x = spots.frames.chip.shape, *spots.peaks.rows[len(spots.peaks) // 2, :2]
    top, left = (
        max(min(int(a) - _PATCH // 2, b - _PATCH), 0) for a, b in ((y, height), (x, width))
    )
    frames = spots.frames.part(0, max(4 * _PATCH**2 // (height * width), 1))
    region = top, min(top + _PATCH, height), left, min(left + _PATCH, width)
    finder = Finder(Settings(), scene, scene.traits.box, spots.threshold, region=region)
    lit = finder.under(frames, finder.settle(frames, first_emitters(finder.detect(frames))))
    return haze_of(frames.cameras[0], lit.cameras[0], scene.traits.sigma, region)


def _with_misfit(traits: Traits, frames: Frames, emitters: Emitters) -> Traits:
    """`traits`, with how well the PSF fits these `emitters`."""
    misfit, unexplained = (
        widths.misfit_of(frames, emitters, widths.are_alone(emitters, traits), traits),
        0.0,
    )
    if len(emitters):
        power = widths.powers_of(frames, emitters, traits)
        is_bright = power >= np.median(power)
        chi2, pixels = emitters[is_bright, CHI2], traits.box**2 * len(frames.cameras)
        if np.median(chi2) > 2:  # less may come from an error in the camera's gain
            unexplained = float(np.median((chi2 - 1) * pixels / power[is_bright]))
    return replace(traits, misfit=misfit, unexplained=unexplained)


def _sigmas(own: Sequence[Traits | None], optics: Optics) -> list[float]:
    """Each camera's. One that showed no molecule is taken to be as sharp as one that did."""
    zooms = [sight.zoom for sight in optics.sights] or [1.0]
    seen = [each.sigma / zoom for each, zoom in zip(own, zooms, strict=True) if each]
    usual = (seen or [optics.priors[0].sigma / zooms[0]])[0]
    return [each.sigma if each else usual * zoom for each, zoom in zip(own, zooms, strict=True)]


def _on_first_camera(own: Sequence[Traits | None], optics: Optics) -> Traits:
    """Traits that allow for what any camera shows."""
    seen, sigma = [each for each in own if each] or [optics.priors[0]], _sigmas(own, optics)[0]
    return replace(
        seen[0],
        sigma=sigma,
        spread=sigma * max(each.spread / each.sigma for each in seen),
        stretch=sigma * max(each.stretch / each.sigma for each in seen),
    )


def _gaussians(traits: Traits, own: Sequence[Traits | None], optics: Optics, alone: float) -> Psf:
    """One shape, which each camera shows at its own width, and turned or mirrored with it."""
    first, sights = traits.gaussian(optics.angle, alone), []
    for sight, seen, sigma in zip(optics.sights, own, _sigmas(own, optics), strict=False):
        width, slopes = sigma / first.size, sight.middle_slopes
        along_y, along_x = slopes @ (math.sin(first.angle), math.cos(first.angle))
        psf = replace(first, size=sigma, angle=math.atan2(along_y, along_x))
        is_round = optics.angle is None and seen is not None and not seen.stretch
        long = 0.0 if is_round and traits.stretch else width
        scales = width, long, math.copysign(long, np.linalg.det(slopes))
        sights.append(replace(sight, psf=psf, scales=scales))
    return Cameras(tuple(sights), (1 / len(sights),) * len(sights)) if sights else first
