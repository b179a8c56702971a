"""The survey: everything that is estimated once for a movie, from a fixed sample of its frames."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.camera import Camera, Sensor, fill_camera, make_sensor
from napari_psfit.detect import Detector, Floats, Peaks, as_counts
from napari_psfit.detect.cut import Frames
from napari_psfit.errors import PsfitError
from napari_psfit.fit.devices import open_devices
from napari_psfit.io.movies import Movie
from napari_psfit.psf import Psf
from napari_psfit.settings import BOXES, DEFAULT_THRESHOLD
from napari_psfit.slopes import Slopes
from napari_psfit.survey.background import Background
from napari_psfit.survey.camera_estimate import estimate_camera
from napari_psfit.survey.widths import SpotSample

_SPOTS = 400  # enough to know the PSF's width to about 1%
_SPOTS_A_FRAME = 100
_FALSE_SPOTS = 3e-6  # a pixel: no more than this many may all be noise
_MOST_PIXELS, _MOST_FRAMES = 2**24, 512


@dataclass(frozen=True, eq=False)
class Survey:
    """What a run knows of its movie before it starts.

    Attributes
    ----------
    camera, sensor
        Complete. The sensor's offset is NaN at hot pixels.
    bias
        For `Detector`.
    estimated
        The names of the values that came from the movie.
    notes, doubts
        Sentences for the user: what was estimated or assumed, and those of them that need a look.
    """

    camera: Camera
    sensor: Sensor
    psf: Psf
    box: int
    bias: Floats | None
    slopes: Slopes | None
    estimated: tuple[str, ...]
    notes: tuple[str, ...]
    doubts: tuple[str, ...]

    @property
    def psf_sigma(self) -> float:
        return self.psf.sigma


def survey_movie(
    movie: Movie,
    camera: Camera,
    *,
    box: int | None = None,
    psf_sigma: float | None = None,
    is_astigmatic: bool = False,
) -> Survey:
    """Estimate what the arguments and the movie's metadata leave open.

    It runs on the CPU, so that the estimates are the same for every device.
    """
    largest = _largest_box(movie, box)
    estimate = estimate_camera(movie, fill_camera(camera, movie.camera))
    sensor = _sensor(movie, estimate.camera, estimate.hot_pixels)
    sample = _FrameSample(movie)
    background = Background.of(sample.first(9), sensor)
    slopes = background.slopes(sensor)
    psf, spots = _measure_psf(sample, sensor, background, slopes, psf_sigma, is_astigmatic)
    bias = background.bias(Detector(sensor, psf.sigma, movie.shape[1:]), psf.sigma)

    estimated, notes = list(estimate.estimated), list(estimate.notes)
    if psf_sigma is None:
        estimated.append("psf_sigma")
        notes.append(_describe(psf, spots))
    if box is None:
        estimated.append("box")
        box = min(psf.box, largest)
    return Survey(
        estimate.camera,
        sensor,
        psf,
        box,
        bias,
        slopes,
        tuple(estimated),
        tuple(notes),
        estimate.doubts,
    )


def _largest_box(movie: Movie, box: int | None) -> int:
    _, height, width = movie.shape
    if min(height, width) < (box or BOXES[0]):
        cure = "use a smaller box" if min(height, width) >= BOXES[0] else "check the order of axes"
        raise PsfitError(
            f"A box of {box or BOXES[0]} does not fit in frames of {height}×{width} pixels: {cure}."
        )
    return min(height, width) - 1 | 1


def _sensor(movie: Movie, camera: Camera, hot: NDArray[np.bool_] | None) -> Sensor:
    sensor = make_sensor(camera, movie.shape[1:])
    if movie.dtype.kind in "iu":
        sensor = replace(sensor, saturation=min(sensor.saturation, np.iinfo(movie.dtype).max))
    if hot is not None:
        sensor = replace(sensor, offset=np.where(hot, np.nan, sensor.offset).astype(np.float32))
    return sensor


class _FrameSample:
    """Frames spread evenly over a movie however many are taken, read once, the blank left out."""

    def __init__(self, movie: Movie) -> None:
        self.shape = movie.shape[1:]
        limit = min(max(_MOST_PIXELS // (self.shape[0] * self.shape[1]), 9), _MOST_FRAMES)
        golden = (0.5 + 0.6180339887 * np.arange(3 * limit)) % 1
        order = list(dict.fromkeys((golden * len(movie)).astype(int).tolist()))[:limit]
        frames = (as_counts(movie.read(index, index + 1)) for index in order if len(movie))
        self._unread = (f for f in frames if np.fmax.reduce(f, None) > np.fmin.reduce(f, None))
        self._read: list[NDArray[Any]] = []

    def __iter__(self) -> Iterator[NDArray[Any]]:
        yield from self._read
        for frame in self._unread:
            self._read.append(frame)
            yield frame

    def first(self, most: int) -> NDArray[Any]:
        """Up to `most` frames, a power of three of them; a black one if there is none."""
        frames = [frame for _, frame in zip(range(most), self, strict=False)]
        while most > len(frames):
            most //= 3
        return np.concatenate(frames[:most]) if most else np.zeros((1, *self.shape), np.float32)


def _measure_psf(
    sample: _FrameSample,
    sensor: Sensor,
    background: Background,
    slopes: Slopes | None,
    sigma: float | None,
    is_astigmatic: bool,
) -> tuple[Psf, int]:
    """The PSF, and from how many spots it is known."""
    psf = assumed = Psf() if sigma is None else Psf(sigma, 0.1 * sigma)
    with open_devices("cpu", 1) as devices:
        for _ in range(4):
            detector = Detector(sensor, psf.sigma, sample.shape)
            detector = detector.with_bias(background.bias(detector, psf.sigma))
            found = _find_spots(sample, sensor, detector)
            if found is None:
                break
            spots = SpotSample(*found, slopes, devices)
            before, width = psf.sigma, sigma or spots.minor_width(psf)
            if width is None:
                break
            psf = Psf(width, 0.1 * width)
            if abs(np.log(width / before)) < 0.25:
                keep = sigma is not None
                return spots.measure(psf, keep_sigma=keep, is_astigmatic=is_astigmatic), len(
                    found[1]
                )
    return assumed, 0


def _find_spots(
    sample: _FrameSample, sensor: Sensor, detector: Detector
) -> tuple[Frames, Peaks] | None:
    """Enough spots, and the frames that hold them."""
    frames: list[NDArray[Any]] = []
    rows: list[tuple[NDArray[Any], ...]] = []
    count = pixels = 0
    for frame in sample:
        pixels += frame.size
        peaks = detector.find(frame, DEFAULT_THRESHOLD)
        if not len(peaks):
            continue
        # A patch of the frame, so that the spots keep their neighbours.
        centre = int((0.5 + 0.382 * len(frames)) % 1 * len(peaks))
        distance = np.maximum(abs(peaks.y - peaks.y[centre]), abs(peaks.x - peaks.x[centre]))
        peaks = peaks.part(np.sort(np.argsort(distance, kind="stable")[:_SPOTS_A_FRAME]))
        rows.append((peaks.frame + len(frames), peaks.y, peaks.x, peaks.photons))
        frames.append(frame)
        if (count := count + len(peaks)) >= _SPOTS:
            break
    if count <= _FALSE_SPOTS * pixels:
        return None
    peaks = Peaks(*map(np.concatenate, zip(*rows, strict=True)))
    return Frames(as_counts(np.concatenate(frames)), sensor), peaks


def _describe(psf: Psf, spots: int) -> str:
    if not spots:
        return f"No spots to measure the PSF on, so psf_sigma={psf.sigma:.3g} pixels is assumed."
    shape = "elongated, as by astigmatism" if psf.stretch else "round"
    return f"Estimated from {spots} spots: psf_sigma={psf.sigma:.3g} pixels, {shape}."
