"""How the two widths of an astigmatic spot change with z."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from napari_psfit.base.errors import PsfitError, check_integer, check_number
from napari_psfit.calibration.defocus import Curves, CurvesByBackground, Measured
from napari_psfit.calibration.stored import Calibration, entry, section, warn_of_other_pixels
from napari_psfit.settings import check_box

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WIDTHS = ("sigma_y", "sigma_x")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AstigmaticCalibration(Calibration):
    """How a spot's widths change with z. `calibrate_astigmatism` makes one.

    Attributes
    ----------
    curves, by_background
        The widths of the beads as they were, and as they would be on other backgrounds. Files of
        version 1 lack the latter.
    angle
        The direction of sigma_x in radians, from x towards y.
    box
        The ROI that the beads were fitted in, on which a real PSF's widths depend a little.
    z_range_nm
        The lowest and highest z that can be told. At 0 the two widths are equal.
    """

    method: ClassVar[str] = "astigmatism"
    version: ClassVar[int] = 2
    curves: Curves
    by_background: CurvesByBackground | None = None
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
        warn_of_other_pixels(self.pixel_size_nm, pixel_size_nm)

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
        for k, name in enumerate(WIDTHS):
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
        others = {}
        if self.by_background is not None:
            others["by_background"] = {
                "ratios": self.by_background.ratios.tolist(),
                "sigma_squared": self.by_background.coefficients.tolist(),
            }
        return {
            "z_range_nm": list(self.z_range_nm),
            "angle_radians": self.angle,
            "box": self.box,
            "sigma_y_squared": self.curves.coefficients[0].tolist(),
            "sigma_x_squared": self.curves.coefficients[1].tolist(),
            **others,
            "pixel_size_nm": self.pixel_size_nm,
            "beads": self.beads,
            "z_step_nm": self.z_step_nm,
            "focal_shift": self.focal_shift,
            "measured": {name: part.tolist() for name, part in self.measured._asdict().items()},
        }

    @classmethod
    def _from_values(cls, values: Mapping[str, Any]) -> Self:
        curves = Curves(np.array([entry(values, f"{name}_squared", 5) for name in WIDTHS]))
        low, high = entry(values, "z_range_nm", 2).tolist()
        if not (-1e5 < low < high < 1e5 and curves.is_real(low, high)):
            raise PsfitError("the curves give no widths over z_range_nm.")
        measured = section(values, "measured")
        planes = len(entry(measured, "z_nm", -1))
        size = values.get("pixel_size_nm")
        return cls(
            curves=curves,
            by_background=_read_by_background(values, low, high),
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


def _read_by_background(
    values: Mapping[str, Any], low: float, high: float
) -> CurvesByBackground | None:
    if "by_background" not in values:
        return None
    ratios = entry(section(values, "by_background"), "ratios", -1)
    terms = entry(section(values, "by_background"), "sigma_squared", max(len(ratios), 1), 2, 5)
    is_rising = np.all(np.diff(ratios, prepend=0) > 0)
    if not (is_rising and all(Curves(each).is_real(low, high) for each in terms)):
        raise PsfitError("by_background needs rising ratios, and widths over z_range_nm.")
    return CurvesByBackground(ratios, terms)
