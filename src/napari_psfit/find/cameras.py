"""The frames of several cameras that see one field, and finding spots on all of them at once."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any, cast

import numpy as np

from napari_psfit.compute.arrays import beside, empty, joined, order_of, rows_where, take
from napari_psfit.compute.cuda.card import Card
from napari_psfit.compute.portable import Images, Table
from napari_psfit.find import maps
from napari_psfit.find.crowd import with_light
from napari_psfit.find.detect import Detector, Region
from napari_psfit.find.frames import Floats, Frames
from napari_psfit.find.neighbours import Among, neighbours
from napari_psfit.find.peaks import FRAME, PEAK_COLUMNS, SCORE, Peaks
from napari_psfit.fit.emitters import Emitters
from napari_psfit.fit.models.base import Psf
from napari_psfit.fit.models.cameras import Cameras, Sight, cells_of

_SAME_SPOT = 1.8  # widths of the PSF, within which the peaks of two cameras are of one molecule


@dataclass(frozen=True, eq=False)
class CameraFrames(Frames):
    """The first camera's frames, with those of the `others` and how each sees the field."""

    others: tuple[Frames, ...] = field(kw_only=True)
    sights: tuple[Sight, ...] = field(kw_only=True)

    @classmethod
    def of(cls, cameras: Sequence[Frames], sights: tuple[Sight, ...]) -> Frames:
        """One camera's frames stay as they are."""
        first, *others = cameras
        if not others:
            return first
        unexplained = tuple(sorted({n for each in cameras for n in each.unexplained}))
        own = first.counts, first.chip, first.backdrop, first.first, first.seed
        return cls(*own, unexplained=unexplained, others=tuple(others), sights=sights)

    @property
    def cameras(self) -> tuple[Frames, ...]:
        return Frames(self.counts, self.chip, self.backdrop, self.first, self.seed), *self.others

    def part(self, start: int, stop: int) -> Frames:
        return self.of([each.part(start, stop) for each in self.cameras], self.sights)

    def on(self, card: Card | None) -> Frames:
        return self.of([each.on(card) for each in self.cameras], self.sights)

    def add_background(self, places: Table, frame: int, box: int, out: Table, column: int) -> None:
        """That of every camera."""
        for each, sight in zip(self.cameras, self.sights, strict=True):
            own = _mapped(places, sight.flat_cells)
            each.add_background(own, frame, round(box * sight.zoom), out, column)


def on_each_camera(frames: Frames, change: Callable[[int, Frames], Frames]) -> Frames:
    """`frames`, with what `change` makes of each camera's, given its number."""
    changed = [change(*each) for each in enumerate(frames.cameras)]
    if isinstance(frames, CameraFrames):
        return CameraFrames.of(changed, frames.sights)
    return changed[0]


def sights_of(psf: Psf | None) -> tuple[Sight, ...]:
    """Empty for a single camera, which needs no map."""
    return psf.sights if isinstance(psf, Cameras) else ()


def detector_for(psf: Psf) -> Detector:
    """Making one takes a while, so the last few are kept."""
    return _detector_for(cast(Hashable, psf))


@lru_cache(4)
def _detector_for(psf: Any) -> Detector:
    return CamerasDetector(psf) if isinstance(psf, Cameras) else Detector(psf)


def under_emitters(frames: Frames, psf: Psf, emitters: Emitters) -> Frames:
    """`frames`, with the light of `emitters` as a part of each camera's background."""
    if not isinstance(psf, Cameras):
        return with_light(frames, psf, emitters)

    def lit(camera: int, own: Frames) -> Frames:
        sight, seen = psf.sights[camera], empty(emitters, emitters.shape)
        cells = beside(seen, sight.flat_cells, lasting=True)
        scales, (height, width) = beside(seen, np.array(sight.scales, np.float32)), own.chip.shape
        shares = camera, len(psf.sights), psf.first_share
        maps.map_emitters(emitters, cells, scales, *shares, height, width, seen)
        return with_light(own, sight.psf, seen)

    return on_each_camera(frames, lit)


