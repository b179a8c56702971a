"""A run over the movies of several cameras, which are fitted together."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from napari_psfit.base.errors import Keyword, PsfitError, worded
from napari_psfit.calibration.astigmatism import AstigmaticCalibration
from napari_psfit.calibration.channel_calibration import Channel, ChannelCalibration
from napari_psfit.calibration.channel_psf import ChannelPsfCalibration
from napari_psfit.calibration.channels.sources import of_cameras, one_for_each
from napari_psfit.calibration.read import as_calibration
from napari_psfit.camera import Camera
from napari_psfit.find.detect import Region
from napari_psfit.fit.emitters import MAX_CAMERAS
from napari_psfit.fit.models.spline import Spline
from napari_psfit.io.movies import Movie, as_movie
from napari_psfit.pipeline.depth import calibration_of, check_measured
from napari_psfit.pipeline.job import Job
from napari_psfit.pipeline.rig import Rig, View
from napari_psfit.pipeline.survey import Survey
from napari_psfit.settings import Settings, check_box


def channel_job(
    movies: Any,
    calibration: Any,
    settings: Settings,
    survey: Survey | None = None,
    *,
    cameras: Sequence[Camera | None] | None = None,
    index: Mapping[str, int] | None = None,
) -> Job:
    """The `Job` of `localize_channels`, with `cameras` in place of the one in `settings`."""
    return Job(channel_rig(movies, calibration, settings, cameras, index), settings, survey)


def channel_rig(
    movies: Any,
    calibration: Any,
    settings: Settings,
    cameras: Sequence[Camera | None] | None = None,
    index: Mapping[str, int] | None = None,
) -> Rig:
    found = as_calibration(calibration, (ChannelCalibration, ChannelPsfCalibration))
    assert isinstance(found, ChannelCalibration | ChannelPsfCalibration)
    psfs = found if isinstance(found, ChannelPsfCalibration) else None
    channels = (found.channels if isinstance(found, ChannelPsfCalibration) else found).channels
    own = movies_of(movies, channels, index)
    crops = [crop_of(*each) for each in enumerate(zip(own, channels, strict=True))]
    given = one_for_each(settings.camera if cameras is None else cameras, len(channels))
    checked = [Settings.among({"camera": camera}).camera for camera in given]
    widths = _checked_widths(settings, is_measured=psfs is not None)
    measured = [Spline.of(psf, settings.box) for psf in psfs.psfs] if psfs else [None] * len(own)
    views = tuple(map(View, own, checked, measured, channels, crops))
    return Rig(views, widths, psfs.shares if psfs else None, file_of(calibration))


def file_of(calibration: Any) -> str | None:
    """Its absolute path, unless it was given in memory."""
    return str(Path(calibration).absolute()) if isinstance(calibration, str | os.PathLike) else None


def _checked_widths(settings: Settings, *, is_measured: bool) -> AstigmaticCalibration | None:
    """The astigmatism that the settings name, if they suit several cameras."""
    if settings.method == "classic":
        words = "The classic method fits one camera alone: use {}."
        raise PsfitError(worded(words, Keyword("method", "hybrid")))
    if is_measured:
        check_measured(settings)
        if settings.z_calibration is not None:
            raise PsfitError(worded("This calibration already gives z: leave out {z_calibration}."))
    elif settings.box is not None:
        check_box(settings.box)
    widths = calibration_of(settings)
    if not isinstance(widths, AstigmaticCalibration | None):
        raise PsfitError(
            "One camera's PSF does not hold for the others: give calibrate_psf a stack for "
            "each camera, and use what it returns in place of the channels' calibration."
        )
    return widths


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
