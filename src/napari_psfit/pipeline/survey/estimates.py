"""Each camera's values, and what the user is told of the survey."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_psfit.base.errors import PsfitError
from napari_psfit.calibration.stored import warn_of_other_pixels
from napari_psfit.camera import fill_camera, make_sensor
from napari_psfit.camera.estimate import CameraEstimate, estimate_camera
from napari_psfit.find.frames import Chip
from napari_psfit.find.pilot import Pilot
from napari_psfit.find.scene.looks import FEWEST_FRAMES
from napari_psfit.find.scene.psf import SIGMAS, Traits
from napari_psfit.io.movies import Movie
from napari_psfit.pipeline.reader import BLOCK
from napari_psfit.pipeline.rig import Rig, View, part_of
from napari_psfit.settings import BOXES, Settings

_PIXEL_SIZES_NM = (5, 2000)  # in the sample, of any microscope that sees single molecules
_FOREIGN = 0.3  # `Traits.unexplained`, which the right PSF keeps under 0.2 even in a real crowd
_SHORT = (
    f"With under {FEWEST_FRAMES} frames the background is taken from each frame alone, so its "
    "edges and specks can pass for molecules."
)
_STILL = "Most spots never go out, so the background is taken from each frame alone."
_HAZY = "The frames have haze, so each gets a smooth field of its own as a part of its background."
_PATCHY = (
    "The background is patchy and is taken from each frame alone, so dim molecules are lost, "
    f"some rows may be false and the errors are too small: use {FEWEST_FRAMES} frames or more, "
    "and background='auto'."
)


def check_room(movie: Movie, box: int | None) -> None:
    _, height, width = movie.shape
    if min(height, width) < (box or BOXES[0]):
        cure = "use a smaller box" if min(height, width) >= BOXES[0] else "check the order of axes"
        raise PsfitError(
            f"A box of {box or BOXES[0]} does not fit in frames of {height}×{width} pixels: {cure}."
        )


def of_camera(view: View, rig: Rig, is_given: bool) -> tuple[CameraEstimate, Chip]:
    """Its values, from the whole of its frames, and its chip, whose offset is NaN at hot pixels.

    If all else `is_given`, those are the first block's, which do not change as a movie grows.
    """
    movie, crop = view.movie, view.crop
    estimate = estimate_camera(movie, fill_camera(view.camera, movie.camera))
    camera, hot = estimate.camera, estimate.hot_pixels
    if is_given and len(movie) > BLOCK and "photons_per_adu" not in estimate.estimated:
        hot = estimate_camera(part_of(movie, None, slice(BLOCK)), camera).hot_pixels
    sensor = make_sensor(camera, movie.shape[1:])
    if movie.dtype.kind in "iu":
        sensor = replace(sensor, saturation=min(sensor.saturation, np.iinfo(movie.dtype).max))
    if hot is not None:
        sensor = replace(sensor, offset=np.where(hot, np.nan, sensor.offset).astype(np.float32))
    sensor = sensor.crop(slice(*crop[:2]), slice(*crop[2:])) if crop else sensor
    if view.channel:
        warn_of_other_pixels(view.channel.pixel_size_nm, camera.pixel_size_nm)
    if view is rig.views[0] and rig.calibration:
        rig.calibration.check_pixel_size(camera.pixel_size_nm)
    if view is rig.views[0] and camera.pixel_size_nm is None and (size := rig.pixel_size_nm):
        note = f"The pixel size of {size:g} nm is the calibration's, as the movie names none."
        camera = replace(camera, pixel_size_nm=size)
        estimate = replace(estimate, camera=camera, notes=(*estimate.notes, note))
    return estimate, Chip(sensor, part_of(movie, crop).shape[1:])


def sentences(
    view: View, estimate: CameraEstimate, traits: Traits | None, pilot: Pilot, *, is_short: bool,
    is_fixed: bool,
) -> tuple[list[str], list[str]]:  # fmt: skip
    """The notes on one camera, and the doubts among them. The PSF's width may have been fixed."""
    notes, doubts, size = list(estimate.notes), [], estimate.camera.pixel_size_nm
    scene, shape = pilot.scene, view.channel and view.channel.shape
    notes += [_SHORT] * (is_short and not pilot.is_patchy) + [_STILL] * scene.is_local
    notes += [_HAZY] * bool(scene.haze)
    if shape and tuple(shape) != tuple(part_of(view.movie, view.crop).shape[1:]):
        notes.append(
            "Its frames are of another size than the beads', and taken to start at their corner."
        )
    if size is not None and not _PIXEL_SIZES_NM[0] <= size <= _PIXEL_SIZES_NM[1]:
        doubts.append(
            f"pixel_size_nm={size:g} is unlikely: it is in nanometres and in the sample, "
            "so the chip's pitch over the magnification, and usually 60 to 160."
        )
    if not is_fixed and not view.measured:
        notes.append(_describe(traits, len(pilot.spots.peaks) if pilot.spots else 0))
        doubts += _doubts_of_width(traits.sigma) if traits else []
    return notes + doubts, [*estimate.doubts, *doubts]


def numbered(cameras: Sequence[list[str]]) -> list[str]:
    """Each camera's sentences, which name it if there are several."""
    lead = "Channel {}: " if len(cameras) > 1 else ""
    return [lead.format(k) + line if lead else line for k, a in enumerate(cameras) for line in a]


def doubts_of_scene(pilot: Pilot, is_temporal: bool) -> tuple[str, ...]:
    """A sentence if a measured PSF is plainly not the movie's, or its background is a guess."""
    scene = pilot.scene
    if scene.psf.has_depth and scene.traits.unexplained > _FOREIGN:
        return (
            f"The measured PSF does not fit this movie's spots (chi-square "
            f"{scene.density.chi2:.1f}), so z and the errors will be wrong: calibrate with this "
            "movie's optics, binning and orientation, and check the camera's values.",
        )
    return (_PATCHY,) * (pilot.is_patchy and not is_temporal)


def doubts_of_blur(rig: Rig, settings: Settings) -> tuple[str, ...]:
    has_z = rig.calibration or rig.views[0].measured
    words = "z comes from a spot's shape, which motion also changes: it is off for fast molecules."
    return (words,) * bool(has_z and settings.moving)


def _describe(traits: Traits | None, spots: int) -> str:
    if traits is None:
        return f"No spots to measure the PSF on, so psf_sigma={Traits.sigma} pixels is assumed."
    shape = "elongated, as by astigmatism or motion" if traits.stretch else "round"
    return f"Estimated from {spots} spots: psf_sigma={traits.sigma:.3g} pixels, {shape}."


def _doubts_of_width(sigma: float) -> list[str]:
    if SIGMAS[0] < sigma < 0.95 * SIGMAS[1]:  # an estimate from few spots is drawn away from it
        return []
    cause = (
        "the spots may be hot pixels, or the pixels too large"
        if sigma <= SIGMAS[0]
        else "the spots may be patches of background, or out of focus"
    )
    return [
        f"The PSF's width came out at the limit of what is estimated, {sigma:.2g} pixels: {cause}. "
        "Look at a frame, and give psf_sigma."
    ]
