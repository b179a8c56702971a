"""Nearest neighbours and the pair correlation of one table, within the outline of its rows."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import fft, ndimage
from scipy.spatial import KDTree

from napari_psfit.analysis.columns import Floats, Ints, numbers, warn
from napari_psfit.analysis.operation import plain
from napari_psfit.analysis.plots import new_figure, save_report
from napari_psfit.base.table import record_step
from napari_psfit.progress import checkpoint, tracked

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BINS, BLOCKS = 50, 16
_MOST_PAIRS = 5_000_000
_CLUSTER_NM = 200.0
_SIDE = 512  # bins along the outline's longer side


@dataclass(frozen=True, eq=False, repr=False)
class Neighbours:
    """What `colocalize` returns for one table.

    Attributes
    ----------
    nearest_nm
        Each row's distance to its nearest neighbour, or NaN if it has no position.
    median_nm, chance_median_nm
        Their median, corrected for edges, and that of as many rows strewn evenly.
    density_per_um2
        Within the rows' outline.
    table
        For each ``distance_nm``: ``pair_correlation``, which is 1 by chance, its error, and the
        share of the rows whose nearest neighbour is no farther, ``nearest_within``.
    attrs
        The table's ``attrs``, with this step and its figures added to the ``history``.
    """

    nearest_nm: Floats
    median_nm: float
    chance_median_nm: float
    density_per_um2: float
    table: pd.DataFrame
    attrs: dict[Any, Any]

    def __repr__(self) -> str:
        return (
            f"The nearest neighbour is a median of {self.median_nm:.3g} nm away, and by chance "
            f"{self.chance_median_nm:.3g} nm, at {self.density_per_um2:.4g} rows a µm²"
        )

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw the nearest distances and the pair correlation, beside those of chance."""
        figure = new_figure(figure, (8, 3.4))
        left, right = figure.subplots(1, 2)
        nearest = self.nearest_nm[np.isfinite(self.nearest_nm)]
        top = max(float(np.quantile(nearest, 0.98)), 1e-3)
        left.hist(
            nearest, BINS, range=(0, top), weights=np.full(len(nearest), BINS / top / len(nearest))
        )
        r, rate = np.linspace(0, top, 200), np.pi * self.density_per_um2 / 1e6
        left.plot(r, 2 * rate * r * np.exp(-rate * r**2), "--", color="grey", label="chance")
        left.set(xlabel="Distance to the nearest (nm)", ylabel="Share of rows (1/nm)")
        left.legend()
        distance, value, error = self.table.to_numpy().T[:3]
        right.fill_between(distance, value - error, value + error, alpha=0.3)
        right.plot(distance, value)
        right.axhline(1, linestyle="--", color="grey")
        right.set(xlabel="Distance (nm)", ylabel="Pair correlation", ylim=(0, None))
        return figure

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `table` as ``.csv``, or the plot as ``.png``, ``.pdf`` or ``.svg``."""
        save_report(self, self.table, path)


class Outline:
    """Where rows could have been: their places, with every gap closed that chance would leave."""

    def __init__(self, place: Floats) -> None:
        extent = np.ptp(place, axis=0).max()
        self._bin, self._corner = extent / _SIDE, place.min(axis=0) - extent / 2
        is_empty = np.ones((2 * _SIDE + 2,) * 2, bool)
        is_empty[*self._cells(place).T] = False
        # Rows that lie together are one spot, and tell no more of the outline than one row.
        coarse = np.argwhere(~is_empty) // max(round(_CLUSTER_NM / self._bin), 1)
        spots = len(np.unique(coarse @ [4 * _SIDE, 1]))
        radius = np.clip(3 * np.sqrt(np.ptp(place / self._bin, axis=0).prod() / spots), 2, 250)
        depth = ndimage.distance_transform_edt(ndimage.distance_transform_edt(is_empty) <= radius)
        # The outermost rows lie inside the true edge by about half of their spacing.
        margin = 0.5 * np.sqrt(np.count_nonzero(depth > radius) / len(place)) - 0.5
        self._depth = depth - radius + margin
        self.area = np.count_nonzero(self._depth > 0) * self._bin**2

    def depth(self, place: Floats) -> Floats:
        """How far each place is from the edge."""
        return np.asarray(np.maximum(self._depth[*self._cells(place).T] - 0.5, 0) * self._bin)

    def overlap(self, distance: Floats) -> Floats:
        """The share of the area that stays inside when it is moved so far, in any direction."""
        both = fft.irfft2(np.abs(fft.rfft2(self._depth > 0)) ** 2, self._depth.shape)
        angle, bins = np.linspace(0, np.pi, 32, endpoint=False), distance / self._bin
        at = np.multiply.outer([np.sin(angle), np.cos(angle)], bins)
        shared = ndimage.map_coordinates(both, at, order=1, mode="grid-wrap")
        return np.asarray(shared.mean(axis=0) / both[0, 0])

    def _cells(self, place: Floats) -> Ints:
        return np.asarray((place - self._corner) / self._bin, np.int64)


def tree_of(place: Floats) -> KDTree:
    return KDTree(place, leafsize=32, balanced_tree=False, compact_nodes=False)


def blocks_of(place: Floats) -> Ints:
    """Parts of the field with equal numbers of rows, whose scatter gives errors."""
    side, block = round(BLOCKS**0.5), np.empty(len(place), np.int64)
    for k, strip in enumerate(np.array_split(np.argsort(place[:, 0]), side)):
        for j, part in enumerate(np.array_split(strip[np.argsort(place[strip, 1])], side)):
            block[part] = k * side + j
    return block


def pair_counts(place: Floats, others: KDTree, reach: float) -> tuple[Floats, Ints]:
    """For each block, its pairs in `BINS` of distance, and its rows: a sample of crowded ones."""
    place = place[np.random.default_rng(0).choice(len(place), min(len(place), 500_000), False)]
    usual = others.query_ball_point(place[:500], reach, return_length=True).mean()
    place = place[: max(int(_MOST_PAIRS / (usual + 1)), BLOCKS)]
    block, counts = blocks_of(place), np.zeros((BLOCKS, BINS))
    for k in tracked(range(BLOCKS), BLOCKS, "blocks"):
        pairs = tree_of(place[block == k]).sparse_distance_matrix(
            others, reach, output_type="ndarray"
        )
        counts[k] = np.histogram(pairs["v"], BINS, (0, reach))[0]
    return counts, np.bincount(block, minlength=BLOCKS)


def jackknife_error(estimates: Floats) -> Floats:
    """The standard error, from the `estimates` that each leave one block out."""
    return np.asarray(np.sqrt((len(estimates) - 1) * np.var(estimates, axis=0)))


def neighbours_of(locs: pd.DataFrame, rows: Ints, place: Floats, reach: float) -> Neighbours:
    """`place` holds y and x in nm of the `rows` of `locs`."""
    tree, nearest = tree_of(place), np.full(len(locs), np.nan)
    checkpoint()
    order, other = tree.indices, np.empty(len(place), np.int64)  # in this order, queries are near
    for part in np.array_split(order, len(order) // 500_000 + 1):
        checkpoint()
        distance, index = tree.query(place[part], [2])
        nearest[rows[part]], other[part] = distance[:, 0], index[:, 0]
    if "frame" in locs:
        frame = numbers(locs, "frame")[rows]
        if np.nanmax(frame, initial=0) > 20 and np.mean(np.abs(frame - frame[other]) == 1) > 0.1:
            warn("Many nearest neighbours are the same molecule in the next frame: merge first.")
    outline, edges = Outline(place), np.linspace(0, reach, BINS + 1)
    middle, density = (edges[1:] + edges[:-1]) / 2, len(place) / outline.area
    counts, count = pair_counts(place, tree, reach)
    counts[:, 0] -= count  # each row has met itself
    chance = (len(place) - 1) / outline.area * np.pi * np.diff(edges**2) * outline.overlap(middle)
    without = (counts.sum(axis=0) - counts) / (count.sum() - count)[:, None] / chance
    some = slice(None, None, len(place) // 500_000 + 1)
    distance, within = _nearest_within(nearest[rows][some], outline.depth(place[some]))
    columns = {"distance_nm": middle, "pair_correlation": counts.sum(axis=0) / count.sum() / chance}
    columns["pair_correlation_err"] = jackknife_error(without)
    columns["nearest_within"] = np.interp(middle, distance, within, left=0)
    figures = {
        "median_nm": float(np.interp(0.5, within, distance, right=np.nan)),
        "chance_median_nm": float(np.sqrt(np.log(2) / np.pi / density)),
        "density_per_um2": float(1e6 * density),
    }
    attrs = record_step(pd.DataFrame(), locs, "colocalize", **plain(figures)).attrs
    return Neighbours(nearest, table=pd.DataFrame(columns), attrs=attrs, **figures)


def _nearest_within(nearest: Floats, depth: Floats) -> tuple[Floats, Floats]:
    """Their distribution by Kaplan and Meier: one beyond the edge might have been nearer."""
    seen = np.minimum(nearest, depth)
    order = np.argsort(seen)
    hazard = (nearest <= depth)[order] / np.arange(len(seen), 0, -1)
    return seen[order], 1 - np.cumprod(1 - hazard)
