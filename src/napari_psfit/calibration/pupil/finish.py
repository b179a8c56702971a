"""From what was learnt to a calibration, or back to the beads' if that is no better."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_psfit.calibration.adaptation import Adaptation
from napari_psfit.calibration.channel_psf import ChannelPsfCalibration
from napari_psfit.calibration.grid import NODES, PsfGrid, node_places
from napari_psfit.calibration.measured.finish import planes_over
from napari_psfit.calibration.psf import PsfCalibration
from napari_psfit.calibration.pupil.judge import Fitted
from napari_psfit.calibration.pupil.learn import Learnt
from napari_psfit.calibration.pupil.molecules import Molecules, Sampled, fit_each
from napari_psfit.calibration.pupil.sample import DEPTH, ZERNIKE, BeadOptics, InSample, in_sample
from napari_psfit.calibration.volume import LARGEST_BOX

AnyPsf = PsfCalibration | ChannelPsfCalibration

_MARGINS_NM = (-200, 200)  # beyond the bright molecules, for the errors of the dim ones
_MODEL_ERROR = 0.05  # of z's scale: what pairs and the model's own errors leave, in simulations


def drawn(beads: AnyPsf, optics: Sequence[BeadOptics], learnt: Learnt) -> AnyPsf:
    """The PSF inside the sample, with z from the focus. The `optics` are those of the `beads`."""
    # The beads' range, and as much more of the stage's as the molecules are seen to need.
    stage = np.array(optics[0].span_nm)
    wanted = np.r_[stage / optics[0].stage_per_nm, np.add(learnt.extent_nm, _MARGINS_NM)]
    span = max(wanted.min(), stage[0]), min(wanted.max(), stage[1])
    varies = learnt.degree > 0 or any(psf.grid for psf in beads.psfs)
    psfs = [_drawn(psf, varies, span) for psf in in_sample(optics, learnt.amounts)]
    if isinstance(beads, PsfCalibration):
        return _widened(psfs[0], max(psfs[0].box, beads.box))
    foci = np.divide(beads.foci_nm, beads.psfs[0].focal_shift * optics[0].stage_per_nm)
    both = beads.from_psfs(psfs, beads.channels, beads.shares, foci, span)
    return both.with_psfs([_widened(each, max(both.box, beads.box)) for each in both.psfs])


def _widened(psf: PsfCalibration, box: int) -> PsfCalibration:
    """With a pixel more around the `box`, as a spot has longer tails at depth."""
    return replace(psf, box=min(box + 2, psf.volume.shape[-1] // psf.fineness - 1 | 1, LARGEST_BOX))


def _drawn(model: InSample, varies: bool, span_nm: tuple[float, float]) -> PsfCalibration:
    optics, z_nm = model.optics, planes_over(*span_nm)
    beads, shape, planes = optics.beads, optics.frame_shape, np.isin(optics.z_nm, z_nm)
    volume = model.volume()[planes]
    psf = PsfCalibration.from_volume(volume, beads.fineness, z_nm, span_nm, optics.rays.pixel_nm)
    if not varies:
        return psf
    volumes = np.array([model.volume(at)[planes] for at in node_places(shape)])
    return replace(psf, grid=PsfGrid(volumes.reshape(NODES, NODES, *volume.shape), shape))


def checked(
    beads: AnyPsf, optics: Sequence[BeadOptics], learnt: Learnt, held_out: Molecules, count: int
) -> AnyPsf:
    """The adapted PSF if the `held_out` molecules fit it better, else the beads', with the record.

    It was learnt from `count` others.
    """
    adapted = drawn(beads, optics, learnt)
    before, after = (
        Fitted(held_out, *fit_each([Sampled.of(psf) for psf in psfs], held_out))
        for psfs in ([each.beads for each in optics], adapted.psfs)
    )
    groups = after.groups()
    images = [
        after.mean_images(each, groups) for each in (held_out.photons, before.light, after.light)
    ]
    records = [
        Adaptation(
            objective=each.rays.objective,
            is_better=after.beats(before),
            molecules=count,
            depth_nm=float(learnt.amounts[DEPTH, 0]),
            focal_shift=1 / each.stage_per_nm,
            amounts=learnt.amounts[ZERNIKE],
            misfits=(before.misfit()[0], after.misfit()[0]),
            scale_error=float(np.hypot(learnt.scale_error, _MODEL_ERROR)),
            z_nm=np.c_[before.z_nm, after.z_nm][np.concatenate(groups)],
            depths_nm=np.array([after.z_nm[rows].mean() for rows in groups]),
            images=np.array(own),
        )
        for each, *own in zip(optics, *images, strict=True)
    ]
    if not records[0].is_better:
        return beads.with_psfs(
            [replace(p, adaptation=r) for p, r in zip(beads.psfs, records, strict=True)]
        )
    parts = zip(adapted.psfs, records, beads.psfs, strict=True)
    return adapted.with_psfs([replace(p, adaptation=r, on_glass=b) for p, r, b in parts])


def on_glass(psf: AnyPsf) -> AnyPsf:
    """The beads' own PSF, of one that may have been adapted before."""
    first = psf.psfs[0]
    beads = psf.with_psfs([replace(each.on_glass or each, adaptation=None) for each in psf.psfs])
    if isinstance(beads, PsfCalibration) or first.on_glass is None or first.adaptation is None:
        return beads
    scale = first.on_glass.focal_shift / first.adaptation.focal_shift
    return replace(beads, foci_nm=tuple(round(scale * focus, 1) for focus in beads.foci_nm))
