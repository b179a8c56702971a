"""The finder's rows, as a table that starts like `fit.rows`, and the choice of the good ones."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_psfit.base.table import FIT_COLUMNS
from napari_psfit.compute.arrays import empty, on_host, rows_where, take, zeros
from napari_psfit.compute.jit import step
from napari_psfit.compute.portable import Ints, Table, add_one, each, rowwise
from napari_psfit.fit import rows as fitted
from napari_psfit.fit.emitters import Columns
from napari_psfit.fit.rois import STATUS_NAMES
from napari_psfit.fit.rows import OK, STATUS, X, Y

(
    FRAME,
    TOGETHER,  # how many were fitted with it
    PEAK,  # that it comes from, or below 0
    SCORE,  # of that peak, or 0
    IS_JOINT,  # 1 if the joint fit has had a say on it
    BLINK,  # that it is a frame of
    EXTRA,  # the first of the model's own columns
) = range(fitted.EXTRA, fitted.EXTRA + 7)

# A status is an index into these, or `NO_ROW` for what is neither a molecule nor a rejected fit.
REASONS = (*STATUS_NAMES, "too_narrow", "too_wide", "duplicate", "outside_frame", "redundant")
TOO_NARROW, TOO_WIDE, DUPLICATE, OUTSIDE_FRAME, REDUNDANT = range(len(STATUS_NAMES), len(REASONS))
NO_ROW = -1


class Wanted(NamedTuple):
    """The frames and the rectangle whose rows count, ends excluded, and a clear peak's score."""

    start: float
    stop: float
    top: float
    bottom: float
    left: float
    right: float
    clear: float


def good_rows(rows: Table, wanted: Wanted) -> tuple[NDArray[np.float32], NDArray[np.int32]]:
    """Those to keep, on the host, and counts of (frame, all rows or the clear peaks', status)."""
    shape = int(wanted.stop - wanted.start), 2, len(REASONS)
    counts, is_good = zeros(rows, math.prod(shape), np.int32), empty(rows, len(rows), np.int32)
    select_rows(rows, wanted, len(REASONS), counts, is_good)
    good, counts = on_host(take(rows, *rows_where(is_good)), counts)
    return good, counts.reshape(shape)


def as_columns(rows: NDArray[np.float32], extra: tuple[str, ...], first: int = 0) -> Columns:
    """The table's columns, for frames that start at `first`."""
    numbers: list[Any] = [*range(STATUS), *range(EXTRA, EXTRA + len(extra))]
    return {
        "frame": rows[:, FRAME].astype(np.intp) + first,
        **dict(zip((*FIT_COLUMNS, *extra), rows.T[numbers], strict=True)),
        "n_emitters": rows[:, TOGETHER].astype(np.intp),
    }


@step
def copy_row(source: Table, row: int, out: Table, n: int) -> None:
    for column in range(out.shape[1]):
        out[n, column] = source[row, column]


@rowwise
def select_rows(rows: Table, wanted: Wanted, reasons: int, counts: Ints, is_good: Ints) -> None:
    for n in each(len(rows)):
        status = int(rows[n, STATUS])
        is_wanted = (
            status != NO_ROW
            and wanted.start <= rows[n, FRAME] < wanted.stop
            and wanted.top <= rows[n, Y] < wanted.bottom
            and wanted.left <= rows[n, X] < wanted.right
        )
        is_good[n] = is_wanted and status == OK
        if is_wanted:
            first = 2 * reasons * int(rows[n, FRAME] - wanted.start)
            add_one(counts, first + status)
            if rows[n, SCORE] > wanted.clear:
                add_one(counts, first + reasons + status)
