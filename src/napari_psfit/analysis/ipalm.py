"""iPALM: z from how a molecule's light is shared among three cameras."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.analysis.amplitudes import fit_amplitudes
from napari_psfit.analysis.bead_widths import calibrate_widths, check_step
from napari_psfit.analysis.beads import cut_boxes, find_beads, fit_boxes, mean_image
from napari_psfit.analysis.calibration import as_calibration
from napari_psfit.analysis.columns import Floats, like, numbers, warn
from napari_psfit.analysis.fringes import Fringes, fit_fringes
from napari_psfit.analysis.ipalm_calibration import IpalmCalibration, coarse_z
from napari_psfit.analysis.photons import CameraPhotons, SummedPhotons
from napari_psfit.analysis.registration import moved, register
from napari_psfit.camera import Camera
from napari_psfit.errors import PsfitError, check_number
from napari_psfit.io.movies import as_movie, as_stack
from napari_psfit.job import Job
from napari_psfit.settings import DEFAULT_EMITTERS, Settings, check_box, describe_camera
from napari_psfit.table import record_step

WAVELENGTHS_A_PERIOD = 2.3348  # PeakSelector's

_REGISTRATION_BOX = 13
_DOUBTFUL = 0.35  # of a period, between the fringes' z and the ellipticity's


def calibrate_ipalm(
    scans: Any,
    *,
    z_step_nm: float,
    wavelength_nm: float = 680.0,
    period_nm: float | None = None,
    camera: Camera | Sequence[Camera] | None = None,
    box: int | None = None,
    index: Mapping[str, int] | None = None,
    device: str | Sequence[str] = "auto",
) -> IpalmCalibration:
    """Register three cameras and measure their fringes, from beads stepped through z.

    Parameters
    ----------
    scans
        The three cameras' stacks, each a path, an array or an Image layer, or one of these with
        an axis for the cameras. They must show the same three or more beads.
    z_step_nm
        How far the stage moved between planes. A negative step turns z round.
    wavelength_nm, period_nm
        The fringes' period, which sets the scale of z, is the wavelength over 2.3348 unless given.
    camera
        One for all three, or one for each.
    box, index, device
        As for `calibrate_astigmatism`.

    Returns
    -------
    IpalmCalibration
        To be judged by its `plot`, kept with `save` and given to `localize_ipalm`.

    Examples
    --------
    >>> calibration = calibrate_ipalm(["scan1.tif", "scan2.tif", "scan3.tif"], z_step_nm=8)
    """
    step = check_step(z_step_nm)
    period = check_number("wavelength_nm", wavelength_nm, 200, 2000) / WAVELENGTHS_A_PERIOD
    period = period if period_nm is None else check_number("period_nm", period_nm, 50, 2000)
    if abs(step) > period / 4:
        raise PsfitError(
            f"Steps of {abs(step):g} nm are too coarse for fringes of {period:.0f} nm: "
            f"scan in steps of at most {period / 4:.0f} nm."
        )
    cameras = _open_cameras(scans, camera, index)
    registration_box = _REGISTRATION_BOX if box is None else check_box(box)
    places = [_bead_places(each, registration_box, device) for each in cameras]
    maps = [register(places[0], places[k], f"camera {k + 1}") for k in (1, 2)]
    transforms = np.array([np.eye(2, 3), *(transform for transform, _ in maps)])
    astigmatism, fits = calibrate_widths(SummedPhotons(cameras, transforms), step, 1, box, device)
    amplitudes, _ = fit_amplitudes(fits, cameras, transforms, astigmatism.angle, astigmatism.box)
    shares = amplitudes / amplitudes.sum(axis=1, keepdims=True)
    fringes, scan_period, z, rms = _measure_fringes(fits, shares, period)
    steps = pd.DataFrame(np.c_[z, shares]).groupby(np.rint(z / step)).median()
    return IpalmCalibration(
        astigmatism=astigmatism,
        transforms=transforms,
        frame_shapes=np.array([each.shape[1:] for each in cameras], float),
        fringes=fringes,
        period_nm=period,
        gains=_gains(cameras),
        gains_estimated=_are_gains_estimated(cameras),
        registration_error_px=round(max(left for _, left in maps), 4),
        scan_period_nm=scan_period,
        z_rms_nm=round(rms, 2),
        measured=steps.round(3).round({0: 1}).to_numpy().T,
    )


def localize_ipalm(
    movies: Any,
    calibration: IpalmCalibration | str | os.PathLike[str],
    *,
    camera: Camera | Sequence[Camera] | None = None,
    threshold: float | None = None,
    frames: Any = None,
    region: Any = None,
    max_emitters: int = DEFAULT_EMITTERS,
    index: Mapping[str, int] | None = None,
    seed: int = 0,
    device: str | Sequence[str] = "auto",
    threads: int | None = None,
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
    threshold, frames, region, max_emitters, index, seed, device, threads
        As for `localize`, which finds and fits the spots on the cameras' sum.

    Returns
    -------
    pandas.DataFrame
        The table of `localize`, on the first camera's pixels, with ``z_nm``, ``z_err_nm``,
        ``coherence`` (the fringes' depth over the beads') and ``z_doubtful``, which is true where
        the molecule may be in the neighbouring period.

    Examples
    --------
    >>> locs = localize_ipalm(["run1.tif", "run2.tif", "run3.tif"], "ipalm.yaml")
    >>> locs = locs[~locs["z_doubtful"] & (locs["coherence"] > 0.5)]
    """
    calibration = as_calibration(calibration, IpalmCalibration)
    cameras = _open_cameras(movies, camera, index)
    _check_shapes(cameras, calibration)
    total = SummedPhotons(cameras, calibration.transforms, mirror=True)
    summed = Camera(
        offset=0,
        photons_per_adu=1,
        read_noise=float(total.read_variance) ** 0.5,
        emccd=total.excess > 1,
        pixel_size_nm=total.pixel_size_nm,
    )
    settings = Settings(
        camera=summed,
        z_calibration=calibration.astigmatism,
        threshold=threshold,
        frames=frames,
        region=region,
        max_emitters=max_emitters,
        seed=seed,
        device=device,  # type: ignore[arg-type]
        threads=threads,
    )
    job = Job(total, settings)
    # Resampling smooths the finest noise, which a survey takes for a wrong camera.
    job.survey = replace(job.survey, doubts=())
    spots = job.table(job.chunks())
    locs, lost = _with_z(spots, cameras, calibration)
    record_step(
        locs,
        spots,
        "ipalm",
        period_nm=calibration.period_nm,
        sources=[each.movie.path and str(each.movie.path) for each in cameras],
        cameras=[describe_camera(each.estimate.camera) for each in cameras],
    )
    _record_cameras(locs.attrs, cameras, lost)
    return locs


