"""From a bead stack to an astigmatic calibration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.analysis.columns import Floats
from napari_psfit.base.errors import PsfitError, check_number, worded
from napari_psfit.calibration.astigmatism import AstigmaticCalibration
from napari_psfit.calibration.beads import cut_boxes, find_beads, fit_boxes, mean_image
from napari_psfit.calibration.defocus import Curves, CurvesByBackground, Measured
from napari_psfit.calibration.photons import CameraPhotons, Images, Photons
from napari_psfit.calibration.sweep import FEWEST_PLANES, one_sweep
from napari_psfit.camera import Camera
from napari_psfit.io.movies import as_movie
from napari_psfit.settings import BOXES, check_box

_FIRST_BOX = 15
_WIDTHS_A_BOX = 7.5  # in focus
_WIDEST = 0.27  # of the box: a wider spot is hard to tell from its background
_ALIGNED = np.radians(2)  # so little that the faster, unrotated model does as well
_RATIOS = np.geomspace(3e-4, 0.3, 7)  # of background a pixel to photons, as molecules have them
_LEAST_ELLIPTICITY = 0.04  # (sigma_x − sigma_y) / (sigma_x + sigma_y), reached on both sides


def calibrate_astigmatism(
    stack: Any,
    *,
    z_step_nm: float,
    camera: Camera | None = None,
    focal_shift: float = 1.0,
    box: int | None = None,
    index: Mapping[str, int] | None = None,
    device: str | Sequence[str] = "auto",
) -> AstigmaticCalibration:
    """Measure how the widths of a spot change with z, from one or many beads.

    Parameters
    ----------
    stack
        A path, array or Image layer that steps through the beads' focus, in any of the ways
        that `calibrate_psf` takes.
    z_step_nm
        As for `calibrate_psf`.
    focal_shift
        z in the sample over z of the stage: about 0.7 to 0.8 for an oil objective and water.
    box
        Side of the ROI in pixels, which `localize` then uses too. By default, from the widths.
    camera, index, device
        As for `localize`.

    Returns
    -------
    AstigmaticCalibration
        To be judged by its `plot`, kept with `save` and given to ``localize(z_calibration=...)``.

    Examples
    --------
    >>> calibration = calibrate_astigmatism("beads.tif", z_step_nm=10, focal_shift=0.79)
    >>> locs = localize("run.tif", z_calibration=calibration)
    """
    step = check_step(z_step_nm)
    focal_shift = check_number("focal_shift", focal_shift, 0.1, 10)
    (photons,), step = one_sweep([CameraPhotons(as_movie(stack, index), camera)], step)
    calibration, fits = calibrate_widths(photons, step, focal_shift, box, device)
    return replace(calibration, by_background=_by_background(photons, fits, calibration, device))


def check_step(z_step_nm: Any) -> float:
    """Return `z_step_nm`, which must be a plausible step in either direction."""
    step = check_number("z_step_nm", z_step_nm, -1000, 1000)
    if abs(step) < 0.5:
        raise PsfitError(
            worded("{z_step_nm} is the stage's step in nanometres, and cannot be {}.", f"{step:g}")
        )
    return step


def check_planes(planes: int) -> None:
    """Refuse a stack that is too short to calibrate z from."""
    if planes < FEWEST_PLANES:
        raise PsfitError(
            f"A calibration needs at least {FEWEST_PLANES} planes and this stack has "
            f"{planes}: record one that steps through the beads' focus."
        )


def calibrate_widths(
    stack: Photons, step: float, focal_shift: float, box: int | None, device: str | Sequence[str]
) -> tuple[AstigmaticCalibration, pd.DataFrame]:
    """The calibration, and the fits that it rests on, each with its z_nm."""
    check_planes(len(stack))
    image = mean_image(stack)
    largest = max(min(BOXES[-1], (min(image.shape) - 1) | 1), BOXES[0])
    first_box = min(_FIRST_BOX, largest) if box is None else check_box(box)
    free = _near_focus(_fit_beads(stack, image, first_box, None, device))
    angle = _angle(free)
    if box is None:
        size = free.groupby("bead")["size"].min().median()
        box = int(np.clip(2 * round((_WIDTHS_A_BOX * size - 1) / 2) + 1, min(9, largest), largest))
    fits = _fit_beads(stack, image, int(box), angle, device)
    fits = _aligned(fits, step * focal_shift)
    fits = _within_range(fits, abs(step) * focal_shift, _WIDEST * box)
    curves, fits = _fit_curves(fits)
    z_range = _usable_range(curves, fits)
    calibration = AstigmaticCalibration(
        curves=curves,
        z_range_nm=z_range,
        angle=angle,
        box=int(box),
        beads=int(fits["bead"].nunique()),
        z_step_nm=step,
        focal_shift=focal_shift,
        pixel_size_nm=stack.pixel_size_nm,
        measured=_summary(fits, curves, z_range, abs(step) * focal_shift),
    )
    return calibration, fits


def _fit_beads(
    stack: Photons, image: Floats, box: int, angle: float | None, device: str | Sequence[str]
) -> pd.DataFrame:
    beads = find_beads(image, box)
    if len(beads):
        fits = fit_boxes(_cut_all(stack, beads, box), beads, stack, angle, device)
        fits = fits[fits.groupby("bead")["frame"].transform("size") >= FEWEST_PLANES]
        if len(fits):
            return fits.assign(size=np.sqrt(fits["sigma_y"] * fits["sigma_x"]))
    raise PsfitError(
        f"No bead could be fitted in {FEWEST_PLANES} planes with {box} × {box} pixels to itself: "
        "use a stack of bright, separate beads away from the edges, or a smaller box."
    )


def _cut_all(stack: Photons, beads: NDArray[np.intp], box: int) -> Images:
    return np.concatenate([cut_boxes(stack.read_planes(s), beads, box) for s in stack.spans()], 1)


def _near_focus(fits: pd.DataFrame) -> pd.DataFrame:
    """The fits that are not much larger than their bead's sharpest."""
    sizes = fits.groupby("bead")["size"]
    is_sharp = fits["size"] <= 1.3 * sizes.transform("quantile", 0.1)
    return fits[is_sharp | (sizes.rank(method="first") <= 5)]


