"""`calibrate_psf`: from bead stacks to a measured PSF."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from napari_psfit.analysis.columns import warn
from napari_psfit.base.errors import PsfitError, check_number, worded
from napari_psfit.calibration.bead_widths import check_step
from napari_psfit.calibration.channel_calibration import Channel, ChannelCalibration
from napari_psfit.calibration.channel_psf import ChannelPsfCalibration
from napari_psfit.calibration.channels.calibrate import FEWEST_BEADS, warn_if_poor
from napari_psfit.calibration.grid import PsfGrid
from napari_psfit.calibration.measured.average import Average, keep_in_all_or_none, share_depths
from napari_psfit.calibration.measured.choose import cut_beads
from napari_psfit.calibration.measured.field import AT_EDGE, CROWDED, KEPT, SATURATED, UNLIKE, Bead
from napari_psfit.calibration.measured.finish import Z_KNOTS_NM, Draft, planes_over
from napari_psfit.calibration.measured.report import bead_table, with_reports
from napari_psfit.calibration.measured.stacks import CameraStacks, open_stacks
from napari_psfit.calibration.measured.variation import variations
from napari_psfit.calibration.psf import Measured, PsfCalibration
from napari_psfit.calibration.volume import BACKGROUND, PHOTONS
from napari_psfit.camera import Camera

# Half the shortest period that an objective's PSF has along z. Faster is the stage's jitter.
_SHORTEST_NM = 200.0
_WORST_BOUND_NM = 200.0
_WORST_TIMES_BOUND = 3.0  # of a typical molecule's, by which the beads' own z may be off
_BEADS_TO_RESOLVE = 4  # one for each knot of a pixel
_WORST_TILT_NM = 40.0  # RMS, between two cameras' foci. z is then off by half as much
_CURES = {
    SATURATED: "lower the exposure or the laser's power",
    CROWDED: "use fewer beads, each on its own",
    AT_EDGE: "move the beads away from the edges",
    UNLIKE: "use single beads, and one steady sweep through the focus",
}


def calibrate_psf(
    stack: Any,
    *,
    z_step_nm: float,
    focal_shift: float = 1.0,
    more_fields: Sequence[Any] = (),
    split: str | None = None,
    camera: Camera | Sequence[Camera] | None = None,
    index: Mapping[str, int] | None = None,
) -> PsfCalibration | ChannelPsfCalibration:
    """Measure a PSF of any shape, to fit molecules with in three dimensions.

    Parameters
    ----------
    stack
        A path, array or Image layer that steps through the focus of one or many beads. A further
        axis, unless it is of channels, counts fields of view. A finished PSF, sampled at the
        camera's pixels, does as well as beads. Frames in which the stage rests or sweeps again
        are left out, and those of one step are averaged, with a warning.

        For biplane, or for colours in 3D, a list with a stack for each of 2 to 4 cameras, or one
        stack with an axis of channels. They must show the same five or more beads, in one sweep.
    z_step_nm
        The stage's step, unless the file has its positions. z rises along the sweep; a negative
        step turns it round.
    focal_shift
        z in the sample over z of the stage: about 0.7 to 0.8 for an oil objective and water.
    more_fields
        Further fields of view with the same step, each in the form of `stack`.
    split
        "left-right" or "top-bottom", if the halves of the frames are two cameras.
    camera, index
        As for `localize`. With several stacks, one camera for all or one for each.

    Returns
    -------
    PsfCalibration
        To be judged by its `plot`, kept with `save` and given to ``localize(z_calibration=...)``.
        It varies over the field if eight or more beads, spread over it, show that.
    ChannelPsfCalibration
        The same for several cameras, with the maps between them, for `localize_channels`.

    Warns
    -----
    PsfitWarning
        If the PSF is too much the same above and below the focus to tell them apart.

    References
    ----------
    Li et al., "Real-time 3D single-molecule localization using experimental point spread
    functions", Nature Methods 15, 367 (2018).

    Examples
    --------
    >>> psf = calibrate_psf("beads.tif", z_step_nm=10, focal_shift=0.79)
    >>> locs = localize("run.tif", z_calibration=psf)
    >>> biplane = calibrate_psf(["near.tif", "far.tif"], z_step_nm=10)
    """
    step, focal_shift = check_step(z_step_nm), check_number("focal_shift", focal_shift, 0.1, 10)
    cameras, step = open_stacks(stack, more_fields, split, camera, index, step)
    if abs(step) > _SHORTEST_NM:
        raise PsfitError(
            worded(
                "Steps of {} nm are too coarse to follow a PSF: record the stack with a "
                "{z_step_nm} of 10 to 50, and at most {}.",
                f"{abs(step):g}",
                f"{_SHORTEST_NM:g}",
            )
        )
    cuts = cut_beads(cameras, step)
    beads = [cut.beads for cut in cuts]
    _check_enough(beads)
    is_finished = len(beads[0]) == 1 and cameras[0].has_floats  # no camera gives such values
    shortest_nm = 2 * Z_KNOTS_NM if is_finished else _SHORTEST_NM
    averages = [Average(cut.beads, cut.spot, shortest_nm) for cut in cuts]
    origins, scatter_nm = np.zeros(1), 0.0
    if len(cameras) > 1:
        _check_enough(beads)
        origins, scatter_nm = share_depths(averages)
    drafts = [
        Draft(average.volume, average.span_nm(), cut.spot, cut.half, step)
        for average, cut in zip(averages, cuts, strict=True)
    ]
    foci = np.array([draft.focus for draft in drafts]) - origins
    zero = (foci.min() + foci.max()) / 2
    low, high = (np.array(averages[0].span_nm()) - zero) * focal_shift
    z_nm = planes_over(low, high)
    varied = None
    if all(each.is_one_part for each in cameras):
        varied = variations(averages, [each.shape for each in cameras], cuts[0].spot)
    done = [
        draft.finish(zero + at, z_nm, focal_shift, varied[k] if varied else None)
        for k, (draft, at) in enumerate(zip(drafts, origins, strict=True))
    ]
    psfs = [
        replace(
            PsfCalibration.from_volume(
                one.volume, one.fineness, z_nm, (low, high), own.pixel_size_nm
            ),
            z_step_nm=step,
            focal_shift=focal_shift,
            grid=None if one.nodes is None else PsfGrid(one.nodes, own.shape, own.chip_corner),
        )
        for one, own in zip(done, cameras, strict=True)
    ]
    found: PsfCalibration | ChannelPsfCalibration
    if len(cameras) == 1:
        (found,) = with_reports(psfs, beads, done)
    else:
        tables = [bead_table(*each) for each in zip(beads, done, strict=True)]
        tables = [table[table["verdict"] == KEPT] for table in tables]
        found = ChannelPsfCalibration.from_psfs(
            psfs,
            _register(cameras, tables),
            _shares(tables),
            (foci - zero) * focal_shift,
            (low, high),
        )
        found = replace(found, psfs=with_reports(found.psfs, beads, done))
        _check_cameras(found.channels, scatter_nm * focal_shift)
    _check(found, max(psf.fineness for psf in psfs))
    return found


def _check_enough(cameras: Sequence[Sequence[Bead]]) -> None:
    """Keep the beads that every camera can use, and refuse too few."""
    keep_in_all_or_none(cameras)
    verdicts = Counter(
        next((bead.verdict for bead in views if bead.verdict in _CURES), KEPT)
        for views in zip(*cameras, strict=True)
    )
    kept = verdicts.pop(KEPT, 0)
    if kept >= (FEWEST_BEADS if len(cameras) > 1 else 1):
        return
    reasons = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.items())
    cure = _CURES[verdicts.most_common()[0][0]] if verdicts else "use more beads"
    if len(cameras) == 1:
        raise PsfitError(f"No bead can be used ({reasons}): {cure}.")
    raise PsfitError(
        f"Only {kept} beads can be used in every camera{f' ({reasons})' if reasons else ''}, and "
        f"the map between cameras needs {FEWEST_BEADS}: {cure}, or add fields of view."
    )


def _register(cameras: Sequence[CameraStacks], kept: Sequence[pd.DataFrame]) -> ChannelCalibration:
    """From where the beads have the middle of each camera's PSF."""
    channels = [Channel(), *(Channel.from_pairs(own, kept[0]) for own in kept[1:])]
    return ChannelCalibration(
        tuple(
            replace(each, crop=c.crop, frame_shape=c.frame_shape, pixel_size_nm=c.pixel_size_nm)
            for each, c in zip(channels, cameras, strict=True)
        )
    )


