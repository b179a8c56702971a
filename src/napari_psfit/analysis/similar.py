"""The places in a table that look like a few picked ones.

As in Picasso's "pick similar", a circle climbs to the centre of the rows that it holds, and is then
judged by their number and spread. Here it is also judged by their elongation, which keeps
filaments out, and by how empty its surroundings are, which keeps out the edges of larger things.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.analysis.columns import Floats, Ints, numbers
from napari_psfit.analysis.region import Region, RowFinder
from napari_psfit.base.errors import PsfitError, check_number, worded
from napari_psfit.base.table import ASSUMED_PIXEL_SIZE_NM, pixel_size_of
from napari_psfit.progress import tracked

if TYPE_CHECKING:
    from scipy.spatial import KDTree

MIN_ROWS = 5
TOLERANCE = 2.5  # standard deviations among the picks
_POOREST = 0.5  # below half the usual count, stray blinks would pass for objects
_CLIMBS = 6
# A pick that was drawn generously would take in the neighbours, so the circle is no larger than
# this many times the radius that holds this share of a pick's rows: 99% of a Gaussian blob.
_ROOM, _CORE = 1.7, 0.8
_RIM = 1.3  # the outer radius of the surroundings, in the circle's
_CIRCLES_AT_ONCE = 2048
# A few picks tell little of how their kind varies, so it is taken to vary by at least this much,
# in the order of `_looks`: a factor of 1.6 in count, 15% in spread and 25% in elongation.
_LEAST_SD = np.array([np.log(1.6), np.log(1.15), np.log(1.25), 0.12])
_ONLY_TOO_HIGH = np.array([False, False, False, True])
_LIKENESS = (
    *("radius_nm", "fewest_rows", "rows", "spread_nm", "elongation", "rim_share"),
    *("log_rows_sd", "log_spread_sd", "log_elongation_sd", "rim_share_sd"),
)


def likeness_of(locs: pd.DataFrame, picks: Sequence[Region]) -> dict[str, Any]:
    """What the `picks` look like, as a few plain numbers that hold for any cell."""
    tree, size = _tree(locs), pixel_size_of(locs) or ASSUMED_PIXEL_SIZE_NM
    held = _rows_in(tree, picks)
    for number, rows in enumerate(held):
        if len(rows) < MIN_ROWS:
            raise PsfitError(
                f"Region {number} holds {len(rows)} localizations, too few to look for its like: "
                "draw each region around one object."
            )
    radius = float(np.sqrt(np.median([pick.area for pick in picks]) / np.pi))
    cores = [np.quantile(np.hypot(*(rows - rows.mean(axis=0)).T), _CORE) for rows in held]
    radius = min(radius, _ROOM * float(np.median(cores)) or radius)
    examples = _looks(tree, np.array([rows.mean(axis=0) for rows in held]), radius)
    if np.isnan(examples).any():
        raise PsfitError("The regions differ too much in size: draw each around one object.")
    typical = examples.mean(axis=0)
    sd = np.maximum(examples.std(axis=0, ddof=min(len(picks) - 1, 1)), _LEAST_SD)
    count, spread, elongation = np.exp(typical[:3])
    fewest = min(count * _POOREST, np.exp(examples[:, 0].min()))
    values = radius * size, fewest, count, spread * size, elongation, typical[3], *sd
    return {name: float(f"{value:.4g}") for name, value in zip(_LIKENESS, values, strict=True)}


def find_similar(
    locs: pd.DataFrame, picks: Sequence[Region], likeness: Mapping[str, Any] | None = None
) -> list[Region]:
    """Circles around the places, other than the `picks`, that have their `likeness`."""
    likeness = likeness_of(locs, picks) if likeness is None else likeness
    if set(likeness) != set(_LIKENESS):
        raise PsfitError(
            worded("{similar} must be True, or give each of {}.", ", ".join(_LIKENESS))
        )
    radius, fewest, count, spread, elongation, rim, *sd = (
        check_number(name, likeness[name], 0, above=name != "rim_share") for name in _LIKENESS
    )
    tree, size = _tree(locs), pixel_size_of(locs) or ASSUMED_PIXEL_SIZE_NM
    radius, typical = radius / size, np.array([*np.log([count, spread / size, elongation]), rim])
    starts = _starts(tree.data, radius, fewest)
    if not len(starts):
        return []
    parts = np.array_split(starts, len(starts) // _CIRCLES_AT_ONCE + 1)
    centres, misfits = [], []
    for part in tracked(parts, len(parts), "parts"):
        centres.append(_climb(tree, part, radius))
        looks = _looks(tree, centres[-1], radius)
        scores = np.where(looks[:, :1] >= np.log(fewest), (looks - typical) / sd, np.inf)
        misfits.append(np.where(_ONLY_TOO_HIGH, scores, abs(scores)).max(axis=1))
    misfit = np.concatenate(misfits)
    best_first = np.argsort(misfit, kind="stable")[: np.count_nonzero(misfit <= TOLERANCE)]
    picked = [rows.mean(axis=0) for rows in _rows_in(tree, picks) if len(rows)]
    found = _apart(np.reshape(picked, (-1, 2)), np.concatenate(centres)[best_first], radius)
    return [Region.circle(centre, radius) for centre in found[np.lexsort(found.T[::-1])]]


def _tree(locs: pd.DataFrame) -> KDTree:
    from scipy.spatial import KDTree

    points = np.column_stack([numbers(locs, "y"), numbers(locs, "x")])
    return KDTree(points[np.isfinite(points).all(axis=1)], balanced_tree=False)


def _rows_in(tree: KDTree, picks: Sequence[Region]) -> list[Floats]:
    finder = RowFinder(*tree.data.T)
    return [tree.data[finder.inside(pick)] for pick in picks]


def _starts(points: Floats, radius: float, fewest: float) -> Floats:
    """The centres of the rows in each square of side `radius` that may be part of an object."""
    cells = np.floor(points / radius)
    cell, _ = pd.factorize(cells[:, 0] + 1j * cells[:, 1])
    counts = np.bincount(cell)
    centres = np.column_stack([np.bincount(cell, axis) for axis in points.T]) / counts[:, None]
    return np.asarray(centres[counts >= max(fewest / 9, 2)])  # a circle touches up to 9 squares


def _held(tree: KDTree, centres: Floats, radius: float) -> tuple[Ints, Floats]:
    """For each row in a circle: the circle's number, and the row's place from its centre."""
    lists = tree.query_ball_point(centres, radius, return_sorted=False)
    circle = np.repeat(np.arange(len(centres)), [len(rows) for rows in lists])
    rows = np.fromiter(chain.from_iterable(lists), np.intp, len(circle))
    return circle, tree.data[rows] - centres[circle]


def _means(circle: Ints, count: int, *values: Floats) -> Floats:
    rows = np.maximum(np.bincount(circle, minlength=count), 1)
    return np.array([np.bincount(circle, one, count) / rows for one in values])


def _climb(tree: KDTree, centres: Floats, radius: float) -> Floats:
    for _ in range(_CLIMBS):
        circle, offsets = _held(tree, centres, radius)
        centres = centres + _means(circle, len(centres), *offsets.T).T
    return centres


def _looks(tree: KDTree, centres: Floats, radius: float) -> Floats:
    """Log count, log spread, log elongation and the share of rows on the rim; NaN if too few."""
    circle, offsets = _held(tree, centres, radius)
    dy, dx = offsets.T
    yy, xx, yx = _means(circle, len(centres), dy * dy, dx * dx, dy * dx)
    round_part, long_part = (yy + xx) / 2, np.hypot((yy - xx) / 2, yx)
    count = np.bincount(circle, minlength=len(centres))
    with_rim = tree.query_ball_point(centres, _RIM * radius, return_length=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        elongation = np.sqrt((round_part + long_part) / (round_part - long_part))
        looks = np.column_stack(
            [*np.log([count, np.sqrt(yy + xx), elongation]), 1 - count / with_rim]
        )
    return np.where((count >= MIN_ROWS)[:, None] & np.isfinite(looks), looks, np.nan)


def _apart(picked: Floats, centres: Floats, radius: float) -> Floats:
    """Those `centres` whose circles overlap neither a pick's nor an earlier one's."""
    from scipy.spatial import KDTree

    every = np.concatenate([picked, centres])
    tree = KDTree(every)
    is_free: NDArray[np.bool_] = np.ones(len(every), bool)
    taken = []
    for number, centre in enumerate(every):
        if number < len(picked) or is_free[number]:
            taken.append(number)
            is_free[tree.query_ball_point(centre, 2 * radius)] = False
    return every[taken[len(picked) :]]
