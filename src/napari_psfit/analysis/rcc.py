"""Drift by redundant cross-correlation (Wang et al., Optics Express 22, 15982, 2014).

A few long segments are correlated, each with every other, and the shifts that agree give a rough
curve. With that taken out, many short segments are each correlated with all the rest.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter, median_filter

from napari_psfit.analysis.columns import Floats, Ints, bulk_range, warn
from napari_psfit.analysis.correlate import (
    BIN,
    REACH,
    folded_image,
    frequencies,
    pair_histograms,
    peak,
)
from napari_psfit.analysis.link import follow
from napari_psfit.analysis.smooth import interpolate, smooth
from napari_psfit.errors import PsfitError

MIN_BLINKS = 500  # with fewer, which molecules happen to be on passes for drift
_LONG_BLINK = 20  # frames that count as one blink
MIN_SEGMENTS, MAX_SEGMENTS = 4, 2000
_FEW_SEGMENTS = 10
_MAX_ROWS = 1_000_000  # more would add time, and no precision that matters
_ROUGH_COUNTS, _FINE_COUNTS = (20, 10, 5), (128, 64, 32, 16, 8)
_ROUGH_BIN = 0.5  # pixels
_SAME_PLACE = 0.3  # pixels within which rows are compared in z
_Z_ROUGH_UNIT, _Z_UNIT = 1000.0, 200.0  # nm that play the part of a pixel
_BLURS = (0.05, 0.1, 0.2, 0.4)  # pixels; the one that gives the steadiest curve is used
_MAX_NOISE = 0.15  # pixels by which the shift of a segment may scatter
_DOUBTFUL = 0.05  # pixels of error in the curve that deserve a warning
_SQUARE = 4.0  # pixels
_PASSES = 3
_GAIN = 0.85  # a full step would overshoot, as the segments compared with move too


@dataclass(frozen=True)
class _Movie:
    """Rows in the order of their frames: `frames[index]` is the frame of each."""

    frames: Ints
    index: Ints

    def split(self, count: int) -> Ints:
        """A label for each frame: halfway between equal times and equal rows, for bleaching."""
        rows = np.bincount(self.index)
        progress = (np.cumsum(rows) - rows) / rows.sum() + np.arange(len(rows)) / len(rows)
        return np.asarray(progress / 2 * count + 1e-9, np.int64)

    def numbered(self, labels: Ints) -> Ints:
        """Each row's segment, from 0 with none empty, given a label for each frame."""
        return np.unique(labels, return_inverse=True)[1][self.index]

    def times(self, segment: Ints) -> Floats:
        return _means(segment, self.frames[self.index, None])[:, 0]

    def histograms(
        self, place: Floats, radius: float, values: Floats, own: Ints, other: Ints
    ) -> Floats:
        apart = len(self.frames) // 8  # so that only structure that lasts can count
        return pair_histograms(place, radius, values, self.index, apart, own, other)


@dataclass(frozen=True)
class _Knots:
    """The drift of each segment, the times of those that gave none, and the curve's error."""

    time: Floats
    drift: Floats
    skipped: Floats
    error: float
    is_fast: bool

    @property
    def segments(self) -> int:
        return len(self.time) + len(self.skipped)

    def at(self, frames: Ints) -> Floats:
        return interpolate(self.time, self.drift, frames)

    def report(self, axes: str, unit: str, scale: float) -> None:
        """Warn of whatever makes this curve doubtful."""
        if len(self.skipped) > 0.02 * self.segments:
            warn(
                f"The drift in {axes} is interpolated over {len(self.skipped)} of {self.segments} "
                f"segments that match no others, the first near frame {self.skipped[0]:.0f}."
            )
        if self.is_fast:
            warn(
                f"The sample swings in {axes} within a few of the {self.segments} segments, so "
                "part of its motion remains: set segment_frames for shorter ones, or use fiducials."
            )
        if self.error > _DOUBTFUL:
            warn(
                f"The drift in {axes} is uncertain by about {self.error * scale:.2g} {unit}, "
                f"besides any motion within its {self.segments} segments: a curve that is not "
                "much larger than that is noise, and better not applied."
            )