def _open_cameras(
    sources: Any, camera: Any, index: Mapping[str, int] | None
) -> list[CameraPhotons]:
    if isinstance(sources, list | tuple):
        movies = [as_movie(source, index) for source in sources]
    else:
        stack, fixed = as_stack(sources), dict(index or {})
        free = {
            name: n
            for name, n in zip(stack.axes[:-2], stack.shape, strict=False)
            if name not in fixed
        }
        axes = [name for name, n in free.items() if n == 3 and name != "time" and len(free) > 1]
        movies = [as_movie(stack, {**fixed, axes[0]: k}) for k in range(3)] if axes else []
    if len(movies) != 3:
        raise PsfitError("iPALM needs three cameras' movies: give a list of three, in their order.")
    if len({len(movie) for movie in movies}) > 1:
        raise PsfitError(
            f"The cameras have {', '.join(str(len(movie)) for movie in movies)} frames, so they "
            "did not record together: give three movies of one recording."
        )
    cameras = list(camera) if isinstance(camera, list | tuple) else [camera] * 3
    if len(cameras) != 3:
        raise PsfitError(f"camera must be one Camera or three, not {len(cameras)}.")
    return [CameraPhotons(*pair) for pair in zip(movies, cameras, strict=True)]


def _bead_places(camera: CameraPhotons, box: int, device: str | Sequence[str]) -> Floats:
    image = mean_image(camera)
    beads = find_beads(image, box)
    if not len(beads):
        return np.empty((0, 2))
    boxes = cut_boxes(image[None], beads, box)
    return fit_boxes(boxes, beads, camera, None, device)[["y", "x"]].to_numpy()


