"""A blur for the pictures of tables that give no errors, or too small ones."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from napari_psfit.analysis.columns import has_errors, has_values, numbers
from napari_psfit.analysis.nena import nena
from napari_psfit.base.table import ASSUMED_PIXEL_SIZE_NM, pixel_size_of
from napari_psfit.io.long_table import LongTable, head_of

USUAL_NM = 10.0
_MOST_ROWS = 200_000


def usual_blur_nm(locs: pd.DataFrame | LongTable) -> float:
    """NeNA's precision, or `USUAL_NM` if no molecules are seen in consecutive frames."""
    if not has_values(locs, "frame"):
        return USUAL_NM
    rows, names = np.zeros((0, 3)), ("frame", "y", "x")
    for part in LongTable.of(locs).parts(names):  # for the earliest rows
        more = np.column_stack([numbers(part, name) for name in names])
        rows = np.vstack([rows, more[np.isfinite(more).all(axis=1)]])
        rows = rows[np.argsort(rows[:, 0], kind="stable")[:_MOST_ROWS]]
    frame, y, x = rows.T.copy()
    precision = nena(frame.astype(np.int64), y, x)[0] if len(frame) >= 200 else math.nan
    return USUAL_NM if math.isnan(precision) else precision * _nm_per_pixel(head_of(locs))


def blurred(locs: pd.DataFrame, blur_nm: float | None) -> pd.DataFrame:
    """`locs` with errors of at least `blur_nm`, to be drawn by."""
    if not blur_nm:
        return locs
    least, has_own = blur_nm / _nm_per_pixel(locs), has_errors(locs)
    errors = {
        name: np.fmax(numbers(locs, name), least) if has_own else np.full(len(locs), least)
        for name in ("y_err", "x_err")
    }
    return locs.assign(**errors)


def _nm_per_pixel(locs: pd.DataFrame) -> float:
    return pixel_size_of(locs) or ASSUMED_PIXEL_SIZE_NM