def _shares(kept: Sequence[pd.DataFrame]) -> tuple[float, ...]:
    photons = np.array([table["photons"] for table in kept])
    shares = np.median(photons / photons.sum(axis=0), axis=1)
    return tuple((shares / shares.sum()).tolist())


def _check_cameras(channels: ChannelCalibration, scatter_nm: float) -> None:
    warn_if_poor(channels)
    if scatter_nm > _WORST_TILT_NM:
        warn(
            f"The distance between the cameras' foci varies by {scatter_nm:.0f} nm RMS from bead "
            "to bead, so z will be off by about half of that: set the cameras square to the "
            "light, and record all of them in one sweep."
        )


def _check(psf: Measured, fineness: int) -> None:
    """Refuse a PSF that cannot give z, and warn of one that gives it badly."""
    if psf.z_bound_nm > _WORST_BOUND_NM:
        raise PsfitError(
            worded(
                "The beads hardly change through the stack, so that {} photons on {} would give "
                "z only to {} nm: check that the stage moved, in one steady sweep through the "
                "focus, and check {z_step_nm}.",
                f"{PHOTONS:,}",
                BACKGROUND,
                f"{psf.z_bound_nm:.0f}",
            )
        )
    if psf.z_error_nm > min(np.ptp(psf.z_range_nm) / 10, _WORST_TIMES_BOUND * psf.z_bound_nm):
        raise PsfitError(
            f"The beads' own z comes back only to {psf.z_error_nm:.0f} nm: use bright beads that "
            "do not blink, and one steady sweep through the focus."
        )
    if not psf.tells_sides:
        warn(
            "This PSF is much the same above and below the focus, so z may come out on the wrong "
            "side: put a cylindrical lens or a phase mask in, or focus two cameras some 400 nm "
            "apart, and record one sweep."
        )
    if fineness > 1 and psf.beads < _BEADS_TO_RESOLVE:
        warn(
            f"The pixels undersample this PSF, and {psf.beads} bead{'s' * (psf.beads > 1)} cannot "
            "show what lies between them, so z may be off by 10 nm or more: use "
            f"{_BEADS_TO_RESOLVE} or more."
        )
