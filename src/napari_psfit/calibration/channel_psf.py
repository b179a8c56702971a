"""The measured PSFs of several cameras that see each molecule together, as in biplane."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from napari_psfit.analysis.columns import Floats
from napari_psfit.base.errors import PsfitError
from napari_psfit.calibration.adaptation import Adaptation
from napari_psfit.calibration.channel_calibration import ChannelCalibration
from napari_psfit.calibration.psf import BeadReport, Measured, PsfCalibration
from napari_psfit.calibration.stored import entry, section
from napari_psfit.calibration.volume import Seen, Spots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_CAMERAS = 4


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ChannelPsfCalibration(Measured):
    """A PSF for each camera, and the maps between them. `calibrate_psf` makes one.

    Attributes
    ----------
    psfs
        All have the same planes, range and box, and one zero of z, midway between the foci. Each
        is in shares of its own camera's photons.
    channels
        A molecule at p in the first camera's pixels has the middle of ``psfs[k]`` at
        ``channels.channels[k].from_first(p)``.
    shares
        Of the beads' light, in each camera.
    foci_nm
        The z that each camera has in focus.
    """

    method: ClassVar[str] = "channel_psfs"
    used_by: ClassVar[str] = "localize_channels"
    psfs: tuple[PsfCalibration, ...]
    channels: ChannelCalibration
    shares: tuple[float, ...]
    foci_nm: tuple[float, ...]

    @classmethod
    def from_psfs(
        cls,
        psfs: Sequence[PsfCalibration],
        channels: ChannelCalibration,
        shares: tuple[float, ...],
        foci_nm: Floats,
        span_nm: tuple[float, float],
    ) -> Self:
        """With the range and the box that suit all `psfs` together, measured over `span_nm`."""
        foci = tuple(np.round(foci_nm, 1).tolist())
        apart = cls(psfs=tuple(psfs), channels=channels, shares=shares, foci_nm=foci)
        spots = apart._spots()
        z_range = spots.usable_range(*span_nm)
        box = spots.box(z_range)
        return replace(apart, psfs=tuple(replace(p, z_range_nm=z_range, box=box) for p in psfs))

    @property
    def z_range_nm(self) -> tuple[float, float]:  # type: ignore[override]
        """Where the cameras together give a usable z."""
        return self.psfs[0].z_range_nm

    @property
    def box(self) -> int:  # type: ignore[override]
        return self.psfs[0].box

    @property
    def pixel_size_nm(self) -> float | None:  # type: ignore[override]
        return self.psfs[0].pixel_size_nm

    @property
    def report(self) -> BeadReport | None:  # type: ignore[override]
        """On the beads as the first camera saw them. Their z is refitted in all."""
        return self.psfs[0].report

    @property
    def adaptation(self) -> Adaptation | None:  # type: ignore[override]
        """From `adapt_psf`: what it found, with the first camera's images."""
        return self.psfs[0].adaptation

    def with_psfs(self, psfs: Sequence[PsfCalibration]) -> Self:
        """With other `psfs`."""
        return replace(self, psfs=tuple(psfs))

    def plot(self, figure: Figure | None = None) -> Figure:
        """Each camera's PSF, their precision together, the beads, and the maps' misses.

        After `adapt_psf`, the molecules beside the PSFs, and what was changed.
        """
        from napari_psfit.calibration import adaptation_plot, psf_plot

        if records := [psf.adaptation for psf in self.psfs if psf.adaptation]:
            return adaptation_plot.plot(figure, super().__repr__(), records)
        others = range(1, len(self.psfs))
        planes = [f"planes {k}" for k in range(len(self.psfs))] + ["."]
        rows = [[planes[k]] * 6 + [planes[k + 1]] * 6 for k in range(0, len(self.psfs), 2)]
        heights = [1.0] * len(rows) + [2.4, 2.6]
        rows.append(["bounds"] * 6 + ["refits"] * 6)
        last = ["beads", *(f"map {k}" for k in others)]
        rows.append([name for name in last for _ in range(12 // len(last))])
        figure, axes = psf_plot.layout(figure, super().__repr__(), rows, heights)
        for k, psf in enumerate(self.psfs):
            psf_plot.draw_planes(axes[f"planes {k}"], psf)
            axes[f"planes {k}"].set_title(
                f"Channel {k}, {self.shares[k]:.0%} of the light", size="medium"
            )
        bounds = self._spots().bounds(self.box)
        psf_plot.draw_bounds(axes, self.psfs[0].z_nm, bounds, self.z_range_nm, self.pixel_size_nm)
        if self.report is not None:
            psf_plot.draw_beads(axes, self.report.table, self.report.pictures)
            psf_plot.draw_refits(axes, self.report.refits)
        for k in others:
            self.channels.channels[k].draw_misses(axes[f"map {k}"], k)
        return figure

    def __repr__(self) -> str:
        return f"{super().__repr__()}; {self.channels}"

    def _title(self) -> str:
        title = f"PSFs of {len(self.psfs)} cameras with foci {np.ptp(self.foci_nm):.0f} nm apart"
        return title + ", which vary over the field" * any(psf.grid for psf in self.psfs)

    def _spots(self) -> Spots:
        warps = [channel.warp for channel in self.channels.channels]
        turns = [np.linalg.inv(warp.slopes(warp.displacement.centre[None])[0]) for warp in warps]
        cameras = zip(self.psfs, self.shares, turns, strict=True)
        seen = [Seen(psf.volume, psf.fineness, share, turn) for psf, share, turn in cameras]
        return Spots(seen, self.psfs[0].z_nm)

    def _values(self) -> dict[str, Any]:
        """Each PSF's entries have their usual names, with the channel's number added."""
        values = {
            "channels": self.channels._values(),
            "shares": list(self.shares),
            "foci_nm": list(self.foci_nm),
        }
        for k, psf in enumerate(self.psfs):
            values |= {f"{name}_{k}": value for name, value in psf._values().items()}
        return values

    @classmethod
    def _from_values(cls, values: Mapping[str, Any]) -> Self:
        channels = ChannelCalibration._from_values(section(values, "channels"))
        count = len(channels.channels)
        psfs = tuple(
            PsfCalibration._from_values(
                {name[:-2]: value for name, value in values.items() if name.endswith(f"_{k}")}
            )
            for k in range(count)
        )
        if len({(psf.z_nm.tobytes(), psf.z_range_nm, psf.box, not psf.grid) for psf in psfs}) > 1:
            raise PsfitError("the cameras' PSFs differ in their planes, range, box or field.")
        shares = entry(values, "shares", count)
        if shares.min() <= 0 or not np.isclose(shares.sum(), 1):
            raise PsfitError("shares must be above 0 and add up to 1.")
        foci = tuple(entry(values, "foci_nm", count).tolist())
        return cls(psfs=psfs, channels=channels, shares=tuple(shares.tolist()), foci_nm=foci)
