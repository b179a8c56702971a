"""Drift from the sample's own structure.

A coarse curve brings each row near the rows of the same structure from other times. Newton's method
then raises their overlap, frame by frame, with as much smoothing as left-out blinks ask for.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.interpolate import Akima1DInterpolator

from napari_psfit.analysis.coarse import FEWEST_SEGMENTS, coarse_drift
from napari_psfit.analysis.columns import Floats, Ints, bulk_range, numbers, variances, warn
from napari_psfit.analysis.link import follower
from napari_psfit.analysis.lost import Rows, Search, without_slips
from napari_psfit.analysis.overlap import Match
from napari_psfit.analysis.placed import PLACE, Placed, frames_of
from napari_psfit.analysis.smooth import smooth
from napari_psfit.base.errors import PsfitError
from napari_psfit.progress import checkpoint

MIN_BLINKS = 500  # with fewer, which molecules happen to be on passes for drift
MIN_SEGMENTS, MAX_SEGMENTS = 4, 2000
_LONG_BLINK = 20  # frames that count as one blink
_MAX_ROWS = 1_000_000  # more would add time, and no precision that matters
_FOLDS = 4
_LATERAL, _AXIAL = slice(0, 2), slice(2, 3)
_Z_UNIT = 200.0  # nm that play the part of a pixel
_WIDTHS = 0.8 / 2.0 ** np.arange(7)  # of the blur, in pixels
_THICKEST = 300 / _Z_UNIT  # a structure that is deeper shows only what is in focus
_DOUBTFUL = 0.05  # pixels of error in the curve that deserve a warning


@dataclass(frozen=True)
class _Curve:
    """The drift in each frame, its RMS error, and the indices of the frames that follow a jump."""

    drift: Floats
    error: float
    jumps: Ints


def structure_drift(
    placed: Placed, has_z: bool, segment_frames: int | None
) -> tuple[Floats, dict[str, Any]]:
    """The drift in each of the frames, and what to record of it.

    It has y, x and, if that could be measured, z in nm.
    """
    frames, followed = placed.frames, _Blinks(placed, has_z)
    length = np.bincount(followed.blink)
    length[:1] = 0
    blinks = int(np.bincount(length) @ np.ceil(np.arange(length.max(initial=-1) + 1) / _LONG_BLINK))
    if blinks < MIN_BLINKS:
        raise PsfitError(
            f"{length.sum():,} localizations, from about {blinks} blinks, are too few to "
            f"measure drift from: it takes at least {MIN_BLINKS} blinks, or else fiducials."
        )
    if len(frames) < 2 * FEWEST_SEGMENTS:
        raise PsfitError(
            f"{len(frames)} frames are too few to measure drift from: "
            f"it takes at least {2 * FEWEST_SEGMENTS}."
        )
    knot = _knots(frames, segment_frames)
    # A hot pixel stays with the camera and would pin the curve to zero, so blinks come first.
    is_blink, is_long = length > 0, length > max(len(frames) / 4, _LONG_BLINK)
    del length
    found = None
    if is_long.any() and np.sum(is_blink & ~is_long) >= MIN_BLINKS:
        with suppress(PsfitError):
            found = _measure(followed.rows(is_blink & ~is_long), knot, has_z)
    if found is None:
        found = _measure(followed.rows(is_blink), knot, has_z)
        if is_long.any():
            warn("The drift rests on spots that stay on: check that they are not hot pixels.")
    drift, details = found
    return drift, details | ({"segments": int(knot[-1]) + 1} if segment_frames else {})


def rough_drift(frames: Ints, placed: Placed) -> Floats | None:
    """The coarse curve alone, in y and x at `frames`, or None if it cannot be measured."""
    followed = _Blinks(placed, has_z=False)
    rows = followed.rows(np.arange(followed.blink.max() + 1) > 0)
    index = np.searchsorted(frames, rows.frames)[rows.index]
    found = _coarse(replace(rows, frames=frames, index=index))
    return None if found is None else found[0]


class _Blinks:
    """The `blink` of every row, counted from 1, with 0 for strays far outside the field."""

    def __init__(self, placed: Placed, has_z: bool) -> None:
        self._placed, self._has_z, self.blink = placed, has_z, placed.numbering()
        self._sample = placed.sample(("y", "x", "y_err", "x_err"))
        (top, bottom), (left, right) = (bulk_range(numbers(self._sample, axis)) for axis in "yx")
        margin = 0 if len(self._sample) == len(placed) else max(bottom - top, right - left) / 10
        follow = follower(radius=0.5, max_gap=3)
        for span, part in placed.parts(PLACE):
            y, x, blink = numbers(part, "y"), numbers(part, "x"), np.zeros(len(part), np.int64)
            near = (y >= top - margin) & (y <= bottom + margin)
            near &= (x >= left - margin) & (x <= right + margin)
            blink[near] = 1 + follow(frames_of(part)[near], y[near], x[near])
            self.blink[span] = blink

    def rows(self, is_wanted: NDArray[np.bool_]) -> Rows:
        """Those of the wanted blinks, or an even share of them, with z in the unit of y and x."""
        is_taken, frames = is_wanted[self.blink], self._placed.frames
        if is_thinned := (count := np.count_nonzero(is_taken)) > _MAX_ROWS:
            is_kept = np.zeros(count, bool)
            is_kept[np.linspace(0, count - 1, _MAX_ROWS).round().astype(np.int64)] = True
            is_taken[is_taken.copy()] = is_kept
        blink = self.blink[is_taken] - 1
        blink = np.unique(blink, return_inverse=True)[1].astype(np.int32) if is_thinned else blink
        names = (*PLACE, "y_err", "x_err", *["z_nm"] * self._has_z)
        locs = self._placed.table.where(is_taken).whole(names)
        z = numbers(locs, "z_nm") / _Z_UNIT if self._has_z else np.zeros(len(locs))
        position = np.column_stack([numbers(locs, "y"), numbers(locs, "x"), z])
        spread = np.clip(self._variance(locs) / np.median(self._variance(self._sample)), 0.5, 8)
        index = np.searchsorted(frames, frames_of(locs))
        compact: list[Any] = [index.astype(np.int32), position, spread.astype(np.float32), blink]
        return Rows(frames, *compact)

    def _variance(self, locs: pd.DataFrame) -> Floats:
        return variances(locs, "y_err", self._sample) + variances(locs, "x_err", self._sample)


def _knots(frames: Ints, segment_frames: int | None) -> Ints:
    """For each frame, which point of the curve it belongs to."""
    if segment_frames is None:
        return np.arange(len(frames))
    elapsed = frames - frames[0]
    last = max(round((elapsed[-1] + 1) / segment_frames) - 1, 0)  # a short rest joins the last one
    labels, knot = np.unique(np.minimum(elapsed // segment_frames, last), return_inverse=True)
    if not MIN_SEGMENTS <= len(labels) <= MAX_SEGMENTS:
        raise PsfitError(
            f"segment_frames={segment_frames} cuts this movie into {len(labels):,}: choose it "
            f"to give from {MIN_SEGMENTS} to {MAX_SEGMENTS:,} segments, or leave it out."
        )
    return knot


def _coarse(rows: Rows) -> tuple[Floats, int] | None:
    """From each blink's first row, and all rows of the spots that stay on."""
    is_long = (np.bincount(rows.blink) > len(rows.frames) / 4)[rows.blink]
    is_first = np.diff(np.maximum.accumulate(rows.blink), prepend=-1) > 0
    chosen = np.flatnonzero(is_first | is_long)
    return coarse_drift(rows.frames, rows.index[chosen], rows.position[chosen, :2])


