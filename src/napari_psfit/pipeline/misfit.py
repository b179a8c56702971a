"""Noticing that a run's molecules do not look like its measured PSF."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from napari_psfit.calibration.photons import CameraPhotons
from napari_psfit.calibration.psf import PsfCalibration
from napari_psfit.calibration.pupil.judge import Fitted
from napari_psfit.calibration.pupil.molecules import Sampled, refined
from napari_psfit.camera.estimate import CameraEstimate
from napari_psfit.pipeline.lone import FAINT, View, cut_molecules, lone_rows, side_for

_LOOKED_AT, _SHARE = (500, 3000), 0.02  # rows, and their share of the run between those
FEWEST_ROWS = _LOOKED_AT[0]
MIDDLE_ROWS = round(_LOOKED_AT[1] / _SHARE)  # of a longer run, which give the same answer as all
_FEWEST, _ROWS_A_MOLECULE = 40, 6
_HARMLESS = 0.04  # a misfit at which z's scale is off by about 5%
_CLEAR = 4.0  # standard errors
_WORSE = 1.5  # times the misfit that a PSF was left with when it was adapted


def psf_misfit(job: Any, psf: object, locs: pd.DataFrame) -> dict[Hashable, float]:
    """For the table's attrs: by what share the molecules differ from the PSF, if that matters.

    Only a few lone molecules from the middle of a `Job`'s run are looked at. `psf` is its z
    calibration, if it has one.
    """
    if not isinstance(psf, PsfCalibration) or len(locs) < _LOOKED_AT[0]:
        return {}
    count = int(np.clip(_SHARE * len(locs), *_LOOKED_AT))
    first, last = locs["frame"].iloc[[(len(locs) - count) // 2, (len(locs) + count) // 2 - 1]]
    some = _frame_by_frame(locs[locs["frame"].between(first, last)])
    rows = lone_rows(some, psf.box, job.movie.shape[1:], FAINT)[: count // _ROWS_A_MOLECULE]
    if len(rows) < _FEWEST:
        return {}
    photons = CameraPhotons(job.movie, None, estimate=CameraEstimate(job.survey.camera))
    view = View(photons, Sampled.of(psf.for_movie(job.movie)))
    molecules = cut_molecules(some, rows, [view], job.background, psf.box, side_for(psf, 0))
    if molecules.number < _FEWEST:
        return {}
    misfit, clearness = Fitted(
        molecules, *refined([view.psf], molecules, molecules.found, 1)
    ).misfit()
    known = min(psf.adaptation.misfits) if psf.adaptation else 0
    matters = clearness > _CLEAR and misfit > max(_HARMLESS, _WORSE * known)
    return {"psf_misfit": round(misfit, 3)} if matters else {}


def doubts_of_misfit(locs: pd.DataFrame) -> list[str]:
    """A sentence for the user if the run found one."""
    if "psf_misfit" not in locs.attrs:
        return []
    return [
        f"The molecules differ from the measured PSF by {locs.attrs['psf_misfit']:.0%}, as they do "
        "at depth in a sample, so z may be compressed and z_err_nm too small: adapt the PSF to "
        "this movie with adapt_psf, `psfit calibrate adapt`, or “True z inside the sample”."
    ]


def _frame_by_frame(locs: pd.DataFrame) -> pd.DataFrame:
    """With a row for each frame of a blink."""
    if "n_frames" not in locs:
        return locs
    rows = locs.loc[locs.index.repeat(locs["n_frames"])]
    frames = rows["frame"] + rows.groupby(level=0).cumcount()
    return rows.assign(frame=frames, photons=rows["photons"] / rows["n_frames"])
