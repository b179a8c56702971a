"""What a run makes of some frames, and what the user should hear of the fits that were lost."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.base.errors import worded
from napari_psfit.fit.emitters import Columns

HARMLESS = ("ok", "redundant", "duplicate", "outside_frame")  # each has a row, or needs none
LEFT_OUT = "frame_left_out"  # the reason for the fits in a frame that no scene explains

_MOST_LOST, _FEW = 0.1, 10  # of the clear spots, and in number, before the user is told
_BINS = 200  # the most that the run's time is cut into, and the most stretches that are recorded
_CURES = {
    "too_narrow": "give a smaller {psf_sigma}, which is a standard deviation and no FWHM",
    "too_wide": "give a larger {psf_sigma} or a measured PSF; blurs of many need a sparser movie",
    "width_at_bound": "give a larger box if they are wide; single pixels are only noise",
    "outside_z_range": "calibrate over more depth, and with the optics of this movie",
    "no_data": "they are saturated or missing, so record with less light",
}


@dataclass(frozen=True, eq=False)
class Chunk:
    """The good fits of some frames, and the count of the others by reason.

    Attributes
    ----------
    clear
        Counts the clear peaks in the same way, with ``"ok"`` for those that got a row.
    lost
        How many fits of each frame were rejected, for a reason that is not `HARMLESS`.
    left_out
        The frames that no scene explains, which have no rows.
    """

    frames: range
    columns: Columns
    rejected: dict[str, int]
    clear: dict[str, int]
    lost: Sequence[int] = ()
    left_out: Sequence[int] = ()

    @cached_property
    def table(self) -> pd.DataFrame:
        return as_table([self.columns])

    @classmethod
    def joined(cls, parts: Sequence[Chunk]) -> Chunk:
        """Of frames that follow one another."""
        if len(parts) == 1:
            return parts[0]
        first, last = parts[0].frames, parts[-1].frames
        return cls(
            range(first.start, last.stop, first.step),
            columns_of(as_table([each.columns for each in parts])),
            _summed([each.rejected for each in parts]),
            _summed([each.clear for each in parts]),
            lost=[count for each in parts for count in each.lost],
            left_out=[frame for each in parts for frame in each.left_out],
        )


def record_of(chunks: Sequence[Chunk]) -> dict[Hashable, Any]:
    """What a table's attrs say of the fits and the frames that it lacks."""
    first, last = chunks[0].frames, chunks[-1].frames
    size = max(-(-(last.stop - first.start) // _BINS // first.step), 1) * first.step
    lost = np.zeros(-(-(last.stop - first.start) // size), int)
    for chunk in chunks:
        frames = np.asarray(chunk.frames[: len(chunk.lost)], int)
        np.add.at(lost, (frames - first.start) // size, np.asarray(chunk.lost, int))
    left_out = [frame for chunk in chunks for frame in chunk.left_out]
    return {
        "frames": [first.start, last.stop],
        "rejected": _summed([chunk.rejected for chunk in chunks]),
        "clear_peaks": _summed([chunk.clear for chunk in chunks]),
        "rejected_over_time": {"frames_a_bin": size, "counts": lost.tolist()},
        "left_out": {"count": len(left_out), "frames": _stretches(left_out, first.step)[:_BINS]},
    }


def doubts_of_losses(locs: pd.DataFrame) -> list[str]:
    """A sentence if frames were left out, and one if many clear spots or most fits got no row."""
    doubts, left_out = [], locs.attrs.get("left_out", {"count": 0})
    if left_out["count"]:
        named = [f"{a}" if a == b else f"{a} to {b}" for a, b in left_out["frames"]]
        doubts.append(
            f"Frames that are unlike those around them were left out, as when another laser is on "
            f"or the focus is lost: {', '.join(named[:_FEW])}{' and more' * (len(named) > _FEW)} "
            f"({left_out['count']:,} in all)."
        )
    clear = locs.attrs["clear_peaks"]
    for counts, kept, most, what in (
        (clear, clear.get("ok", 0), _MOST_LOST, "clear spots"),
        (locs.attrs["rejected"], len(locs), 0.5, "fits"),
    ):
        lost = {why: n for why, n in counts.items() if why not in (*HARMLESS, LEFT_OUT)}
        total = sum(lost.values())
        if total > max(most * (total + kept), _FEW):
            commonest = max(lost, key=lost.__getitem__)
            cure = _CURES.get(
                commonest, "check the camera, {psf_sigma} (a standard deviation) and {box}"
            )
            lead = f"{total:,} of {total + kept:,} {what} were rejected, most as {commonest}"
            return [*doubts, worded("{}: {}.", lead, worded(cure))]
    return doubts


def as_table(parts: Sequence[Columns]) -> pd.DataFrame:
    columns: Columns = {
        name: np.concatenate([part[name] for part in parts], dtype=_wide(values))
        for name, values in parts[0].items()
    }
    return pd.DataFrame(columns, copy=False)


def columns_of(table: pd.DataFrame) -> Columns:
    return {str(name): values.to_numpy() for name, values in table.items()}


def _wide(values: NDArray[Any]) -> type:
    return np.float64 if values.dtype.kind == "f" else np.int64


def _summed(counts: Sequence[dict[str, int]]) -> dict[str, int]:
    return dict(sorted(sum(map(Counter, counts), Counter[str]()).items()))


def _stretches(frames: list[int], step: int) -> list[list[int]]:
    """The first and the last of each run of them."""
    runs = np.split(frames, np.flatnonzero(np.diff(frames) > step) + 1) if frames else []
    return [[int(run[0]), int(run[-1])] for run in runs]