def _measure(rows: Rows, knot: Ints, has_z: bool) -> tuple[Floats, dict[str, Any]]:
    """The curve of `rows`, whose z is set aside while y and x are measured."""
    z = rows.position[:, 2].astype(np.float32)
    rows.position[:, 2] = 0
    coarse = _coarse(rows)
    found = None if coarse is None else _lateral(rows, np.pad(coarse[0], [(0, 0), (0, 1)]), knot)
    if coarse is None or found is None:
        raise PsfitError(
            "No drift can be measured, as the localizations are too few or show no structure that "
            "lasts through the movie: filter them less, or use fiducials."
        )
    curve, width = found
    _report(curve, "y and x", "pixels", 1.0)
    jumps = curve.jumps
    details = {"segments": coarse[1], "error": round(curve.error, 5)}
    drift = curve.drift[:, :2]
    if has_z:
        rows.position[:, 2], is_known = z, np.isfinite(z)
        with_z = rows if is_known.all() else rows.take(np.flatnonzero(is_known))
        axial = _axial(with_z, curve.drift, width, knot) if len(with_z.index) else None
        if axial is None:
            warn("The drift in z cannot be measured here, so only y and x are corrected.")
        else:
            _report(axial, "z", "nm", _Z_UNIT)
            drift, jumps = axial.drift * [1, 1, _Z_UNIT], np.union1d(jumps, axial.jumps)
            details["z_error_nm"] = round(axial.error * _Z_UNIT, 2)
    return drift, details | {"jumps": rows.frames[jumps[:20]].tolist()}


