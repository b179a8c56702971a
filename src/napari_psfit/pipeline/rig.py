"""The cameras that a run fits together, and what is known of their optics. Most runs have one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.calibration.astigmatism import AstigmaticCalibration
from napari_psfit.calibration.channel_calibration import Channel
from napari_psfit.calibration.psf import PsfCalibration
from napari_psfit.camera import Camera
from napari_psfit.camera.estimate import CameraEstimate
from napari_psfit.find.detect import Region
from napari_psfit.fit.models.cameras import Sight
from napari_psfit.fit.models.spline import Spline
from napari_psfit.io.movies import Movie, as_movie
from napari_psfit.io.movies.stack import Stack
from napari_psfit.pipeline.depth import calibration_of
from napari_psfit.pipeline.scenes import Scenes
from napari_psfit.settings import Settings, describe_camera


@dataclass(frozen=True, eq=False)
class View:
    """One camera's `movie`, or the `crop` of it that is one channel.

    Attributes
    ----------
    measured
        Its PSF, unless that is a Gaussian.
    channel
        Where it lies on the first camera, if there are several.
    """

    movie: Movie
    camera: Camera
    measured: Spline | None = None
    channel: Channel | None = None
    crop: Region | None = None

    @property
    def zoom(self) -> float:
        """How many of its pixels one of the first camera's spans, in the middle of the field."""
        if self.channel is None:
            return 1.0
        slopes = self.channel.warp.slopes(self.channel.warp.displacement.centre[None])[0]
        return float(abs(np.linalg.det(slopes)) ** -0.5)

    def describe(self, estimate: CameraEstimate, sight: Sight) -> dict[str, Any]:
        """For a table's attrs, as one of several."""
        return {
            "source": self.movie.path and str(self.movie.path),
            "index": dict(self.movie.index),
            "crop": self.crop and list(self.crop),
            "camera": describe_camera(estimate.camera),
            "given_camera": describe_camera(self.camera),  # for a recipe
            "psf_sigma": sight.psf.size,
            "map_error_px": self.channel and self.channel.error_px,
        }


@dataclass(frozen=True, eq=False)
class Rig:
    """A run's places are in the first view's pixels.

    Attributes
    ----------
    calibration
        That gives z from one camera's spots, if any.
    shares
        Of a molecule's light that each camera usually gets, if they are known.
    file
        Of the calibration that joins several cameras, if it has one.
    prefers_local
        Says of a block whether each frame had better tell its own background.
    finish
        Makes the run's table from that of the fits, given each camera's values.
    """

    views: tuple[View, ...]
    calibration: AstigmaticCalibration | PsfCalibration | None = None
    shares: tuple[float, ...] | None = None
    file: str | None = None
    prefers_local: Callable[[Scenes, range], bool] | None = None
    finish: Callable[[pd.DataFrame, tuple[CameraEstimate, ...]], pd.DataFrame] | None = None

    @classmethod
    def of_one(cls, movie: Any, settings: Settings) -> Rig:
        """From whatever `as_movie` takes."""
        movie, found = as_movie(movie), calibration_of(settings)
        placed = found.for_movie(movie) if isinstance(found, PsfCalibration) else None
        measured = Spline.of(placed, settings.box) if placed else None
        return cls((View(movie, settings.camera, measured),), found)

    @property
    def widths(self) -> AstigmaticCalibration | None:
        return self.calibration if isinstance(self.calibration, AstigmaticCalibration) else None

    @property
    def pixel_size_nm(self) -> float | None:
        """The beads', for which alone the calibrations hold."""
        sizes = (each.pixel_size_nm for each in (self.views[0].channel, self.calibration) if each)
        return next(filter(None, sizes), None)

    def movies(self, taken: slice) -> list[Movie]:
        """Each view's pixels in the frames that are `taken`."""
        return [part_of(view.movie, view.crop, taken) for view in self.views]


def part_of(movie: Movie, crop: Region | None, taken: slice = slice(None)) -> Movie:
    """That part of each of the frames that are `taken`."""
    frames = range(len(movie))[taken]
    if crop is None and len(frames) == len(movie):
        return movie
    top, bottom, left, right = crop or (0, movie.shape[1], 0, movie.shape[2])
    shape, axes = (len(frames), bottom - top, right - left), ("time", "y", "x")
    reader = partial(_read_part, movie, frames, np.s_[:, top:bottom, left:right])
    return Movie(Stack(reader=reader, shape=shape, dtype=movie.dtype, axes=axes, path=movie.path))


def _read_part(
    movie: Movie, frames: range, pixels: tuple[slice, ...], planes: NDArray[np.int64]
) -> NDArray[Any]:
    return movie.read_planes(frames.start + frames.step * planes)[pixels]
