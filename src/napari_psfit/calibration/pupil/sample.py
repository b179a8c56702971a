"""The beads' pupil, changed into that of a molecule inside the sample.

After Aristov et al., Nature Communications 9, 2409 (2018), and Liu et al., Nature Methods 21, 1082
(2024). What changes is a table of amounts, with a row for each term and a column for each
polynomial of the place in the field. The terms are the depth of the focus above the glass, the
`ABERRATIONS`, how much is left of what the pupil does not explain of the beads, and the change in
the variance of the blur, as beads are larger than molecules.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from napari_psfit.analysis.columns import Floats
from napari_psfit.calibration.diffraction import (
    ABERRATIONS,
    Fields,
    Imager,
    Images,
    Objective,
    Rays,
    phasors,
)
from napari_psfit.calibration.grid import POLYNOMIALS, polynomials
from napari_psfit.calibration.measured.finish import planes_over
from napari_psfit.calibration.psf import PsfCalibration
from napari_psfit.calibration.pupil.molecules import Sampled
from napari_psfit.calibration.pupil.retrieve import (
    bead_images,
    improved,
    knot_offsets,
    over_field,
    retrieve_pupil,
)
from napari_psfit.calibration.volume import spline_matrix

DEPTH, ZERNIKE = 0, slice(1, 1 + len(ABERRATIONS))
REMAINDER, BLUR, TERMS = range(ZERNIKE.stop, ZERNIKE.stop + 3)
VARYING = slice(1, 6)
"""The terms that may vary over the field: astigmatism, coma and spherical aberration."""

# A pupil's phases are those of y, x and z, of the stage, and of the aberrations.
_Z, _STAGE = 2, 3
_LEAST_REACH = 12  # pixels


def first_amounts(depth_nm: float) -> Floats:
    """The table for the beads' own pupil at this depth, whose sign is that of up along their z."""
    amounts = np.zeros((TERMS, POLYNOMIALS[-1]))
    amounts[[DEPTH, REMAINDER], 0] = depth_nm, 1
    return amounts


class BeadOptics:
    """What the `beads` show of one camera's optics, over a movie's frames of `frame_shape`.

    `turn` takes steps in the pixels of the `first` camera, whose stage it shares, to its own.

    Attributes
    ----------
    stage_per_nm
        How far the stage must move to follow a molecule that rises from the glass by 1 nm.
    z_nm, offsets
        Of the planes and the knots of its volumes.
    phases, over_field
        Those that a molecule's pupil is made of, and how much of each the beads have at each place.
    remainder
        The beads' PSF less the pupil's, on those planes and knots.
    """

    def __init__(
        self,
        beads: PsfCalibration,
        objective: Objective,
        pixel_nm: float,
        frame_shape: tuple[int, int],
        turn: Floats,
        first: BeadOptics | None = None,
    ) -> None:
        reach = max(int(np.ceil(knot_offsets(beads)[-1])), _LEAST_REACH)
        self.beads, self.frame_shape, self.offsets = beads, frame_shape, knot_offsets(beads, reach)
        self.rays = rays = Rays(objective, pixel_nm, reach)
        self.pupil = retrieve_pupil(beads, rays)
        self.power = abs(self.pupil.field) ** 2 * (rays.decay == 0)
        lines = rays.in_immersion.ravel(), rays.in_sample.ravel()
        slope = float(np.polyfit(*lines, 1, w=np.sqrt(self.power).ravel())[0])
        self.stage_per_nm: float = first.stage_per_nm if first else slope
        low, high = beads.z_range_nm
        self.span_nm = low / beads.focal_shift, high / beads.focal_shift
        self.z_nm = planes_over(*self.span_nm)
        phases = np.array([*rays.tilts, rays.in_sample, rays.in_immersion, *rays.aberrations(turn)])
        # What all rays share does nothing but cost digits.
        self.phases = phases - np.tensordot(phases, self.power / self.power.sum(), 2)[:, None, None]
        self.over_field = np.zeros((len(phases), POLYNOMIALS[-1]))
        if beads.grid is not None:
            own = np.r_[:_Z, _STAGE, _STAGE + np.arange(TERMS)[VARYING]]
            beads, self.over_field[own] = over_field(
                beads, rays, self.pupil, self.phases[own], frame_shape
            )
            self.over_field[:_Z] = 0  # which says only where the beads' middles were taken to be
            self.pupil = improved(self.pupil, beads, rays)[0]
        self.remainder = self._remainder(beads)

    def _remainder(self, beads: PsfCalibration) -> Images:
        stage = beads.z_nm / beads.focal_shift
        imager = self.pupil.imager(self.rays, knot_offsets(beads))
        left = beads.volume - bead_images(self.pupil, self.rays, imager, stage)
        left -= np.mean([left[:, [0, -1]].mean(), left[:, :, [0, -1]].mean()])
        ends = np.clip(self.z_nm * self.stage_per_nm, *self.span_nm)
        spare = (len(self.offsets) - left.shape[-1]) // 2
        left = np.tensordot(spline_matrix(stage, ends), left, 1)
        return np.pad(left, [(0, 0), (spare, spare), (spare, spare)]).astype(np.float32)


