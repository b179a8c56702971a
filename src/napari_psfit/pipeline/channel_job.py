"""A run over the movies of several cameras, which are fitted together."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from napari_psfit.base.errors import PsfitError
from napari_psfit.calibration.astigmatism import AstigmaticCalibration
from napari_psfit.calibration.channel_calibration import Channel, ChannelCalibration
from napari_psfit.calibration.channel_psf import ChannelPsfCalibration
from napari_psfit.calibration.channels.sources import of_cameras, one_for_each
from napari_psfit.calibration.read import as_calibration
from napari_psfit.calibration.stored import warn_of_other_pixels
from napari_psfit.camera import Camera
from napari_psfit.find.cameras_finder import CamerasFinder
from napari_psfit.find.detect import Region
from napari_psfit.find.finder import Finder
from napari_psfit.fit.emitters import MAX_CAMERAS
from napari_psfit.fit.models.spline import Spline
from napari_psfit.io.movies import Movie, as_movie
from napari_psfit.pipeline.depth import calibration_of, check_measured
from napari_psfit.pipeline.job import Chunk, Job
from napari_psfit.pipeline.survey.cameras import CamerasSurvey, survey_cameras
from napari_psfit.pipeline.survey.movie import cropped, survey_movie
from napari_psfit.settings import Settings, check_box, describe_camera


class ChannelJob(Job):
    """A `Job` whose `movie` and pixels are the first channel's.

    Parameters
    ----------
    movies, calibration, index
        As for `localize_channels`.
    cameras
        One for each channel, in place of that in `settings`.
    """

    survey: CamerasSurvey

    def __init__(
        self,
        movies: Any,
        calibration: Any,
        settings: Settings,
        survey: CamerasSurvey | None = None,
        *,
        cameras: Sequence[Camera | None] | None = None,
        index: Mapping[str, int] | None = None,
    ) -> None:
        found = as_calibration(calibration, (ChannelCalibration, ChannelPsfCalibration))
        assert isinstance(found, ChannelCalibration | ChannelPsfCalibration)
        self._psfs = found if isinstance(found, ChannelPsfCalibration) else None
        maps = found.channels if isinstance(found, ChannelPsfCalibration) else found
        self.calibration, self.channels = found, maps.channels
        self.movies = movies_of(movies, self.channels, index)
        self._crops = [
            crop_of(*each) for each in enumerate(zip(self.movies, self.channels, strict=True))
        ]
        given = one_for_each(settings.camera if cameras is None else cameras, len(self.channels))
        self._cameras = [Settings.among({"camera": camera}).camera for camera in given]
        super().__init__(cropped(self.movies[0], self._crops[0]), settings, survey)

    def table(self, chunks: Iterable[Chunk]) -> pd.DataFrame:
        locs = super().table(chunks)
        locs.attrs["channels"] = [
            {
                "source": movie.path and str(movie.path),
                "index": dict(movie.index),
                "crop": crop and list(crop),
                "camera": describe_camera(survey.camera),
                "psf_sigma": sight.psf.size,
                "map_error_px": channel.error_px,
            }
            for movie, crop, survey, sight, channel in zip(
                self.movies, self._crops, self.survey.surveys, self.survey.psf.sights,
                self.channels, strict=True,
            )
        ]  # fmt: skip
        for channel, camera in zip(locs.attrs["channels"], self._cameras, strict=True):
            channel["given_camera"] = describe_camera(camera)  # for a recipe
        return locs

    def _calibrate(self) -> None:
        settings = self.settings
        if settings.method == "classic":
            raise PsfitError("The classic method fits one camera alone: use method='hybrid'.")
        if self._psfs:
            check_measured(settings)
            if settings.z_calibration is not None:
                raise PsfitError("This calibration already gives z: leave out z_calibration.")
        elif settings.box is not None:
            check_box(settings.box)
        widths = calibration_of(settings)
        if not isinstance(widths, AstigmaticCalibration | None):
            raise PsfitError(
                "One camera's PSF does not hold for the others: give calibrate_psf a stack for "
                "each camera, and use what it returns in place of the channels' calibration."
            )
        self._widths = widths

    @property
    def _beads_pixel_size_nm(self) -> float | None:
        of_widths = self._widths.pixel_size_nm if self._widths else None
        return self.channels[0].pixel_size_nm or of_widths

    def _surveyed(self) -> CamerasSurvey:
        settings, widths, psfs = self.settings, self._widths, self._psfs
        measured = [Spline.of(psf, settings.box) for psf in psfs.psfs] if psfs else []
        box = settings.box or (widths.box if widths else None)
        sigma = settings.psf_sigma or (widths.psf_sigma if widths else None)
        surveys = [
            survey_movie(
                movie,
                camera,
                crop=crop,
                box=box,
                psf_sigma=sigma and sigma * _zoom_of(self.channels[number]),
                is_astigmatic=widths is not None,
                measured=measured[number] if measured else None,
                is_alone=False,
                is_temporal=settings.background != "local",
            )
            for number, (movie, camera, crop) in enumerate(
                zip(self.movies, self._cameras, self._crops, strict=True)
            )
        ]
        for survey, channel in zip(surveys, self.channels, strict=True):
            warn_of_other_pixels(channel.pixel_size_nm, survey.camera.pixel_size_nm)
        if widths:
            widths.check_pixel_size(surveys[0].camera.pixel_size_nm)
        angle, shares = widths.angle if widths else None, psfs.shares if psfs else None
        return survey_cameras(surveys, self.channels, measured, shares=shares, angle=angle)

    def _finder(self, settings: Settings, region: Region) -> Finder:
        survey, psf = self.survey, self.survey.psf
        measured = psf if psf.has_depth else None
        own = survey.traits, survey.box, self.threshold, measured, self.angle, region
        return CamerasFinder(settings, *own, cameras=psf)

    @property
    def _frame_pixels(self) -> int:
        return sum(int(np.prod(each.reader.chip.shape)) for each in self.survey.surveys)


def movies_of(
    sources: Any, channels: Sequence[Channel], index: Mapping[str, int] | None
) -> list[Movie]:
    """One for each channel. Those of a split camera are all the whole movie."""
    count = len(channels)
    if count > MAX_CAMERAS:
        raise PsfitError(
            f"Up to {MAX_CAMERAS} channels are fitted together, not {count}: localize each, and "
            "align the tables."
        )
    listed = sources if isinstance(sources, list | tuple) else [sources]
    if len(listed) == 1 and channels[0].crop is not None:
        movies = [as_movie(listed[0], index)] * count
    else:
        movies = of_cameras(listed, count, index)
    if len(movies) != count:
        raise PsfitError(
            f"The calibration is of {count} channels, so give a list of {count} movies in its "
            f"order, not {len(movies)}."
        )
    if len({len(movie) for movie in movies}) > 1:
        raise PsfitError(
            f"The channels have {' and '.join(f'{len(movie):,}' for movie in movies)} frames, so "
            "they were not recorded together: localize each, and align the tables."
        )
    return movies


def crop_of(number: int, pair: tuple[Movie, Channel]) -> Region | None:
    """The channel's part of its movie, unless the movie is that part."""
    movie, channel = pair
    shape = tuple(movie.shape[1:])
    if channel.crop is None or shape == channel.shape:
        return None
    if shape == tuple(channel.frame_shape or shape):
        return channel.crop
    height, width = channel.frame_shape or shape
    raise PsfitError(
        f"Channel {number} has frames of {shape[0]}×{shape[1]} pixels, but the split beads "
        f"had {height}×{width}: record both on the same part of the camera, with the same binning."
    )


def _zoom_of(channel: Channel) -> float:
    """How many of its pixels one of the first channel's spans, in the middle of the field."""
    slopes = channel.warp.slopes(channel.warp.displacement.centre[None])[0]
    return float(abs(np.linalg.det(slopes)) ** -0.5)
