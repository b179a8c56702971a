"""iPALM: z from how a molecule's light is shared among three cameras."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from napari_psfit.analysis.channels import camera_photons
from napari_psfit.analysis.columns import Floats, like, numbers, warn
from napari_psfit.base.errors import PsfitError
from napari_psfit.base.table import record_step
from napari_psfit.calibration.ipalm import three_movies
from napari_psfit.calibration.ipalm_calibration import IpalmCalibration, coarse_z
from napari_psfit.calibration.read import as_calibration
from napari_psfit.camera import Camera, make_sensor
from napari_psfit.camera.estimate import CameraEstimate
from napari_psfit.find.filters import variance_of
from napari_psfit.io.movies import Movie
from napari_psfit.pipeline.channel_job import channel_rig, file_of
from napari_psfit.pipeline.job import Job
from napari_psfit.pipeline.localize import run_job
from napari_psfit.pipeline.scenes import Scenes
from napari_psfit.pipeline.survey import Survey
from napari_psfit.settings import DEFAULT_EMITTERS, Settings

REASONS = ("outside_z_range", "no_fringes")  # for which a fitted spot is lost
_DOUBTFUL = 0.35  # of a period, between the fringes' z and the ellipticity's


def localize_ipalm(
    movies: Any,
    calibration: IpalmCalibration | str | os.PathLike[str],
    *,
    camera: Camera | Sequence[Camera] | None = None,
    threshold: float | None = None,
    background: str = "auto",
    frames: Any = None,
    region: Any = None,
    max_emitters: int = DEFAULT_EMITTERS,
    link_frames: bool = False,
    index: Mapping[str, int] | None = None,
    seed: int = 0,
    device: str | Sequence[str] = "auto",
    threads: int | None = None,
    client: Any = None,
) -> pd.DataFrame:
    """Localize the molecules of an iPALM recording in three dimensions.

    Parameters
    ----------
    movies
        The three cameras' movies, in the calibration's order and forms.
    calibration
        From `calibrate_ipalm`, or the path of its file.
    camera
        One for all three, or one for each.
    threshold, background, frames, region, max_emitters, link_frames, index, seed, device, threads
        As for `localize_channels`, which finds and fits the spots on all cameras together.
    client
        A ``dask.distributed.Client`` whose workers share the frames.

    Returns
    -------
    pandas.DataFrame
        The table of `localize_channels`, in the first camera's pixels, with ``z_nm``,
        ``z_err_nm``, ``coherence`` (the fringes' depth over the beads') and ``z_doubtful``, which
        is true where the molecule may be in the neighbouring period.

    Examples
    --------
    >>> locs = localize_ipalm(["run1.tif", "run2.tif", "run3.tif"], "ipalm.yaml")
    >>> locs = locs[~locs["z_doubtful"] & (locs["coherence"] > 0.5)]
    """
    cameras = list(camera) if isinstance(camera, list | tuple) else None
    settings = Settings.among(locals() | ({"camera": None} if cameras is not None else {}))
    return run_job(ipalm_job(movies, calibration, settings, cameras=cameras, index=index), client)


def ipalm_job(
    movies: Any,
    calibration: Any,
    settings: Settings,
    survey: Survey | None = None,
    *,
    cameras: Sequence[Camera | None] | None = None,
    index: Mapping[str, int] | None = None,
) -> Job:
    """The joint fit of three astigmatic cameras, whose table has z from their fringes."""
    ipalm, three = as_calibration(calibration, IpalmCalibration), three_movies(movies, index)
    _check_shapes(three, ipalm)
    rig = channel_rig(three, ipalm.channels, settings, cameras)
    # A learnt background holds a trace of the molecules, which bends the fringes of dim ones.
    finish = partial(_finished, ipalm)
    rig = replace(
        rig,
        calibration=ipalm.astigmatism,
        file=file_of(calibration),
        prefers_local=_has_flat_background,
        finish=finish,
    )
    return Job(rig, settings, survey)


def _has_flat_background(scenes: Scenes, block: range) -> bool:
    """Whether hardly a pixel has detail of a spot's size that reaches a third of its noise."""
    for reader in scenes.readers:
        image = reader.fetch(block, np.array([block.start])).on(None).background()[0]
        detail = image - gaussian_filter(image, reader.traits.box / 3)
        if np.quantile(9 * detail**2 / variance_of(image, reader.chip), 0.99) > 1:
            return False
    return True


