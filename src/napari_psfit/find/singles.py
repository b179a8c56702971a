"""The kernels around single fits: their boxes, their rows, and which of them can be trusted."""

from __future__ import annotations

import math
from typing import NamedTuple

from napari_psfit.compute.jit import step
from napari_psfit.compute.portable import Images, IntTable, Table, each, rowwise
from napari_psfit.find import state
from napari_psfit.find.peaks import FRAME as PEAK_FRAME
from napari_psfit.find.rows import DUPLICATE, EXTRA, FRAME, PEAK, TOGETHER, copy_row
from napari_psfit.fit import rows as fitted
from napari_psfit.fit.emitters import SHAPE
from napari_psfit.fit.rois import MAX_SIGMA
from napari_psfit.fit.rows import (
    CHI2,
    ERRORS,
    OK,
    PHOTONS,
    SIGMA_X,
    SIGMA_Y,
    STATUS,
    WIDTH_AT_BOUND,
    X,
    Y,
)

_, TOP, LEFT = range(3)  # of a box's corner, after its frame


class Single(NamedTuple):
    """What a fit of one molecule stays below: a chi-square, and widths of `sigma` plus `odd` times
    their scatter, of which `spread` is the molecules' own."""

    chi2: float
    sigma: float
    odd: float
    spread: float


@rowwise
def place_boxes(
    peaks: Table, box: int, height: int, width: int, corners: IntTable, centres: Table
) -> None:
    """Around each peak, but inside the frame. `centres` are the peaks within them."""
    for n in each(len(peaks)):
        top = min(max(int(peaks[n, Y]) - box // 2, 0), height - box)
        left = min(max(int(peaks[n, X]) - box // 2, 0), width - box)
        corners[n, 0], corners[n, TOP], corners[n, LEFT] = int(peaks[n, PEAK_FRAME]), top, left
        centres[n, Y], centres[n, X] = peaks[n, Y] - top, peaks[n, X] - left


@rowwise
def hide_neighbours(peaks: Table, near: IntTable, corners: IntTable, photons: Images) -> None:
    """Leave out the pixels that are nearer to one of the `near` peaks than to their own."""
    for n in each(len(peaks)):
        y, x = peaks[n, Y] - corners[n, TOP], peaks[n, X] - corners[n, LEFT]
        for slot in range(near.shape[1]):
            other = near[n, slot]
            if other < 0:
                break
            v, u = peaks[other, Y] - corners[n, TOP], peaks[other, X] - corners[n, LEFT]
            for i in range(photons.shape[1]):
                for j in range(photons.shape[2]):
                    if (i - v) ** 2 + (j - u) ** 2 < (i - y) ** 2 + (j - x) ** 2:
                        photons[n, i, j] = math.nan


@step
def is_sound(fits: Table, n: int) -> bool:
    is_placed = min(fits[n, ERRORS + Y], fits[n, ERRORS + X]) > 0
    return bool(is_placed and fits[n, PHOTONS] > fits[n, ERRORS + PHOTONS])


@rowwise
def place_singles(fits: Table, corners: IntTable, box: int, least: float, rows: Table) -> None:
    """From `fit.rows` in their boxes to rows of zeros in the frame.

    A spot that is thinner than a pixel on one axis is still placed, if less well on that. The other
    must be wider than `least`.
    """
    for n in each(len(fits)):
        for column in range(fits.shape[1]):
            rows[n, column if column < fitted.EXTRA else column - fitted.EXTRA + EXTRA] = fits[
                n, column
            ]
        rows[n, Y], rows[n, X] = fits[n, Y] + corners[n, TOP], fits[n, X] + corners[n, LEFT]
        rows[n, FRAME], rows[n, TOGETHER], rows[n, PEAK] = corners[n, 0], 1, n
        major = max(fits[n, SIGMA_Y], fits[n, SIGMA_X])
        if (
            fits[n, STATUS] == WIDTH_AT_BOUND
            and least < major < MAX_SIGMA * box
            and is_sound(fits, n)
        ):
            rows[n, STATUS] = OK


@rowwise
def mark_duplicates(rows: Table, near: IntTable, out: Table) -> None:
    """Of good fits within a pixel, as on a spot with two peaks, only the first stays good."""
    for n in each(len(rows)):
        copy_row(rows, n, out, n)
        for slot in range(near.shape[1]):
            other = near[n, slot]
            if 0 <= other < n and rows[n, STATUS] == OK and rows[other, STATUS] == OK:
                dy, dx = rows[n, Y] - rows[other, Y], rows[n, X] - rows[other, X]
                if dy**2 + dx**2 <= 1:
                    out[n, STATUS] = DUPLICATE


@rowwise
def trust_singles(rows: Table, near: IntTable, single: Single, emitters: Table) -> None:
    """A good fit with no neighbour is its emitter's start, and settles it if it looks single."""
    for n in each(len(rows)):
        if rows[n, STATUS] != OK or near[n, 0] >= 0:
            continue
        for column in range(PHOTONS + 1):
            emitters[n, column] = rows[n, column]
        emitters[n, SHAPE] = (rows[n, SIGMA_Y] + rows[n, SIGMA_X]) / 2
        looks_single = rows[n, CHI2] < single.chi2
        for column in range(SIGMA_Y, SIGMA_X + 1):
            scatter = math.hypot(rows[n, ERRORS + column], single.spread)
            looks_single = looks_single and rows[n, column] < single.sigma + single.odd * scatter
        if looks_single:
            emitters[n, state.STATE] = state.SETTLED
