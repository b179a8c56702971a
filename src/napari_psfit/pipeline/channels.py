"""`localize_channels`: the movies of several cameras go in, one table comes out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from napari_psfit.camera import Camera
from napari_psfit.pipeline.channel_job import channel_job
from napari_psfit.pipeline.localize import run_job
from napari_psfit.settings import DEFAULT_EMITTERS, Classic, Settings


def localize_channels(
    movies: Any,
    calibration: Any,
    *,
    camera: Camera | Sequence[Camera | None] | None = None,
    box: int | None = None,
    psf_sigma: float | None = None,
    threshold: float | None = None,
    background: str = "auto",
    frames: Any = None,
    region: Any = None,
    index: Mapping[str, int] | None = None,
    model: str = "elliptical",
    method: str = "hybrid",
    classic: Classic | None = None,
    max_emitters: int = DEFAULT_EMITTERS,
    link_frames: bool = False,
    moving: bool = False,
    z_calibration: Any = None,
    seed: int = 0,
    device: str | Sequence[str] = "auto",
    threads: int | None = None,
    client: Any = None,
) -> pd.DataFrame:
    """Find and fit molecules that two to four cameras see at the same time.

    Each molecule is fitted as one place, with photons for each channel. No frame is resampled:
    every channel keeps its own pixels, noise, background and PSF. This is for biplane 3D, and for
    dyes that are told apart by the ratio of their photons.

    Parameters
    ----------
    movies
        A list with a movie for each channel, in the calibration's order; one movie with an axis of
        channels; or the whole frames of a split camera.
    calibration
        From `calibrate_channels`; or, for z as well, from `calibrate_psf` with a stack for each
        camera. Or the path of its file.
    camera
        One for all channels, or a list with one for each.
    region, psf_sigma
        In the first channel's pixels.
    z_calibration
        From `calibrate_astigmatism` on the first channel, if all channels share that astigmatism.
    box, threshold, background, frames, index, model, method, classic
        As for `localize`. The threshold is on what all channels show together.
    max_emitters, link_frames, moving, seed, device, threads, client
        As for `localize`.

    Returns
    -------
    pandas.DataFrame
        The table of `localize`, in the first channel's pixels. ``photons`` and ``background`` are
        sums over the channels, and each channel adds ``photons_0``, ``photons_0_err`` and so on.
        Molecules that lie outside any channel's frame are rejected.

    Examples
    --------
    >>> channels = calibrate_channels(["beads_left.tif", "beads_right.tif"])
    >>> locs = localize_channels(["left.tif", "right.tif"], channels)
    >>> ratio = locs["photons_1"] / locs["photons"]
    """
    cameras = list(camera) if isinstance(camera, list | tuple) else None
    settings = Settings.among(locals() | ({"camera": None} if cameras is not None else {}))
    return run_job(channel_job(movies, calibration, settings, cameras=cameras, index=index), client)