def _finished(
    calibration: IpalmCalibration, spots: pd.DataFrame, cameras: Sequence[CameraEstimate]
) -> pd.DataFrame:
    locs, lost = _with_z(spots, calibration, _balance(calibration, cameras))
    own = spots.attrs["channels"]
    inputs = {f"{name}s": [each[name] for each in own] for name in ("source", "camera")}
    record_step(locs, spots, "ipalm", period_nm=calibration.period_nm, **inputs)
    locs.attrs["rejected"] = dict(sorted((Counter(locs.attrs["rejected"]) + lost).items()))
    return locs


def _balance(calibration: IpalmCalibration, cameras: Sequence[CameraEstimate]) -> Floats:
    """Factors that bring the cameras' photons to the calibration's scale.

    Two estimates of a gain differ by some percent, which would bend z. Unless all gains are
    known, the cameras are therefore taken to have kept their ratios.
    """
    if not (calibration.gains_estimated or any("photons_per_adu" in a.estimated for a in cameras)):
        return np.ones(3)
    shapes = [(int(height), int(width)) for height, width in calibration.frame_shapes]
    sensors = map(make_sensor, [each.camera for each in cameras], shapes)
    factors: Floats = calibration.gains / [np.mean(sensor.gain) for sensor in sensors]
    return factors / np.median(factors)


def _check_shapes(movies: Sequence[Movie], calibration: IpalmCalibration) -> None:
    for k, (movie, shape) in enumerate(zip(movies, calibration.frame_shapes, strict=True)):
        if movie.shape[1:] != tuple(shape):
            raise PsfitError(
                f"Camera {k + 1} has frames of {movie.shape[1:]} but was calibrated with "
                f"({shape[0]:g}, {shape[1]:g}): scan the beads on the same part of the chip."
            )


def _with_z(
    spots: pd.DataFrame, calibration: IpalmCalibration, balance: Floats
) -> tuple[pd.DataFrame, Counter[str]]:
    """The `spots` that the fringes give a z, and how many they do not, by reason."""
    period = calibration.period_nm
    photons, variances = camera_photons(spots, "iPALM", range(3))
    solution = calibration.fringes.solve(photons * balance, variances * balance**2)
    coarse = coarse_z(calibration, numbers(spots, "sigma_y"), numbers(spots, "sigma_x"))
    turns = coarse / calibration.scan_period_nm - solution.phase / (2 * np.pi)
    z = (solution.phase / (2 * np.pi) + np.rint(turns)) * period
    columns = {
        "z_nm": z,
        "z_err_nm": solution.phase_err * period / (2 * np.pi),
        "coherence": solution.coherence,
    }
    locs = spots.assign(
        **{name: like(spots["x"], values) for name, values in columns.items()},
        z_doubtful=abs(turns - np.rint(turns)) > _DOUBTFUL,
    )
    _check_agreement(locs[spots["z_err_nm"] < period / 8])
    is_lost = [
        # Far from the focus the ellipticity falls again, but both widths together still tell.
        ~spots["z_nm"].between(*calibration.z_range_nm).to_numpy(),
        ~((solution.brightness > 0) & (solution.phase_err < np.pi)),
    ]
    reason = np.select(is_lost, REASONS, "")
    return locs[reason == ""].reset_index(drop=True), Counter(reason[reason != ""].tolist())


def _check_agreement(sure: pd.DataFrame) -> None:
    """Warn if even the molecules whose period is `sure` do not fit the calibration."""
    misfits = sure["z_doubtful"] | (sure["coherence"] > 1.5)
    if len(sure) >= 20 and misfits.mean() > 0.15:
        warn(
            f"The fringes of {misfits.mean():.0%} of the bright molecules do not fit their shapes, "
            "so z cannot be trusted: give the cameras in the calibration's order, or calibrate "
            "again if the microscope has drifted."
        )
