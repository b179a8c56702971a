"""Taking the sample's drift out of a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from napari_psfit.analysis.columns import Floats, has_values, like, numbers, warn
from napari_psfit.analysis.curve import DRIFT_COLUMNS, DriftCurve, drift_curve
from napari_psfit.analysis.fiducials import fiducial_drift
from napari_psfit.analysis.operation import Extra, Option, Options, operation
from napari_psfit.analysis.placed import PLACE, Placed
from napari_psfit.analysis.plots import TABLE_OR_PLOT
from napari_psfit.analysis.structure import rough_drift, structure_drift
from napari_psfit.base.errors import PsfitError, check_integer, worded
from napari_psfit.base.table import pixel_size_of, record_step, require_columns
from napari_psfit.io.long_table import LongTable, head_of
from napari_psfit.settings import IN_MEMORY

_PURPOSE = "Drift correction"
_APART = 0.4  # pixels by which two coarse curves of one movie may differ


def _shared(options: Options, tables: Sequence[pd.DataFrame]) -> list[Options | None]:
    """The channel whose curve the others take is corrected first, unless it has been."""
    if (leader := (options.get("curve") or {}).get("channel")) is None:
        return [options] * len(tables)
    own = {name: value for name, value in options.items() if name != "curve"}
    each: list[Options | None] = [{"curve": options["curve"]}] * len(tables)
    each[leader] = None if "x_drift" in tables[leader] else own
    return each


def _recalled(options: dict[str, Any], step: Mapping[str, Any]) -> dict[str, Any]:
    """Another cell's beads lie elsewhere. Earlier releases recorded only the method."""
    if step.get("method") == "curve":
        return {"curve": options.get("curve", IN_MEMORY)}
    by_beads = options.get("fiducials") or step.get("method") == "fiducials"
    return options | ({"fiducials": True} if by_beads else {})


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
            "Segment (frames)", "Frames for each point of the curve.", "every frame"
        ),
        "curve": Option(
            "Use the drift of",
            "Apply the drift of this table, which must be of the same frames and aligned.",
            "each its own",
            takes_table=drift_curve,
        ),
    },
    help="Correct the drift, from the structure itself or from beads.",
    tab="Refine",
    ending="_drift",
    all_rows=True,
    in_parts=True,
    describe=lambda made, _: str(drift_curve(made)),
    extras=(
        Extra(
            "drift",
            "The drift against the frame.",
            drift_curve,
            TABLE_OR_PLOT,
            flag="--save-curve",
            needs="x_drift",
            opens=True,
        ),
    ),
    share=_shared,
    recall=_recalled,
)
def correct_drift(
    locs: pd.DataFrame,
    *,
    fiducials: bool | ArrayLike = False,
    segment_frames: int | None = None,
    curve: DriftCurve | None = None,
) -> pd.DataFrame:
    """Move every localization to where it would have been in the first frame.

    The drift is measured from the overlap of the localizations themselves, frame by frame and
    with jumps as jumps, unless one of `fiducials` and `curve` is given.

    Parameters
    ----------
    locs
        A table with ``frame``, ``y`` and ``x``. If it has ``z_nm``, that is corrected too.
    fiducials
        True to follow every bead, or the (y, x) of the beads to follow, in camera pixels. Beads
        may vanish, jump and take turns, if together they cover over half of the frames.
    segment_frames
        Frames for each point of the curve. By default each frame has its own, and the curve is as
        smooth as the localizations ask for.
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
    require_columns(head := head_of(locs), PLACE, _PURPOSE)
    picks = None if isinstance(fiducials, bool | np.bool_ | None) else _checked_picks(fiducials)
    by_beads = picks is not None or bool(fiducials)
    if by_beads + (segment_frames is not None) + (curve is not None) > 1:
        raise PsfitError(
            worded("{fiducials}, {segment_frames} and {curve} exclude each other: give only one.")
        )
    if segment_frames is not None:
        segment_frames = check_integer("segment_frames", segment_frames, 1)
    details: dict[str, Any] = {"method": "fiducials" if by_beads else "overlap"}
    if curve is not None:
        table, details["method"] = _fitting_table(curve, locs), "curve"
    elif not len(locs):
        table = pd.DataFrame(0.0, [0], ["frame", *DRIFT_COLUMNS])
    else:
        placed = Placed(locs, _PURPOSE, (*PLACE, "z_nm", "y_err", "x_err"))
        frames, has_z = placed.frames, has_values(locs, "z_nm")
        _check_one_movie(placed)
        if by_beads:
            drift, found = fiducial_drift(placed, has_z, picks)
        else:
            drift, found = structure_drift(placed, has_z, segment_frames)
            found["segment_frames"] = segment_frames
        details |= found
        table = pd.DataFrame(drift - drift[0], columns=list(DRIFT_COLUMNS)[: drift.shape[1]])
        table["frame"] = frames
    axes = [axis for axis in DRIFT_COLUMNS if axis in table.columns and axis in head.columns]
    made: Any = _subtract(head, table, axes)
    record_step(made, head, "correct_drift", **details, axes=axes)
    if isinstance(locs, LongTable):
        needs = ["frame", *axes, *DRIFT_COLUMNS.values()]
        long = locs.changed(lambda part: _subtract(part, table, axes), needs)
        return replace(long, head=made)
    return made  # type: ignore[no-any-return]


def _check_one_movie(placed: Placed) -> None:
    """Warn if the table's frames start again, and its parts drift differently in the same frames.

    Tables of several channels or picks start again too, but share their drift.
    """
    if placed.rows is None:
        return
    rows, frames, curves = np.sort(placed.rows), placed.frames, []
    frame = numbers(head_of(placed.source), "frame")
    parts = np.split(rows, np.flatnonzero(np.diff(frame[rows]) < 0) + 1)
    parts = sorted((part for part in parts if len(part) > len(rows) / 25), key=len)[::-1]
    for part in parts[:4] if len(parts) > 1 else ():
        own = Placed(LongTable.of(placed.source, part), _PURPOSE)
        if (curve := rough_drift(frames, own)) is not None:
            is_during = (frames >= frame[part[0]]) & (frames <= frame[part[-1]])
            curves.append((np.where(is_during[:, None], curve, np.nan), part[0]))
    for (one, first), (other, second) in combinations(curves, 2):
        apart = (one - other)[np.isfinite((one - other)[:, 0])]
        if len(apart) and np.hypot(*np.subtract(*np.quantile(apart, [0.9, 0.1], axis=0))) > _APART:
            warn(
                f"The frames start again at row {max(first, second):,}, and the parts drift "
                "differently, so one curve is wrong for both. If they are several movies, correct "
                "each by itself and align them, or number their frames in one series."
            )
            return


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


def _fitting_table(curve: object, locs: pd.DataFrame | LongTable) -> pd.DataFrame:
    """The numbers of `curve`, in the pixels of `locs`."""
    if not isinstance(curve, DriftCurve) or curve.table.empty:
        raise PsfitError("curve must be the drift_curve of a corrected table that is not empty.")
    table = curve.table
    first, last = table["frame"].iloc[[0, -1]]
    spare = (last - first) / 100
    frames = (numbers(part, "frame") for part in LongTable.of(locs).parts(["frame"]))
    outside = sum(np.count_nonzero((f < first - spare) | (f > last + spare)) for f in frames)
    if outside:
        warn(
            f"{outside:,} rows lie outside the curve's frames, {first} to {last}, "
            "and get the drift of its nearer end."
        )
    theirs, ours = curve.pixel_size_nm, pixel_size_of(head_of(locs))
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
