"""A PSF as it was measured, for fits in three dimensions."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.analysis.columns import Floats
from napari_psfit.base.errors import PsfitError, check_integer, check_number
from napari_psfit.calibration.adaptation import Adaptation
from napari_psfit.calibration.grid import PsfGrid
from napari_psfit.calibration.stored import (
    Calibration,
    array,
    entry,
    named,
    those_named,
    warn_of_other_pixels,
)
from napari_psfit.calibration.volume import BACKGROUND, LARGEST_BOX, PHOTONS, Seen, Spots
from napari_psfit.io.atomic import atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from napari_psfit.io.movies import Movie

HEADER = "psfit_calibration"
"""The attribute of the HDF5 file that holds, as JSON, all but the arrays."""

_GRID, _ADAPTATION, _ON_GLASS = _NEWER = ("grid_", "adaptation_", "on_glass_")  # of entries
_FEWEST_KNOTS = 4  # that a cubic spline needs


@dataclass(frozen=True, eq=False)
class BeadReport:
    """What became of the beads.

    Attributes
    ----------
    table
        A row for each: its field of view, y and x, the stage's z at its focus, its photons, by what
        share its shape differs from the PSF, and "kept" or why not.
    pictures
        Each in focus.
    refits
        (n, 3): a kept bead's row, its z by the stage, and its z as fitted with the PSF.
    """

    COLUMNS: ClassVar = ("field", "y", "x", "focus_nm", "photons", "misfit", "verdict")
    table: pd.DataFrame
    pictures: NDArray[np.float32]
    refits: Floats


class Measured(Calibration):
    """What the measured PSF of one camera and those of several have in common."""

    suffixes: ClassVar[tuple[str, ...]] = (".h5", ".hdf5")
    version: ClassVar[int] = 2
    box: int
    pixel_size_nm: float | None
    report: BeadReport | None
    adaptation: Adaptation | None

    @classmethod
    def made_by(cls) -> str:
        return "calibrate_psf"

    @property
    def beads(self) -> int:
        """How many were averaged; 0 if that is not known."""
        return 0 if self.report is None else len(np.unique(self.report.refits[:, 0]))

    @cached_property
    def z_bound_nm(self) -> float:
        """The median Cramér-Rao bound of z over the range, for 2,000 photons on 20 a pixel."""
        spots = self._spots()
        bounds = spots.bounds(self.box)[:, 0]
        return float(np.median(np.interp(np.linspace(*self.z_range_nm), spots.z_nm, bounds)))

    @cached_property
    def tells_sides(self) -> bool:
        """Whether a molecule above the focus can be told from one below."""
        return self._spots().tells_sides(self.z_range_nm)

    @property
    def z_error_nm(self) -> float:
        """The median error of the beads' refitted z, or of its size if sides cannot be told."""
        if self.report is None:
            return np.nan
        _, stage, fitted = self.report.refits.T
        miss = fitted - stage if self.tells_sides else abs(fitted) - abs(stage)
        return float(np.median(np.nan_to_num(abs(miss), nan=np.inf)))

    def check_pixel_size(self, pixel_size_nm: float | None) -> None:
        """Warn if the movie's pixels are of another size than the beads'."""
        warn_of_other_pixels(self.pixel_size_nm, pixel_size_nm)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an HDF5 file that `read_calibration` reads."""
        import h5py

        values = self._document(path)
        if not any(name.startswith(_NEWER) for name in values):
            values["version"] = 1  # which earlier releases can read
        arrays = {k: values.pop(k) for k in list(values) if isinstance(values[k], np.ndarray)}
        with atomic_path(path) as draft, h5py.File(draft, "w") as file:
            file.attrs[HEADER] = json.dumps(values)
            for name, numbers in arrays.items():
                file.create_dataset(name, data=numbers, fletcher32=True, track_times=False)

    def __repr__(self) -> str:
        low, high = self.z_range_nm
        parts = [
            f"{self._title()}, z from {low:.0f} to {high:.0f} nm in a box of {self.box}",
            f"z to {self.z_bound_nm:.0f} nm with {PHOTONS:,} photons on {BACKGROUND}",
        ]
        if self.report is not None:
            parts.append(
                f"{self.beads} of {len(self.report.table)} beads, "
                f"whose z is recovered to a median of {self.z_error_nm:.1f} nm"
            )
        if self.adaptation is not None:
            parts.append(str(self.adaptation))
        return "; ".join(parts + ["it cannot tell above from below"] * (not self.tells_sides))

    def _title(self) -> str:
        raise NotImplementedError

    def _spots(self) -> Spots:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PsfCalibration(Measured):
    """A molecule's image at every depth. `calibrate_psf` makes one.

    Attributes
    ----------
    volume
        (z, y, x), square and odd. ``volume[k, i, j]`` is the share of a molecule's photons that
        falls into a whole pixel whose centre lies ``(i − middle, j − middle) / fineness`` pixels
        from it, when it is at ``z_nm[k]``. Noise can take the faintest a little below 0.
    fineness
        Knots a camera pixel, 1 or 2.
    z_nm
        Evenly spaced and rising, with the focus at 0.
    z_range_nm
        Where the PSF gives a usable z.
    box
        The side in pixels that holds the spot within that range.
    report
        On the beads, or None for another program's PSF and for an adapted one.
    grid
        The PSF over the field, if it varies. `volume` is then that of the middle.
    adaptation, on_glass
        From `adapt_psf`: what it found, and the beads' PSF if this one has taken its place.
    """

    method: ClassVar[str] = "psf"
    volume: NDArray[np.float32]
    fineness: int
    z_nm: Floats
    z_range_nm: tuple[float, float]
    box: int
    pixel_size_nm: float | None
    z_step_nm: float | None = None
    focal_shift: float = 1.0
    report: BeadReport | None = None
    grid: PsfGrid | None = None
    adaptation: Adaptation | None = None
    on_glass: PsfCalibration | None = None

    @classmethod
    def from_volume(
        cls,
        volume: NDArray[np.floating],
        fineness: int,
        z_nm: Floats,
        span_nm: tuple[float, float],
        pixel_size_nm: float | None,
    ) -> Self:
        """With the range and the box that suit a `volume` which was measured over `span_nm`."""
        volume = _checked_volume(volume, fineness, z_nm)
        spots = Spots([Seen(volume, fineness)], z_nm)
        z_range = spots.usable_range(*span_nm)
        return cls(
            volume=volume,
            fineness=fineness,
            z_nm=z_nm,
            z_range_nm=z_range,
            box=spots.box(z_range),
            pixel_size_nm=pixel_size_nm,
        )

    @property
    def psf_sigma(self) -> float:
        """The width in pixels of the Gaussian that is as compact as the spot in focus."""
        spot = self.volume[abs(self.z_nm).argmin()]
        area = np.sum(np.square(spot / spot.max())) / self.fineness**2
        return float(
            np.clip(np.sqrt(max(area / np.pi - 1 / 12, 0)), 0.5, 5)
        )  # less the pixel's own

    @property
    def psfs(self) -> tuple[PsfCalibration, ...]:
        """That of each camera, as for several."""
        return (self,)

    def with_psfs(self, psfs: Sequence[PsfCalibration]) -> PsfCalibration:
        """The inverse of `psfs`."""
        return psfs[0]

    def cropped_at(self, y: int, x: int) -> Self:
        """For movies whose first pixel is (`y`, `x`) of the frames that this PSF was learnt from.

        Only a PSF that varies over the field needs that, and only if the metadata does not tell.
        """
        corner = check_integer("y", y, -(2**16), 2**16), check_integer("x", x, -(2**16), 2**16)
        return replace(self, grid=self.grid and replace(self.grid, movie_corner=corner))

    def at_place(self, y: float, x: float) -> Self:
        """The PSF of this place in the movie, for the whole field."""
        if self.grid is None:
            return self
        weights, volumes = self.grid.weights(np.array([[y, x]]))[0], self.grid.volumes
        volume = np.tensordot(weights.reshape(volumes.shape[:2]).astype(np.float32), volumes, 2)
        return replace(self, volume=volume, grid=None)

    def for_movie(self, movie: Movie) -> Self:
        """With its `grid` placed on the frames of `movie`."""
        return self if self.grid is None else self.cropped_at(*self.grid.corner_of(movie))

    def plot(self, figure: Figure | None = None) -> Figure:
        """The beads and their verdicts, the PSF, its precision, and the beads' refitted z.

        After `adapt_psf`, the molecules beside the PSF, and what was changed.
        """
        from napari_psfit.calibration import adaptation_plot, psf_plot

        if self.adaptation is not None:
            return adaptation_plot.plot(figure, str(self), [self.adaptation])
        rows = [["planes"] * 4, ["xz", "yz", "bounds", "bounds"]]
        rows += [["beads", "beads", "refits", "refits"]] * (self.report is not None)
        figure, axes = psf_plot.layout(figure, str(self), rows, [1.4, 2.8, 3.6][: len(rows)])
        psf_plot.draw_planes(axes["planes"], self)
        psf_plot.draw_sections(axes, self)
        bounds = self._spots().bounds(self.box)
        psf_plot.draw_bounds(axes, self.z_nm, bounds, self.z_range_nm, self.pixel_size_nm)
        if self.report is not None:
            psf_plot.draw_beads(axes, self.report.table, self.report.pictures)
            psf_plot.draw_refits(axes, self.report.refits)
        return figure

    def _title(self) -> str:
        return "Measured PSF" + " that varies over the field" * (self.grid is not None)

    def _spots(self) -> Spots:
        return Spots([Seen(self.volume, self.fineness)], self.z_nm)

    def _values(self) -> dict[str, Any]:
        values = {
            "volume": self.volume,
            "z_nm": self.z_nm,
            "fineness": self.fineness,
            "z_range_nm": list(self.z_range_nm),
            "box": self.box,
            "pixel_size_nm": self.pixel_size_nm,
            "z_step_nm": self.z_step_nm,
            "focal_shift": self.focal_shift,
        }
        if self.report is not None:
            values["verdicts"] = self.report.table["verdict"].tolist()
            values["beads"] = self.report.table.drop(columns="verdict").to_numpy(float)
            values |= {"pictures": self.report.pictures, "refits": self.report.refits}
        values |= named(_GRID, self.grid.values()) if self.grid else {}
        values |= named(_ADAPTATION, self.adaptation.values()) if self.adaptation else {}
        return values | (named(_ON_GLASS, self.on_glass._values()) if self.on_glass else {})

    @classmethod
    def _from_values(cls, values: Mapping[str, Any]) -> Self:
        fineness = check_integer("fineness", values.get("fineness"), 1, 2)
        z_nm = array(values, "z_nm", 1).astype(float)
        volume = _checked_volume(array(values, "volume", 3), fineness, z_nm)
        low, high = entry(values, "z_range_nm", 2).tolist()
        if not z_nm[0] <= low < high <= z_nm[-1]:
            raise PsfitError("z_range_nm does not lie within z_nm.")
        box = check_integer("box", values.get("box"), 5, LARGEST_BOX)
        if box % 2 == 0:
            raise PsfitError(f"box must be odd, not {box}.")
        size, step = values.get("pixel_size_nm"), values.get("z_step_nm")
        grid, adaptation, on_glass = (those_named(prefix, values) for prefix in _NEWER)
        if any(name.startswith(_ON_GLASS) for name in on_glass):
            raise PsfitError("the beads' PSF is itself an adapted one.")
        return cls(
            volume=volume,
            fineness=fineness,
            z_nm=z_nm,
            z_range_nm=(low, high),
            box=box,
            pixel_size_nm=None if size is None else check_number("pixel_size_nm", size, 0),
            z_step_nm=None if step is None else check_number("z_step_nm", step),
            focal_shift=check_number("focal_shift", values.get("focal_shift"), 0, above=True),
            report=_read_report(values) if "verdicts" in values else None,
            grid=PsfGrid.from_values(grid, volume.shape) if grid else None,
            adaptation=Adaptation.from_values(adaptation) if adaptation else None,
            on_glass=cls._from_values(on_glass) if on_glass else None,
        )


def _checked_volume(volume: NDArray[Any], fineness: int, z_nm: Floats) -> NDArray[np.float32]:
    depth, height, width = volume.shape
    if height != width or width % 2 == 0 or width < 6 * fineness + 1:
        raise PsfitError(
            f"The PSF must be square, odd and at least 7 pixels wide, not {height} × {width} knots."
        )
    steps = np.diff(z_nm)
    if not _FEWEST_KNOTS <= depth == len(z_nm) or steps[0] <= 0 or not np.allclose(steps, steps[0]):
        raise PsfitError(f"The PSF needs {_FEWEST_KNOTS} or more planes, at evenly rising z_nm.")
    if not (np.isfinite(volume).all() and 0 < volume.max() <= 1):
        raise PsfitError("The PSF's values are not shares of a molecule's light.")
    return np.ascontiguousarray(volume, np.float32)


def _read_report(values: Mapping[str, Any]) -> BeadReport:
    rows, refits = array(values, "beads", 2), array(values, "refits", 2)
    pictures, verdicts, names = (
        array(values, "pictures", 3),
        values["verdicts"],
        BeadReport.COLUMNS,
    )
    is_whole = isinstance(verdicts, list) and rows.shape == (len(verdicts), len(names) - 1)
    if not (is_whole and len(pictures) == len(rows) and refits.shape[1] == 3):
        raise PsfitError("the report on the beads is incomplete.")
    table = pd.DataFrame(rows, columns=list(names[:-1])).astype({"field": int})
    return BeadReport(table.assign(verdict=list(map(str, verdicts))), pictures, refits)