def mark_unseen(frames: Frames, psf: Psf, rows: Table) -> None:
    """Reject the rows that lie outside one of several cameras."""
    for own, sight in zip(frames.cameras, sights_of(psf), strict=False):
        maps.mark_unseen(rows, beside(rows, sight.flat_cells, lasting=True), *own.chip.shape)


def _mapped(places: Table, cells: Floats) -> Table:
    out = empty(places, places.shape)
    maps.map_places(places, beside(places, cells, lasting=True), out)
    return out


class CamerasDetector(Detector):
    """Adds up what each camera, on its own pixels, says for a molecule at one place.

    The squared scores add. A sum that passes has one term that is at least its mean, so each camera
    is searched with a lower threshold, and its peaks are scored on all.
    """

    def __init__(self, psf: Cameras) -> None:
        self._psf, self._detectors = psf, [Detector(sight.psf) for sight in psf.sights]
        self._inverses: dict[tuple[int, tuple[int, ...]], Floats] = {}
        terms, most = psf.first.shape_terms, max(len(each.shapes) for each in self._detectors)
        self.shapes = np.zeros((len(psf.sights), most, terms), np.float32)  # on the first camera
        for shapes, sight, each in zip(self.shapes, psf.sights, self._detectors, strict=True):
            shapes[: len(each.shapes)] = each.shapes[:, :terms] / sight.scales[0]

    def find(self, frames: Frames, threshold: float, region: Region | None = None) -> Peaks:
        cameras, (height, width) = frames.cameras, frames.chip.shape
        needed = _joint_threshold(threshold, len(cameras))

        def in_order(table: Table) -> Table:
            return take(table, order_of(table, FRAME, len(frames), height))

        least = needed / len(cameras) ** 0.5
        places = in_order(joined([self._places(*each, least) for each in enumerate(cameras)]))
        tests = self._tested(cameras, places, maps.Rectangle(*region or (0, height, 0, width)))
        reach, passed = _SAME_SPOT * self._psf.size, Among(SCORE, needed)
        near = neighbours(places, FRAME, reach, 2 * len(cameras), passed)
        peaks, is_peak = empty(places, places.shape), empty(places, len(places), np.int32)
        shapes = empty(places, (len(places), self._psf.shape_terms))
        maps.pick_peaks(
            places, near, tests, beside(places, self.shapes, lasting=True), needed,
            needed - threshold, peaks, shapes, is_peak,
        )  # fmt: skip
        return Peaks(in_order(take(peaks, *rows_where(is_peak))), shapes)

    def _places(self, camera: int, frames: Frames, threshold: float) -> Table:
        """One camera's peaks, on the first."""
        if (key := (camera, frames.chip.shape)) not in self._inverses:
            cells = cells_of(self._psf.sights[camera].to_first, frames.chip.shape)
            self._inverses[key] = cells.astype(np.float32)
        return _mapped(self._detectors[camera].find(frames, threshold).rows, self._inverses[key])

    def _tested(self, cameras: Sequence[Frames], places: Table, region: maps.Rectangle) -> Images:
        """Each camera's test at its nearest pixel. `places` get the joint score."""
        count = len(places)
        tests = empty(places, (len(cameras), count, PEAK_COLUMNS))
        is_inside = empty(places, (len(cameras), count), np.int32)
        for camera, (frames, sight) in enumerate(zip(cameras, self._psf.sights, strict=True)):
            cells, (height, width) = (
                beside(places, sight.flat_cells, lasting=True),
                frames.chip.shape,
            )
            pixels = empty(places, (count, 3), np.int32)
            maps.map_pixels(places, cells, height, width, pixels, is_inside[camera])
            self._detectors[camera].test(frames, pixels, tests[camera])
        maps.join_scores(places, tests, is_inside, region)
        return tests


@cache
def _joint_threshold(threshold: float, cameras: int) -> float:
    """What noise reaches as seldom in the root of the summed squares of the positive scores."""
    from scipy import optimize, special

    positive = np.arange(1, cameras + 1)
    chances, wanted = (
        special.comb(cameras, positive) / 2**cameras,
        special.ndtr(-min(threshold, 20)),
    )

    def surplus(value: float) -> float:
        return float(chances @ special.chdtrc(positive, value**2) / wanted - 1)

    return float(optimize.brentq(surplus, 0, 25)) + max(threshold - 20, 0)