class InSample:
    """A `Drawn` PSF: `optics` with these `amounts`. It has a derivative by each term.

    Its z counts from the depth, to which the stage has gone by its `stage_per_nm`. The focus is
    not quite there, and its planes lie around the `focus_nm` of the `first` camera.
    """

    def __init__(self, optics: BeadOptics, amounts: Floats, first: InSample | None = None) -> None:
        self.optics, self._amounts, self._depth = optics, amounts, float(amounts[DEPTH, 0])
        rays, field = optics.rays, optics.pupil.field
        # Rays that land far away must not come back, as they would from a sampled pupil.
        sideways = rays.tangents(rays.objective.sample_index) * (rays.decay == 0)
        sideways -= optics.stage_per_nm * rays.tangents(rays.objective.immersion_index)
        self._loss = np.minimum((2 * self._depth * sideways / rays.period_nm) ** 4, 20)
        # A molecule's photons are those that reach the objective.
        share = np.average(np.exp(-2 * abs(self._depth) * rays.decay), weights=abs(field) ** 2)
        self._field = (field * np.exp(-self._loss) / np.sqrt(share)).astype(np.complex64)
        variance = max(optics.pupil.blur_nm**2 + amounts[BLUR, 0], 0)
        self._pupil = optics.pupil._replace(blur_nm=float(np.sqrt(variance)))
        self.focus_nm: float = first.focus_nm if first else self._focus_nm()
        self._z_nm = optics.z_nm + self.focus_nm
        self.z_limits_nm = float(self._z_nm[0]), float(self._z_nm[-1])

    def volume(self, place: Floats | None = None) -> Images:
        """The PSF at this (y, x), or in the middle of the field."""
        optics = self.optics
        place = np.subtract(optics.frame_shape, 1) / 2 if place is None else place
        places = np.tile(place, (len(self._z_nm), 1))
        pupils = self._pupils(places, np.zeros_like(places), self._z_nm)
        volume = self._imager.images(pupils)[:, 0]
        return volume + np.float32(self._amounts[REMAINDER, 0]) * optics.remainder

    @cached_property
    def _imager(self) -> Imager:
        return self._pupil.imager(self.optics.rays, self.optics.offsets)

    def sampled(self) -> Sampled:
        """As it is in the middle of the field, and much quicker to draw."""
        return Sampled(self.volume(), self.optics.beads.fineness, self._z_nm)

    def draw(self, places: Floats, offsets: Floats, z_nm: Floats, side: int) -> Images:
        optics, up = self.optics, np.sign(self._depth)
        exponents = np.array([*1j * optics.phases, -optics.rays.decay], np.complex64)
        exponents[_STAGE] = exponents[_Z] - optics.stage_per_nm * exponents[_STAGE]
        exponents[_STAGE] -= 4 * self._loss / (self._depth or 1)  # it is now the depth's
        imager = self._pupil.imager(optics.rays, np.arange(side, dtype=float) - side // 2)
        pupils = self._pupils(places, offsets, z_nm)
        terms = imager.images(pupils, exponents)
        terms = terms.reshape(*terms.shape[:2], -1)
        rising = up * (up * (z_nm + self._depth) > 0)
        terms[:, [1 + _Z, 1 + _STAGE]] += rising[:, None, None] * terms[:, -1:]
        remainder = Sampled(optics.remainder, optics.beads.fineness, self._z_nm)
        left = remainder.draw(places, offsets, z_nm, side)
        terms[:, : left.shape[1]] += np.float32(self._amounts[REMAINDER, 0]) * left
        terms[:, -1] = left[:, 0]
        return np.hstack([terms, imager.by_variance(pupils).reshape(len(terms), 1, -1)])

    def _pupils(self, places: Floats, offsets: Floats, z_nm: Floats) -> Fields:
        optics, where = self.optics, polynomials(places, self.optics.frame_shape)
        stage = np.full(len(z_nm), -self._depth * optics.stage_per_nm)
        each = np.c_[offsets, z_nm + self._depth, stage, where @ self._amounts[ZERNIKE].T]
        phase = np.tensordot(each + where @ optics.over_field.T, optics.phases, 1)
        heights = np.maximum(np.sign(self._depth) * (z_nm + self._depth), 0)
        fading = np.minimum(np.multiply.outer(heights, optics.rays.decay), 20, dtype=np.float32)
        return np.asarray(self._field * np.exp(-fading) * phasors(phase))

    def _focus_nm(self) -> float:
        """The z at which a spot that had only the sample's aberrations would be brightest."""
        optics, z = self.optics, np.linspace(-1, 1, 301) * (300 + abs(self._depth) / 3)
        each = np.r_[1, -optics.stage_per_nm] * self._depth
        phase = np.tensordot(np.r_[each, self._amounts[ZERNIKE, 0]], optics.phases[_Z:], 1)
        amplitude = abs(self._field) * (optics.rays.decay == 0)
        peaks = np.tensordot(phasors(phase + np.multiply.outer(z, optics.phases[_Z])), amplitude, 2)
        return float(z[abs(peaks).argmax()])


def in_sample(cameras: Sequence[BeadOptics], amounts: Floats) -> list[InSample]:
    """Each camera's PSF, on the same planes."""
    first = InSample(cameras[0], amounts)
    return [first, *(InSample(each, amounts, first) for each in cameras[1:])]
