"""The pupil that gives the beads' PSF.

Its amplitude and phase are free at every sample, so that the steps and vortices of a phase mask
need no model. The beads' many planes, whose z is known, determine them.
"""

from __future__ import annotations

from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.optimize import minimize

from napari_psfit.analysis.columns import Floats
from napari_psfit.calibration.diffraction import Fields, Imager, Images, Rays, phasors, power
from napari_psfit.calibration.grid import node_places, polynomials
from napari_psfit.calibration.measured.field import KEPT
from napari_psfit.calibration.psf import PsfCalibration
from napari_psfit.calibration.volume import BACKGROUND, PHOTONS

_PLANES = 17  # that are fitted
_LEVEL = BACKGROUND / PHOTONS / 4  # under the light, so that pixels weigh as a bright molecule's do
_FIRST_BLUR_NM = 60.0
_UNITS = np.array([300.0, 1e-3])  # of the blur and the pedestal, which then move like the pupil
_TRIAL_STEPS, _STEPS = 30, 70
_STIFFNESS = 1e-5  # against ripples, which send light where no bead was measured
_WINDINGS = (0, 1, -1)  # a search keeps a pupil even or odd, and a double helix's is odd


class BeadPupil(NamedTuple):
    """The field in the pupil for a bead in focus, and how its image is made.

    With a `dipole` of 1 or −1, it is polarized as that of dipoles on the glass is, if their z
    rises or falls with height. With 0 it is scalar.
    """

    field: Fields
    blur_nm: float
    dipole: int = 0

    def imager(self, rays: Rays, offsets: Floats) -> Imager:
        parts = {0: np.ones_like(self.field)[None], 1: rays.polarized, -1: rays.polarized.conj()}
        return Imager(rays, offsets, self.blur_nm, parts[self.dipole])


def knot_offsets(psf: PsfCalibration, reach: int | None = None) -> Floats:
    """In pixels, out to `reach` or to the volume's edge."""
    half = psf.volume.shape[-1] // 2 if reach is None else reach * psf.fineness
    return np.arange(-half, half + 1) / psf.fineness


def retrieve_pupil(psf: PsfCalibration, rays: Rays) -> BeadPupil:
    """From the best of a few starts. It is a dipole's if that suits the beads better."""
    is_open, angle = rays.sines < rays.objective.numerical_aperture, np.arctan2(rays.y, rays.x)
    starts = (is_open * phasors(winding * angle) / np.sqrt(is_open.sum()) for winding in _WINDINGS)
    trials = [improved(BeadPupil(each, _FIRST_BLUR_NM), psf, rays, _TRIAL_STEPS) for each in starts]
    best = min(trials, key=itemgetter(1))[0]
    trials = [improved(best._replace(dipole=k), psf, rays, _TRIAL_STEPS) for k in (0, 1, -1)]
    return improved(min(trials, key=itemgetter(1))[0], psf, rays)[0]


def improved(
    start: BeadPupil, psf: PsfCalibration, rays: Rays, steps: int = _STEPS
) -> tuple[BeadPupil, float]:
    """By least squares on the roots of the light, and the sum of squares that is left."""
    planes = _fitted_planes(psf, _PLANES)
    imager = start.imager(rays, knot_offsets(psf))
    defocus = phasors(np.multiply.outer(psf.z_nm[planes] / psf.focal_shift, rays.in_immersion))
    factors = np.ascontiguousarray(np.moveaxis(defocus[:, None] * imager.parts, 2, 0))
    roots = np.sqrt(np.maximum(psf.volume[planes].swapaxes(0, 1) + np.float32(_LEVEL), 0))

    stiffness = _STIFFNESS * len(rays.axis) ** 2

    def unpacked(values: Floats) -> BeadPupil:
        field = np.zeros(rays.sines.shape, np.complex64)
        field[rays.is_inside] = values[2:].view(complex)
        return BeadPupil(field, abs(float(values[0] * _UNITS[0])), start.dipole)

    def misfit(values: Floats) -> tuple[float, Floats]:
        blur, pedestal = (values[:2] * _UNITS).tolist()
        imager.set_blur(blur)
        field = unpacked(values).field
        fields = imager.fields(field[:, None, None] * factors)
        light = power(fields).sum(axis=2)
        model = np.sqrt(np.maximum(imager.on_pixels(light) + (_LEVEL + pedestal), _LEVEL / 10))
        pull = 1 - roots / model
        by_pupils, by_blur = imager.gradients(fields, light, pull)
        rough = -stiffness * ndimage.laplace(field)
        by_field = np.sum(by_pupils * factors.conj(), axis=(1, 2)) + 2 * rough
        by_field = by_field[rays.is_inside].astype(complex)
        gradient = np.r_[_UNITS * [2 * blur * by_blur, pull.sum()], by_field.view(float)]
        return float(
            np.square(model - roots).sum(dtype=float) + np.vdot(field, rough).real
        ), gradient

    first = np.r_[
        start.blur_nm / _UNITS[0], 0, start.field[rays.is_inside].astype(complex).view(float)
    ]
    options = {"maxiter": steps, "ftol": 1e-7}
    found = minimize(misfit, first, jac=True, method="L-BFGS-B", options=options)
    return unpacked(found.x), float(found.fun)


