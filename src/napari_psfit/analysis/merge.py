"""Joining the localizations of one molecule in consecutive frames."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.analysis.channels import CHANNEL_COLUMNS
from napari_psfit.analysis.columns import (
    Floats,
    Ints,
    frames_on,
    has_errors,
    has_values,
    like,
    nm_per_pixel,
    numbers,
    variances,
    warn,
)
from napari_psfit.analysis.link import Linker
from napari_psfit.analysis.operation import Option, operation
from napari_psfit.analysis.placed import PLACE, Placed, frames_of
from napari_psfit.base.errors import PsfitError, check_integer, check_number, worded
from napari_psfit.base.table import record_step
from napari_psfit.io.long_table import LongTable

MAX_STEP = 1.0
"""Camera pixels beyond which rows are not joined by their errors, however large those are."""

_POSITIONS = {"y": "y_err", "x": "x_err", "z_nm": "z_err_nm"}
_AVERAGED = ("background", "sigma_y", "sigma_x", "chi2")
_SUMMED = re.compile(r"photons(_\d+)?")  # of all cameras, or of one
_COUNTS = ("detections", "n")  # of the rows joined, in ThunderSTORM and in Picasso


@operation(
    "Merge",
    {
        "radius_nm": Option(
            "Radius (nm)",
            "The farthest that two rows of one molecule lie apart: about 3 times their error.",
            "4 errors",
        ),
        "max_gap": Option("Longest gap (frames)", "Frames in which a molecule may be missing."),
    },
    tab="Refine",
    ending="_merged",
    all_rows=True,
    in_parts=True,
    describe=lambda made, locs: f"Merged {len(locs):,} localizations into {len(made):,}",
)
def merge(locs: pd.DataFrame, *, radius_nm: float | None = None, max_gap: int = 1) -> pd.DataFrame:
    """Join the rows of each molecule that stays on for several frames.

    Parameters
    ----------
    locs
        A table with ``frame``, ``y`` and ``x``. Correct its drift first.
    radius_nm
        The farthest that a row may lie from the molecule's mean position so far. By default it
        is four of their combined errors, up to a camera pixel, which needs ``y_err`` and
        ``x_err``. Either way, rows with ``z_err_nm`` must agree in z within four errors, and rows
        with a ``channel`` must share it.
    max_gap
        The most frames in a row in which the molecule may be missing. A row that was merged before
        lasts for its ``n_frames``.

    Returns
    -------
    pandas.DataFrame
        A row for each molecule, in the order of ``frame``, which is its first. Positions are
        weighted by precision, photons are summed (each camera's too), background, widths and
        ``chi2`` are averaged, and their errors follow. ``n_frames`` counts the rows joined, and
        ``span_frames`` the frames from the first to the last. Another program's count of rows is
        summed. Any other column keeps the value of the first row.
    """
    placed = Placed(locs, "Merging")
    max_gap = check_integer("max_gap", max_gap, 0, 10**9)
    if radius_nm is not None:
        radius_nm = check_number("radius_nm", radius_nm, 0, above=True)
    elif len(locs) and not has_errors(locs):
        raise PsfitError(
            worded(
                "Merging needs the columns 'y_err' and 'x_err', which this table lacks or leaves "
                "empty: give {radius_nm} instead."
            )
        )
    sample = placed.sample(_POSITIONS.values())
    long = _merged(placed, *_molecules(placed, sample, radius_nm, max_gap), sample)
    record_step(long.head, placed.table.head, "merge", radius_nm=radius_nm, max_gap=max_gap)
    if isinstance(placed.source, LongTable):
        return long  # type: ignore[return-value]
    merged = long.whole(purpose="The result of merging")
    if placed.rows is not None and len(placed) < len(locs):
        unplaced = placed.source.take(np.delete(np.arange(len(locs)), placed.rows))
        warn(f"{len(unplaced):,} rows have no frame or position, and are kept as they are.")
        singles = _joined(unplaced, np.arange(len(unplaced)), sample)
        merged = pd.concat([merged, singles], ignore_index=True)
        merged.attrs = long.attrs
    return merged


def _molecules(
    placed: Placed, sample: pd.DataFrame, radius_nm: float | None, max_gap: int
) -> tuple[NDArray[Any], NDArray[np.int32]]:
    """The molecule of each row, and the last part that each molecule has a row in."""
    head = placed.table.head
    has_z = "z_nm" in head and has_values(placed.table, "z_err_nm")
    axes = list(_POSITIONS)[: 2 + has_z]
    # Each is one more axis, along which no two values agree.
    codes = {name: dict[Any, int]() for name in head if str(name).casefold() in CHANNEL_COLUMNS}
    radius = MAX_STEP if radius_nm is None or not len(placed) else radius_nm / nm_per_pixel(head)
    link = Linker(radius=radius, max_gap=max_gap, gated_from=0 if radius_nm is None else 2)
    molecule, last = placed.numbering(), np.zeros(len(placed), np.int32)
    names = [*PLACE, *axes, *_POSITIONS.values(), *codes, "n_frames"]
    for number, (span, part) in enumerate(placed.parts(names)):
        position = [numbers(part, name) for name in axes]
        variance = [variances(part, _POSITIONS[name], sample) for name in axes]
        for name, known in codes.items():
            places, values = pd.factorize(part[name])
            lasting = [known.setdefault(value, len(known)) for value in values]
            position.append(np.array([*lasting, -1])[places])
            variance.append(np.full(len(part), 1e-6))
        frame = frames_of(part)
        until = frame + frames_on(part) - 1
        molecule[span] = link(frame, np.transpose(position), np.transpose(variance), until)
        last[molecule[span]] = number
    return molecule, last[: link.tracks].copy()


def _merged(
    placed: Placed, molecule: NDArray[Any], last: NDArray[np.int32], sample: pd.DataFrame
) -> LongTable:
    """A row for each molecule. Those with rows in several parts are joined first, and kept."""

    def parts() -> Iterator[tuple[int, pd.DataFrame, range, NDArray[np.bool_]]]:
        """Number, rows, the molecules that begin in it, and which rows' lie wholly in it."""
        begun = range(0)
        for number, (span, part) in enumerate(placed.parts()):
            own = molecule[span]
            begun = range(begun.stop, max(begun.stop, own.max() + 1))
            yield number, part, begun, (own >= begun.start) & (last[own] == number)

    def joined(rows: pd.DataFrame) -> pd.DataFrame:
        numbers, own = np.unique(molecule[rows.index], return_inverse=True)
        return _joined(rows, own, sample).set_axis(numbers)

    head, waiting = joined(placed.table.head.set_axis(pd.RangeIndex(0))), defaultdict(list)
    head.attrs, ended = {}, []
    for number, part, _, is_within in parts():
        for end, rows in part[~is_within].groupby(last[molecule[part.index[~is_within]]]):
            waiting[end].append(rows)
        if number in waiting:
            ended.append(joined(pd.concat(waiting.pop(number))))
    across = pd.concat(ended or [head]).sort_index()

    def read(_: list[Any]) -> Iterator[pd.DataFrame]:
        for _number, part, begun, is_within in parts():
            rows = joined(part[is_within]), across.loc[begun.start : begun.stop - 1]
            yield pd.concat([one for one in rows if len(one)] or rows).sort_index()

    return LongTable(head.reset_index(drop=True), len(last), read)


def _joined(locs: pd.DataFrame, molecule: Ints, sample: pd.DataFrame) -> pd.DataFrame:
    rows = np.arange(len(locs))
    return _with_counts(joined_rows(locs, rows, molecule, sample), locs, molecule)


def _on_axes(locs: pd.DataFrame, angle: Floats) -> pd.DataFrame:
    """`locs` with sigma_x as the width that lies nearer to each row's `angle`.

    A fitted angle wraps at ±45°, where one molecule's two widths trade names from frame to frame.
    """
    kept = ~(np.cos(2 * (numbers(locs, "angle") - angle)) < 0)
    swapped = {
        name: like(locs[name], np.where(kept, numbers(locs, name), numbers(locs, other)))
        for pair in (("sigma_y", "sigma_x"), ("sigma_y_err", "sigma_x_err"))
        if set(pair) <= set(locs.columns)
        for name, other in (pair, pair[::-1])
    }
    return locs.assign(**swapped)


def joined_rows(
    locs: pd.DataFrame, rows: NDArray[np.intp], molecule: Ints, sample: pd.DataFrame | None = None
) -> pd.DataFrame:
    """One row for each molecule, from the `rows` that belong to it. `sample` is of `variances`."""
    is_first = np.diff(np.maximum.accumulate(molecule), prepend=-1) > 0
    merged = locs.take(rows[is_first]).reset_index(drop=True)
    owner = np.empty(len(locs), np.int64)
    owner[rows] = molecule
    if {"angle", "sigma_y", "sigma_x"} <= set(locs.columns):
        locs = _on_axes(locs, numbers(merged, "angle")[owner])

    def total(values: Any) -> Floats:
        return np.asarray(np.bincount(owner, values, len(merged)), float)

    def store(name: str, values: Floats) -> None:
        merged[name] = like(locs[name], values)

    def combine(name: str, error: str, weight: Floats | None) -> None:
        """The mean by `weight` of the values that are there or, with no weight, their sum."""
        values, share = numbers(locs, name), np.ones(len(locs))
        with np.errstate(invalid="ignore"):  # a molecule with no value at all gets NaN
            if weight is not None:
                share = np.where(np.isnan(values), 0, weight)
                share /= total(share)[owner]
            store(name, total(np.where(share == 0, 0, share * values)))
            if error in locs.columns:
                store(
                    error, total(np.where(share == 0, 0, share * numbers(locs, error)) ** 2) ** 0.5
                )

    for name in locs.columns:
        if name in _POSITIONS:
            combine(name, _POSITIONS[name], 1 / variances(locs, _POSITIONS[name], sample))
        elif name in _AVERAGED:
            combine(name, f"{name}_err", np.ones(len(locs)))
        elif _SUMMED.fullmatch(str(name)):
            combine(name, f"{name}_err", None)
    merged["n_frames"] = total(frames_on(locs)).astype(np.int64)
    return merged


def _with_counts(merged: pd.DataFrame, locs: pd.DataFrame, molecule: Ints) -> pd.DataFrame:
    """`merged` with how long each molecule lasts, and with other programs' counts kept true."""
    lasting = [name for name in ("span_frames", "len", "n_frames") if _is_number(locs, name)]
    spans = np.nan_to_num(numbers(locs, lasting[0]), nan=1) if lasting else 1
    ends = np.full(len(merged), -np.inf)
    np.fmax.at(ends, molecule, numbers(locs, "frame") + spans)
    spans = np.nan_to_num(ends - numbers(merged, "frame"), nan=1).astype(np.int64)
    counts = {"span_frames": spans} | ({"len": spans} if "len" in lasting else {})
    for name in filter(lambda name: _is_number(locs, name), _COUNTS):
        total = np.bincount(molecule, numbers(locs, name), len(merged))
        counts[name] = total.astype(np.int64) if locs[name].dtype.kind in "iu" else total
    return merged.assign(**counts)


def _is_number(locs: pd.DataFrame, name: str) -> bool:
    return name in locs and locs[name].dtype.kind in "iuf"
