"""Frames whose rows lie on nothing: after a jump of the stage, or while it moves fast.

Such a stretch is followed in small steps from both of its ends, and from wherever a correlation
puts its middle. Each frame then takes the best of those curves, at a penalty for changing over.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from napari_psfit.analysis.coarse import shift_between
from napari_psfit.analysis.columns import Floats, Ints
from napari_psfit.analysis.overlap import Density, Match
from napari_psfit.compute.jit import kernel
from napari_psfit.progress import checkpoint

_PENALTY = 25.0  # in log likelihood, for passing from one curve to another
_STEP_BLINKS = 12  # the fewest that a step of the following takes
_MAX_STEPS = 3000


@dataclass(frozen=True)
class Rows:
    """Rows in the order of their frames, `frames[index]`, with a number for each `blink`."""

    frames: Ints
    index: Ints
    position: Floats  # (n, 3)
    spread: Floats
    blink: Ints

    def take(self, rows: Ints) -> Rows:
        index, blink = self.index[rows], self.blink[rows]
        return Rows(self.frames, index, self.position[rows], self.spread[rows], blink)

    def between(self, start: int, stop: int) -> slice:
        return slice(*np.searchsorted(self.index, [start, stop]))

    def density(self, drift: Floats, widths: Floats) -> Density:
        place = drift[self.index]
        np.subtract(self.position, place, out=place)
        return Density(place, self.index, self.spread, widths, len(self.frames) // 8)

    def sample(self, count: int = 4000) -> Ints:
        return np.arange(0, len(self.index), len(self.index) // count + 1)

    @property
    def rows_a_blink(self) -> float:
        """The length of a row's blink, on average: so many rows tell no more than one."""
        length = np.bincount(self.blink)
        return float(length @ length / length.sum())