def rcc_drift(
    frames: Ints, frame: Ints, position: Floats, segment_frames: int | None
) -> tuple[Floats, dict[str, Any]]:
    """The drift in each of `frames`, and what to record of it.

    `position` has y, x and perhaps z in nm, for rows in the order of `frame`. The drift has no z
    if that could not be measured.
    """
    rows = _near_rows(position)
    track = follow(frame[rows], position[rows, 0], position[rows, 1], radius=0.5, max_gap=3)
    length = np.bincount(track)
    blinks = int(np.ceil(length / _LONG_BLINK).sum())
    if blinks < MIN_BLINKS:
        raise PsfitError(
            f"{len(rows):,} localizations, from about {blinks} blinks, are too few to measure "
            f"drift from: it takes at least {MIN_BLINKS} blinks, or else fiducials."
        )
    # A hot pixel stays with the camera and would pin the curve to zero, so blinks come first.
    brief = length <= max(len(frames) / 4, _LONG_BLINK)
    found = None
    if not brief.all() and brief.sum() >= MIN_BLINKS:
        with suppress(PsfitError):
            found = _measure(frames, frame, position, rows[brief[track]], segment_frames)
    if found is None:
        found = _measure(frames, frame, position, rows, segment_frames)
        if not brief.all():
            warn("The drift rests on spots that stay on: check that they are not hot pixels.")
    return found


def _measure(
    frames: Ints, frame: Ints, position: Floats, rows: Ints, segment_frames: int | None
) -> tuple[Floats, dict[str, Any]]:
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MAX_ROWS)).round().astype(int)]
    position = position[rows]
    movie = _Movie(*np.unique(frame[rows], return_inverse=True))
    splits = _fine_splits(movie, segment_frames)
    lateral = position[:, :2]
    rough = _rough_curve(movie, lambda segment: _lateral_shifts(lateral, segment), _ROUGH_BIN)
    found = _refine(movie, splits, lateral, rough, None)
    if found is None:
        longer = "raise segment_frames, " if segment_frames else ""
        raise PsfitError(
            "No drift can be measured, as the localizations are too few or show no structure that "
            f"lasts through the movie: {longer}filter them less, or use fiducials."
        )
    found.report("y and x", "pixels", 1.0)
    if segment_frames is None and found.segments < _FEW_SEGMENTS:
        warn(
            f"The localizations support only {found.segments} segments, "
            "so any drift that bends within one of them remains."
        )
    drift, details = found.at(frames), {"segments": found.segments}
    if position.shape[1] == 3:
        place = lateral - found.at(movie.frames)[movie.index]
        axial = _axial_drift(movie, splits, place, position[:, 2:])
        if axial is None:
            warn("The drift in z cannot be measured here, so only y and x are corrected.")
        else:
            axial.report("z", "nm", _Z_UNIT)
            drift = np.hstack([drift, axial.at(frames) * _Z_UNIT])
    return drift, details


def _near_rows(position: Floats) -> Ints:
    near = np.ones(len(position), bool)
    for values in position.T[:2]:
        low, high = bulk_range(values)
        near &= (values >= low) & (values <= high)
    return np.flatnonzero(near)


