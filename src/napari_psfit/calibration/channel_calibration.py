"""Where each channel's pixels lie in the first one's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from napari_psfit.analysis.columns import Floats
from napari_psfit.analysis.plots import new_figure
from napari_psfit.base.errors import PsfitError, check_integer, check_number
from napari_psfit.calibration.stored import Calibration, entry, section
from napari_psfit.calibration.warp import MODELS, Polynomial, Warp, cross_validated, terms_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Crop = tuple[int, int, int, int]

_STILL = Warp(Polynomial(np.zeros(2), 1.0, np.zeros((2, 1))))
_HIGHEST_Z_DEGREE = 2


@dataclass(frozen=True, kw_only=True, eq=False)
class Channel:
    """One colour or camera. Its (y, x) count from the corner of its `crop`, if it has one.

    Attributes
    ----------
    crop
        y_start, y_stop, x_start and x_stop of its part of a split camera's frames, or None.
    frame_shape
        Of the whole frames that the beads were seen in, if that is known.
    z_shift
        What is added to z_nm at each (y, x), if the beads had z.
    beads, misses
        (n, 2): the paired beads' places, and by what the map misses each when it is made without
        that one, in the first channel's pixels.
    """

    crop: Crop | None = None
    frame_shape: tuple[int, int] | None = None
    pixel_size_nm: float | None = None
    warp: Warp = _STILL
    z_shift: Polynomial | None = None
    z_error_nm: float | None = None
    beads: Floats = field(default_factory=lambda: np.empty((0, 2)))
    misses: Floats = field(default_factory=lambda: np.empty((0, 2)))

    @classmethod
    def from_pairs(cls, own: pd.DataFrame, first: pd.DataFrame, highest: int = 3) -> Self:
        """From the places of the same beads here and in the first channel."""
        places, wanted = own[["y", "x"]].to_numpy(), first[["y", "x"]].to_numpy()
        displacement, misses, is_used = cross_validated(places, wanted - places, highest)
        z_shift = z_error = None
        if "z_nm" in own and "z_nm" in first:
            rise = (first["z_nm"] - own["z_nm"]).to_numpy()
            if (has_z := is_used & np.isfinite(rise)).any():
                degree = min(highest, _HIGHEST_Z_DEGREE)
                z_shift, z_misses, _ = cross_validated(places[has_z], rise[has_z, None], degree)
                z_error = round(float(np.sqrt(np.mean(z_misses**2))), 2)
        return cls(
            warp=Warp(displacement),
            z_shift=z_shift,
            z_error_nm=z_error,
            beads=places[is_used].round(2),
            misses=misses.round(4),
        )

    @property
    def model(self) -> str:
        """Of the map: shift, affine, quadratic or cubic."""
        return MODELS[self.warp.displacement.degree]

    @property
    def error_px(self) -> float:
        """The RMS distance by which the map misses beads that it was made without."""
        return float(np.sqrt(np.sum(self.misses**2) / max(len(self.misses), 1)))

    @property
    def shape(self) -> tuple[int, int] | None:
        """Of its own frames."""
        if self.crop is None:
            return self.frame_shape
        return self.crop[1] - self.crop[0], self.crop[3] - self.crop[2]

    def to_first(self, points: ArrayLike) -> Floats:
        """(..., 2) of its own (y, x), in the first channel's pixels."""
        return self.warp(points)

    def from_first(self, points: ArrayLike) -> Floats:
        """The inverse of `to_first`."""
        return self.warp.inverse(points)

    def draw_misses(self, axes: Axes, number: int) -> None:
        """Arrows for the `misses` over the field, titled as those of channel `number`."""
        (y, x), (dy, dx) = self.to_first(self.beads).T, self.misses.T
        usual = max(self.error_px, 1e-3)
        zoom = np.hypot(np.ptp(y), np.ptp(x)) / (3 * np.sqrt(len(y)) + 10) / usual
        axes.plot(x, y, ".", color="C0", markersize=3)
        arrows = axes.quiver(x, y, dx, dy, angles="xy", scale_units="xy", scale=1 / zoom)
        key = float(f"{usual:.1g}")
        axes.quiverkey(arrows, 0.12, 0.04, key, f"{key:g} px", labelpos="E", color="C3")
        axes.set(xlabel="x (pixels)", ylabel="y (pixels)", aspect="equal")
        axes.set_title(f"Channel {number}: {self}".replace(", ", ",\n"), fontsize="medium")
        axes.margins(0.12)
        axes.invert_yaxis()

    def __str__(self) -> str:
        words = f"{self.model} from {len(self.beads)} beads, good to {self.error_px:.3f} px"
        return words if self.z_error_nm is None else f"{words} and {self.z_error_nm:.1f} nm in z"


