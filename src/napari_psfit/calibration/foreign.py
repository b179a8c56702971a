"""The spline PSFs that Picasso and SMAP write.

Both store a cubic polynomial for each voxel, whose constant term is the PSF at its first corner.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.analysis.columns import Floats, warn
from napari_psfit.base.errors import PsfitError, check_number
from napari_psfit.calibration.psf import PsfCalibration
from napari_psfit.io.tables.hdf5 import numbers

_TERMS = 64


def is_picassos(file: Any) -> bool:
    """Whether an open HDF5 `file` is Picasso's spline calibration."""
    return "coefficients" in file and "metadata" in file.attrs


def read_picasso(file: Any) -> PsfCalibration:
    """With z rising with the beads' planes as ours does, and so opposite to Picasso's own."""
    about, terms = json.loads(file.attrs["metadata"]), numbers(file, "coefficients")
    is_plain = about.get("model") == "spline-3d" and about.get("n_channels", 1) == 1
    if not is_plain or terms is None or terms.ndim != 4 or len(terms) != _TERMS:
        raise PsfitError("of Picasso's splines only 'spline-3d' for one channel can be read")
    if about.get("oversampling", 1) != 1 or not about.get("lateral_centered", True):
        raise PsfitError("its spline is not centred on the camera's pixels")
    if any("transform" in key or "correction" in key for key, value in about.items() if value):
        warn("Picasso's calibration carries a correction of y and x, which is not applied here.")
    knots = terms.reshape(*terms.shape[:0:-1], 4, 4, 4)  # the stored shape is not the layout
    for axis in range(3):  # the last knots are the far corners of the last voxels
        last = knots.take([-1], axis).sum(axis=3)
        knots = np.concatenate([knots[:, :, :, 0], last], axis)
    step, centre, shift = (
        check_number(name, about.get(name))
        for name in ("z_step_nm", "z_center", "magnification_factor")
    )
    size = about.get("pixelsize")
    size = None if size is None else check_number("pixelsize", size, 0, above=True)
    return _calibration(knots, (np.arange(len(knots)) - centre) * step * shift, size)


def read_smap(path: Path) -> PsfCalibration:
    """From a MATLAB file older than 7.3, with z as SMAP gives it."""
    from scipy.io import loadmat

    regions = loadmat(path, variable_names=["SXY"], simplify_cells=True).get("SXY")
    if isinstance(regions, list):
        raise PsfitError("it has a PSF for each of several regions, and only one can be used")
    spline = regions.get("cspline") if isinstance(regions, dict) else None
    if not isinstance(regions, dict) or not isinstance(spline, dict):
        raise PsfitError("it holds no SXY.cspline, as SMAP's _3dcal.mat does")
    return _from_smap(spline, regions.get("EMon", False))


def read_smap_hdf5(file: Any) -> PsfCalibration:
    """From a MATLAB 7.3 file, which has the axes in reverse and a cell's items elsewhere."""
    if "SXY/cspline/coeff" not in file:
        raise PsfitError("it holds no single SXY.cspline, as SMAP's _3dcal.mat of one region does")
    group = file["SXY/cspline"]
    spline = {
        name: np.squeeze(group[name][()].T) for name in ("coeff", "dz", "z0", "x0") if name in group
    }
    if spline["coeff"].dtype == object and spline["coeff"].size == 1:
        spline["coeff"] = file[spline["coeff"].item()][()].T
    return _from_smap(spline, file["SXY"].get("EMon", False))


def _from_smap(spline: dict[str, Any], is_mirrored: Any) -> PsfCalibration:
    terms = np.asarray(spline.get("coeff"))
    if terms.ndim != 4 or terms.shape[-1] != _TERMS or terms.dtype.kind != "f":
        raise PsfitError("SXY.cspline.coeff is not the spline of one channel")
    step, centre = (
        check_number(name, np.asarray(spline.get(name)).item()) for name in ("dz", "z0")
    )
    middle = int(np.asarray(spline.get("x0", len(terms) // 2 + 1)).item()) - 1
    half = min(middle, min(terms.shape[:2]) - 1 - middle)
    inner = slice(middle - half, middle + half + 1)
    knots = np.moveaxis(terms[inner, inner, :, 0], -1, 0)
    if np.any(is_mirrored):  # SMAP mirrors the beads of an EMCCD
        knots = knots[:, :, ::-1]
    warn(
        "SMAP's calibrations are read by their description, untried on a real file: "
        "check z's direction and scale on the beads."
    )
    return _calibration(knots, -(np.arange(len(knots)) - centre) * step, None)


def _calibration(knots: NDArray[Any], z_nm: Floats, pixel_size_nm: float | None) -> PsfCalibration:
    order = np.argsort(z_nm)
    knots, z_nm = knots[order], z_nm[order]
    light = knots.sum(axis=(1, 2)).max(initial=0)
    if not light > 0 or len(z_nm) < 5:
        raise PsfitError("its PSF is empty")
    return PsfCalibration.from_volume(knots / light, 1, z_nm, (z_nm[1], z_nm[-2]), pixel_size_nm)
