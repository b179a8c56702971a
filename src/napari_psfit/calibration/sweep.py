"""From a bead scan as it was recorded to one sweep in even steps.

Stages rest before and after a sweep, go through it twice, and wait for several frames at each
step. Where the metadata has the stage's positions, they tell. Otherwise the beads do: their images
trace a smooth curve as the stage moves, which breaks where it jumps, stops where it rests, and is
retraced where it turns back.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.sparse.linalg import svds

from napari_psfit.analysis.columns import Floats, warn
from napari_psfit.base.errors import worded
from napari_psfit.calibration.photons import CameraPhotons
from napari_psfit.io.movies.acquisition import stage_positions_nm

FEWEST_PLANES = 9

_PIXELS, _COMPONENTS = 2000, 8  # of the brightest, and of their changes, that the curve is made of
_CLEAR = 5.0  # standard deviations
_JUMP = 3.0  # times the largest ordinary step
_STILL = 0.3  # of the usual travel: less is none
SAME_STEP = 0.02  # by which the recorded step may differ from the given one, unremarked
_LEAST_TRAVEL_NM = 200.0  # less is the jitter of a drive that did not make the scan


class Sweep(NamedTuple):
    """Frames in their order of recording, and the plane that each shows, from 0 and not whole."""

    frames: NDArray[np.intp]
    planes: Floats
    step_nm: float

    def weights(self) -> sparse.csr_array:
        """(planes, frames): the mean of a plane's frames, or of those on either side of it."""
        levels, level, counts = np.unique(self.planes, return_inverse=True, return_counts=True)
        means = sparse.csr_array((1 / counts[level], (level, self.frames)))
        at = np.interp(np.arange(int(levels[-1] + 1e-6) + 1), levels, np.arange(len(levels)))
        between = np.maximum(1 - abs(at[:, None] - np.arange(len(levels))), 0)
        return sparse.csr_array(between) @ means


def one_sweep(
    cameras: Sequence[CameraPhotons], step_nm: float
) -> tuple[list[CameraPhotons], float]:
    """The scans of `cameras` that recorded together, as one sweep, and its step.

    The user is told of whatever was left out, averaged or corrected.
    """
    count, stage = len(cameras[0]), stage_positions_nm(cameras[0].movie)
    recorded = None if stage is None else _recorded_sweep(stage, step_nm)
    sweep = recorded or _seen_sweep(cameras, step_nm)
    if sweep is None:
        return list(cameras), step_nm
    done = _what_was_done(sweep, count, step_nm, is_recorded=recorded is not None)
    if done:
        source = "the stage's recorded positions" if recorded else "the beads' images"
        warn(f"By {source}, {'; and '.join(done)}.")
    if np.array_equal(sweep.planes, np.arange(count)):
        return list(cameras), sweep.step_nm
    return [camera.mixed(sweep.weights()) for camera in cameras], sweep.step_nm


def _what_was_done(sweep: Sweep, count: int, given_nm: float, *, is_recorded: bool) -> list[str]:
    done, each = [], np.median(np.unique(sweep.planes, return_counts=True)[1])
    if len(sweep.frames) < count:
        done.append(
            f"the sweep is frames {sweep.frames[0]} to {sweep.frames[-1]} of {count}, so the "
            "others are left out"
        )
    if each > 1:
        taken = f", and the given {given_nm:g} nm is taken as the step between such groups"
        done.append(
            f"the stage waits for {each:g} frames at each step, so those are averaged"
            + taken * (not is_recorded)
        )
    if abs(sweep.step_nm / given_nm - 1) > SAME_STEP:
        done.append(f"the step is {sweep.step_nm:.4g} nm, which is used in place of {given_nm:g}")
    return done


def _recorded_sweep(stage: Floats, given_nm: float) -> Sweep | None:
    """The longest run of steps in one direction, or None if the positions show no sweep."""
    moves = np.diff(stage)
    if np.ptp(stage) < _LEAST_TRAVEL_NM or len(moves) < FEWEST_PLANES - 1:
        return None
    large = np.sort(abs(moves))[1 - FEWEST_PLANES]  # which is a step, as jumps are few
    starts = np.flatnonzero(np.r_[True, abs(moves) > min(large, abs(given_nm)) / 3])
    groups = np.split(np.arange(len(stage)), starts[1:])
    levels = np.array([stage[group].mean() for group in groups])
    steps = np.diff(levels)
    kinds = np.where(abs(steps) > _JUMP * large, 0, np.sign(steps))
    runs = pairwise([0, *np.flatnonzero(np.diff(kinds)) + 1, len(kinds)])
    first, last = max(runs, key=lambda run: (run[1] - run[0]) * kinds[run[0] : run[1]].any())
    if last - first < FEWEST_PLANES - 1:
        return None
    groups, travel = groups[first : last + 1], abs(levels[first : last + 1] - levels[first])
    planes = np.arange(len(travel), dtype=float)
    step, start = np.polyfit(planes, travel, 1)
    if abs(start + step * planes - travel).max() > step / 4:  # uneven, beyond a sensor's noise
        step = np.median(np.diff(travel))
        planes = travel / step
    frames, lengths = np.concatenate(groups), list(map(len, groups))
    return Sweep(frames, np.repeat(planes, lengths), float(np.copysign(round(step, 3), given_nm)))


