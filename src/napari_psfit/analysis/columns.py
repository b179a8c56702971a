"""Columns of any tool's table as arrays that the analysis steps can rely on."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError, check_number, worded
from napari_psfit.base.errors import warn as warn_caller
from napari_psfit.base.table import ASSUMED_PIXEL_SIZE_NM, pixel_size_of, require_columns
from napari_psfit.io.long_table import LongTable
from napari_psfit.progress import current

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

MAX_FRAME = 2**31


def numbers(locs: pd.DataFrame, name: str, dtype: Any = np.float64) -> NDArray[Any]:
    """A column as contiguous floats, NaN where a value is missing, copied only if it must be."""
    column = locs[name]
    if isinstance(column, pd.DataFrame):
        raise PsfitError(f"The table has several columns called {name!r}: keep one of them.")
    try:
        values = column.to_numpy() if column.dtype == dtype else column.astype(dtype).to_numpy()
    except (TypeError, ValueError):
        raise PsfitError(
            f"The column {name!r} holds values that are not numbers: "
            "convert it with pandas.to_numeric."
        ) from None
    values = np.ascontiguousarray(values).view()
    values.flags.writeable = False  # also spares Numba a second compilation for writable arrays
    return values


def like(column: pd.Series[Any], values: Floats) -> NDArray[Any]:
    """`values` in single precision if `column` is."""
    return values.astype(np.float32) if column.dtype == np.float32 else values


def placed_rows(locs: pd.DataFrame, purpose: str) -> tuple[NDArray[np.intp], Ints, Floats, Floats]:
    """Row number, frame, y and x of the rows that have all three, in the order of the frames."""
    require_columns(locs, ("frame", "y", "x"), purpose)
    frame, y, x = (numbers(locs, name) for name in ("frame", "y", "x"))
    rows = np.flatnonzero(np.isfinite(frame) & np.isfinite(y) & np.isfinite(x))
    frame = frame[rows]
    if np.any((frame != np.rint(frame)) | (np.abs(frame) > MAX_FRAME)):
        raise PsfitError(f"{purpose} needs frame numbers in the column 'frame': round or mend it.")
    if np.any(frame[1:] < frame[:-1]):
        order = np.argsort(frame, kind="stable")
        rows, frame = rows[order], frame[order]
    return rows, frame.astype(np.int64), y[rows], x[rows]


def has_errors(locs: pd.DataFrame | LongTable) -> bool:
    """Whether the table gives the uncertainty of its positions."""
    return has_values(locs, "y_err") and has_values(locs, "x_err")


def has_values(locs: pd.DataFrame | LongTable, name: str) -> bool:
    """Whether a column is there and is more than a placeholder of zeros or NaN."""
    if isinstance(locs, LongTable):
        return name in locs.head and any(has_values(part, name) for part in locs.parts([name]))
    if name not in locs.columns:
        return False
    return any(np.any(np.abs(numbers(part, name)) > 0) for part in (locs[:100], locs))


def variances(locs: pd.DataFrame, error: str, sample: pd.DataFrame | None = None) -> Floats:
    """The squares of a column of errors, with their median for those that are not known.

    That is taken from the `sample` of a larger table, if `locs` is a part of one.
    """
    variance = numbers(locs, error) ** 2 if error in locs.columns else np.zeros(len(locs))
    known = np.isfinite(variance) & (variance > 0)
    if sample is not None and not known.all():
        variance[~known] = np.median(variances(sample, error)) if len(sample) else 1.0
    elif not known.all():
        variance[~known] = np.median(variance[known]) if known.any() else 1.0
    return variance


def frames_on(locs: pd.DataFrame) -> Ints:
    """How many frames each row stands for: more than one after merging."""
    if "n_frames" not in locs.columns:
        return np.ones(len(locs), np.int64)
    return np.asarray(np.nan_to_num(numbers(locs, "n_frames"), nan=1).clip(1, MAX_FRAME), np.int64)


def nm_per_pixel(locs: pd.DataFrame) -> float:
    """The camera's pixel size, assumed with a warning if the table has none."""
    size = pixel_size_of(locs)
    if size is not None:
        return size
    warn(
        worded(
            "The table has no pixel size, so {} nm is assumed: give it its {pixel_size_nm}.",
            f"{ASSUMED_PIXEL_SIZE_NM:g}",
        )
    )
    return ASSUMED_PIXEL_SIZE_NM


def frame_time_of(locs: pd.DataFrame, given: float | None) -> float | None:
    """The seconds from one frame to the next: as `given`, or else as the table has them."""
    seconds = locs.attrs.get("frame_time_s") if given is None else given
    return None if seconds is None else check_number("frame_time_s", seconds, 0, above=True)


def bulk_range(values: NDArray[Any]) -> tuple[float, float]:
    """The range of the finite `values`, without the few that lie far from all the others."""
    values = values[np.isfinite(values)]
    if not len(values):
        return 0.0, 0.0
    sample = values[:: len(values) // 100_000 + 1]
    low, high = map(float, np.quantile(sample, [0.01, 0.99], method="nearest"))
    reach = max(2 * (high - low), 2048)  # whatever could be on the same camera chip is kept
    near = values[(values >= low - reach) & (values <= high + reach)]
    return float(near.min()), float(near.max())


def warn(message: str) -> None:
    """Tell the user of an assumption or a loss."""
    progress = current()
    if progress is not None and progress.notes is not None:
        progress.notes.append(message)
    else:
        warn_caller(message)