class Search:
    """The lost `stretches` of frames under `drift`, as (start, stop), and the search for them."""

    def __init__(self, rows: Rows, drift: Floats, density: Density, match: Match) -> None:
        self._rows, self._drift, self._density = rows, drift, density
        sample = rows.sample()
        aside = np.random.default_rng(0).normal(0, 1, (len(sample), 3)) * [2, 2, 0]  # pixels
        chance = density.match(rows.position[sample] - drift[rows.index[sample]] + aside, sample)
        usual, gain = match.score.mean(), match.score.mean() - chance.score.mean()
        # This turns a sum of scores into a log likelihood ratio, as if they were normal.
        variance = max(match.score.var(), chance.score.var(), 1e-9) * rows.rows_a_blink
        self._scale = max(gain, 0) / variance
        self._step = max(_STEP_BLINKS, 4 / max(gain * self._scale, 1e-9)) * rows.rows_a_blink
        evidence = np.bincount(rows.index, match.score - usual + gain / 2, len(drift))
        is_lost = _best_path(np.column_stack([evidence * self._scale, 0 * evidence]), _PENALTY)
        self.stretches = np.flatnonzero(np.diff(is_lost, prepend=0, append=0)).reshape(-1, 2)

    def mended(self) -> Floats:
        """The drift, with the lost stretches found again where that is possible."""
        drift, rows = self._drift.copy(), self._rows
        lost = sum(np.ptp(np.searchsorted(rows.index, stretch)) for stretch in self.stretches)
        step = max(self._step, lost / _MAX_STEPS)
        frames_a_step = int(np.ceil(step * len(drift) / len(rows.index)))
        for first, last in self.stretches:
            checkpoint()
            margin = (last - first) // 4 + 2 * frames_a_step
            start, stop = max(first - margin, 0), min(last + margin, len(drift))
            inside = rows.between(start, stop)
            edges = np.union1d(rows.index[inside][int(step) :: int(step)], [start, stop])
            steps, middle = list(pairwise(edges)), (len(edges) - 1) // 2
            curves = [drift.copy() for _ in range(4)]
            self._follow(curves[1], steps, drift[start])
            self._follow(curves[2], steps[::-1], drift[stop - 1])
            found = self._correlated(edges[middle], (last - first) // 8 + frames_a_step)
            self._follow(curves[3], steps[middle:], found)
            self._follow(curves[3], steps[:middle][::-1], found)
            scores = np.transpose([self._scores(curve, start, stop) for curve in curves])
            best = _best_path(np.ascontiguousarray(scores) * self._scale, _PENALTY / 4)
            drift[start:stop] = np.array(curves)[best, np.arange(start, stop)]
        return drift

    def _scores(self, drift: Floats, start: int, stop: int) -> Floats:
        inside = self._rows.between(start, stop)
        index = self._rows.index[inside]
        match = self._density.match(self._rows.position[inside] - drift[index], inside)
        return np.asarray(np.bincount(index - start, match.score, stop - start), float)

    def _correlated(self, middle: int, reach: int) -> Floats:
        """The drift of the frames around `middle`, from a correlation with all far from them."""
        rows = self._rows
        far = np.abs(rows.index - middle) > len(rows.frames) // 8
        own = rows.position[rows.between(middle - reach, middle + reach)] - self._drift[middle]
        shift = shift_between(own, (rows.position - self._drift[rows.index])[far])
        return np.asarray(self._drift[middle] + np.append(np.nan_to_num(shift), 0))

    def _follow(self, curve: Floats, steps: list[tuple[int, int]], at: Floats) -> None:
        """Fill in `curve` over `steps` of frames, from `at` and with the speed so far."""
        rows, speed, then = self._rows, np.zeros(3), None
        for start, stop in steps:
            inside, now = rows.between(start, stop), (start + stop - 1) / 2
            place = rows.position[inside] - np.outer(rows.index[inside] - now, speed)
            at = expected = at if then is None else at + speed * (now - then)
            for _ in range(4):  # mean shift
                match = self._density.match(place - at, inside)
                at = at - match.slope.sum(0) / (match.weight.sum() + 1) * self._density.widths**2
            curve[start:stop] = at + np.outer(np.arange(start, stop) - now, speed)
            if then is not None:
                speed = speed + 0.5 * (at - expected) / (now - then)
            then = now


def without_slips(rows: Rows, drift: Floats, jumps: Ints, density: Density) -> Floats:
    """`drift` itself or, if a jump is a mere slip by the pitch of an array, a copy without it."""
    for at in jumps[jumps < len(drift)][:10]:
        is_early = at < len(drift) / 2
        side = slice(0, at) if is_early else slice(at, len(drift))
        step = (drift[min(at + 1, len(drift) - 1)] - drift[max(at - 2, 0)]) * (
            1 if is_early else -1
        )
        own = np.arange(len(rows.index))[rows.between(side.start, side.stop)]
        own = own[:: len(own) // 2000 + 1]
        if not len(own) or np.hypot(*step[:2]) < 4 * density.widths[0]:
            continue
        place = rows.position[own] - drift[rows.index[own]]
        if (
            density.match(place - step, own).score.mean()
            > 0.9 * density.match(place, own).score.mean()
        ):
            drift = drift.copy()
            drift[side] += step
            break
    return drift


@kernel
def _best_path(scores: Floats, penalty: float) -> Ints:
    """The column of `scores` to take in each row, for the highest sum (Viterbi's algorithm)."""
    total, origin = np.full(scores.shape[1], -penalty / 2), np.empty(scores.shape, np.int64)
    total[0] = 0
    for t in range(len(scores)):
        leader = np.argmax(total)
        changed = total[leader] - penalty
        for k in range(len(total)):
            origin[t, k] = k if total[k] >= changed else leader
            total[k] = max(total[k], changed) + scores[t, k]
    total[0] += penalty / 2
    path, column = np.empty(len(scores), np.int64), np.argmax(total)
    for t in range(len(scores) - 1, -1, -1):
        path[t], column = column, origin[t, column]
    return path