def _measure_fringes(
    fits: pd.DataFrame, shares: Floats, period: float
) -> tuple[Fringes, float, Floats, float]:
    """The fringes, their period in the scan, each fit's z by them, and the RMS error of that z."""
    z = fits["z_nm"].to_numpy()
    if np.ptp(z) < period:
        raise PsfitError(
            f"The beads can be followed over {np.ptp(z):.0f} nm, less than one fringe of "
            f"{period:.0f} nm: record a longer scan, and check z_step_nm."
        )
    fringes, scan_period, phase = fit_fringes(z, fits["bead"].to_numpy(), shares, period)
    rms = np.inf
    if fringes.tells_z:
        miss = np.angle(np.exp(1j * (fringes.solve(shares, shares).phase - phase)))
        rms = float(np.sqrt(np.mean(miss**2))) / (2 * np.pi)
    if rms > 0.1:
        raise PsfitError(
            "The cameras' brightnesses do not oscillate with z, in three different phases: "
            "check the interferometer's alignment, the three scans and z_step_nm."
        )
    if abs(scan_period / period - 1) > 0.05:
        warn(
            f"The scan's fringes repeat every {scan_period:.0f} nm, but z will be scaled by a "
            f"period of {period:.0f} nm: check z_step_nm and wavelength_nm, or set period_nm."
        )
    return fringes, scan_period, phase * scan_period / (2 * np.pi), rms * period


def _gains(cameras: Sequence[CameraPhotons]) -> Floats:
    return np.array([np.mean(camera.sensor.gain) for camera in cameras], float)


def _are_gains_estimated(cameras: Sequence[CameraPhotons]) -> bool:
    return any("photons_per_adu" in camera.estimate.estimated for camera in cameras)


def _check_shapes(cameras: Sequence[CameraPhotons], calibration: IpalmCalibration) -> None:
    for k, (camera, shape) in enumerate(zip(cameras, calibration.frame_shapes, strict=True)):
        if camera.shape[1:] != tuple(shape):
            raise PsfitError(
                f"Camera {k + 1} has frames of {camera.shape[1:]} but was calibrated with "
                f"({shape[0]:g}, {shape[1]:g}): scan the beads on the same part of the chip."
            )


def _balance(cameras: Sequence[CameraPhotons], calibration: IpalmCalibration) -> Floats:
    """Factors that bring the cameras' photons to the calibration's scale.

    Two estimates of a gain differ by some percent, which would bend z. Unless all gains are known,
    the cameras are therefore taken to have kept their ratios.
    """
    if not (calibration.gains_estimated or _are_gains_estimated(cameras)):
        return np.ones(3)
    factors: Floats = calibration.gains / _gains(cameras)
    return factors / np.median(factors)


def _with_z(
    spots: pd.DataFrame, cameras: Sequence[CameraPhotons], calibration: IpalmCalibration
) -> tuple[pd.DataFrame, Counter[str]]:
    """The `spots` that the fringes give a z, and how many they do not, by reason."""
    shape, period = calibration.astigmatism, calibration.period_nm
    photons, variances = fit_amplitudes(
        spots, cameras, calibration.transforms, shape.angle, shape.box
    )
    balance = _balance(cameras, calibration)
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
    reasons = {
        "outside_frame": ~_seen_by_all(spots, calibration),
        # Far from the focus the ellipticity falls again, but both widths together still tell.
        "outside_z_range": ~spots["z_nm"].between(*calibration.z_range_nm).to_numpy(),
        "no_fringes": ~((solution.brightness > 0) & (solution.phase_err < np.pi)),
    }
    reason = np.select(list(reasons.values()), list(reasons), "")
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


def _seen_by_all(spots: pd.DataFrame, calibration: IpalmCalibration) -> NDArray[np.bool_]:
    """Whether each spot lies clear of the edges of the cameras that are resampled."""
    places, margin = spots[["y", "x"]].to_numpy(), 2 * calibration.astigmatism.psf_sigma
    is_seen = np.ones(len(spots), bool)
    for transform, shape in zip(
        calibration.transforms[1:], calibration.frame_shapes[1:], strict=True
    ):
        there = moved(transform, places) + 0.5
        is_seen &= np.minimum(there, shape - there).min(axis=1) >= margin
    return is_seen


def _record_cameras(
    attrs: dict[Any, Any], cameras: Sequence[CameraPhotons], lost: Counter[str]
) -> None:
    for k, camera in enumerate(cameras):
        attrs["notes"] += [f"Camera {k + 1}: {note}" for note in camera.estimate.notes]
    estimated = [name for camera in cameras for name in camera.estimate.estimated]
    attrs["estimated"] = list(dict.fromkeys([*attrs["estimated"], *estimated]))
    attrs["rejected"] = dict(sorted((Counter(attrs["rejected"]) + lost).items()))
