"""The kernels that judge rows: each emitter's fit, which of two fits stands, and the widths."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from napari_psfit.compute.jit import step
from napari_psfit.compute.portable import IntTable, Table, each, rowwise
from napari_psfit.find import peaks as detected
from napari_psfit.find import state
from napari_psfit.find.rows import (
    FRAME,
    IS_JOINT,
    NO_ROW,
    OUTSIDE_FRAME,
    PEAK,
    REDUNDANT,
    SCORE,
    TOGETHER,
    TOO_NARROW,
    TOO_WIDE,
    copy_row,
)
from napari_psfit.fit import emitters as joint
from napari_psfit.fit.rows import (
    BACKGROUND,
    CHI2,
    ERRORS,
    NO_SPOT,
    OK,
    PHOTONS,
    SIGMA_X,
    SIGMA_Y,
    SINGULAR,
    STATUS,
    WIDTH_AT_BOUND,
    X,
    Y,
)
from napari_psfit.fit.single import has_errors


class Widths(NamedTuple):
    """What is too narrow, or both wide and a poor fit, as a piece of haze is."""

    narrowest: float  # the sum of the two
    usual: float  # the larger one, beyond which chi-square must stay below
    chi2: float  # this,
    misfit: float  # plus this part of `power_of` the spot, which takes:
    sigma: float
    shift: float
    excess: float


@step
def power_of(photons: float, background: float, sigma: float, shift: float, excess: float) -> float:
    """About the squared signal-to-noise ratio of a lone spot. Its `py_func` also takes arrays."""
    floor = 8 * math.pi * sigma**2 * (np.maximum(background, 1e-3) + shift)
    return photons**2 / (excess * (photons + floor))  # type: ignore[no-any-return]


@rowwise
def judge_emitters(emitters: Table, height: int, width: int, is_round: bool, rows: Table) -> None:
    """Complete the rows that the PSF has described."""
    for n in each(len(emitters)):
        peak, together = emitters[n, state.PEAK], emitters[n, joint.TOGETHER]
        is_dropped = emitters[n, state.STATE] == state.DROPPED
        rows[n, FRAME], rows[n, TOGETHER], rows[n, PEAK] = emitters[n, state.FRAME], together, peak
        rows[n, IS_JOINT] = peak >= 0 if is_dropped else together > 0
        for kind in range(2 if is_round else 0):
            first = kind * ERRORS + SIGMA_Y
            mean = (rows[n, first] + rows[n, first + 1]) / 2
            rows[n, first], rows[n, first + 1] = mean, mean
        if is_dropped:
            rows[n, STATUS] = REDUNDANT
        elif not (-0.5 <= rows[n, Y] <= height - 0.5 and -0.5 <= rows[n, X] <= width - 0.5):
            rows[n, STATUS] = OUTSIDE_FRAME
        elif rows[n, STATUS] != OK:  # the shape is at a bound
            continue
        elif not has_errors(rows, n):
            rows[n, STATUS] = SINGULAR
        elif rows[n, PHOTONS] <= rows[n, ERRORS + PHOTONS]:
            rows[n, STATUS] = NO_SPOT


@rowwise
def choose_fits(joints: Table, singles: Table, near: IntTable, sigma: float, rows: Table) -> None:
    """For each emitter its joint fit, unless the single fit of its peak stands.

    `near` are the live emitters that could pull a single fit.
    """
    for n in each(len(joints)):
        peak, is_dropped = int(joints[n, PEAK]), joints[n, STATUS] == REDUNDANT
        stands = peak >= 0
        if stands and joints[n, IS_JOINT] > 0:
            status = singles[peak, STATUS]
            shift = math.hypot(joints[n, Y] - singles[peak, Y], joints[n, X] - singles[peak, X])
            # A spot that the single fit found too narrow or too wide is not rescued by a prior.
            stands = (status == OK and shift < sigma) or status == WIDTH_AT_BOUND
            stands = stands and not is_dropped and near[n, 0] < 0
        if stands:
            copy_row(singles, peak, rows, n)
        else:
            copy_row(joints, n, rows, n)
        if is_dropped and peak < 0:
            rows[n, STATUS] = NO_ROW


@rowwise
def finish_rows(rows: Table, peaks: Table, widths: Widths) -> None:
    """Give each the score of its peak, and judge its widths."""
    for n in each(len(rows)):
        peak = int(rows[n, PEAK])
        rows[n, SCORE] = peaks[peak, detected.SCORE] if peak >= 0 else 0
        if rows[n, STATUS] != OK:
            continue
        if rows[n, SIGMA_Y] + rows[n, SIGMA_X] < widths.narrowest:
            rows[n, STATUS] = TOO_NARROW
        if max(rows[n, SIGMA_Y], rows[n, SIGMA_X]) > widths.usual:
            photons, background = float(rows[n, PHOTONS]), float(rows[n, BACKGROUND])
            power = power_of(photons, background, widths.sigma, widths.shift, widths.excess)
            if rows[n, CHI2] > widths.chi2 + widths.misfit * power:
                rows[n, STATUS] = TOO_WIDE


@rowwise
def drop_blurs(rows: Table, wide: float, faint: float, emitters: Table) -> None:
    """Drop the emitters whose rows failed, are too `wide`, or have too `faint` a peak."""
    for n in each(len(rows)):
        area = 2 * math.pi * rows[n, SIGMA_Y] * rows[n, SIGMA_X]
        is_blur = area > 2 * math.pi * wide * wide or rows[n, PHOTONS] < faint * area
        if is_blur or (rows[n, STATUS] != OK and rows[n, STATUS] != OUTSIDE_FRAME):
            emitters[n, state.STATE] = state.DROPPED
