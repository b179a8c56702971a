"""z from the two widths of an astigmatic spot."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from napari_psfit.analysis.calibration import Calibration, as_calibration, entry, section
from napari_psfit.analysis.columns import Floats, has_values, like, numbers, warn
from napari_psfit.analysis.defocus import Curves, Measured
from napari_psfit.camera import Camera
from napari_psfit.errors import PsfitError, check_integer, check_number
from napari_psfit.settings import check_box
from napari_psfit.table import pixel_size_of, record_step, require_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTHS = ("sigma_y", "sigma_x")
_OUTSIDE = "outside_z_range"
_OF_EARLIER_Z = ["z_drift_nm", "z_doubtful"]
_ALIGNED = np.radians(8)  # up to here, widths along the pixels have 96% of the astigmatism
_UNKNOWN_ERROR = 0.05  # of a width, where a table gives none


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AstigmaticCalibration(Calibration):
    """How a spot's widths change with z. `calibrate_astigmatism` makes one.

    Attributes
    ----------
    angle
        The direction of sigma_x in radians, from x towards y.
    box
        The ROI that the beads were fitted in, on which a real PSF's widths depend a little.
    z_range_nm
        The lowest and highest z that can be told. At 0 the two widths are equal.
    """

    method: ClassVar[str] = "astigmatism"
    curves: Curves
    z_range_nm: tuple[float, float]
    angle: float
    box: int
    beads: int
    z_step_nm: float
    focal_shift: float
    pixel_size_nm: float | None
    measured: Measured

    @property
    def psf_sigma(self) -> float:
        """The width of a spot in focus, in pixels."""
        return float(np.clip(self.curves.at(np.zeros(1)).mean(), 0.5, 5))

    def check_pixel_size(self, pixel_size_nm: float | None) -> None:
        """Warn if the widths, which are in pixels, will be of another size than the beads'."""
        ours = self.pixel_size_nm
        if ours and pixel_size_nm and abs(pixel_size_nm / ours - 1) > 0.02:
            warn(
                f"The calibration was made with pixels of {ours:g} nm and these are of "
                f"{pixel_size_nm:g} nm, so z will be wrong: calibrate with the same optics."
            )

    def plot(self, figure: Figure | None = None) -> Figure:
        """The beads' widths with the curves, and the error of the beads' own z."""
        from napari_psfit.analysis.plots import new_figure

        figure = new_figure(figure, (6.4, 5.6))
        above, below = figure.subplots(2, sharex=True, height_ratios=[2, 1])
        self._draw_widths(above)
        above.set_title(str(self).replace("; ", "\n"), fontsize="medium")
        below.plot(self.measured.z_nm, self.measured.z_rms_nm, ".", color="C2")
        below.set(xlabel="z (nm)", ylabel="RMS error of the\nbeads' z (nm)", ylim=(0, None))
        return figure

    def _draw_widths(self, axes: Any) -> None:
        z = np.linspace(*self.z_range_nm, 200)
        for k, name in enumerate(_WIDTHS):
            axes.plot(self.measured.z_nm, getattr(self.measured, name), ".", color=f"C{k}", ms=4)
            axes.plot(z, self.curves.at(z)[k], color=f"C{k}", label=name)
        axes.set_ylabel("width (pixels)")
        axes.legend()

    def __repr__(self) -> str:
        low, high = self.z_range_nm
        rms = np.sqrt(np.mean(np.square(self.measured.z_rms_nm)))
        return (
            f"Astigmatism at {round(np.degrees(self.angle))}°, z from {low:.0f} to {high:.0f} nm; "
            f"{self.beads} bead{'s' * (self.beads > 1)}, whose z is recovered to {rms:.1f} nm RMS"
        )

    def _values(self) -> dict[str, Any]:
        return {
            "z_range_nm": list(self.z_range_nm),
            "angle_radians": self.angle,
            "box": self.box,
            "sigma_y_squared": self.curves.coefficients[0].tolist(),
            "sigma_x_squared": self.curves.coefficients[1].tolist(),
            "pixel_size_nm": self.pixel_size_nm,
            "beads": self.beads,
            "z_step_nm": self.z_step_nm,
            "focal_shift": self.focal_shift,
            "measured": {name: part.tolist() for name, part in self.measured._asdict().items()},
        }

    @classmethod
    def _from_values(cls, values: Mapping[str, Any]) -> Self:
        curves = Curves(np.array([entry(values, f"{name}_squared", 5) for name in _WIDTHS]))
        low, high = entry(values, "z_range_nm", 2).tolist()
        if not (-1e5 < low < high < 1e5 and curves.is_real(low, high)):
            raise PsfitError("the curves give no widths over z_range_nm.")
        measured = section(values, "measured")
        planes = len(entry(measured, "z_nm", -1))
        size = values.get("pixel_size_nm")
        return cls(
            curves=curves,
            z_range_nm=(low, high),
            angle=check_number("angle_radians", values.get("angle_radians"), -np.pi, np.pi),
            box=check_box(values.get("box")),
            beads=check_integer("beads", values.get("beads"), 1),
            z_step_nm=check_number("z_step_nm", values.get("z_step_nm")),
            focal_shift=check_number("focal_shift", values.get("focal_shift"), 0, above=True),
            pixel_size_nm=None if size is None else check_number("pixel_size_nm", size, 0),
            measured=Measured(
                *(entry(measured, name, max(planes, 1)) for name in Measured._fields)
            ),
        )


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
        A path, array or Image layer with one plane for each step through the beads' focus.
    z_step_nm
        How far the stage moved between planes. z rises with the plane's number; a negative step
        turns it round.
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
    from napari_psfit.analysis.bead_widths import calibrate_widths, check_step
    from napari_psfit.analysis.photons import CameraPhotons
    from napari_psfit.io.movies import as_movie

    step = check_step(z_step_nm)
    focal_shift = check_number("focal_shift", focal_shift, 0.1, 10)
    photons = CameraPhotons(as_movie(stack, index), camera)
    return calibrate_widths(photons, step, focal_shift, box, device)[0]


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
    require_columns(locs, _WIDTHS, "z by astigmatism")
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
            f"The astigmatism lies at {np.degrees(angle):.0f}° to the pixels, along which this "
            "table's widths were fitted: localize the movie with z_calibration instead."
        )


