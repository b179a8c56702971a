"""Giving z to the rows of a table, from their two widths."""

from __future__ import annotations

import os
from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.analysis.columns import Floats, has_values, like, numbers, warn
from napari_psfit.analysis.operation import Option, operation
from napari_psfit.base.errors import PsfitError, worded
from napari_psfit.base.table import pixel_size_of, record_step, require_columns
from napari_psfit.calibration.astigmatism import WIDTHS, AstigmaticCalibration
from napari_psfit.calibration.defocus import Curves
from napari_psfit.calibration.read import as_calibration

_OUTSIDE = "outside_z_range"
_OF_EARLIER_Z = ["z_drift_nm", "z_doubtful"]
_ALIGNED = np.radians(8)  # up to here, widths along the pixels have 96% of the astigmatism
_UNKNOWN_ERROR = 0.05  # of a width, where a table gives none


@operation(
    "Add z",
    {"calibration": Option("Calibration (file)", "Of astigmatism.", takes_file=True)},
    tab="",
    ending="_z",
    all_rows=True,
    adds=("z_nm",),
)
def add_z(
    locs: pd.DataFrame, calibration: AstigmaticCalibration | str | os.PathLike[str]
) -> pd.DataFrame:
    """Give z to a table that is already made, from its sigma_y and sigma_x.

    With the movie at hand, ``localize(z_calibration=...)`` does better: it fits the widths just as
    the beads' were fitted, which another program does not.

    Returns
    -------
    pandas.DataFrame
        A new table with z_nm, and z_err_nm (NaN if the widths have no errors). Rows outside the
        calibrated range are left out, and counted in ``attrs["rejected"]``. An earlier z is
        replaced, and with it goes any correction of its drift.

    Examples
    --------
    >>> locs = add_z(read_localizations("run.hdf5"), "beads.yaml")
    """
    calibration = as_calibration(calibration, AstigmaticCalibration)
    require_columns(locs, WIDTHS, "z by astigmatism")
    calibration.check_pixel_size(pixel_size_of(locs))
    if len(locs):
        _check_widths(locs, calibration.angle)
    table, lost = assign_z(locs.drop(columns=_OF_EARLIER_Z, errors="ignore"), calibration)
    record_step(table, locs, "add_z", z_range_nm=list(calibration.z_range_nm), rejected=lost)
    if lost:
        counts = table.attrs.get("rejected") or {}
        table.attrs["rejected"] = {**counts, _OUTSIDE: counts.get(_OUTSIDE, 0) + lost}
    return table


def _check_widths(locs: pd.DataFrame, angle: float) -> None:
    """Refuse widths that cannot show an astigmatism at `angle`."""
    if len(locs) > 1 and np.array_equal(numbers(locs, "sigma_y"), numbers(locs, "sigma_x")):
        raise PsfitError(
            "sigma_y equals sigma_x in every row, and z comes from their difference: "
            "fit the movie with an elliptical model."
        )
    if "angle" in locs:
        return
    if (locs.attrs.get("settings") or {}).get("z_calibration"):
        warn(
            "This table's widths lie along the astigmatism that it was localized with, so z is "
            f"right only if that too was at {np.degrees(angle):.0f}°: if not, localize again."
        )
    elif abs(angle) > _ALIGNED:
        raise PsfitError(
            worded(
                "The astigmatism lies at {}° to the pixels, along which this table's widths "
                "were fitted: localize the movie with {z_calibration} instead.",
                f"{np.degrees(angle):.0f}",
            )
        )


def assign_z(table: pd.DataFrame, calibration: AstigmaticCalibration) -> tuple[pd.DataFrame, int]:
    """The rows of `table` that the curves account for, with their z, and how many they do not."""
    require_columns(table, WIDTHS, "z by astigmatism")
    widths = np.array([numbers(table, name) for name in WIDTHS])
    has_errors = all(has_values(table, f"{name}_err") for name in WIDTHS)
    errors = _UNKNOWN_ERROR * widths
    if has_errors:
        errors = np.array([numbers(table, f"{name}_err") for name in WIDTHS])
    if "angle" in table:
        widths = _along(widths, numbers(table, "angle") - calibration.angle)
    z, z_err = np.empty((2, len(table)))
    for rows, curves in _curves_for(table, calibration):
        z[rows], z_err[rows] = curves.match(
            widths[:, rows], errors[:, rows], calibration.z_range_nm
        )
    if not has_errors:
        z_err[:] = np.nan
    found = np.isfinite(z)
    z, z_err = (like(table["sigma_x"], values[found]) for values in (z, z_err))
    kept = table[found].assign(z_nm=z, z_err_nm=z_err).reset_index(drop=True)
    return kept, len(table) - len(kept)


def _curves_for(
    table: pd.DataFrame, calibration: AstigmaticCalibration
) -> Iterator[tuple[NDArray[np.bool_], Curves]]:
    """The rows with the curves for their background, or the beads' own where that is unknown."""
    ratios = np.full(len(table), np.nan)
    if calibration.by_background is not None and {"background", "photons"} <= set(table):
        photons = numbers(table, "photons")
        np.divide(numbers(table, "background"), photons, ratios, where=photons > 0)
        yield from calibration.by_background.groups(ratios)
    yield np.isnan(ratios), calibration.curves


def _along(widths: Floats, angle: Floats) -> Floats:
    """The widths on our axes of spots whose own axes lie at `angle` to them."""
    stretch = np.cos(2 * angle) * (widths[1] - widths[0]) / 2
    turned: Floats = widths.mean(axis=0) + np.array([-stretch, stretch])
    return turned