def _fine_splits(movie: _Movie, segment_frames: int | None) -> list[Ints]:
    """Ways to cut the movie into segments, to be tried in turn."""
    if segment_frames is None:
        most = min(len(movie.index) // 50, len(movie.frames) // 2)
        if most < _FINE_COUNTS[-1]:
            raise PsfitError(
                f"{len(movie.frames)} frames are too few to measure drift from: "
                f"it takes at least {2 * _FINE_COUNTS[-1]}."
            )
        return [movie.split(count) for count in _FINE_COUNTS if count <= most]
    elapsed = movie.frames - movie.frames[0]
    last = max(round((elapsed[-1] + 1) / segment_frames) - 1, 0)  # a short rest joins the last one
    labels = np.minimum(elapsed // segment_frames, last)
    count = len(np.unique(labels))
    if not MIN_SEGMENTS <= count <= MAX_SEGMENTS:
        raise PsfitError(
            f"segment_frames={segment_frames} cuts this movie into {count:,}: choose it "
            f"to give from {MIN_SEGMENTS} to {MAX_SEGMENTS:,} segments, or leave it out."
        )
    return [labels]


def _axial_drift(movie: _Movie, splits: list[Ints], place: Floats, z: Floats) -> _Knots | None:
    def shifts(segment: Ints) -> Floats:
        counts = movie.histograms(place, _SAME_PLACE, z / _Z_ROUGH_UNIT, segment, segment)
        counts = gaussian_filter(counts, 1, axes=2)
        pairs = combinations(range(len(counts)), 2)
        return np.array([peak(counts[b, a]) for a, b in pairs]) * (BIN * _Z_ROUGH_UNIT / _Z_UNIT)

    rough = _rough_curve(movie, shifts, BIN * _Z_ROUGH_UNIT / _Z_UNIT)
    return _refine(movie, splits, z / _Z_UNIT, rough, place)


def _lateral_shifts(position: Floats, segment: Ints) -> Floats:
    """How far each later segment lies from each earlier one."""
    side = 512 if np.ptp(position, axis=0).max() > 64 else 256
    squared = 2 * (np.pi * frequencies(side)) ** 2
    band_pass = np.sqrt(np.exp(-squared * 0.8**2) - np.exp(-squared * 5**2)).astype(np.float32)
    # The root keeps one long blink from deciding where the peak is.
    spectra = [
        fft.rfft2(np.sqrt(folded_image(part[:, 0], part[:, 1], _ROUGH_BIN, side))) * band_pass
        for part in np.split(position, np.flatnonzero(np.diff(segment)) + 1)
    ]
    lag = (np.arange(side, dtype=np.float32) - side // 2) * _ROUGH_BIN
    prior = 1 / (1 + np.hypot(lag[:, None], lag) / 50)  # of a lattice's peaks, the nearest wins
    return _ROUGH_BIN * np.array(
        [peak(fft.fftshift(fft.irfft2(b * a.conj())) * prior) for a, b in combinations(spectra, 2)]
    )


def _rough_curve(
    movie: _Movie, measure: Callable[[Ints], Floats], bin_size: float
) -> Floats | None:
    """The drift in each frame, from the most segments whose shifts agree."""
    for count in _ROUGH_COUNTS:
        segment = movie.numbered(movie.split(count))
        if segment[-1] + 1 < MIN_SEGMENTS:
            continue
        drift, trusted = _reconcile(measure(segment), segment[-1] + 1, 2 * bin_size)
        if trusted.mean() >= 0.7:
            return interpolate(movie.times(segment)[trusted], drift[trusted], movie.frames)
    return None


def _reconcile(shifts: Floats, count: int, tolerance: float) -> tuple[Floats, Any]:
    """Each segment's drift from the `shifts` of all pairs, and whether enough confirm it."""
    earlier, later = np.triu_indices(count, 1)
    design = np.eye(count)[later] - np.eye(count)[earlier]
    known = np.isfinite(shifts[:, 0])
    shifts, weight = np.nan_to_num(shifts), np.asarray(known, float)
    for step in range(30):
        drift = np.linalg.lstsq(design * weight[:, None], shifts * weight[:, None])[0]
        miss = np.linalg.norm(design @ drift - shifts, axis=1) / tolerance
        # Least absolute misses find the consensus. Then the pairs outside it lose their say.
        weight = known / (np.sqrt(miss + 0.1) if step < 20 else 1 + miss**2)
    # Neighbours share the blinks that span their border, and so agree with no structure at all.
    telling = np.abs(design[later - earlier > 1])
    agreeing = (known & (miss < 1))[later - earlier > 1] @ telling
    return drift, agreeing >= np.maximum(0.4 * telling.sum(0), 2)


def _refine(
    movie: _Movie, splits: list[Ints], values: Floats, rough: Floats | None, place: Floats | None
) -> _Knots | None:
    """The curve from the first split that gives steady shifts. `place` is set for z."""
    if rough is None:
        return None
    # The squares of a chessboard over the sample hold different molecules.
    board = values - rough[movie.index] if place is None else place
    half = np.floor(board / _SQUARE).sum(axis=1).astype(np.int64) % 2
    for split in splits:
        segment, drift, errors, is_fast = movie.numbered(split), rough, [], False
        time = movie.times(segment)
        for _ in range(_PASSES):
            moved = values - drift[movie.index]
            near = (moved, REACH) if place is None else (place, _SAME_PLACE)
            halves = movie.histograms(*near, moved, segment, half)
            shifts = _steady_shifts(halves.sum(axis=1))
            if shifts is not None:
                errors.append(_curve_error(shifts[np.isfinite(shifts[:, 0])]))
            elif shared := _shared_shifts(halves):
                shifts, is_fast = shared[0], True
                errors.append(shared[1])
            else:
                break
            good = np.isfinite(shifts[:, 0])
            total = _means(segment, drift[movie.index]) + _GAIN * shifts
            smoothed = np.transpose([smooth(time[good], axis) for axis in total[good].T])
            # Later passes see less scatter only because the curve has followed it.
            knots = _Knots(time[good], smoothed, time[~good], errors[0], is_fast)
            drift = knots.at(movie.frames)
        else:
            return knots
    return None


def _curve_error(shifts: Floats) -> float:
    """The RMS error that the scatter of `shifts` leaves in a curve of about 8 free values."""
    variance = np.sum(np.diff(shifts, 2, axis=0) ** 2, axis=1).mean() / 6
    return float(np.sqrt(variance * min(8 / len(shifts), 1)))


def _steady_shifts(counts: Floats) -> Floats | None:
    """The peak of each segment's correlation, NaN for a stray one; None if they scatter."""
    trials = []
    for blur in _BLURS:
        shifts = _peaks(counts, blur)
        bends = np.abs(np.diff(shifts, 2, axis=0)).max(1) / np.sqrt(6)
        noise = np.quantile(np.nan_to_num(bends, nan=REACH), 0.7)
        trials.append((noise, shifts))
    noise, shifts = min(trials, key=lambda trial: trial[0])
    usual = median_filter(np.nan_to_num(shifts), 5, mode="mirror", axes=0)
    shifts[~(np.abs(shifts - usual) < max(8 * noise, 0.5)).all(1)] = np.nan
    good = np.isfinite(shifts[:, 0])
    return shifts if noise <= _MAX_NOISE and good.sum() >= max(0.8 * len(good), 3) else None


def _shared_shifts(halves: Floats) -> tuple[Floats, float] | None:
    """Shifts that scatter in time but on which both halves of the field agree, and their error.

    Such scatter is the sample's motion, which longer segments would only hide.
    """
    if halves.shape[1] < 2:
        return None
    shifts = _peaks(halves.sum(axis=1), _BLURS[-1])
    miss = (_peaks(halves[:, 0], _BLURS[-1]) - _peaks(halves[:, 1], _BLURS[-1])) / 2
    good = (np.abs(miss) < _MAX_NOISE).all(1) & np.isfinite(shifts[:, 0])
    if good.mean() < 0.8 or len(good) < _FEW_SEGMENTS:
        return None
    shifts[~good] = np.nan
    return shifts, float(np.sqrt(np.sum(miss[good] ** 2, axis=1).mean()))


def _peaks(counts: Floats, blur: float) -> Floats:
    blurred = gaussian_filter(counts, blur / BIN, axes=tuple(range(1, counts.ndim)))
    return BIN * np.array([peak(correlation) for correlation in blurred])


def _means(segment: Ints, values: Any) -> Floats:
    return np.transpose([np.bincount(segment, axis) / np.bincount(segment) for axis in values.T])
