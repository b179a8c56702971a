"""What one localization looks like beside its fit."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.find.cameras import sights_of
from napari_psfit.find.frames import Frames
from napari_psfit.fit.models.base import Psf
from napari_psfit.fit.models.cameras import Sight
from napari_psfit.fit.models.spline import Spline
from napari_psfit.pipeline.job import Job
from napari_psfit.simulate import spot_images

Image = NDArray[np.float64]


def unlinked(job: Job) -> Job:
    """`job`, of whatever kind, with a row for each frame in place of one for each blink."""
    single = copy.copy(job)
    single.settings = replace(job.settings, link_frames=False)
    return single


def view_spot(job: Job, locs: pd.DataFrame, row: int) -> tuple[Image, Image, Image]:
    """The photons around ``locs.iloc[row]``, the model of all `locs` there, and their difference.

    `locs` holds the fits of one frame as `job` gave them. Unusable pixels are NaN. Cameras that
    were fitted together lie side by side, each on its own pixels.
    """
    spot, box = locs.iloc[row], job.survey.box
    number = int(spot["frame"])
    frames, psf = job.read(range(number, number + 1)), job.finder_at(number).psf
    is_near = np.hypot(locs["y"] - spot["y"], locs["x"] - spot["x"]).to_numpy() < 2 * box
    near, middle = locs[is_near], int(is_near[:row].sum())
    near = near.assign(angle=job.angle) if job.angle else near
    if sights := sights_of(psf):
        views = [
            _view(own, sight.psf, _as_seen(near, k, sight, job), middle, box)
            for k, (own, sight) in enumerate(zip(frames.cameras, sights, strict=True))
        ]
        # The table has only the sum of the cameras' levels.
        levelled = [(seen, model + np.nanmean(seen - model)) for seen, model in views]
        photons, model = (np.hstack(images) for images in zip(*levelled, strict=True))
    else:
        photons, model = _view(frames, psf, near, middle, box)
        first, y, x = (np.array([round(value)]) for value in (0, spot["y"], spot["x"]))
        model += spot["background"] - frames.background_in(first, y, x, box)[0]
    return photons, model, photons - model


def _view(frames: Frames, psf: Psf, near: pd.DataFrame, row: int, box: int) -> tuple[Image, Image]:
    """One camera's photons around a `row` of `near`, and their model without its level."""
    y, x = np.rint(near[["y", "x"]].to_numpy()[[row]]).astype(int).T
    top, left = frames.corners(y, x, box)
    square = np.s_[0, top[0] : top[0] + box, left[0] : left[0] + box]
    photons = frames.photons()[square].astype(float)
    photons[frames.counts[square] >= frames.chip.sensor.saturation] = np.nan
    near = near.assign(y=near["y"] - top[0], x=near["x"] - left[0])
    if isinstance(psf, Spline):
        emitters = np.c_[near[["y", "x", "photons"]], psf.depth_of(near["z_nm"].to_numpy())]
        images = np.array([psf.image(emitter, (box, box), (y[0], x[0])) for emitter in emitters])
    else:
        images = spot_images(near, box)
    return photons, images.sum(axis=0) + frames.background()[square]


def _as_seen(locs: pd.DataFrame, camera: int, sight: Sight, job: Job) -> pd.DataFrame:
    """The rows with the place, photons and shape that they have on this camera."""
    channel = job.rig.views[camera].channel
    assert channel is not None
    y, x = channel.from_first(locs[["y", "x"]].to_numpy(float)).T
    angle = locs["angle"].to_numpy() if "angle" in locs else np.zeros(len(locs))
    size = sight.scales[0] * (locs["sigma_x"] + locs["sigma_y"]) / 2
    stretch = sight.scales[1] * (locs["sigma_x"] - locs["sigma_y"]) / 2
    return locs.assign(
        y=y,
        x=x,
        photons=locs[f"photons_{camera}"],
        sigma_y=size - stretch,
        sigma_x=size + stretch,
        angle=np.arctan2(*sight.middle_slopes @ [np.sin(angle), np.cos(angle)]),
    )
