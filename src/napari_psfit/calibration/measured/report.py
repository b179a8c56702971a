"""What became of the beads, and how well the finished PSFs give their z back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from napari_psfit.analysis.columns import Floats
from napari_psfit.calibration.measured.field import KEPT, Bead, middle
from napari_psfit.calibration.measured.finish import Finished
from napari_psfit.calibration.psf import BeadReport, PsfCalibration
from napari_psfit.calibration.volume import along, spline_matrix


def bead_table(beads: Sequence[Bead], done: Finished) -> pd.DataFrame:
    """The table of a `BeadReport`."""
    rows = []
    for bead in beads:
        focus, y, x = bead.place + done.origin
        photons = float(np.median(bead.brightness)) * done.light
        rows.append(
            (bead.field, *np.add(bead.pixel, (y, x)), focus, photons, bead.misfit, bead.verdict)
        )
    return pd.DataFrame(rows, columns=list(BeadReport.COLUMNS))


def with_reports(
    psfs: Sequence[PsfCalibration], beads: Sequence[Sequence[Bead]], done: Sequence[Finished]
) -> tuple[PsfCalibration, ...]:
    """Each camera's PSF with its report. The beads are refitted in all cameras together."""
    refits = np.concatenate(
        [
            np.insert(_refit(views, psfs, done), 0, number, axis=1)
            for number, views in enumerate(zip(*beads, strict=True))
            if views[0].verdict == KEPT
        ]
    )
    reported = []
    for psf, own, one in zip(psfs, beads, done, strict=True):
        sharp = [bead.photons[abs(_depths(bead, psf, one)).argmin()] for bead in own]
        pictures = middle(np.array(sharp, np.float32), psf.box // 2).copy()
        reported.append(replace(psf, report=BeadReport(bead_table(own, one), pictures, refits)))
    return tuple(reported)


def _depths(bead: Bead, psf: PsfCalibration, done: Finished) -> Floats:
    focus = bead.place[0] - bead.bow_nm + done.origin[0]
    return np.asarray((bead.stage_nm - focus) * psf.focal_shift)


def _refit(
    views: Sequence[Bead], psfs: Sequence[PsfCalibration], done: Sequence[Finished]
) -> Floats:
    """(n, 2): the z of a bead's planes by the stage, and that at which the PSFs are most alike."""
    stage, (low, high) = _depths(views[0], psfs[0], done[0]), psfs[0].z_range_nm
    inside = (stage >= low) & (stage <= high)
    for bead in views:
        inside &= bead.brightness > np.median(bead.brightness) / 10  # not a dark plane
        inside &= np.isfinite(bead.photons).any(axis=(1, 2))
    z = np.arange(psfs[0].z_nm[0], psfs[0].z_nm[-1])
    explained = np.zeros((np.count_nonzero(inside), len(z)))
    for bead, psf, one in zip(views, psfs, done, strict=True):
        planes = middle(bead.photons[inside], psf.box // 2)
        _, y, x = bead.place + one.origin
        likeness = _likeness(planes, y, x, psf.at_place(*bead.pixel), z)
        explained += likeness * abs(likeness)
    return np.stack([stage[inside], z[explained.argmax(axis=1)]], axis=1)


def _likeness(planes: Floats, y: float, x: float, psf: PsfCalibration, z: Floats) -> Floats:
    """(planes, z): each plane's part along the PSF at each depth."""
    knots = (np.arange(psf.volume.shape[-1]) - psf.volume.shape[-1] // 2) / psf.fineness
    pixels = np.arange(psf.box) - psf.box // 2
    rows, columns = spline_matrix(knots, pixels - y), spline_matrix(knots, pixels - x)
    spots = along([np.eye(len(psf.z_nm)), rows, columns], psf.volume)
    seen = np.isfinite(planes).all(axis=0)
    spots = spline_matrix(psf.z_nm, z) @ spots[:, seen]
    spots -= spots.mean(axis=1, keepdims=True)
    return np.asarray(planes[:, seen] @ spots.T / np.linalg.norm(spots, axis=1))
