"""Taking the sample's drift out of a table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from napari_psfit.analysis.columns import Floats, has_values, like, numbers, placed_rows, warn
from napari_psfit.analysis.curve import CURVE_SUFFIXES, DRIFT_COLUMNS, DriftCurve, drift_curve
from napari_psfit.analysis.fiducials import fiducial_drift
from napari_psfit.analysis.operation import Extra, Option, Options, operation
from napari_psfit.analysis.rcc import rcc_drift
from napari_psfit.errors import PsfitError, check_integer
from napari_psfit.table import pixel_size_of, record_step, require_columns

_PURPOSE = "Drift correction"


def _shared(options: Options, tables: Sequence[pd.DataFrame]) -> list[Options | None]:
    """The channel whose curve the others take is corrected first, unless it has been."""
    if (leader := (options.get("curve") or {}).get("channel")) is None:
        return [options] * len(tables)
    own = {name: value for name, value in options.items() if name != "curve"}
    each: list[Options | None] = [{"curve": options["curve"]}] * len(tables)
    each[leader] = None if "x_drift" in tables[leader] else own
    return each


@operation(
    "Correct drift",
    {
        "fiducials": Option("By fiducial beads", "Follow every bead that is found.", kind=bool),
        "fiducial": Option(
            "Beads",
            "Follow the bead at this place, in camera pixels. Repeat it for more beads.",
            fills="fiducials",
            kind=float,
            count=2,
            repeats=True,
            metavar="Y X",
            in_form=False,
        ),
        "segment_frames": Option(
            "Segment (frames)", "Frames for each estimate of the drift.", "from the data"
        ),
        "curve": Option(
            "Use the drift of",
            "Apply the drift of this table, which must be of the same frames and aligned.",
            "each its own",
            takes_table=drift_curve,
        ),
    },
    help="Correct the drift, by cross-correlation or from beads.",
    tab="Refine",
    ending="_drift",
    all_rows=True,
    describe=lambda made, _: str(drift_curve(made)),
    extras=(
        Extra(
            "drift",
            "The drift against the frame.",
            drift_curve,
            CURVE_SUFFIXES,
            flag="--save-curve",
            needs="x_drift",
            opens=True,
        ),
    ),
    share=_shared,
    recall=lambda options, _: options | ({"fiducials": True} if options.get("fiducials") else {}),
)
def correct_drift(
    locs: pd.DataFrame,
    *,
    fiducials: bool | ArrayLike = False,
    segment_frames: int | None = None,
    curve: DriftCurve | None = None,
) -> pd.DataFrame:
    """Move every localization to where it would have been in the first frame.

    The drift is measured by redundant cross-correlation of the localizations themselves, unless
    one of `fiducials` and `curve` is given.

    Parameters
    ----------
    locs
        A table with ``frame``, ``y`` and ``x``. If it has ``z_nm``, that is corrected too.
    fiducials
        True to follow every bead that is seen in over half of the frames, or the (y, x) of the
        beads to follow, in camera pixels.
    segment_frames
        Frames in each segment that is correlated. By default the movie is cut into up to 128
        segments, as many as its localizations support.
    curve
        The `drift_curve` of another table from the same movie, to apply to this one.

    Returns
    -------
    pandas.DataFrame
        The same rows, with what was subtracted in ``y_drift``, ``x_drift`` and ``z_drift_nm``.
        `drift_curve` turns these into a curve to plot or save.

    Raises
    ------
    PsfitError
        If the table holds too little to measure the drift from.
    """
    require_columns(locs, ("frame", "y", "x"), _PURPOSE)
    picks = None if isinstance(fiducials, bool | np.bool_ | None) else _checked_picks(fiducials)
    by_beads = picks is not None or bool(fiducials)
    if by_beads + (segment_frames is not None) + (curve is not None) > 1:
        raise PsfitError("fiducials, segment_frames and curve exclude each other: give only one.")
    if segment_frames is not None:
        segment_frames = check_integer("segment_frames", segment_frames, 1)
    details: dict[str, Any] = {"method": "fiducials" if by_beads else "rcc"}
    if curve is not None:
        table, details["method"] = _fitting_table(curve, locs), "curve"
    elif locs.empty:
        table = pd.DataFrame(0.0, [0], ["frame", *DRIFT_COLUMNS])
    else:
        rows, frame, y, x = placed_rows(locs, _PURPOSE)
        z = [numbers(locs, "z_nm")[rows]] if has_values(locs, "z_nm") else []
        frames, position = np.unique(frame), np.transpose([y, x, *z])
        if by_beads:
            drift, found = fiducial_drift(frames, frame, position, picks)
        else:
            drift, found = rcc_drift(frames, frame, position, segment_frames)
            found["segment_frames"] = segment_frames
        details |= found
        table = pd.DataFrame(drift - drift[0], columns=list(DRIFT_COLUMNS)[: drift.shape[1]])
        table["frame"] = frames
    axes = [axis for axis in DRIFT_COLUMNS if axis in table.columns and axis in locs.columns]
    return record_step(_subtract(locs, table, axes), locs, "correct_drift", **details, axes=axes)


def _subtract(locs: pd.DataFrame, table: pd.DataFrame, axes: list[str]) -> pd.DataFrame:
    frame = numbers(locs, "frame")
    timeless = ~np.isfinite(frame)
    if timeless.any():
        warn(f"{timeless.sum():,} rows have no frame, and stay where they are.")
    changed = {}
    for axis in axes:
        column = DRIFT_COLUMNS[axis]
        drift = np.interp(frame, table["frame"], table[axis])
        drift[timeless] = 0
        changed[axis] = like(locs[axis], numbers(locs, axis) - drift)
        changed[column] = like(locs[axis], drift + (numbers(locs, column) if column in locs else 0))
    return locs.assign(**changed)


def _fitting_table(curve: object, locs: pd.DataFrame) -> pd.DataFrame:
    """The numbers of `curve`, in the pixels of `locs`."""
    if not isinstance(curve, DriftCurve) or curve.table.empty:
        raise PsfitError("curve must be the drift_curve of a corrected table that is not empty.")
    table, frame = curve.table, numbers(locs, "frame")
    first, last = table["frame"].iloc[[0, -1]]
    spare = (last - first) / 100
    outside = np.count_nonzero((frame < first - spare) | (frame > last + spare))
    if outside:
        warn(
            f"{outside:,} rows lie outside the curve's frames, {first} to {last}, "
            "and get the drift of its nearer end."
        )
    theirs, ours = curve.pixel_size_nm, pixel_size_of(locs)
    ratio = theirs / ours if theirs and ours else 1
    return table.assign(y=table["y"] * ratio, x=table["x"] * ratio)


def _checked_picks(fiducials: Any) -> Floats:
    try:
        picks = np.array(fiducials, float, ndmin=2)
    except (TypeError, ValueError):
        picks = np.empty(0)
    if picks.shape[1:] != (2,) or not picks.size or not np.isfinite(picks).all():
        raise PsfitError(f"fiducials must be True or a list of (y, x), not {fiducials!r}.")
    return picks