def _seen_sweep(cameras: Sequence[CameraPhotons], step_nm: float) -> Sweep | None:
    """The longest steady part of the curve that the images trace, or None if there is none."""
    curve = _Curve.of(cameras)
    if curve is None:
        return None
    parts = [turn for part in curve.between_jumps() for turn in curve.between_turns(part)]
    parts = [curve.without_rests(part) for part in parts if len(part) >= FEWEST_PLANES]
    parts = [part for part in parts if len(part) >= FEWEST_PLANES and curve.moves(part)]
    if not parts:
        return None
    longest = max(map(len, parts))
    part = next(part for part in parts if len(part) >= 0.9 * longest)  # the first sets z's sign
    frames = np.array(part)
    planes = curve.steps_in(part)
    return Sweep(frames, planes - planes[0], step_nm)


class _Curve(NamedTuple):
    """A point for each frame, in units of the noise, and how sharp the beads are in it."""

    points: Floats
    sharpness: Floats

    @classmethod
    def of(cls, cameras: Sequence[CameraPhotons]) -> _Curve | None:
        light = np.hstack([_bright_pixels(camera) for camera in cameras])
        if min(light.shape) <= 2 * _COMPONENTS:
            return None
        excess = light - np.quantile(light, 0.2, axis=1, keepdims=True)
        total = excess.sum(axis=1)
        lit = np.flatnonzero(total > 0.3 * ndimage.median_filter(total, 7, mode="mirror"))
        if len(lit) <= 2 * _COMPONENTS:
            return None
        roots = np.sqrt(np.maximum(light[lit], 0) + 1)  # which have even noise
        roots -= roots.mean(axis=1, keepdims=True)
        lamp = np.linalg.norm(roots, axis=1, keepdims=True) + 1e-30  # less its flicker
        roots *= ndimage.median_filter(lamp, (7, 1), mode="nearest") / lamp
        roots -= roots.mean(axis=0)
        if not roots.any():
            return None
        left, sizes, right = svds(roots, _COMPONENTS, v0=np.linspace(1, 2, min(roots.shape)))
        rest = np.diff(roots - left * sizes @ right, axis=0)
        # Components that were chosen for their size have more than their share of the noise.
        noise = np.sqrt(np.median(np.mean(rest**2, axis=1)) / 2) + 1e-12
        is_signal = sizes > 1.3 * noise * (np.sqrt(len(roots)) + np.sqrt(roots.shape[1]))
        if not is_signal.any():
            return None
        sharpness = np.sum(excess[lit] ** 2, axis=1) / total[lit] ** 2
        columns = (*(left * sizes / noise).T[is_signal], sharpness)
        filled = np.transpose([np.interp(np.arange(len(light)), lit, each) for each in columns])
        return cls(filled[:, :-1], filled[:, -1])

    def apart(self, these: NDArray[np.intp] | int, those: NDArray[np.intp] | int) -> Floats:
        """The squared distances between frames, less what noise adds."""
        squares = np.square(self.points[these] - self.points[those]).sum(axis=-1)
        return np.asarray(squares - 2 * self.points.shape[1])

    @property
    def clear(self) -> float:
        """A squared distance that is no noise."""
        return 2 * _CLEAR**2

    def moves(self, part: range) -> bool:
        """Whether it covers a good part of all that the scan does."""
        return bool(np.ptp(self.points[part], axis=0).max() > np.ptp(self.points, axis=0).max() / 3)

    def between_jumps(self) -> list[range]:
        frames = np.arange(len(self.points))
        steps = self.apart(frames[1:], frames[:-1])
        limit = _JUMP**2 * max(np.sort(steps)[1 - FEWEST_PLANES], self.clear / 4)
        jumps = np.flatnonzero(steps > limit) + 1
        return [range(a, b) for a, b in pairwise([0, *jumps, len(frames)])]

    def between_turns(self, part: range) -> list[range]:
        """A turn has the same images on both sides. So has a plain PSF's focus, which is none."""
        sharpness, reach, best = self.sharpness, max(len(part) // 8, 4), (_STILL**2, 0)
        has_focus = sharpness.max() > 1.5 * sharpness.min()
        for twice in range(2 * part.start + 8, 2 * part.stop - 9):
            low, high = twice // 2, (twice + 1) // 2
            if has_focus and sharpness[low] > 0.8 * sharpness.max():
                continue
            lags = np.arange(1, min(reach, low - part.start, part.stop - 1 - high) + 1)
            away = min(self.apart(low, low - lags).mean(), self.apart(high, high + lags).mean())
            if away > self.clear:
                best = min(best, (self.apart(low - lags, high + lags).mean() / away, twice))
        if not best[1]:
            return [part]
        halves = range(part.start, best[1] // 2 + 1), range((best[1] + 1) // 2, part.stop)
        return [each for half in halves for each in self.between_turns(half)]

    def without_rests(self, part: range) -> range:
        """Without the frames at either end in which the stage waits for longer than elsewhere."""
        part = part[self._rest(np.array(part)) :]
        return part[: len(part) - self._rest(np.array(part[::-1]))]

    def _rest(self, frames: NDArray[np.intp]) -> int:
        """How many of the first `frames` a path fits best that stands, and then is a parabola."""
        count, bleached = len(frames), float(self.points.std(axis=0).max() / 3) ** 2
        left = np.flatnonzero(self.apart(frames, frames[0]) > max(4 * self.clear, bleached))
        if not len(left) or not 3 <= left[0] <= count - FEWEST_PLANES:
            return 0
        near = frames[: left[0] + max((count - left[0]) // 8, 4)]
        misfits = []
        for rest in range(left[0]):
            design = np.vander(np.maximum(np.arange(len(near)) - rest, 0.0), 3)
            design = np.c_[design, np.minimum(np.arange(len(near)), rest)]  # beads bleach meanwhile
            fitted = design @ np.linalg.lstsq(design, self.points[near])[0]
            misfits.append(np.square(self.points[near] - fitted).sum())
        rest = int(np.argmin(misfits))
        # Far from the focus the images change slowly too, but then speed up by degrees.
        lag = min(rest, len(near) - 1 - rest, max(count // 16, 3))
        before = float(self.apart(near[rest], near[rest - lag : rest + 1]).max())
        after = float(self.apart(near[rest], near[rest + lag]))
        is_abrupt = max(before, self.clear / 3) < _STILL**2 * after
        is_long = rest > 2 * self._period(frames[rest:])[0]
        return rest if is_abrupt and is_long and misfits[0] - misfits[rest] > self.clear else 0

    def steps_in(self, part: range) -> Floats:
        """The number of the stage's step in each of these frames."""
        frames = np.array(part)
        period, phase = self._period(frames)
        if period == 1:
            advance, pace = self._advances(frames)
            is_sure = pace > _CLEAR
            still = np.count_nonzero(is_sure & (abs(advance) < _STILL * pace))
            if still > max(is_sure.sum() / 4, 4):
                warn(
                    worded(
                        "The stage seems to stand still for uneven numbers of frames, so z is "
                        "right only if {z_step_nm} is its mean travel a frame. Record one frame "
                        "at each step."
                    )
                )
        return ((np.arange(len(frames)) + period - 1 - phase) // period).astype(float)

    def _advances(self, frames: NDArray[np.intp]) -> tuple[Floats, Floats]:
        """How far each frame lies along the curve from the one before, and the usual pace there."""
        steps = np.diff(self.points[frames], axis=0)
        usual = ndimage.gaussian_filter1d(steps, max(len(frames) / 25, 2), axis=0)
        pace = np.linalg.norm(usual, axis=1) + 1e-30
        return np.sum(steps * usual, axis=1) / pace, pace

    def _period(self, frames: NDArray[np.intp]) -> tuple[int, int]:
        """The frames a step, and after which of the first few the stage moves."""
        advance, pace = self._advances(frames)
        best, numbers = (_CLEAR, 1, 0), np.arange(len(advance))
        for period in range(2, len(frames) // FEWEST_PLANES + 1):
            turn = numbers % period
            weights, sums = np.bincount(turn, pace**2), np.bincount(turn, pace * advance)
            phase = int(np.argmax(sums / weights))
            others = weights.sum() - weights[phase]
            moving, waiting = sums[phase] / weights[phase], (sums.sum() - sums[phase]) / others
            left = advance - pace * np.where(turn == phase, moving, waiting)
            error = np.sqrt(np.mean(left**2) * (1 / weights[phase] + 1 / others))
            if waiting < _STILL * moving:
                best = max(best, ((moving - waiting) / error, period, phase))
        return best[1:]


def _bright_pixels(camera: CameraPhotons) -> Floats:
    """(frames, pixels) of those that the beads light. Saturated ones count as the brightest."""
    top = np.zeros(camera.shape[1:], np.float32)
    for span in camera.spans():
        top = np.fmax(top, np.fmax.reduce(camera.read_planes(span)))
    chosen = np.argsort(-ndimage.gaussian_filter(top, 1.5), axis=None, kind="stable")[:_PIXELS]
    parts = [camera.read_planes(span).reshape(len(span), -1)[:, chosen] for span in camera.spans()]
    light = np.concatenate(parts, dtype=float)
    return np.where(np.isnan(light), top.ravel()[chosen], light)
