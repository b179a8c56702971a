"""Movies read as photons, for the calibrations: one camera's, a part of it, or a sum."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from napari_psfit.analysis.columns import Floats, warn
from napari_psfit.camera import Camera, PerPixel, fill_camera, make_sensor
from napari_psfit.camera.estimate import CameraEstimate, estimate_camera
from napari_psfit.io.movies import Movie
from napari_psfit.io.movies.stack import Indices, LazyArray
from napari_psfit.settings import Settings

Images = NDArray[np.float32]

_PIXELS_AT_ONCE = 2**21


class Photons(LazyArray):
    """Lazy (frames, y, x) photons, NaN where a pixel is unusable, and the noise that they have."""

    dtype = np.dtype(np.float32)
    read_variance: PerPixel
    excess: float
    pixel_size_nm: float | None

    def spans(self) -> list[Indices]:
        """The frames' numbers, in runs that are small enough to read at once."""
        step = max(1, _PIXELS_AT_ONCE // (self.shape[1] * self.shape[2]))
        return np.split(np.arange(len(self)), range(step, len(self), step))


class CameraPhotons(Photons):
    """One camera's movie. What `camera` and the metadata leave open is in its `estimate`.

    Doubts about those values are passed on, unless it `is_for_places` alone: those hardly depend
    on them, and one image of bright beads says little of a camera.
    """

    def __init__(
        self,
        movie: Movie,
        camera: Camera | None,
        *,
        is_for_places: bool = False,
        estimate: CameraEstimate | None = None,
    ) -> None:
        given = Settings(camera=Camera() if camera is None else camera).camera
        self.movie, self.shape = movie, movie.shape
        self.estimate = estimate or estimate_camera(movie, fill_camera(given, movie.camera))
        for doubt in () if is_for_places else self.estimate.doubts:
            warn(doubt)
        self.sensor = make_sensor(self.estimate.camera, movie.shape[1:])
        self.read_variance, self.excess = self.sensor.read_variance, self.sensor.excess
        self.pixel_size_nm = self.estimate.camera.pixel_size_nm
        self._weights: Any = None

    def mixed(self, weights: Any) -> Self:
        """With planes that are sums of its frames, by the rows of this sparse matrix."""
        other = copy.copy(self)
        other._weights, other.shape = weights, (weights.shape[0], *self.shape[1:])
        return other

    def read_planes(self, planes: Indices) -> Images:
        if self._weights is None:
            return self._read_frames(planes)
        mixed = np.empty((len(planes), *self.shape[1:]), np.float32)
        for plane, row in zip(mixed, self._weights[planes].toarray(), strict=True):
            plane[:] = np.tensordot(row[row > 0], self._read_frames(np.flatnonzero(row)), 1)
        return mixed

    def _read_frames(self, planes: Indices) -> Images:
        counts = self.movie.read_planes(planes)
        photons: Images = np.subtract(counts, self.sensor.offset, dtype=np.float32)
        photons *= self.sensor.gain
        full = np.iinfo(counts.dtype).max if counts.dtype.kind in "iu" else np.inf
        photons[(counts >= min(self.sensor.saturation, full)) | np.isinf(photons)] = np.nan
        if self.estimate.hot_pixels is not None:  # filled in, as resampling would widen a hole
            y, x = np.nonzero(self.estimate.hot_pixels)
            rows = np.clip(y + np.array([[-1], [1], [0], [0]]), 0, self.shape[1] - 1)
            columns = np.clip(x + np.array([[0], [0], [-1], [1]]), 0, self.shape[2] - 1)
            photons[:, y, x] = np.sort(photons[:, rows, columns], axis=1)[:, 1]
        return photons


class CroppedPhotons(Photons):
    """The part of a camera's frames from y_start to y_stop and x_start to x_stop."""

    def __init__(self, whole: Photons, crop: tuple[int, int, int, int]) -> None:
        self._whole, self._part = whole, (slice(*crop[:2]), slice(*crop[2:]))
        self.shape = (len(whole), crop[1] - crop[0], crop[3] - crop[2])
        self.read_variance = float(np.mean(whole.read_variance))
        self.excess, self.pixel_size_nm = whole.excess, whole.pixel_size_nm

    def read_planes(self, planes: Indices) -> Images:
        return self._whole.read_planes(planes)[:, *self._part]


class SummedPhotons(Photons):
    """The sum of several cameras' photons on the first one's pixels, to find and size beads in.

    Cubic resampling leaves both a spot and the noise at a spot's scale as they were, so the sum
    has the noise of one camera that caught all the light.

    Parameters
    ----------
    transforms
        For each camera, the (2, 3) affine map from the first one's (y, x) to its own.
    """

    def __init__(self, cameras: Sequence[CameraPhotons], transforms: Floats) -> None:
        self.cameras, self.shape = cameras, cameras[0].shape
        self.read_variance = sum(float(np.mean(camera.read_variance)) for camera in cameras)
        self.excess = max(camera.excess for camera in cameras)
        self.pixel_size_nm = cameras[0].pixel_size_nm
        self._warps = [
            _resampling(transform, self.shape[1:], camera.shape[1:])
            for camera, transform in zip(cameras[1:], transforms[1:], strict=True)
        ]

    def read_planes(self, planes: Indices) -> Images:
        total = self.cameras[0].read_planes(planes)
        for camera, warp in zip(self.cameras[1:], self._warps, strict=True):
            pixels = camera.read_planes(planes).reshape(len(planes), warp.shape[1])
            total += (warp @ pixels.T).T.reshape(total.shape)
        return total


def _resampling(transform: Floats, shape: tuple[int, ...], source: tuple[int, ...]) -> Any:
    """The sparse matrix that takes a flat `source` image to `shape`."""
    from scipy.sparse import csr_array

    places = transform[:, :2] @ np.indices(shape).reshape(2, -1) + transform[:, 2:]
    sizes = np.array(source)[:, None]
    taps = np.floor(places)[..., None] + np.arange(-1, 3)
    t = abs(places[..., None] - taps).astype(np.float32)
    keys = np.where(t < 1, (1.5 * t - 2.5) * t * t + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2)
    weights = keys[0][:, :, None] * keys[1][:, None, :]
    weights *= abs(np.linalg.det(transform[:, :2]))  # a pixel's area, so that no light is lost
    weights[((places < 0) | (places > sizes - 1)).any(axis=0)] = np.nan
    folded = taps % (2 * sizes[..., None])
    rows, columns = np.minimum(folded, 2 * sizes[..., None] - 1 - folded).astype(np.int32)
    indices = rows[:, :, None] * source[1] + columns[:, None, :]
    starts = np.arange(0, weights.size + 1, 16)
    return csr_array((weights.ravel(), indices.ravel(), starts), (len(weights), np.prod(source)))
