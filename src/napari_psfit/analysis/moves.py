"""Which rows are one moving molecule: each possible link's chance, under steps that are learnt.

A row goes on to at most one later row, and comes from at most one earlier. Belief propagation gives
each link's probability under that rule, and expectation-maximization learns from those how far
molecules step and how often they are missed. Lengths are in pixels.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter, uniform_filter1d
from scipy.spatial import KDTree

from napari_psfit.analysis.columns import Floats, Ints, bulk_range
from napari_psfit.progress import checkpoint

_KINDS = 10  # of steps, whose variances span `_RANGE`
_RANGE = 3000.0
_REACH = 5.0  # standard deviations of the longest step
_RARE = 0.005  # of the steps
_RIVALS = 2.0  # rows that may lie within reach of a row by chance


@dataclass(frozen=True)
class Spots:
    """Rows in the order of their `frame`.

    `place` and `variance` are (n, 2 or 3). `density` is that of a frame's rows around each.
    """

    frame: Ints
    place: Floats
    variance: Floats
    density: Floats

    def part(self, rows: slice) -> Spots:
        return Spots(self.frame[rows], self.place[rows], self.variance[rows], self.density[rows])


@dataclass(frozen=True)
class Links:
    """Each possible link from row `start` to row `end`, with its `probability`."""

    start: Ints
    end: Ints
    probability: Floats


@dataclass(frozen=True)
class Moves:
    """Steps of one frame have one of the `variances` on each axis, with these `shares`.

    `going_on` is the share of the rows whose molecule is next seen 1, 2, ... frames later.
    """

    variances: Floats
    shares: Floats
    going_on: Floats
    radius: float

    def links(self, spots: Spots) -> Links:
        pairs = _Pairs(spots, self)
        pairs.drop_unlikely(self)
        return Links(pairs.start, pairs.end, pairs.probabilities(self, 10))

    @property
    def rms(self) -> float:
        """The length of a lateral step, without the localization errors."""
        return float(np.sqrt(2 * self.variances @ self.shares))


def local_density(frame: Ints, place: Floats, blur: float) -> Floats:
    """The rows of one frame on a unit of area around each row, smoothed over `blur` and in time."""
    low, high = np.transpose([bulk_range(axis) for axis in place.T[:2]])
    size = max(blur / 3, (high - low).max() / 1000)
    cell = ((place[:, :2].clip(low, high) - low) / size).astype(np.int64)
    counts = np.zeros(cell.max(axis=0) + 1)
    np.add.at(counts, (cell[:, 0], cell[:, 1]), 1)
    area = np.prod(np.maximum(high - low, size) / counts.shape)
    in_space = gaussian_filter(counts, blur / size)[*cell.T] / area / len(frame)
    frames, index, rows = np.unique(frame, return_inverse=True, return_counts=True)
    elapsed = np.diff(frames, prepend=frames[0] - 1).clip(max=100).astype(float)
    in_time = uniform_filter1d(rows.astype(float), 21) / uniform_filter1d(elapsed, 21)
    return np.asarray(in_space * in_time[index])


def learn_moves(spots: Spots, max_gap: int, farthest: float) -> Moves:
    """The steps that best explain `spots`. None is longer than `farthest`."""
    radius = min(farthest, np.sqrt(_RIVALS / np.pi / np.median(spots.density)))
    # Consecutive frames show how far to look, which keeps the pairs over gaps few.
    rough = _learnt(spots, np.array([0.5]), radius, 12)
    longest = rough.variances[rough.shares > 0][-1]
    radius = min(radius, _REACH * np.sqrt(longest + 2 * np.median(spots.variance[:, 0])))
    gaps = (1 - rough.going_on) * 0.2 ** np.arange(1, max_gap + 1)
    return _learnt(spots, np.append(rough.going_on, gaps), radius, 20)


def _learnt(spots: Spots, going_on: Floats, radius: float, rounds: int) -> Moves:
    variances = np.geomspace(1 / _RANGE, 1, _KINDS) * (radius / 3) ** 2
    steps = Moves(variances, np.full(_KINDS, 1 / _KINDS), going_on, radius)
    pairs = _Pairs(spots, steps)
    for done in range(1, rounds + 1):
        checkpoint()
        steps = pairs.improved(steps)
        if done % 4 == 0:
            pairs.drop_unlikely(steps)
    # What is left of the longest kinds is chance, and would join tracks that end and start.
    is_seen = np.cumsum(steps.shares[::-1])[::-1] > _RARE
    return replace(steps, shares=steps.shares * is_seen)


class _Pairs:
    """The rows that lie within reach of each other, and the likelihood of each kind of step."""

    def __init__(self, spots: Spots, steps: Moves) -> None:
        self._rows, lags = len(spots.frame), len(steps.going_on)
        # Time is a third axis, along which the longest gap just lies within reach.
        points = np.column_stack([spots.place[:, :2] / steps.radius, spots.frame / (lags + 0.5)])
        start, end = (
            KDTree(points, balanced_tree=False).query_pairs(1, np.inf, output_type="ndarray").T
        )
        gap = spots.frame[end] - spots.frame[start] - 1
        squared = np.transpose([(axis[end] - axis[start]) ** 2 for axis in spots.place.T])
        kept = np.flatnonzero((gap >= 0) & (squared[:, 0] + squared[:, 1] <= steps.radius**2))
        self.start, self.end, self._gap, squared = start[kept], end[kept], gap[kept], squared[kept]
        noise = spots.variance.take(self.end, 0) + spots.variance.take(self.start, 0)
        # The blur within a frame shortens the first step by a third.
        moved = (
            np.outer(1 + 1.5 * np.arange(lags), steps.variances)
            .astype(np.float32)
            .take(self._gap, 0)
        )
        spread = moved + (noise[:, :1] + noise[:, 1:2]).astype(np.float32) / 2
        lateral = (squared[:, :1] + squared[:, 1:2]).astype(np.float32)
        self._likelihood = np.exp(-lateral / (2 * spread)) / (2 * np.pi * spread)
        if squared.shape[1] == 3:  # against that of two rows of any depths
            spread = moved + noise[:, 2:]
            chance = np.maximum(2 * np.nanvar(spots.place[:, 2]), spread)
            ratio = np.sqrt(chance / spread) * np.exp(
                squared[:, 2:] / 2 * (1 / chance - 1 / spread)
            )
            self._likelihood *= np.nan_to_num(ratio, nan=1)
        self._likelihood /= spots.density[self.end, None].astype(np.float32)
        self._message = np.ones(len(self.start))

    def _odds(self, steps: Moves) -> Floats:
        """Of each link, against one track's ending there and another's starting."""
        ends = max(1 - steps.going_on.sum(), 1e-3)  # and as many tracks start
        odds = self._likelihood @ steps.shares.astype(np.float32)
        return np.asarray(odds * steps.going_on[self._gap] / ends**2)

    def drop_unlikely(self, steps: Moves) -> None:
        kept = np.flatnonzero(self._odds(steps) > 1e-3)
        self.start, self.end, self._gap = self.start[kept], self.end[kept], self._gap[kept]
        self._likelihood, self._message = self._likelihood[kept], self._message[kept]

    def probabilities(self, steps: Moves, rounds: int) -> Floats:
        odds = self._odds(steps)
        for _ in range(rounds):
            offer = odds * self._message
            forward = odds / (1 + np.bincount(self.start, offer)[self.start] - offer)
            self._message = 1 / (1 + np.bincount(self.end, forward)[self.end] - forward)
        offer = odds * self._message
        return np.asarray(offer / (1 + np.bincount(self.start, offer)[self.start]))

    def improved(self, steps: Moves) -> Moves:
        probability = self.probabilities(steps, 2)
        each = probability / (self._likelihood @ steps.shares.astype(np.float32) + 1e-30)
        gain = (each.astype(np.float32) @ self._likelihood + 1e-6) / (probability.sum() + 1e-6)
        shares = steps.shares * gain**1.8 + 1e-9  # a step beyond EM's own, which creeps
        going_on = (np.bincount(self._gap, probability, len(steps.going_on)) + 0.1) / (
            self._rows + 1
        )
        return Moves(steps.variances, shares / shares.sum(), going_on, steps.radius)