def assign_z(table: pd.DataFrame, calibration: AstigmaticCalibration) -> tuple[pd.DataFrame, int]:
    """The rows of `table` that the curves account for, with their z, and how many they do not."""
    require_columns(table, _WIDTHS, "z by astigmatism")
    widths = np.array([numbers(table, name) for name in _WIDTHS])
    has_errors = all(has_values(table, f"{name}_err") for name in _WIDTHS)
    errors = _UNKNOWN_ERROR * widths
    if has_errors:
        errors = np.array([numbers(table, f"{name}_err") for name in _WIDTHS])
    if "angle" in table:
        widths = _along(widths, numbers(table, "angle") - calibration.angle)
    z, z_err = calibration.curves.match(widths, errors, calibration.z_range_nm)
    if not has_errors:
        z_err[:] = np.nan
    found = np.isfinite(z)
    z, z_err = (like(table["sigma_x"], values[found]) for values in (z, z_err))
    kept = table[found].assign(z_nm=z, z_err_nm=z_err).reset_index(drop=True)
    return kept, len(table) - len(kept)


def _along(widths: Floats, angle: Floats) -> Floats:
    """The widths on our axes of spots whose own axes lie at `angle` to them."""
    stretch = np.cos(2 * angle) * (widths[1] - widths[0]) / 2
    turned: Floats = widths.mean(axis=0) + np.array([-stretch, stretch])
    return turned
