"""Fitting a blink as one place, with a brightness in each of its frames.

The frames take turns. Each emitter is anchored to what the other frames of its blink say of its
place, and its frame is fitted again; at the fixed point that is the joint fit (expectation
propagation). The frames before and after a blink are offered an emitter there, which needs little
evidence since its place is known.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from napari_psfit.compute.arrays import (
    card_of,
    empty,
    joined,
    merged,
    rows_where,
    starts_of,
    take,
    zeros,
)
from napari_psfit.compute.portable import Ints, Table
from napari_psfit.find import peaks as detected
from napari_psfit.find import sightings
from napari_psfit.find.cameras import on_each_camera
from napari_psfit.find.cpu.chains import chain_sightings
from napari_psfit.find.crowd import first_emitters
from napari_psfit.find.cuda import chains as cuda
from napari_psfit.find.filters import added
from napari_psfit.find.finder import Finder
from napari_psfit.find.frames import Backdrop, Chip, Frames
from napari_psfit.find.peaks import Peaks
from napari_psfit.find.sightings import CELLS_A_WORD, MEAN, RIM, SUMMED, WEIGHT
from napari_psfit.find.state import FRAME
from napari_psfit.fit.emitters import Emitters, X

ROUNDS = 4  # a blink grows by up to a frame at each end in each
_GATE = 14.0  # chi-square of two axes, which one sighting in a thousand exceeds


@dataclass(frozen=True, eq=False)
class Sightings:
    """Live emitters, and the tables that `sightings` describes.

    Attributes
    ----------
    first, after
        For each emitter the first one of its blink, and the next one or −1.
    lost
        The dropped emitters that are counted as rejected.
    """

    emitters: Emitters
    seen: Table
    first: Ints
    after: Ints
    blinks: Table
    axes: int
    lost: Emitters

    @classmethod
    def of(cls, emitters: Emitters, finder: Finder, frames: int) -> Sightings:
        flags = [empty(emitters, len(emitters), np.int32) for _ in range(2)]
        sightings.sort_out(emitters, *flags)
        live, lost = (take(emitters, rows) for rows in rows_where(*flags))
        axes, seen = 2 + finder.psf.has_depth, empty(live, (len(live), sightings.SEEN_COLUMNS))
        sightings.sight_emitters(live, axes, seen)
        first, after = _chained(live, seen, frames, axes)
        blinks = empty(live, (len(live), sightings.BLINK_COLUMNS))
        sightings.sum_blinks(live, seen, first, after, axes, finder.penalties.lone, blinks)
        return cls(live, seen, first, after, blinks, axes, lost)

    def guests(self, frames: Frames, offered: Ints) -> list[Emitters]:
        """For the frame before each blink, and for the one after it."""
        emitters, shape = self.emitters, frames.chip.shape
        tables = [empty(emitters, emitters.shape) for _ in range(2)]
        flags = [empty(emitters, len(emitters), np.int32) for _ in range(2)]
        for way, guests, is_new in zip((-1, 1), tables, flags, strict=True):
            sightings.offer_guests(
                emitters, self.seen, self.first, self.after, self.blinks, self.axes, way,
                len(frames), shape[0], shape[1], offered, guests, is_new,
            )  # fmt: skip
            sightings.note_offers(guests, is_new, shape[0], shape[1], offered)
        return [*map(take, tables, rows_where(*flags))]


def gate_for(axes: int) -> float:
    return _GATE + 2.3 * (axes - 2)


def localize_blinks(finder: Finder, frames: Frames, peaks: Peaks) -> Table:
    """As `Finder.localize`, with a row for each frame of each `BLINK`.

    A row's place and errors are its own frame's part: their weighted mean is the blink's.
    """
    emitters, (height, width) = finder.separate(frames, first_emitters(peaks)), frames.chip.shape
    cells = len(frames) * (height + 2 * RIM) * (width + 2 * RIM)
    offered = zeros(emitters, cells // CELLS_A_WORD + 1, np.int32)
    for turn in range(ROUNDS):
        now = Sightings.of(emitters, finder, len(frames))
        guests = now.guests(frames, offered)
        if turn == 1:
            guests += found_in_sums(finder, frames, now.emitters)
        sightings.anchor_emitters(now.emitters, now.seen, now.first, now.blinks, now.axes)
        emitters = finder.settle(frames, merged([now.emitters, *guests, now.lost], FRAME))

    now = Sightings.of(emitters, finder, len(frames))
    own, joint = (empty(emitters, now.emitters.shape) for _ in range(2))
    sightings.split_places(now.emitters, now.seen, now.first, now.blinks, now.axes, own, joint)
    rows, judged, lost = (
        finder.finished(frames, peaks, finder.described(frames, each))
        for each in (own, joint, now.lost)
    )
    factors, shared = finder.error_factors(frames, judged, rows), empty(rows, len(rows))
    sightings.share_verdicts(
        judged, factors, now.seen, now.first, now.after, now.blinks, rows, shared
    )
    return joined([finder.widened(rows, shared), lost])


def _chained(emitters: Emitters, seen: Table, frames: int, axes: int) -> tuple[Ints, Ints]:
    """`Sightings.first` and `after`."""
    if card := card_of(emitters):
        return cuda.chain_sightings(card, emitters, seen, frames, axes, gate_for(axes))
    frame, places = emitters[:, FRAME].astype(np.int64), emitters[:, : X + 1].astype(float)
    means, weights = (seen[:, start : start + axes].astype(float) for start in (MEAN, WEIGHT))
    first = chain_sightings(frame, frame, places, means, weights, gate_for(axes)).astype(np.int32)
    order, after = np.argsort(first, kind="stable"), np.full(len(first), -1, np.int32)
    after[order[:-1]] = np.where(np.diff(first[order]) == 0, order[1:], -1)
    return first, after


def found_in_sums(finder: Finder, frames: Frames, emitters: Emitters) -> list[Emitters]:
    """Guests for the peaks that stand out only when `SUMMED` frames are added."""
    if len(frames) < SUMMED:
        return []
    sums = on_each_camera(finder.under(frames, emitters), lambda _, own: _summed(own))
    peaks = finder.detect(sums)
    is_kept = empty(emitters, len(peaks), np.int32)
    sightings.pick_strongest(peaks.rows, starts_of(peaks.rows, detected.FRAME, len(sums)), is_kept)
    found = take(first_emitters(peaks), *rows_where(is_kept))
    guests = [empty(found, found.shape) for _ in range(SUMMED)]
    for later, own in enumerate(reversed(guests)):
        sightings.spread_guests(found, later, own)
    return guests


def _summed(frames: Frames) -> Frames:
    """Each `SUMMED` frames in a row added up. Each frame has a background image of its own."""
    count = len(frames) - SUMMED + 1
    photons, light = (
        reduce(added, (each[k : k + count] for k in range(SUMMED)))
        for each in (frames.photons(), frames.backdrop.images)
    )
    sensor = frames.chip.in_photons.sensor
    chip = Chip(replace(sensor, read_variance=SUMMED * sensor.read_variance), frames.chip.shape)
    return Frames(photons, chip, Backdrop.fixed(light, np.arange(count)))
