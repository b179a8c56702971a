"""From detected peaks to rows: fit each, take overlapping spots apart, and judge the results.

It only calls kernels in turn, so it runs on the host or on a card, wherever the frames are.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_psfit.compute.arrays import empty, merged, zeros
from napari_psfit.compute.portable import Floats, Ints, IntTable, Table
from napari_psfit.find import peaks as detected
from napari_psfit.find import singles, state, verdicts
from napari_psfit.find.cameras import (
    CameraFrames,
    detector_for,
    mark_unseen,
    sights_of,
    under_emitters,
)
from napari_psfit.find.crowd import Crowds, first_emitters
from napari_psfit.find.detect import Region
from napari_psfit.find.frames import Frames
from napari_psfit.find.neighbours import Among, neighbour_counts, neighbours
from napari_psfit.find.peaks import Peaks
from napari_psfit.find.rows import EXTRA, FRAME, PEAK
from napari_psfit.find.rules import POOR_FIT, penalties_for, rules_for
from napari_psfit.find.scene import Scene, density, field
from napari_psfit.fit.boxes import fit_in_place
from napari_psfit.fit.emitters import Emitters
from napari_psfit.fit.hybrid import HybridBatch
from napari_psfit.fit.models.base import Psf
from napari_psfit.fit.models.gaussian import Gaussian
from napari_psfit.fit.rows import BACKGROUND, OK, STATUS
from napari_psfit.fit.single import extra_columns, fit_rows
from napari_psfit.settings import Settings

# Of the PSF's width:
NARROWEST = 0.45  # less is a hot pixel or a cosmic ray
WIDE = 1.4  # more must fit well

CLEAR = 2.0  # times the threshold: a peak that is surely something
REACH = 1.5  # pixels from a peak, within which the swarm looks for its spot
ODD_WIDTH = 2.0  # standard deviations of a width


@dataclass(frozen=True)
class Finder:
    """Finds and fits the spots in frames of one `scene`.

    Attributes
    ----------
    angle
        Of a calibrated astigmatism.
    """

    settings: Settings
    scene: Scene
    box: int
    threshold: float
    angle: float | None = None
    region: Region | None = None

    @cached_property
    def psf(self) -> Psf:
        psf, is_free = self.scene.psf, self.settings.model == "rotated" and self.angle is None
        return replace(psf, own_angle=True) if is_free and isinstance(psf, Gaussian) else psf

    @cached_property
    def rules(self) -> state.Rules:
        return rules_for(
            self.scene, self.settings.max_emitters, is_linked=self.settings.link_frames
        )

    @cached_property
    def penalties(self) -> density.Penalties:
        return penalties_for(self.scene, self.threshold)

    @property
    def extra_columns(self) -> tuple[str, ...]:
        """The names of the rows' columns from `EXTRA` on."""
        is_hybrid = self.settings.method == "hybrid"
        return self.psf.extra_columns if is_hybrid else extra_columns(self.settings, self.angle)

    def detect(self, frames: Frames) -> Peaks:
        return detector_for(self.scene.psf).find(frames, self.threshold, self.region)

    def with_field(self, frames: Frames) -> Frames:
        """`frames`, with the smooth field in their background if the scene has haze."""
        limits = self._wide, CLEAR * self.threshold * self.scene.haze
        for _ in range(2 if self.scene.haze else 0):  # the first leaves a patch's curvature
            emitters = self.settle(frames, first_emitters(self.detect(frames)))
            verdicts.drop_blurs(self.described(frames, emitters), *limits, emitters)
            pairs = zip(frames.cameras, self.under(frames, emitters).cameras, strict=True)
            cameras = [field.with_field(*each, self.scene.traits.sigma) for each in pairs]
            frames = CameraFrames.of(cameras, sights_of(self.psf))
        return frames

    def localize(self, frames: Frames, peaks: Peaks) -> Table:
        """A row of `find.rows` for each peak or emitter in `frames`, in the order of frames."""
        if not isinstance(self.psf, Gaussian):  # single fits know only that, on one camera
            rows = self.described(frames, self.separate(frames, first_emitters(peaks)))
        elif self._is_joint:
            rows = self._fit_together(frames, peaks)
        else:
            rows = self._fit_apart(frames, peaks)
        rows = self.finished(frames, peaks, rows)
        if self.settings.method == "classic":
            return rows
        return self.widened(rows, self.error_factors(frames, rows))

    def error_factors(self, frames: Frames, rows: Table, own: Table | None = None) -> Floats:
        """What the PSF's misfit and hidden molecules make of the rows' errors.

        `own` has those of each frame alone, if the rows' are of whole blinks.
        """
        traits, factors = self.scene.traits, empty(rows, len(rows))
        near = _count(frames, rows, FRAME, density.REACH * traits.sigma, Among(STATUS, OK, OK))
        peaks = _count(frames, rows, FRAME, density.WIDE * traits.room, Among(PEAK, 0))
        hiding = self.scene.density.hiding(
            traits.sigma, self.rules.area, self.penalties, traits.box
        )
        density.find_error_factors(rows, rows if own is None else own, near, peaks, hiding, factors)
        return factors

    def widened(self, rows: Table, factors: Floats) -> Table:
        density.widen_errors(rows, factors, self.psf.has_depth)
        return rows

    @property
    def _wide(self) -> float:
        """`WIDE` in pixels. A measured PSF's width is not judged, as its depth is."""
        traits = self.scene.traits
        return math.inf if self.psf.has_depth else WIDE * traits.sigma + traits.spread

    @property
    def _is_joint(self) -> bool:
        return self.settings.method == "hybrid" and self.settings.max_emitters > 1

    def finished(self, frames: Frames, peaks: Peaks, rows: Table) -> Table:
        """`rows`, with all the background under each, and with a Gaussian's widths judged."""
        frames.add_background(rows, FRAME, self.box, rows, BACKGROUND)
        traits = self.scene.traits
        widths = verdicts.Widths(
            narrowest=-math.inf if self.psf.has_depth else 2 * NARROWEST * traits.sigma,
            usual=self._wide + 2 * traits.stretch if self._is_joint else math.inf,
            chi2=1 + 3.5 * math.sqrt(2) / self.box,
            misfit=max(traits.misfit, 0.01) / (self.box + 4) ** 2,
            sigma=traits.sigma,
            shift=frames.chip.typical_shift,
            excess=frames.chip.sensor.excess,
        )
        verdicts.finish_rows(rows, peaks.rows, widths)
        return rows

    def fit_singly(self, frames: Frames, peaks: Peaks, near: IntTable | None = None) -> Table:
        """One Gaussian in the box around each peak, without the pixels of the peaks `near` it."""
        count, box, (height, width) = len(peaks), self.box, frames.chip.shape
        corners, centres = empty(peaks.rows, (count, 3), np.int32), empty(peaks.rows, (count, 2))
        singles.place_boxes(peaks.rows, box, height, width, corners, centres)
        boxes = frames.cut(corners, box)
        if near is not None:
            singles.hide_neighbours(peaks.rows, near, corners, boxes.counts)
        fits = fit_rows(HybridBatch(boxes, centres, REACH), self.settings, self.angle, fit_in_place)
        rows = zeros(fits, (count, EXTRA + len(self.extra_columns)))
        singles.place_singles(fits, corners, box, 2 * NARROWEST * self.scene.traits.sigma, rows)
        return rows

    def separate(self, frames: Frames, emitters: Emitters) -> Emitters:
        """The emitters that explain `frames`, starting from these."""
        emitters = self.settle(frames, emitters)
        # A window searches only itself. In a crowd, the detector leaves molecules between them.
        if self.settings.max_emitters == 1 or self.scene.density.alone > 0.5:
            return emitters
        peaks = self.detect(self.under(frames, emitters))
        if len(peaks):
            emitters = merged([emitters, first_emitters(peaks, has_peaks=False)], state.FRAME)
        # Also with no new peak: what is still open would else depend on the chunk's other frames.
        return self.settle(frames, emitters)

    def settle(self, frames: Frames, emitters: Emitters) -> Emitters:
        """`emitters`, after the search. In a dense crowd, a few may still be open."""
        return self.crowds(frames, emitters).settled()

    def crowds(self, frames: Frames, emitters: Emitters) -> Crowds:
        """Ready for the search: each emitter has the penalty of its place."""
        reach = density.WIDE * self.scene.traits.room
        peaks = _count(frames, emitters, state.FRAME, reach, Among(state.PEAK, 0))
        density.set_penalties(emitters, peaks, self.penalties)
        return Crowds(frames, emitters, self.psf, self.rules)

    def under(self, frames: Frames, emitters: Emitters) -> Frames:
        """`frames`, with the light of `emitters` as a part of their background."""
        return under_emitters(frames, self.psf, emitters)

    def described(self, frames: Frames, emitters: Emitters) -> Table:
        """A row for each of `emitters`, not yet `finished`."""
        rows = zeros(emitters, (len(emitters), EXTRA + len(self.extra_columns)))
        self.psf.describe(emitters, rows, EXTRA)
        is_round = self.settings.model == "round" and not self.psf.has_depth
        height, width = frames.chip.shape
        verdicts.judge_emitters(emitters, height, width, is_round, rows)
        mark_unseen(frames, self.psf, rows)
        return rows

    @property
    def _lone_reach(self) -> float:
        """How near a neighbour's light starts to pull a single fit, from the box's corner."""
        return max(self.box // 2, 3 * self.scene.traits.sigma) + 3.5 * self.scene.traits.sigma

    def _fit_apart(self, frames: Frames, peaks: Peaks) -> Table:
        """Each peak on its own, without the pixels that are nearer to another."""
        near = neighbours(peaks.rows, detected.FRAME, 1.1 * self._lone_reach, 2)
        fits = self.fit_singly(frames, peaks, near if self.settings.method == "hybrid" else None)
        rows = empty(fits, fits.shape)
        singles.mark_duplicates(fits, near, rows)
        return rows

    def _fit_together(self, frames: Frames, peaks: Peaks) -> Table:
        """Single fits where they leave no doubt, and joint fits elsewhere."""
        traits, fits, emitters = (
            self.scene.traits,
            self.fit_singly(frames, peaks),
            first_emitters(peaks),
        )
        odd = ODD_WIDTH if self.psf.shape_terms == 1 else math.inf
        chi2 = 1 + 2 * POOR_FIT * math.sqrt(2) / self.box
        near = neighbours(peaks.rows, detected.FRAME, self._lone_reach, 1)
        singles.trust_singles(
            fits, near, singles.Single(chi2, traits.sigma, odd, traits.spread), emitters
        )
        emitters = self.separate(frames, emitters)

        joints = self.described(frames, emitters)
        live = Among(state.STATE, state.SETTLED)
        near = neighbours(emitters, state.FRAME, self._lone_reach, 1, live)
        rows = empty(joints, joints.shape)
        verdicts.choose_fits(joints, fits, near, traits.sigma, rows)
        return rows


def _count(frames: Frames, table: Table, frame: int, reach: float, among: Among) -> Ints:
    return neighbour_counts(table, frame, (len(frames), frames.chip.shape[0]), reach, among)