def _angle(fits: pd.DataFrame) -> float:
    """The direction, within ±45°, along which the beads stretch and shrink as z changes."""
    stretch = (fits["sigma_x"] - fits["sigma_y"]).to_numpy() * np.exp(2j * fits["angle"].to_numpy())
    frame = fits["frame"].to_numpy()
    slopes = np.array(
        [np.polyfit(frame[rows], stretch[rows], 1)[0] for rows in _rows_of_beads(fits)]
    )
    angle = float(np.angle(complex(np.median(slopes.real), np.median(slopes.imag)) ** 2) / 4)
    return angle if abs(angle) > _ALIGNED else 0.0


def _rows_of_beads(fits: pd.DataFrame) -> list[NDArray[np.intp]]:
    return [np.asarray(rows) for rows in fits.groupby("bead").indices.values()]


def _aligned(fits: pd.DataFrame, step_nm: float) -> pd.DataFrame:
    """The fits of the beads that pass through round, with z_nm from where each does."""
    rounds, swings = {}, []
    for bead, sharp in _near_focus(fits).groupby("bead"):
        frame = sharp["frame"].to_numpy()
        # Under the simplest defocus curves the difference of the squares is a straight line.
        slope, start = np.polyfit(frame, sharp["sigma_x"] ** 2 - sharp["sigma_y"] ** 2, 1)
        own = fits[fits["bead"] == bead]
        shape = (own["sigma_x"] - own["sigma_y"]) / (own["sigma_x"] + own["sigma_y"])
        low, high = shape.rolling(3).median().agg(["min", "max"])
        swings.append(high - low)
        is_astigmatic = min(-low, high) > _LEAST_ELLIPTICITY
        follows_z = abs(slope) * frame.std() > 0.7 * (own["size"].min() ** 2 * _LEAST_ELLIPTICITY)
        if is_astigmatic and follows_z and frame.min() < -start / slope < frame.max():
            rounds[bead] = -start / slope
    if 2 * len(rounds) < len(swings) or not rounds:
        raise _refusal(float(np.median(swings)))
    fits = fits[fits["bead"].isin(list(rounds))]
    return fits.assign(z_nm=(fits["frame"] - fits["bead"].map(rounds)) * step_nm)


def _refusal(swing: float) -> PsfitError:
    if swing < 2 * _LEAST_ELLIPTICITY:
        return PsfitError(
            f"The beads show no usable astigmatism: their ellipticity changes by only {swing:.2f} "
            "through the stack. Check that the cylindrical lens is in and that the stage moved."
        )
    return PsfitError(
        "The beads show no usable astigmatism: they do not turn steadily from long through round "
        "to wide. Record one sweep that goes well past the focus on both sides."
    )


def _within_range(fits: pd.DataFrame, step_nm: float, widest: float) -> pd.DataFrame:
    """The fits around z = 0, as far as half the beads can be followed and fit their box."""
    plane = (fits["z_nm"] / step_nm).round()
    planes = fits.assign(width=fits[["sigma_y", "sigma_x"]].max(axis=1)).groupby(plane)["width"]
    is_good = (planes.median() <= widest) & (2 * planes.size() >= fits["bead"].nunique())
    good = np.sort(is_good.index[is_good].to_numpy())
    for run in np.split(good, np.flatnonzero(np.diff(good) > 3) + 1):
        if len(run) >= FEWEST_PLANES - 2 and run[0] < 0 < run[-1]:
            return fits[plane.between(run[0], run[-1])]
    raise PsfitError(
        "Too few planes near the focus have beads that fit the box: "
        "use smaller steps or a larger box."
    )


