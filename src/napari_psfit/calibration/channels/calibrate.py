"""`calibrate_channels`: from beads seen in several channels to the maps between them."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from napari_psfit.analysis.columns import warn
from napari_psfit.base.errors import PsfitError, check_choice, worded
from napari_psfit.base.table import pixel_size_of
from napari_psfit.calibration.channel_calibration import Channel, ChannelCalibration, Crop
from napari_psfit.calibration.channels.places import (
    beads_in_movie,
    beads_in_table,
    mean_places,
    paired_places,
)
from napari_psfit.calibration.channels.sources import (
    SPLITS,
    along_channel_axis,
    halves,
    one_for_each,
)
from napari_psfit.calibration.photons import CameraPhotons
from napari_psfit.calibration.registration import AmbiguousBeadsError, pair_beads
from napari_psfit.camera import Camera
from napari_psfit.io.atomic import as_path
from napari_psfit.io.movies import Movie, as_movie, is_movie
from napari_psfit.io.tables import read_localizations

FEWEST_BEADS = 5  # three for an affine map, and two to check it
ZOOM = 2.5  # by which the channels' pixels may differ in size

_POOR_PX = 0.5


class _View(NamedTuple):
    """The beads that a channel shows, and what else is known of it."""

    beads: pd.DataFrame
    frame_shape: tuple[int, int] | None
    pixel_size_nm: float | None
    crop: Crop | None = None


def calibrate_channels(
    beads: Any,
    *,
    split: str | None = None,
    camera: Camera | Sequence[Camera] | None = None,
    index: Mapping[str, int] | None = None,
    device: str | Sequence[str] = "auto",
) -> ChannelCalibration:
    """Find where each channel's pixels lie in the first one's, from beads that all of them see.

    No starting guess is needed: a channel may be far shifted, turned, mirrored or magnified.
    Cross-validation chooses a shift, an affine map or a polynomial.

    Parameters
    ----------
    beads
        A list with an image, a movie or a table for each channel, as paths, arrays, Image layers
        or DataFrames. Or one of these that holds all channels: along an axis of channels, or on
        the two halves of a split camera. Tables with z_nm register z too.
    split
        "left-right" or "top-bottom", for a split camera. By default both are tried.
    camera
        One for all channels, or one for each.
    index, device
        As for `localize`.

    Returns
    -------
    ChannelCalibration
        To be judged by its `plot`, kept with `save` and given to `align` or
        `localize_channels`.

    Examples
    --------
    >>> channels = calibrate_channels(["green.tif", "red.tif"])
    >>> red = align(localize("red_run.tif"), channels, channel=1)
    """
    splits = SPLITS if split is None else (check_choice("split", split, SPLITS),)
    sources = list(beads) if isinstance(beads, list | tuple) else [beads]
    if len(sources) == 1 and split is None:
        sources = sources if _is_table(sources[0]) else along_channel_axis(sources[0], index)
    if not sources or (split is not None and len(sources) > 1):
        raise PsfitError(
            worded("beads must hold two or more channels, or be one image that {split} divides.")
        )
    cameras = one_for_each(camera, len(sources))
    views = [_view(*each, index, device) for each in zip(sources, cameras, strict=True)]
    calibration = _register(views) if len(views) > 1 else _register_halves(views[0], splits)
    warn_if_poor(calibration)
    return calibration


def warn_if_poor(calibration: ChannelCalibration) -> None:
    for number, channel in enumerate(calibration.channels):
        if channel.error_px > _POOR_PX:
            warn(
                f"Channel {number} is registered only to {channel.error_px:.2f} pixels: "
                "use more beads, brighter and in focus, all over the field."
            )


def _is_table(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return as_path(source).is_file() and not is_movie(as_path(source))
    return isinstance(source, pd.DataFrame)


def _view(
    source: Any, camera: Camera | None, index: Mapping[str, int] | None, device: str | Sequence[str]
) -> _View:
    if _is_table(source):
        locs = source if isinstance(source, pd.DataFrame) else read_localizations(source)
        shape = locs.attrs.get("movie_shape")
        frame_shape = None if shape is None else (int(shape[-2]), int(shape[-1]))
        size = pixel_size_of(locs) or (camera or Camera()).pixel_size_nm
        return _View(beads_in_table(locs), frame_shape, size)
    frames = source if isinstance(source, Movie) else as_movie(source, index)
    movie = CameraPhotons(frames, camera, is_for_places=True)
    return _View(
        beads_in_movie(movie, device), (movie.shape[1], movie.shape[2]), movie.pixel_size_nm
    )


def _register(views: Sequence[_View]) -> ChannelCalibration:
    places = [mean_places(view.beads)[["y", "x"]].to_numpy() for view in views]
    channels = [Channel()]
    for k in range(1, len(views)):
        pairs = pair_beads(places[0], places[k], f"channel {k}", fewest=FEWEST_BEADS, zoom=ZOOM)
        first, own = paired_places(views[0].beads, views[k].beads, *pairs)
        channels.append(Channel.from_pairs(own, first))
    return ChannelCalibration(
        tuple(
            replace(each, crop=v.crop, frame_shape=v.frame_shape, pixel_size_nm=v.pixel_size_nm)
            for each, v in zip(channels, views, strict=True)
        )
    )


def _register_halves(view: _View, splits: Sequence[str]) -> ChannelCalibration:
    """By the split under which the most beads pair up."""
    if view.frame_shape is None:
        raise PsfitError(
            "One table can be split only if attrs['movie_shape'] gives its frames' size: "
            "set that, or give a table for each channel."
        )
    found, refusals = [], []
    for split in splits:
        try:
            found.append(
                _register([_cropped(view, crop) for crop in halves(view.frame_shape, split)])
            )
        except AmbiguousBeadsError:
            raise
        except PsfitError as error:
            refusals.append(f"Split {split}: {error}")
    if not found:
        raise PsfitError(
            f"One image was given, so its halves were taken as the channels. {' '.join(refusals)}"
        )
    return max(found, key=lambda calibration: len(calibration.channels[1].beads))


def _cropped(view: _View, crop: Crop) -> _View:
    beads = view.beads.assign(y=view.beads["y"] - crop[0], x=view.beads["x"] - crop[2])
    size = np.array([crop[1] - crop[0], crop[3] - crop[2]])
    inside = ((beads[["y", "x"]] >= -0.5) & (beads[["y", "x"]] < size - 0.5)).all(axis=1)
    return view._replace(beads=beads[inside], crop=crop)