@dataclass(frozen=True, eq=False, repr=False)
class ChannelCalibration(Calibration):
    """The maps between `channels`, of which the first stays put. `calibrate_channels` makes one."""

    method: ClassVar[str] = "channels"
    used_by: ClassVar[str] = "align or localize_channels"
    channels: tuple[Channel, ...]

    def plot(self, figure: Figure | None = None) -> Figure:
        """For each channel but the first, by what the map misses each bead that is left out."""
        others = self.channels[1:]
        figure = new_figure(figure, (6 * len(others), 6))
        panels = figure.subplots(1, len(others), squeeze=False)[0]
        for number, (axes, channel) in enumerate(zip(panels, others, strict=True), 1):
            channel.draw_misses(axes, number)
        return figure

    def __repr__(self) -> str:
        return "; ".join(f"Channel {k}: {each}" for k, each in enumerate(self.channels) if k)

    def _values(self) -> dict[str, Any]:
        return {"count": len(self.channels), "channels": [*map(_channel_values, self.channels)]}

    @classmethod
    def _from_values(cls, values: Mapping[str, Any]) -> Self:
        count, channels = check_integer("count", values.get("count"), 2), values.get("channels")
        if not isinstance(channels, list) or len(channels) != count:
            raise PsfitError(f"channels must be a list of {count}.")
        return cls(tuple(_read_channel(section({"channel": each}, "channel")) for each in channels))


def _channel_values(channel: Channel) -> dict[str, Any]:
    def plain(polynomial: Polynomial | None) -> dict[str, Any] | None:
        if polynomial is None:
            return None
        return {
            "centre": polynomial.centre.tolist(),
            "scale": polynomial.scale,
            "coefficients": polynomial.coefficients.tolist(),
        }

    return {
        "crop": channel.crop and list(channel.crop),
        "frame_shape": channel.frame_shape and list(channel.frame_shape),
        "pixel_size_nm": channel.pixel_size_nm,
        "displacement": plain(channel.warp.displacement),
        "z_shift_nm": plain(channel.z_shift),
        "z_error_nm": channel.z_error_nm,
        "beads": channel.beads.ravel().tolist(),
        "misses": channel.misses.ravel().tolist(),
    }


def _read_channel(values: Mapping[str, Any]) -> Channel:
    def whole(name: str, length: int) -> Any:
        if values.get(name) is None:
            return None
        return tuple(check_integer(name, int(n), 0) for n in entry(values, name, length))

    def number(name: str) -> float | None:
        return None if values.get(name) is None else check_number(name, values[name], 0)

    beads: NDArray[np.float64] = entry(values, "beads", -1)
    if len(beads) % 2:
        raise PsfitError("beads must be pairs of y and x.")
    has_z = values.get("z_shift_nm") is not None
    return Channel(
        crop=whole("crop", 4),
        frame_shape=whole("frame_shape", 2),
        pixel_size_nm=number("pixel_size_nm"),
        warp=Warp(_read_polynomial(section(values, "displacement"), 2)),
        z_shift=_read_polynomial(section(values, "z_shift_nm"), 1) if has_z else None,
        z_error_nm=number("z_error_nm"),
        beads=beads.reshape(-1, 2),
        misses=entry(values, "misses", len(beads)).reshape(-1, 2),
    )


def _read_polynomial(values: Mapping[str, Any], outputs: int) -> Polynomial:
    coefficients = entry(values, "coefficients", outputs, -1)
    if coefficients.shape[1] not in map(terms_of, range(len(MODELS))):
        raise PsfitError("coefficients must be those of a polynomial of degree 0 to 3.")
    scale = check_number("scale", values.get("scale"), 0, above=True)
    return Polynomial(entry(values, "centre", 2), scale, coefficients)
