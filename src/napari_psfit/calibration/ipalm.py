"""Calibrating iPALM: where its three cameras look, and their fringes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from napari_psfit.analysis.columns import Floats, warn
from napari_psfit.base.errors import PsfitError, check_number, worded
from napari_psfit.calibration.amplitudes import fit_amplitudes
from napari_psfit.calibration.bead_widths import calibrate_widths, check_step
from napari_psfit.calibration.beads import cut_boxes, find_beads, fit_boxes, mean_image
from napari_psfit.calibration.channels.sources import of_cameras, one_for_each
from napari_psfit.calibration.fringes import Fringes, fit_fringes
from napari_psfit.calibration.ipalm_calibration import IpalmCalibration
from napari_psfit.calibration.photons import CameraPhotons, SummedPhotons
from napari_psfit.calibration.registration import register
from napari_psfit.calibration.sweep import one_sweep
from napari_psfit.camera import Camera
from napari_psfit.io.movies import Movie
from napari_psfit.settings import check_box

WAVELENGTHS_A_PERIOD = 2.3348  # PeakSelector's

_REGISTRATION_BOX = 13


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
    pairs = zip(three_movies(scans, index), one_for_each(camera, 3), strict=True)
    cameras, step = one_sweep([CameraPhotons(*pair) for pair in pairs], step)
    registration_box = _REGISTRATION_BOX if box is None else check_box(box)
    places = [_bead_places(each, registration_box, device) for each in cameras]
    maps = [register(places[0], places[k], f"camera {k + 1}") for k in (1, 2)]
    transforms = np.array([np.eye(2, 3), *(transform for transform, _ in maps)])
    astigmatism, fits = calibrate_widths(SummedPhotons(cameras, transforms), step, 1, box, device)
    amplitudes = fit_amplitudes(fits, cameras, transforms, astigmatism.angle, astigmatism.box)
    shares = amplitudes / amplitudes.sum(axis=1, keepdims=True)
    fringes, scan_period, z, rms = _measure_fringes(fits, shares, period)
    steps = pd.DataFrame(np.c_[z, shares]).groupby(np.rint(z / step)).median()
    return IpalmCalibration(
        astigmatism=astigmatism,
        transforms=transforms,
        frame_shapes=np.array([each.shape[1:] for each in cameras], float),
        fringes=fringes,
        period_nm=period,
        gains=np.array([np.mean(each.sensor.gain) for each in cameras], float),
        gains_estimated=any("photons_per_adu" in each.estimate.estimated for each in cameras),
        registration_error_px=round(max(left for _, left in maps), 4),
        scan_period_nm=scan_period,
        z_rms_nm=round(rms, 2),
        measured=steps.round(3).round({0: 1}).to_numpy().T,
    )


def three_movies(sources: Any, index: Mapping[str, int] | None) -> list[Movie]:
    """From a list, or from along an axis of that length."""
    movies = of_cameras(sources, 3, index)
    if len(movies) != 3:
        raise PsfitError("iPALM needs three cameras' movies: give a list of three, in their order.")
    if len({len(movie) for movie in movies}) > 1:
        raise PsfitError(
            f"The cameras have {', '.join(str(len(movie)) for movie in movies)} frames, so they "
            "did not record together: give three movies of one recording."
        )
    return movies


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
            worded(
                "The beads can be followed over {} nm, less than one fringe of {} nm: record a "
                "longer scan, and check {z_step_nm}.",
                f"{np.ptp(z):.0f}",
                f"{period:.0f}",
            )
        )
    fringes, scan_period, phase = fit_fringes(z, fits["bead"].to_numpy(), shares, period)
    rms = np.inf
    if fringes.tells_z:
        miss = np.angle(np.exp(1j * (fringes.solve(shares, shares).phase - phase)))
        rms = float(np.sqrt(np.mean(miss**2))) / (2 * np.pi)
    if rms > 0.1:
        raise PsfitError(
            worded(
                "The cameras' brightnesses do not oscillate with z, in three different phases: "
                "check the interferometer's alignment, the three scans and {z_step_nm}."
            )
        )
    if abs(scan_period / period - 1) > 0.05:
        warn(
            worded(
                "The scan's fringes repeat every {} nm, but z will be scaled by a period of {} "
                "nm: check {z_step_nm} and {wavelength_nm}, or set {period_nm}.",
                f"{scan_period:.0f}",
                f"{period:.0f}",
            )
        )
    return fringes, scan_period, phase * scan_period / (2 * np.pi), rms * period