def bead_images(pupil: BeadPupil, rays: Rays, imager: Imager, stage_nm: Floats) -> Images:
    """What the pupil makes of a bead at these positions of the stage."""
    return imager.images(pupil.field * phasors(np.multiply.outer(stage_nm, rays.in_immersion)))[
        :, 0
    ]


def over_field(
    psf: PsfCalibration, rays: Rays, pupil: BeadPupil, phases: Floats, shape: tuple[int, int]
) -> tuple[PsfCalibration, Floats]:
    """For a PSF with a grid: that of one bead amid the field, and how the `phases` vary from there.

    The grid is a fit to the beads' images. Its middle is so a mean of unlike beads, and blurred.

    Returns
    -------
    psf
        Without that blur.
    amounts
        (phases, polynomials), over a movie's frames of this `shape`.
    """
    assert psf.grid is not None
    own_shape, corner, psf = psf.grid.frame_shape, psf.grid.movie_corner or 0, psf.cropped_at(0, 0)
    places = node_places(own_shape, 3) * 0.8 + np.subtract(own_shape, 1) * 0.1
    found = [_change(psf, psf.at_place(*at), rays, pupil, phases) for at in places]
    amounts = np.linalg.lstsq(polynomials(places, own_shape), np.array(found))[0]
    if psf.report is not None:
        table = psf.report.table
        places = table.loc[table["verdict"] == KEPT, ["y", "x"]].to_numpy()
    stage, imager = psf.z_nm / psf.focal_shift, pupil.imager(rays, knot_offsets(psf))
    volume = bead_images(pupil, rays, imager, stage)
    for at, own in zip(places, polynomials(places, own_shape) @ amounts, strict=True):
        there = pupil._replace(field=pupil.field * phasors(np.tensordot(own, phases, 1)))
        left = psf.at_place(*at).volume - bead_images(there, rays, imager, stage)
        volume += left / len(places)
    nodes = node_places(shape)
    in_movie = np.linalg.lstsq(polynomials(nodes, shape), polynomials(nodes + corner, own_shape))[0]
    return replace(psf, volume=volume), (in_movie @ amounts).T


def _change(
    psf: PsfCalibration, other: PsfCalibration, rays: Rays, pupil: BeadPupil, phases: Floats
) -> Floats:
    """How much of each of the `phases` turns `psf` into the `other`, by Gauss-Newton steps."""
    planes = _fitted_planes(psf, _PLANES // 2)
    stage, imager = psf.z_nm[planes] / psf.focal_shift, pupil.imager(rays, knot_offsets(psf))
    wanted = (other.volume - psf.volume)[planes] + bead_images(pupil, rays, imager, stage)
    noise = np.sqrt(abs(psf.volume[planes]) + _LEVEL).ravel()
    amounts = np.zeros(len(phases))
    for _ in range(3):
        phase = np.multiply.outer(stage, rays.in_immersion) + np.tensordot(amounts, phases, 1)
        terms = imager.images(pupil.field * phasors(phase), (1j * phases).astype(np.complex64))
        terms = terms.swapaxes(0, 1).reshape(len(phases) + 1, -1).astype(float) / noise
        step = np.linalg.solve(terms @ terms.T, terms @ (wanted.ravel() / noise))
        amounts += step[1:] / step[0]  # the first is the brightness
    return amounts


def _fitted_planes(psf: PsfCalibration, count: int) -> NDArray[np.intp]:
    wanted = np.linspace(*psf.z_range_nm, count)
    return np.unique(abs(psf.z_nm - wanted[:, None]).argmin(axis=1))
