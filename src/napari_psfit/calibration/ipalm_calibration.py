"""What a bead scan tells of an iPALM microscope, and z from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from napari_psfit.analysis.columns import Floats
from napari_psfit.base.errors import PsfitError, check_number
from napari_psfit.calibration.astigmatism import AstigmaticCalibration
from napari_psfit.calibration.bead_widths import run_around_zero
from napari_psfit.calibration.channel_calibration import Channel, ChannelCalibration
from napari_psfit.calibration.fringes import Fringes
from napari_psfit.calibration.stored import Calibration, entry, section
from napari_psfit.calibration.warp import Polynomial, Warp

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class IpalmCalibration(Calibration):
    """The three cameras' places and fringes. `calibrate_ipalm` makes one.

    Attributes
    ----------
    period_nm
        The z over which the fringes repeat.
    z_range_nm
        Where the spots' ellipticity tells which period a molecule is in.
    """

    method: ClassVar[str] = "ipalm"
    used_by: ClassVar[str] = "localize_ipalm"
    astigmatism: AstigmaticCalibration  # of the cameras' sum
    transforms: Floats  # (3, 2, 3): from the first camera's (y, x, 1) to each one's (y, x)
    frame_shapes: Floats  # (3, 2)
    fringes: Fringes
    period_nm: float
    gains: Floats  # each camera's photons a count, which the fringes' sizes rest on
    gains_estimated: bool
    registration_error_px: float
    scan_period_nm: float
    z_rms_nm: float
    measured: Floats  # (4, steps): z, and each camera's median share of the beads' light

    @property
    def z_range_nm(self) -> tuple[float, float]:  # type: ignore[override]
        z = np.linspace(*self.astigmatism.z_range_nm, 401)
        slope = np.gradient(_ellipticity(*self.astigmatism.curves.at(z)))
        return run_around_zero(z, slope / np.interp(0, z, slope) > 0.2)

    @property
    def channels(self) -> ChannelCalibration:
        """The `transforms`, as `localize_channels` takes them."""
        channels = []
        for transform, shape in zip(self.transforms, self.frame_shapes, strict=True):
            back = np.linalg.inv(np.r_[transform, [[0, 0, 1]]]) - np.eye(3)
            # Of 1, y and x about the frame's middle, where inverting a map starts.
            terms = np.c_[back[:2] @ [*shape / 2, 1], back[:2, :2]]
            warp = Warp(Polynomial(shape / 2, 1.0, terms))
            channels.append(Channel(warp=warp, frame_shape=(int(shape[0]), int(shape[1]))))
        return ChannelCalibration(tuple(channels))

    def plot(self, figure: Figure | None = None) -> Figure:
        """Each camera's share of the beads' light, and the widths of their sum."""
        from napari_psfit.analysis.plots import new_figure

        figure = new_figure(figure, (6.4, 6.4))
        above, below = figure.subplots(2, sharex=True)
        z = np.linspace(*self.astigmatism.z_range_nm, 400)
        for k, share in enumerate(self.fringes.shares(2 * np.pi * z / self.scan_period_nm).T):
            above.plot(self.measured[0], self.measured[k + 1], ".", color=f"C{k + 2}", ms=4)
            above.plot(z, share, color=f"C{k + 2}", label=f"camera {k + 1}")
        above.set_title(str(self).replace("; ", "\n"), fontsize="medium")
        above.set(ylabel="share of the light", ylim=(0, 1))
        above.legend(ncols=3, loc="upper center")
        self.astigmatism._draw_widths(below)
        below.set_xlabel("z (nm)")
        return figure

    def __repr__(self) -> str:
        low, high = self.z_range_nm
        gaps = np.degrees(
            abs(np.angle(np.exp(1j * (self.fringes.phases - self.fringes.phases[0]))))
        )
        return (
            f"iPALM, period {self.period_nm:.1f} nm, z from {low:.0f} to {high:.0f} nm; "
            f"phases {gaps[1]:.0f}° and {gaps[2]:.0f}° from the first camera's, "
            f"registered to {self.registration_error_px:.3f} px; "
            f"the beads' z is recovered to {self.z_rms_nm:.1f} nm RMS"
        )

    def _values(self) -> dict[str, Any]:
        return {
            "period_nm": self.period_nm,
            "offsets": self.fringes.offsets.tolist(),
            "modulations": self.fringes.modulations.tolist(),
            "phases_radians": self.fringes.phases.tolist(),
            "transforms": self.transforms.tolist(),
            "frame_shapes": self.frame_shapes.astype(int).tolist(),
            "photons_per_adu": self.gains.tolist(),
            "photons_per_adu_estimated": self.gains_estimated,
            "registration_error_px": self.registration_error_px,
            "scan_period_nm": self.scan_period_nm,
            "z_rms_nm": self.z_rms_nm,
            "measured": {"z_nm": self.measured[0].tolist(), "shares": self.measured[1:].tolist()},
            "astigmatism": self.astigmatism._values(),
        }

    @classmethod
    def _from_values(cls, values: Mapping[str, Any]) -> Self:
        def number(name: str, low: float) -> float:
            return check_number(name, values.get(name), low)

        names = ("offsets", "modulations", "phases_radians")
        fringes = Fringes(*(entry(values, name, 3) for name in names))
        transforms, gains = (
            entry(values, "transforms", 3, 2, 3),
            entry(values, "photons_per_adu", 3),
        )
        is_estimated = values.get("photons_per_adu_estimated")
        if not fringes.tells_z:
            raise PsfitError("the offsets, modulations and phases cannot tell z.")
        if not np.allclose(abs(np.linalg.det(transforms[:, :, :2])), 1, atol=0.5):
            raise PsfitError("the transforms are not those of three like cameras.")
        if gains.min() <= 0 or not isinstance(is_estimated, bool):
            raise PsfitError("photons_per_adu must be above 0, and marked as estimated or not.")
        z = entry(section(values, "measured"), "z_nm", -1)
        return cls(
            astigmatism=AstigmaticCalibration._from_values(section(values, "astigmatism")),
            transforms=transforms,
            frame_shapes=entry(values, "frame_shapes", 3, 2),
            fringes=fringes,
            period_nm=number("period_nm", 50),
            gains=gains,
            gains_estimated=is_estimated,
            registration_error_px=number("registration_error_px", 0),
            scan_period_nm=number("scan_period_nm", 1),
            z_rms_nm=number("z_rms_nm", 0),
            measured=np.r_[[z], entry(section(values, "measured"), "shares", 3, len(z))],
        )


def coarse_z(calibration: IpalmCalibration, sigma_y: Floats, sigma_x: Floats) -> Floats:
    """z from the ellipticity alone, which hardly minds that beads are larger than molecules."""
    z = np.linspace(*calibration.z_range_nm, 201)
    curve = _ellipticity(*calibration.astigmatism.curves.at(z))
    order = np.argsort(curve)
    return np.interp(_ellipticity(sigma_y, sigma_x), curve[order], z[order])


def _ellipticity(sigma_y: Floats, sigma_x: Floats) -> Floats:
    return (sigma_x - sigma_y) / (sigma_x + sigma_y)
