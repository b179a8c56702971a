"""`fit_rois`: the fits on their own, for ROIs that the user has cut."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from napari_psfit._version import __version__
from napari_psfit.base.errors import PsfitError, check_number, warn
from napari_psfit.calibration.psf import PsfCalibration
from napari_psfit.calibration.read import as_calibration
from napari_psfit.camera import Sensor
from napari_psfit.compute.devices import Devices, open_devices, suited
from napari_psfit.compute.random import spot_keys
from napari_psfit.fit import selfcheck
from napari_psfit.fit.emitters import Columns
from napari_psfit.fit.hybrid import HybridBatch
from napari_psfit.fit.models.spline import Spline
from napari_psfit.fit.rois import STATUS_NAMES, Rois, Status
from napari_psfit.fit.single import fit_measured, fit_spots
from napari_psfit.pipeline.depth import check_measured
from napari_psfit.settings import BOXES, MEASURED_BOXES, Classic, Settings

_CPU_BLOCK, _GPU_BLOCK = 2**13, 2**18  # ROIs
_FEWEST_PIXELS = 2**25  # for a card, which takes longer to start than one core takes to fit fewer
_SLOWER = 8  # the joint fit than the hybrid one


def fit_rois(
    rois: ArrayLike,
    *,
    model: str = "elliptical",
    angle: float | None = None,
    method: str = "hybrid",
    classic: Classic | None = None,
    z_calibration: Any = None,
    seed: int = 0,
    device: str | Sequence[str] = "auto",
    threads: int | None = None,
) -> pd.DataFrame:
    """Fit one spot to each ROI, with no starting guess.

    Parameters
    ----------
    rois
        (n, box, box) photons, with an odd box from 5 to 21, or to 63 with `z_calibration`. NaN and
        infinite pixels are left out.
    angle
        For the rotated model, the direction of sigma_x in radians, from x towards y. By default
        it is fitted for each spot, between −π/4 and π/4.
    z_calibration
        From `calibrate_psf`, or the path of its file. The spots are then fitted with that PSF and
        not with a Gaussian, which adds ``z_nm`` and ``z_err_nm``.
    model, method, classic, seed, device, threads
        As for `localize`.

    Returns
    -------
    pandas.DataFrame
        One row for each ROI, in order, with y and x in the ROI's own pixels. Only rows whose
        ``status`` is ``"ok"`` are measurements.

    Examples
    --------
    >>> fits = fit_rois(rois, model="round")
    >>> good = fits[fits["status"] == "ok"]
    """
    settings = Settings(
        model=model,
        method=method,
        classic=Classic() if classic is None else classic,
        seed=seed,
        device=device,  # type: ignore[arg-type]
        threads=threads,
    )
    if angle is not None:
        angle = check_number("angle, in radians,", angle, -2 * np.pi, 2 * np.pi)
        if model != "rotated":
            raise PsfitError("Only the rotated model has an angle: add model='rotated'.")
    psf = None
    if z_calibration is not None:
        check_measured(settings)
        psf = Spline.of(as_calibration(z_calibration, PsfCalibration))
    photons = _checked_rois(rois, MEASURED_BOXES if psf else BOXES)
    _warn_of_negatives(photons)
    check = selfcheck.measured_disagreement if psf else selfcheck.disagreement
    check = selfcheck.classic_disagreement if method == "classic" else check
    pixels = photons.size * (_SLOWER if psf or model == "rotated" else 1)
    wanted = suited(settings.device, is_small=method == "hybrid" and pixels < _FEWEST_PIXELS)
    with open_devices(wanted, settings.threads, check=check) as devices:

        def fit(part: Rois) -> Columns:
            if psf:
                return fit_measured(part, psf, partial(devices.run, inline=True))
            return fit_spots(HybridBatch.anywhere(part), settings, angle, devices, inline=True)

        fits = _fit_in_blocks(photons, fit, settings.seed, devices)
    if psf is None:
        fits["status"] = fits["status"].cat.set_categories(STATUS_NAMES[: Status.OUTSIDE_Z_RANGE])
    fits.attrs = {"version": __version__, "model": model, "method": method, "seed": settings.seed}
    return fits


def _fit_in_blocks(
    photons: NDArray[np.float32], fit_part: Callable[[Rois], Columns], seed: int, devices: Devices
) -> pd.DataFrame:
    """Each thread takes a block all the way into the table, so that nothing is left for one."""
    count = len(photons)
    size = _GPU_BLOCK if devices.has_gpu else min(_CPU_BLOCK, count // (4 * devices.threads))
    size = max(size // 64, 1) * 64

    def fit(start: int, stop: int) -> Columns:
        return fit_part(
            Rois(photons[start:stop], spot_keys(seed, np.arange(start, stop)), Sensor())
        )

    def fill(start: int) -> None:
        stop = min(start + size, count)
        for name, values in fit(start, stop).items():
            columns[name][start:stop] = values

    columns = {name: np.empty(count, np.int8 if name == "status" else float) for name in fit(0, 0)}
    with ThreadPoolExecutor(devices.threads + devices.has_gpu, "psfit-block") as pool:
        list(pool.map(fill, range(0, count, size)))  # an error or Ctrl-C cancels the rest
    status = pd.Categorical.from_codes(columns.pop("status"), pd.Index(STATUS_NAMES))
    return pd.DataFrame({**columns, "status": status}, copy=False)


def _warn_of_negatives(photons: NDArray[np.float32]) -> None:
    sample = photons[:: len(photons) // 256 + 1]
    if sample.size and (share := np.mean(sample < 0)) > 0.1:
        warn(
            f"{share:.0%} of the pixels are negative and count as 0, which biases photons and "
            "errors: leave the background in the ROIs, and add the read noise's variance to them."
        )


def _checked_rois(rois: ArrayLike, boxes: range) -> NDArray[Any]:
    try:
        values = np.asarray(rois)
    except ValueError:
        raise PsfitError("The ROIs differ in size: fit each size on its own.") from None
    if values.dtype.kind not in "iuf":
        raise PsfitError(f"rois must hold real numbers (photons), not {values.dtype}.")
    if values.ndim != 3 or values.shape[1] != values.shape[2] or values.shape[1] not in boxes:
        raise PsfitError(
            f"rois must have the shape (n, box, box) with an odd box from {boxes[0]} to "
            f"{boxes[-1]}, not {values.shape}; a single ROI is roi[None]."
        )
    with np.errstate(over="ignore"):
        photons = np.ascontiguousarray(values, np.float32)
    return np.where(rois.mask, np.float32("nan"), photons) if np.ma.isMaskedArray(rois) else photons