def _widths(fits: pd.DataFrame) -> tuple[Floats, Floats]:
    widths, errors = fits[["sigma_y", "sigma_x"]], fits[["sigma_y_err", "sigma_x_err"]]
    return widths.to_numpy().T, errors.to_numpy().T


def _fit_curves(fits: pd.DataFrame) -> tuple[Curves, pd.DataFrame]:
    """The curves of all beads, each moved in z to agree best, and without clumps of beads."""
    for _ in range(3):
        z, (widths, errors) = fits["z_nm"].to_numpy(), _widths(fits)
        curves = Curves.fit(z, widths, errors)
        found = curves.match(widths, errors, (z.min(), z.max()))[0]
        each = fits.assign(miss=abs(np.log(widths / curves.at(z))).max(axis=0), shift=found - z)
        each = each.groupby("bead")[["miss", "shift"]].transform("median").fillna(0)
        fits = fits.assign(z_nm=z + each["shift"])[
            each["miss"] <= 2.5 * each["miss"].median() + 0.02
        ]
    z = fits["z_nm"].to_numpy()
    roots = np.roots(np.subtract(*Curves.fit(z, *_widths(fits)).coefficients)[::-1]) * 1000
    z = z - min(roots, key=abs).real
    return Curves.fit(z, *_widths(fits)), fits.assign(z_nm=z)


def _by_background(
    stack: Photons,
    fits: pd.DataFrame,
    calibration: AstigmaticCalibration,
    device: str | Sequence[str],
) -> CurvesByBackground | None:
    """The curves of the same `fits`, with a constant added to their pixels or taken off."""
    pixels, bead = np.unique(fits[["row", "column"]].to_numpy(int), axis=0, return_inverse=True)
    boxes = _cut_all(stack, pixels, calibration.box)[bead, fits["frame"]]
    # To the likelihood, read noise is so much more background.
    read_noise = float(np.mean(stack.read_variance)) / stack.excess
    darkest = pd.Series(np.nanmin(boxes, axis=(1, 2))).groupby(bead).transform("min").to_numpy()
    found: dict[float, Floats] = {}
    for ratio in _RATIOS:
        wanted = (ratio * fits["photons"] - fits["background"]).to_numpy() - read_noise
        added = np.maximum(wanted, -np.maximum(darkest, 0))  # no pixel may go below 0
        changed = (boxes + added[:, None, None]).astype(np.float32)
        again = fit_boxes(changed[:, None], pixels[bead], stack, calibration.angle, device)
        if 2 * len(again) < len(fits):
            continue
        reached = float(np.median((again["background"] + read_noise) / again["photons"]))
        curves = Curves.fit(fits["z_nm"].to_numpy()[again["bead"]], *_widths(again))
        if reached > 1.2 * max(found, default=0) and curves.is_real(*calibration.z_range_nm):
            found[reached] = curves.coefficients
    return CurvesByBackground(np.array([*found]), np.array([*found.values()])) if found else None


def _usable_range(curves: Curves, fits: pd.DataFrame) -> tuple[float, float]:
    """Where there were beads, and their widths still change with z."""
    z = np.linspace(fits["z_nm"].min(), fits["z_nm"].max(), 401)
    speed = np.hypot(*np.gradient(np.log(curves.at(z)), axis=1))
    low, high = run_around_zero(z, speed > 0.2 * np.interp(0, z, speed))
    if not (low < 0 < high and curves.is_real(low, high)):
        raise _refusal(np.inf)
    return low, high


def run_around_zero(z: Floats, is_good: NDArray[np.bool_]) -> tuple[float, float]:
    """The ends, in whole nanometres, of the stretch around 0 where rising `z` `is_good`."""
    bad = z[~is_good]
    low, high = bad[bad < 0].max(initial=z[0]), bad[bad >= 0].min(initial=z[-1])
    return float(np.ceil(low)), float(np.floor(high))


def _summary(
    fits: pd.DataFrame, curves: Curves, z_range: tuple[float, float], step_nm: float
) -> Measured:
    fits = fits[fits["z_nm"].between(*z_range)]
    error = curves.match(*_widths(fits), z_range)[0] - fits["z_nm"]
    planes = fits.assign(square=np.square(error)).groupby(np.rint(fits["z_nm"] / step_nm))
    table = planes[["z_nm", "sigma_y", "sigma_x"]].median()
    table = table.assign(z_rms_nm=planes["square"].mean() ** 0.5).dropna()
    if not len(table) or np.sqrt(np.mean(table["z_rms_nm"] ** 2)) > np.ptp(z_range) / 10:
        raise PsfitError(
            "The beads show no usable astigmatism: their own z cannot be told from their widths "
            "to a tenth of the range. Use brighter beads, and one steady sweep through the focus."
        )
    table = table.round({"z_nm": 1, "sigma_y": 3, "sigma_x": 3, "z_rms_nm": 1})
    return Measured(*table.to_numpy().T)
