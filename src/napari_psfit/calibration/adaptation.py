"""The record of how a PSF was adapted to a sample, which is stored with it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from napari_psfit.analysis.columns import Floats
from napari_psfit.base.errors import PsfitError, check_integer, check_number
from napari_psfit.calibration.diffraction import ABERRATIONS, Objective
from napari_psfit.calibration.grid import POLYNOMIALS
from napari_psfit.calibration.stored import array, entry, section


@dataclass(frozen=True, kw_only=True, eq=False)
class Adaptation:
    """What `adapt_psf` found.

    Attributes
    ----------
    is_better
        Whether the molecules that were held out fit better than with the beads' PSF. If not, that
        one was kept.
    molecules
        How many it was learnt from.
    depth_nm
        Of the focus above the glass, roughly. Negative if z falls with height.
    focal_shift
        z in the sample over z of the stage, by the optics.
    amounts
        (aberrations, polynomials): what the sample adds besides, in radians RMS.
    misfits
        The share by which the held-out molecules' images differ from the PSF, before and after.
    scale_error
        The standard error of z's scale, as a share of it.
    z_nm
        (n, 2): the held-out molecules' z, before and after.
    depths_nm, images
        The mean z of each of some groups of molecules, and (3, groups, y, x) their mean image, the
        beads' PSF for them, and the adapted one.
    """

    objective: Objective
    is_better: bool
    molecules: int
    depth_nm: float
    focal_shift: float
    amounts: Floats
    misfits: tuple[float, float]
    scale_error: float
    z_nm: Floats
    depths_nm: Floats
    images: NDArray[np.float32]

    @property
    def aberrations(self) -> dict[str, float]:
        """Those in the middle of the field, by name, in radians RMS."""
        return dict(zip(ABERRATIONS, self.amounts[:, 0].tolist(), strict=True))

    @property
    def stretch(self) -> float:
        """The new z over the old, for the middle nine tenths of the held-out molecules."""
        before, after = np.ptp(np.quantile(self.z_nm, [0.05, 0.95], axis=0), axis=0)
        return float(after / max(before, 1e-9))

    def __str__(self) -> str:
        before, after = self.misfits
        check = f"{len(self.z_nm)} held-out molecules"
        if not self.is_better:
            return f"not adapted, as {check} fit no better (misfit {before:.1%}, then {after:.1%})"
        return (
            f"adapted to {self.molecules:,} molecules about {abs(self.depth_nm) / 1000:.1f} µm "
            f"deep, so that the misfit of {check} fell from {before:.1%} to {after:.1%}; "
            f"z is stretched {self.stretch:.2f} times, and its scale is good to "
            f"±{self.scale_error:.1%}"
        )

    def values(self) -> dict[str, Any]:
        """The entries of a calibration's file."""
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        own |= {"objective": asdict(self.objective), "misfits": list(self.misfits)}
        return own

    @classmethod
    def from_values(cls, values: Mapping[str, Any]) -> Self:
        optics: Any = {f.name: section(values, "objective").get(f.name) for f in fields(Objective)}
        amounts, z, images = (
            array(values, *each) for each in (("amounts", 2), ("z_nm", 2), ("images", 4))
        )
        depths, (before, after) = array(values, "depths_nm", 1), entry(values, "misfits", 2)
        is_whole = amounts.shape == (len(ABERRATIONS), POLYNOMIALS[-1]) and z.size and len(depths)
        if not (is_whole and z.shape[1] == 2 and images.shape[:2] == (3, len(depths))):
            raise PsfitError("the record of the adaptation is incomplete.")
        return cls(
            objective=Objective(**optics),
            is_better=values.get("is_better") is True,
            molecules=check_integer("molecules", values.get("molecules"), 1),
            depth_nm=check_number("depth_nm", values.get("depth_nm")),
            focal_shift=check_number("focal_shift", values.get("focal_shift"), 0, above=True),
            amounts=amounts,
            misfits=(float(before), float(after)),
            scale_error=check_number("scale_error", values.get("scale_error"), 0),
            z_nm=z,
            depths_nm=depths,
            images=images,
        )
