"""The survey: everything that is estimated once for a movie, from a fixed sample of its frames."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.camera import Camera, Sensor, fill_camera, make_sensor
from napari_psfit.camera.estimate import estimate_camera
from napari_psfit.compute import ahead
from napari_psfit.find.detect import Detector, Region
from napari_psfit.find.frames import Chip, Frames, largest_box
from napari_psfit.find.known import rehearse_crowds
from napari_psfit.find.traits import Traits
from napari_psfit.fit.models.base import Psf
from napari_psfit.io.movies import Movie
from napari_psfit.io.movies.stack import Stack
from napari_psfit.pipeline.block import Source
from napari_psfit.pipeline.reader import FEWEST_FRAMES, Reader
from napari_psfit.pipeline.survey.frame_sample import FrameSample, Spots
from napari_psfit.pipeline.survey.patches import needs_patches
from napari_psfit.pipeline.survey.steady import never_go_out
from napari_psfit.pipeline.survey.widths import SIGMAS, SpotSample
from napari_psfit.settings import BOXES, DEFAULT_THRESHOLD

_PIXEL_SIZES_NM = (5, 2000)  # in the sample, of any microscope that sees single molecules
_FOREIGN = 0.3  # `Traits.unexplained`, which the right PSF keeps under 0.2 even in a real crowd
_NEAR_LIMIT = 1.05  # a factor, as an estimate from few spots is drawn away from its limit
_SHORT = (
    f"With under {FEWEST_FRAMES} frames the background is taken from each frame alone, so its "
    "edges and specks can pass for molecules."
)
_PATCHY = (
    "The background is patchy and is taken from each frame alone, so dim molecules are lost, "
    f"some rows may be false and the errors are too small: use {FEWEST_FRAMES} frames or more, "
    "and background='auto'."
)


@dataclass(frozen=True, eq=False)
class Survey:
    """What a run knows of its movie before it starts.

    Attributes
    ----------
    camera
        Complete.
    reader
        Of frames on their background. Its sensor's offset is NaN at hot pixels.
    threshold
        For a run that names none.
    estimated
        The names of the values that came from the movie.
    notes, doubts
        Sentences for the user: what was estimated or assumed, and those of them that need a look.
    """

    camera: Camera
    reader: Reader
    traits: Traits
    box: int
    threshold: float
    estimated: tuple[str, ...]
    notes: tuple[str, ...]
    doubts: tuple[str, ...]

    @property
    def psf_sigma(self) -> float:
        return self.traits.sigma

    def read(self, span: range, seed: int = 0) -> Frames:
        """On the host."""
        return self.together([source.on(None) for source in self.fetch(span, seed)])

    def fetch(self, span: range, seed: int = 0) -> list[Source]:
        """Of each camera."""
        return [self.reader.fetch(span, seed)]

    def together(self, cameras: list[Frames]) -> Frames:
        """As the finder takes them."""
        return cameras[0]


def survey_movie(
    movie: Movie,
    camera: Camera,
    *,
    crop: Region | None = None,
    box: int | None = None,
    psf_sigma: float | None = None,
    is_astigmatic: bool = False,
    measured: Psf | None = None,
    is_alone: bool = True,
    is_temporal: bool = True,
) -> Survey:
    """Estimate what the arguments and the movie's metadata leave open.

    It runs on the CPU, so that the estimates are the same for every device. The camera is that
    of the whole movie, and all else is of its `crop`. A `measured` PSF is tried on the movie only
    if this camera `is_alone`, since one of several may not tell z.
    """
    _check_room(cropped(movie, crop), None if measured else box)
    if is_alone or not measured:
        ahead.expect(partial(rehearse_crowds, measured or Traits().gaussian()))
    estimate = estimate_camera(movie, fill_camera(camera, movie.camera))
    sensor, movie = _sensor(movie, estimate.camera, estimate.hot_pixels), cropped(movie, crop)
    chip = Chip(
        sensor.crop(slice(*crop[:2]), slice(*crop[2:])) if crop else sensor, movie.shape[1:]
    )

    @cache
    def look(is_temporal: bool, is_patchy: bool) -> tuple[_Scene, Traits, Spots | None]:
        scene = _Scene(Reader(movie, chip, is_temporal=is_temporal, is_patchy=is_patchy))
        if measured and not is_alone:
            return scene, Traits.of_measured(measured), None
        found = (
            scene.measure_with(measured) if measured else scene.measure(psf_sigma, is_astigmatic)
        )
        return scene, *found

    def frame_by_frame(is_patchy: bool) -> tuple[Reader, Traits] | None:
        scene, traits, spots = look(False, is_patchy)
        return (scene.sparing(traits), traits) if spots else None

    is_short = is_temporal and len(movie) < FEWEST_FRAMES
    is_temporal &= not is_short
    has_depth = measured is not None or is_astigmatic  # out of focus, a spot is like a patch
    is_patchy = not (is_temporal or has_depth) and needs_patches(frame_by_frame)
    scene, traits, spots = look(is_temporal, is_patchy)
    estimated, notes = list(estimate.estimated), list(estimate.notes)
    if traits.stretch and never_go_out(scene.sparing(traits), measured or traits.gaussian()):
        scene, traits, spots = look(False, False)
        notes.append("Most spots never go out, so the background is taken from each frame alone.")
    doubts = _doubts_of_pixel_size(estimate.camera.pixel_size_nm) + doubts_of_psf(traits)
    if is_patchy:
        doubts.append(_PATCHY)
    elif is_short:
        notes.append(_SHORT)
    if psf_sigma is None and not measured:
        estimated.append("psf_sigma")
        notes.append(_describe(traits, len(spots.peaks) if spots else 0))
        doubts += _doubts_of_width(traits.sigma)
    if box is None:
        estimated.append("box")
    return Survey(
        camera=estimate.camera,
        reader=scene.sparing(traits),
        traits=traits,
        box=box or min(traits.box, largest_box(movie.shape[1:])),
        threshold=spots.threshold if spots and not estimate.doubts else DEFAULT_THRESHOLD,
        estimated=tuple(estimated),
        notes=(*notes, *doubts),
        doubts=(*estimate.doubts, *doubts),
    )


def cropped(movie: Movie, crop: Region | None) -> Movie:
    """That part of each of its frames."""
    if crop is None:
        return movie
    shape, axes = (len(movie), crop[1] - crop[0], crop[3] - crop[2]), ("time", "y", "x")
    reader = partial(_read_part, movie, crop)
    return Movie(Stack(reader=reader, shape=shape, dtype=movie.dtype, axes=axes, path=movie.path))


def _read_part(movie: Movie, crop: Region, planes: NDArray[np.int64]) -> NDArray[Any]:
    return movie.read_planes(planes)[:, crop[0] : crop[1], crop[2] : crop[3]]


class _Scene:
    """A sample of frames. The background must spare the molecules, and so is learnt with them."""

    def __init__(self, reader: Reader) -> None:
        self._reader, self._sample = reader, FrameSample(reader)
        self._widest = 0.0

    def sparing(self, traits: Traits) -> Reader:
        return self._reader.sparing(traits, self._widest or traits.sigma)

    def measure(self, sigma: float | None, is_astigmatic: bool) -> tuple[Traits, Spots | None]:
        """The traits, and the spots that they are from."""
        # What blinks is surely a molecule. Only if nothing does is any lasting spot taken for one.
        width = self._rough_width(sigma)
        if width is None:
            self._widest = SIGMAS[1]
            width = self._rough_width(sigma)
        traits = Traits(width, 0.1 * width) if (width := sigma or width) else Traits()
        spots = self._spots(traits, traits.gaussian()) if width else None
        if not spots:
            self._widest = 0.0
        if spots:
            sample, keep = SpotSample(spots), sigma is not None
            traits = sample.measure(traits, keep_sigma=keep, is_astigmatic=is_astigmatic)
        return traits, spots

    def measure_with(self, psf: Psf) -> tuple[Traits, Spots | None]:
        traits = Traits.of_measured(psf)
        spots = self._spots(traits, psf)
        if spots:
            traits = SpotSample(spots).measure_with(psf, traits)
        return traits, spots

    def _rough_width(self, sigma: float | None) -> float | None:
        """The filter is tuned to the spots step by step."""
        traits = Traits(sigma, 0.1 * sigma) if sigma else Traits()
        for _ in range(4):
            spots = self._spots(traits, traits.gaussian())
            width = SpotSample(spots).minor_width(traits) if spots else None
            if sigma or width is None or abs(np.log(width / traits.sigma)) < 0.25:
                break
            traits = Traits(width, 0.1 * width)
        return width

    def _spots(self, traits: Traits, psf: Psf) -> Spots | None:
        reader = self._reader.sparing(traits, self._widest)
        return self._sample.spots(reader, Detector(psf), psf.size)


def _check_room(movie: Movie, box: int | None) -> None:
    _, height, width = movie.shape
    if min(height, width) < (box or BOXES[0]):
        cure = "use a smaller box" if min(height, width) >= BOXES[0] else "check the order of axes"
        raise PsfitError(
            f"A box of {box or BOXES[0]} does not fit in frames of {height}×{width} pixels: {cure}."
        )


def _sensor(movie: Movie, camera: Camera, hot: NDArray[np.bool_] | None) -> Sensor:
    sensor = make_sensor(camera, movie.shape[1:])
    if movie.dtype.kind in "iu":
        sensor = replace(sensor, saturation=min(sensor.saturation, np.iinfo(movie.dtype).max))
    if hot is not None:
        sensor = replace(sensor, offset=np.where(hot, np.nan, sensor.offset).astype(np.float32))
    return sensor


def _describe(traits: Traits, spots: int) -> str:
    if not spots:
        return f"No spots to measure the PSF on, so psf_sigma={traits.sigma:.3g} pixels is assumed."
    shape = "elongated, as by astigmatism" if traits.stretch else "round"
    return f"Estimated from {spots} spots: psf_sigma={traits.sigma:.3g} pixels, {shape}."


def _doubts_of_pixel_size(size: float | None) -> list[str]:
    if size is None or _PIXEL_SIZES_NM[0] <= size <= _PIXEL_SIZES_NM[1]:
        return []
    return [
        f"pixel_size_nm={size:g} is unlikely: it is in nanometres and in the sample, "
        "so the chip's pitch over the magnification, and usually 60 to 160."
    ]


def doubts_of_psf(traits: Traits) -> list[str]:
    """A sentence if a measured PSF is plainly not that of the movie."""
    if traits.unexplained <= _FOREIGN:
        return []
    return [
        f"The measured PSF does not fit this movie's spots (chi-square {traits.company.chi2:.1f}), "
        "so z and the errors will be wrong: calibrate with this movie's optics, binning and "
        "orientation, and check the camera's values."
    ]


def _doubts_of_width(sigma: float) -> list[str]:
    if SIGMAS[0] < sigma < SIGMAS[1] / _NEAR_LIMIT:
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
