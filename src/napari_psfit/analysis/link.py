"""Following spots from frame to frame."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_psfit.analysis.columns import Floats, Ints
from napari_psfit.compute.jit import kernel, step

GATE = 4.0
"""Combined standard errors within which two positions agree: 0.03% of true pairs do not."""

_FAR = 2.0**40  # cells beyond this are lumped together


@dataclass(kw_only=True)
class Linker:
    """Numbers the tracks that rows belong to, given in order and some whole frames at a time.

    A row joins the nearest track that it agrees with, unless another row of its frame is nearer
    to that track. Tracks are numbered in the order of their first rows.

    Attributes
    ----------
    radius, max_gap
        The largest step in y and x, and the most frames that a track may skip.
    gated_from
        Axes from this one on must also agree within `GATE` errors, unless they are NaN.
    memory
        The share of its weight that a track keeps at each step: below 1, it follows a moving spot.
    tracks
        How many there are so far.
    """

    radius: float
    max_gap: int
    gated_from: int
    memory: float = 1.0
    tracks: int = 0
    _ends: list[Any] = field(default_factory=list)  # the last rows of tracks that may go on

    def __call__(
        self, frame: Ints, position: Floats, variance: Floats, until: Ints | None = None
    ) -> Ints:
        """The track of each of the next rows.

        `position` and `variance` are (rows, axes), with y and x first. A track lies at the weighted
        mean of its rows. `until` is each row's last frame, if that is not its `frame`.
        """
        new = [frame, frame if until is None else until, position, variance, np.empty_like(frame)]
        kinds = np.int64, np.int64, float, float, np.int64
        frame, until, mean, spread, track = rows = [
            np.ascontiguousarray(np.concatenate([old, values], dtype=kind))
            for old, values, kind in zip(
                self._ends or [v[:0] for v in new], new, kinds, strict=True
            )
        ]
        known = len(frame) - len(position)
        oldest = np.searchsorted(np.maximum.accumulate(until), frame - self.max_gap - 1)
        alive = int((np.arange(len(frame)) - oldest).max(initial=0))
        newest, successor = np.full(1 << (8 * alive + 64).bit_length(), -1), np.full(len(frame), -1)
        limits = float(self.radius), self.max_gap, self.gated_from, float(self.memory)
        so_far = track, successor, known, self.tracks
        self.tracks = _link(frame, until, oldest, mean, spread, newest, *so_far, *limits)
        is_open = (successor < 0) & (until >= frame[-1:] - self.max_gap)
        self._ends = [values[is_open] for values in rows]
        return np.asarray(track[known:])


def follower(*, radius: float, max_gap: int) -> Callable[[Ints, Floats, Floats], Ints]:
    """As a `Linker` of frame, y and x, by distance alone, for spots that may creep."""
    link = Linker(radius=radius, max_gap=max_gap, gated_from=2, memory=0.5)
    return lambda frame, y, x: link(frame, np.stack([y, x], axis=1), np.ones((len(y), 2)))


def follow(frame: Ints, y: Floats, x: Floats, *, radius: float, max_gap: int) -> Ints:
    """A `follower`'s tracks of all rows at once."""
    return follower(radius=radius, max_gap=max_gap)(frame, y, x)


@step
def _cell(coordinate: float, radius: float) -> int:
    return math.floor(min(max(coordinate / (2 * radius), -_FAR), _FAR))


@step
def _bucket(cell_y: int, cell_x: int, buckets: int) -> int:
    return (cell_y * 40503 + cell_x) & (buckets - 1)


@step
def _enter(mean: Floats, row: int, radius: float, newest: Ints, older: Ints) -> None:
    bucket = _bucket(_cell(mean[row, 0], radius), _cell(mean[row, 1], radius), len(newest))
    older[row], newest[bucket] = newest[bucket], row


@step
def _agree(mean: Floats, variance: Floats, a: int, b: int, gated_from: int) -> bool:
    lateral = 0.0
    for axis in range(gated_from, mean.shape[1]):
        score = (mean[a, axis] - mean[b, axis]) ** 2 / (variance[a, axis] + variance[b, axis])
        if axis < 2:
            lateral += score
        elif score > GATE**2:
            return False
    return lateral <= GATE**2


@step
def _absorb(mean: Floats, variance: Floats, row: int, end: int, memory: float) -> None:
    """Make `row` stand for the whole track that so far ended in `end`."""
    for axis in range(mean.shape[1]):
        share = variance[row, axis] / (variance[row, axis] + variance[end, axis] / memory)
        if not math.isnan(mean[end, axis]):
            mean[row, axis] += share * (mean[end, axis] - mean[row, axis])
            variance[row, axis] *= 1 - share


@kernel
def _link(
    frame: Ints,
    until: Ints,
    oldest: Ints,
    mean: Floats,
    variance: Floats,
    newest: Ints,
    track: Ints,
    successor: Ints,
    known: int,
    tracks: int,
    radius: float,
    max_gap: int,
    gated_from: int,
    memory: float,
) -> int:
    """Fill in `track` and `successor` after the `known` rows, and return the number of tracks.

    Rows wait in a hash grid: a chain from `newest` through `older`, read as far as `oldest`.
    """
    rows = len(frame)
    older, wanted, distance = np.empty(rows, np.int64), np.empty(rows, np.int64), np.empty(rows)
    for row in range(known):
        _enter(mean, row, radius, newest, older)
    start = known
    while start < rows:
        stop = start
        while stop < rows and frame[stop] == frame[start]:
            stop += 1
        for row in range(start, stop):
            wanted[row], distance[row] = -1, radius**2
            top, left = _cell(mean[row, 0] - radius, radius), _cell(mean[row, 1] - radius, radius)
            for corner in range(4):
                end = newest[_bucket(top + corner // 2, left + corner % 2, len(newest))]
                while end >= oldest[row]:
                    gap = (mean[row, 0] - mean[end, 0]) ** 2 + (mean[row, 1] - mean[end, 1]) ** 2
                    nearer = gap <= distance[row] and not 0 <= successor[end] < start
                    is_next = 0 < frame[row] - until[end] <= max_gap + 1
                    if nearer and is_next and _agree(mean, variance, row, end, gated_from):
                        wanted[row], distance[row] = end, gap
                    end = older[end]
            end = wanted[row]
            if end >= 0 and (successor[end] < 0 or distance[row] < distance[successor[end]]):
                successor[end] = row
        for row in range(start, stop):
            end = wanted[row]
            if end >= 0 and successor[end] == row:
                track[row] = track[end]
                _absorb(mean, variance, row, end, memory)
            else:
                track[row] = tracks
                tracks += 1
            _enter(mean, row, radius, newest, older)
        start = stop
    return tracks