def _lateral(rows: Rows, drift: Floats, knot: Ints) -> tuple[_Curve, float] | None:
    """The refined curve and the width of its last blur, which narrows as the picture sharpens."""
    width, was_lost = _WIDTHS[0], False
    for done in range(10):
        if done < 2 or was_lost:
            ladder = width * np.array([1, 0.7, 0.5, 0.35, 0.25, 0.125]) if done else _WIDTHS
            trials = [np.array([each, each, 1]) for each in ladder if each >= _WIDTHS[-1]]
            widths = _best_widths(rows, drift, trials, _LATERAL)
        if widths is None:
            return None
        curve, before, stretches = _lateral_step(rows, drift, widths, knot)
        moved, is_lost = np.sqrt(np.var(curve.drift - before, axis=0).sum()), len(stretches) > 0
        if len(curve.jumps):
            drift = without_slips(rows, curve.drift, curve.jumps, rows.density(drift, widths))
        else:
            drift = curve.drift
        width = widths[0]
        if done and moved < curve.error and drift is curve.drift and was_lost >= is_lost:
            break
        was_lost = is_lost
    if len(stretches):
        first, last = rows.frames[stretches[0] - [0, 1]]
        warn(
            f"The rows of {np.ptp(stretches, axis=1).sum():,} frames match nothing from "
            f"other times, first from frame {first} to {last}, so their drift is a guess: "
            "filter them out, or use fiducials."
        )
    return curve, float(width)


def _lateral_step(
    rows: Rows, drift: Floats, widths: Floats, knot: Ints
) -> tuple[_Curve, Floats, Ints]:
    """The next curve, the mended `drift` that it is one step from, and the lost stretches.

    A density takes more memory than its rows, so only one is held at a time.
    """
    density = rows.density(drift, widths)
    match = density.match_all()
    stretches = Search(rows, drift, density, match).stretches
    del density
    if len(stretches):
        del match
        wide = rows.density(drift, np.maximum(widths, [0.2, 0.2, 1]))
        drift = Search(rows, drift, wide, wide.match_all()).mended()
        del wide
        match = rows.density(drift, widths).match_all()
    return _newton_step(rows, drift, match, _LATERAL, knot), drift, stretches


def _axial(rows: Rows, drift: Floats, lateral: float, knot: Ints) -> _Curve | None:
    """The curve with z, from rows that lie above each other."""
    trials = [np.array([max(lateral, 0.1), max(lateral, 0.1), each]) for each in 4 * _WIDTHS]
    # The first steps are wide, to catch a jump whose two sides are each sharp.
    for done, widths in enumerate([trials[0], trials[0], trials[1], trials[2], trials[2]]):
        best = None if done < 3 else _best_widths(rows, drift, trials[1:], _AXIAL)
        match = rows.density(drift, widths if best is None else best).match_all()
        if match.information(_AXIAL) <= (0 if done < 4 else _THICKEST**-2):
            return None
        curve = _newton_step(rows, drift, match, _AXIAL, knot)
        drift = curve.drift
        del match  # before the next is made
    return curve


def _best_widths(rows: Rows, drift: Floats, trials: list[Floats], axes: slice) -> Floats | None:
    """The blur with which a row measures a shift most precisely."""
    sample = rows.sample(8000)
    place = rows.position[sample] - drift[rows.index[sample]]
    found = [rows.density(drift, each).match(place, sample).information(axes) for each in trials]
    return trials[int(np.argmax(found))] if max(found) > 0 else None


def _newton_step(rows: Rows, drift: Floats, match: Match, axes: slice, knot: Ints) -> _Curve:
    """Each row measures its frame's drift, and a smooth curve is laid through all of those."""
    checkpoint()
    time = np.bincount(knot, rows.frames) / np.bincount(knot)
    # The rows of a blink share their errors, so they share their fold, unless it is all there is.
    piece = rows.blink if rows.rows_a_blink < len(knot) / 8 else rows.index
    cell = piece % _FOLDS * len(time) + knot[rows.index]
    drift, variance, jumps = drift.copy(), 0.0, np.empty(0, np.int64)
    for axis in range(3)[axes]:
        slope, curvature = (
            match.slope[:, axis],
            max(match.curvature[:, axis].sum(dtype=float), 1e-9),
        )
        weight = match.weight * (curvature / match.weight.sum(dtype=float))
        precision = curvature / np.sum(np.bincount(piece, slope) ** 2)  # the sandwich estimate
        totals, weights = (
            precision * np.bincount(cell, each, _FOLDS * len(time)).reshape(_FOLDS, -1)
            for each in (weight * drift[rows.index, axis] - slope, weight)
        )
        fit = smooth(time, totals, weights)
        drift[:, axis] = _through(time, fit.values, rows.frames)
        variance += float(np.mean(fit.variance[knot[rows.index]]))
        jumps = np.union1d(jumps, np.searchsorted(knot, fit.jumps))
    return _Curve(drift, float(np.sqrt(variance)), jumps)


def _through(time: Floats, values: Floats, frames: Ints) -> Floats:
    if len(time) == len(frames):
        return values
    return np.asarray(Akima1DInterpolator(time, values, method="makima", extrapolate=True)(frames))


def _report(curve: _Curve, axes: str, unit: str, scale: float) -> None:
    if curve.error > _DOUBTFUL:
        warn(
            f"The drift in {axes} is uncertain by about {curve.error * scale:.2g} {unit}: "
            "a curve that is not much larger than that is noise, and better not applied."
        )
