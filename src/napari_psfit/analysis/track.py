"""Linking the rows of moving molecules into tracks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components, min_weight_full_bipartite_matching

from napari_psfit.analysis.channels import channel_column
from napari_psfit.analysis.columns import (
    Floats,
    Ints,
    frames_on,
    has_errors,
    has_values,
    nm_per_pixel,
    numbers,
    placed_rows,
    variances,
    warn,
)
from napari_psfit.analysis.moves import Links, Spots, learn_moves, local_density
from napari_psfit.analysis.operation import Extra, Option, operation
from napari_psfit.analysis.plots import PLOT_SUFFIXES, new_figure
from napari_psfit.base.errors import PsfitError, check_integer, check_number, worded
from napari_psfit.base.table import record_step
from napari_psfit.progress import tracked

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FARTHEST_NM = 3000.0
_CROWD_BLUR_NM = 1500.0
_LEAST_ERROR_NM = 5.0  # for a table that gives none: larger errors are learnt as steps
_BLOCK, _LEARNT_FROM = 30_000, 6000  # rows
_WORTH = 0.45  # the least probability of a link that is made
_SURE = 0.9
_TOO_DENSE = 0.04  # with this share of wrong links, a coefficient is about 5% too low


def _findings(tracks: pd.DataFrame) -> Mapping[str, Any]:
    step: dict[str, Any] = [s for s in tracks.attrs["history"] if s.get("step") == "track"][-1]
    return {name: step[name] for name in ("tracks", "links", "doubtful_links", "step_nm")}


def _described(tracks: pd.DataFrame, _: pd.DataFrame) -> str:
    return (
        "{tracks:,} tracks have {links:,} links, of which {doubtful_links:,} are in doubt. "
        "A step is about {step_nm:.0f} nm"
    ).format(**_findings(tracks))


def _plot(tracks: pd.DataFrame) -> Figure:
    figure = new_figure(None, (8, 3.4))
    left, right = figure.subplots(1, 2)
    lengths = np.bincount(tracks.loc[tracks["track"] >= 0, "track"], minlength=1)
    left.hist(lengths, np.arange(0.5, np.quantile(lengths, 0.99) + 2), log=True)
    left.set(xlabel="Rows in a track", ylabel="Tracks")
    in_order = tracks.sort_values("frame", ignore_index=True)
    right.hist(
        in_order["link_probability"][in_order.duplicated("track")], 30, range=(_WORTH, 1), log=True
    )
    right.set(xlabel="Probability of a link", ylabel="Links")
    return figure


@operation(
    "Track",
    {
        "max_gap": Option("Longest gap (frames)", "Frames in which a molecule may be missing."),
        "max_step_nm": Option("Longest step (nm)", "No link is longer.", "from the data"),
        "use_z": Option("In 3D", "Whether steps include z, if it is there."),
    },
    ending="_tracks",
    describe=_described,
    figures=_findings,
    adds=("track", "link_probability"),
    extras=(Extra("links", "The tracks' lengths and links.", _plot, PLOT_SUFFIXES, "--save-plot"),),
)
def track(
    locs: pd.DataFrame, *, max_gap: int = 2, max_step_nm: float | None = None, use_z: bool = True
) -> pd.DataFrame:
    """Link the rows of moving molecules into tracks, with steps that are learnt from the table.

    Parameters
    ----------
    locs
        A table with ``frame``, ``y`` and ``x`` that is not merged. Its errors are used if it has
        them. Rows of different channels are never linked.
    max_gap
        The most frames in a row in which a molecule may be missing.
    max_step_nm
        The longest link. By default that follows from the steps and the density, up to 3 µm.
    use_z
        Whether steps include ``z_nm``, where the table has it.

    Returns
    -------
    pandas.DataFrame
        The same rows with ``track``, counted from 0, and ``link_probability``, the chance that a
        row is the same molecule as the one before it in its track, or 1 for the first. A row that
        is linked to none is a track by itself.
        ``attrs["history"]`` counts the links in doubt, under 0.9.

    Examples
    --------
    >>> tracks = track(locs)
    >>> long_ones = tracks[tracks.groupby("track")["frame"].transform("size") >= 5]
    """
    rows, frame, y, x = placed_rows(locs, "Tracking")
    max_gap = check_integer("max_gap", max_gap, 0, 20)
    if max_step_nm is not None:
        max_step_nm = check_number("max_step_nm", max_step_nm, 0, above=True)
    if np.any(frames_on(locs) > 1):
        raise PsfitError(
            worded(
                "Tracking needs a row for each frame: use the table from before merging, or one "
                "made without {link_frames}."
            )
        )
    if len(rows) < len(locs):
        warn(f"{len(locs) - len(rows):,} rows have no frame or position, and are in no track.")
    size = nm_per_pixel(locs)
    place, variance = np.column_stack([y, x]), np.full((len(y), 2), (_LEAST_ERROR_NM / size) ** 2)
    if has_errors(locs):
        variance = np.column_stack([variances(locs, f"{axis}_err")[rows] for axis in "yx"])
    if use_z and has_values(locs, "z_nm"):
        place = np.column_stack([place, numbers(locs, "z_nm")[rows] / size])
        known = has_values(locs, "z_err_nm")
        depth = variances(locs, "z_err_nm")[rows] / size**2 if known else 9 * variance[:, 0]
        variance = np.column_stack([variance, depth])
    column = channel_column(locs)
    channel = np.zeros(len(rows)) if column is None else pd.factorize(locs[column])[0][rows]
    before, chance, steps = np.full(len(rows), -1), np.ones(len(rows)), []
    for own in (np.flatnonzero(channel == k) for k in np.unique(channel)):
        density = local_density(frame[own], place[own], _CROWD_BLUR_NM / size)
        spots = Spots(frame[own], place[own], variance[own], density)
        links, step = _link(spots, max_gap, (max_step_nm or _FARTHEST_NM) / size)
        before[own[links.end]], chance[own[links.end]] = own[links.start], links.probability
        steps.append(step * size)
    number, probability = np.full(len(locs), -1), np.ones(len(locs))
    number[rows], probability[rows] = _numbered(before), chance
    made = chance[before >= 0]
    if len(made) and (wrong := 1 - made.mean()) > _TOO_DENSE:
        warn(
            f"The movie is too dense to track: about {wrong:.0%} of the links are wrong, which "
            "biases diffusion coefficients. Activate fewer molecules, or take shorter frames."
        )
    elif len(made) < len(rows) / 10:
        warn(
            f"Only {len(made):,} of {len(rows):,} rows are linked: the molecules last for one "
            "frame, or step too far for their density."
        )
    details = {"tracks": len(rows) - len(made), "links": len(made), "max_gap": max_gap}
    details |= {"doubtful_links": int(np.sum(made < _SURE))}
    result = locs.assign(track=number, link_probability=probability)
    return record_step(result, locs, "track", **details, step_nm=round(max(steps, default=0.0), 1))


def _link(spots: Spots, max_gap: int, farthest: float) -> tuple[Links, float]:
    """The links that are made, and the usual length of a step."""
    count, found = len(spots.frame), []
    # The middle of the movie, and enough frames of it that few tracks are cut.
    middle, reach = spots.frame[count // 2], 10 * (max_gap + 1)
    first, last = np.searchsorted(spots.frame, [middle - reach, middle + reach])
    some = slice(
        max(min(first, (count - _LEARNT_FROM) // 2), 0), max(last, (count + _LEARNT_FROM) // 2)
    )
    moves = learn_moves(spots.part(some), max_gap, farthest)
    for start in tracked(range(0, count, _BLOCK), -(-count // _BLOCK), "blocks"):
        stop, margin = min(start + _BLOCK, count), 3 * (max_gap + 1)  # for the links' rivals
        frames = spots.frame[start] - margin, spots.frame[stop - 1] + margin + 1
        first, last = np.searchsorted(spots.frame, frames)
        links = moves.links(spots.part(slice(first, last)))
        starts = links.start + first
        kept = (starts >= start) & (starts < stop) & (links.probability > _WORTH)
        found.append((starts[kept], links.end[kept] + first, links.probability[kept]))
    starts, ends, probability = map(np.concatenate, zip(*found, strict=True))
    kept = _assigned(starts, ends, probability)
    return Links(starts[kept], ends[kept], probability[kept]), moves.rms


def _assigned(start: Ints, end: Ints, probability: Floats) -> Any:
    """Which links to make: of those that share a row, the set with the most true links expected."""
    is_made = (np.bincount(start)[start] == 1) & (np.bincount(end)[end] == 1)
    if (rivals := np.flatnonzero(~is_made)).size:
        row, column = (np.unique(side[rivals], return_inverse=True)[1] for side in (start, end))
        costs = sparse.csr_matrix((2 - probability[rivals], (row, column)))
        unlinked = (2 - _WORTH) * sparse.eye(costs.shape[0])
        chosen = min_weight_full_bipartite_matching(sparse.hstack([costs, unlinked], "csr"))[1]
        is_made[rivals] = chosen[row] == column
    return is_made


def _numbered(before: Ints) -> Ints:
    """Each row's track, given the row `before` it or −1."""
    later = np.flatnonzero(before >= 0)
    graph = sparse.coo_matrix((np.ones(len(later)), (before[later], later)), (len(before),) * 2)
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)
