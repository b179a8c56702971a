"""Whether two colours lie together beyond chance, how many molecules do, and how far apart.

Chance is what remains when one colour is shifted against the other, which keeps each colour's own
clusters and blinks. An outline that both share makes that fall smoothly with the shift's length, so
it is extrapolated to no shift, and no mask of the cell is needed.
"""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.spatial import KDTree
from scipy.special import chndtr

from napari_psfit.analysis.channels import check_same_pixels
from napari_psfit.analysis.columns import (
    Floats,
    Ints,
    bulk_range,
    has_errors,
    nm_per_pixel,
    numbers,
    variances,
    warn,
)
from napari_psfit.analysis.merge import merge
from napari_psfit.analysis.neighbours import (
    BINS,
    BLOCKS,
    Neighbours,
    blocks_of,
    jackknife_error,
    neighbours_of,
    pair_counts,
    tree_of,
)
from napari_psfit.analysis.operation import Option, Options, another_table, operation, plain
from napari_psfit.analysis.plots import TABLE_OR_PLOT, new_figure, save_report
from napari_psfit.base.errors import PsfitError, check_number, worded
from napari_psfit.base.table import record_step, require_columns
from napari_psfit.progress import tracked

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PURPOSE = "Finding neighbours"
_FEWEST, _MOST = 2 * BLOCKS, 20_000  # molecules of the first table
_SHIFTS = 199
_SIGNIFICANT = 0.05
_NEARLY_ALL = 0.98
_CLEARLY = 16.0  # chi-square, in units of the fit's own scatter


@dataclass(frozen=True)
class _Partners:
    fit: Floats  # the pairs in each bin
    within: Floats  # the partners' share up to each bin
    distance: float = math.nan
    error: float = math.nan
    strangers: float = 0.0  # pairs as near that only share a domain, for each pair of partners


@dataclass(frozen=True, eq=False, repr=False)
class Colocalization:
    """What `colocalize` returns for two tables.

    Attributes
    ----------
    fraction, fraction_err
        The share of the first table's molecules that have a partner beyond chance.
    distance_nm, distance_err_nm
        From a molecule to its partner, free of the bias from noise. NaN if p is above 0.05.
    p_value
        The chance that independent colours would lie together as much. It is at least 0.005.
    table
        For each ``distance_nm``: the ``pairs`` of the two colours and their ``fit``, and the share
        of the first's molecules with a neighbour that near, ``nearest_within``, and by ``chance``.
    attrs
        The first table's ``attrs``, with this step and its figures added to the ``history``.
    """

    fraction: float
    fraction_err: float
    distance_nm: float
    distance_err_nm: float
    p_value: float
    table: pd.DataFrame
    attrs: dict[Any, Any]

    def __repr__(self) -> str:
        share = f"{self.fraction:.2f} ± {self.fraction_err:.2f}"
        if self.p_value > _SIGNIFICANT:
            return f"No colocalization beyond chance (a share of {share}, p = {self.p_value:.2g})"
        apart = f", {self.distance_nm:.1f} ± {self.distance_err_nm:.1f} nm away"
        apart *= math.isfinite(self.distance_nm)
        return f"A share of {share} have a partner{apart} (p ≤ {self.p_value:.2g})"

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw the pairs' distances with their fit, and the nearest ones beside chance."""
        figure, distance = new_figure(figure, (8, 3.6)), self.table["distance_nm"]
        left, right = figure.subplots(1, 2)
        left.fill_between(distance, self.table["pairs"], step="mid", alpha=0.5)
        left.plot(distance, self.table["fit"], color="C1")
        left.set(xlabel="Distance between the colours (nm)", ylabel="Pairs", ylim=(0, None))
        right.plot(distance, self.table["nearest_within"], label="found")
        right.plot(distance, self.table["chance"], "--", color="grey", label="chance")
        right.set(xlabel="Distance (nm)", ylabel="Share with a neighbour", ylim=(0, 1))
        right.legend()
        figure.suptitle(repr(self), fontsize="medium")
        return figure

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `table` as ``.csv``, or the plot as ``.png``, ``.pdf`` or ``.svg``."""
        save_report(self, self.table, path)


def _shared(options: Options, tables: Sequence[pd.DataFrame]) -> list[Options | None]:
    """Each channel is compared with the one that is named, or else with the last."""
    other = options.get("second") or {"channel": len(tables) - 1}
    each = {**options, "second": other}
    return [None if other == {"channel": k} else each for k in range(len(tables))]


@operation(
    "Colocalize",
    {
        "second": Option(
            "With",
            "The other colour, aligned. A table that is alone has its own neighbours measured.",
            "the last channel",
            takes_table=another_table,
        ),
        "max_distance_nm": Option("Farthest partner (nm)", "Curves go to twice this distance."),
    },
    ending="_neighbours",
    saves=TABLE_OR_PLOT,
    share=_shared,
)
def colocalize(
    first: pd.DataFrame, second: pd.DataFrame | None = None, *, max_distance_nm: float = 100.0
) -> Colocalization | Neighbours:
    """Measure how two colours lie together, or how one table's rows lie among themselves.

    Parameters
    ----------
    first, second
        Tables with ``y`` and ``x``, aligned and free of drift. Distances are lateral. Of two
        tables, the rows of each blink are merged first. One table is taken as it is.
    max_distance_nm
        The farthest that a partner may lie. The curves go to twice this.

    Returns
    -------
    Colocalization or Neighbours
        For two tables: ``fraction``, ``distance_nm``, their errors, and ``p_value``. For one:
        ``nearest_nm``, ``median_nm``, and the pair correlation in ``table``. Both have ``plot``
        and ``save``.

    Examples
    --------
    >>> near = colocalize(green, red)
    >>> near.fraction, near.distance_nm, near.p_value
    >>> colocalize(merge(green), max_distance_nm=250).save("neighbours.png")
    """
    reach = check_number("max_distance_nm", max_distance_nm, 0, above=True)
    for table in (first,) if second is None else (first, second):
        require_columns(table, ("y", "x"), _PURPOSE)
    if second is None:
        return neighbours_of(first, *_placed(first, nm_per_pixel(first)), 2 * reach)
    size = check_same_pixels([first, second]) or nm_per_pixel(first)
    (own, own_variance), (other, other_variance) = (_molecules(t, size) for t in (first, second))
    rng, tree = np.random.default_rng(0), tree_of(other)
    edges = np.linspace(0, 2 * reach, BINS + 1)
    within, chance, p_value = _against_chance(own[rng.permutation(len(own))[:_MOST]], tree, edges)
    noise = np.sqrt(rng.choice(own_variance, 2000) + rng.choice(other_variance, 2000))
    noise = np.quantile(noise, np.linspace(0.1, 0.9, 5))
    counts = pair_counts(own, tree, 2 * reach)[0]
    found = _Partners(np.full(BINS, np.nan), (edges[1:] >= reach / 2).astype(float))
    if p_value <= _SIGNIFICANT:
        found = _partners(counts, edges, noise)
    # Nearly all partners lie within this distance, and beyond it chance only adds noise.
    at = min(int(np.searchsorted(found.within, _NEARLY_ALL)), BINS - 1)
    shares = (within[:, at] - chance[:, at]) / np.maximum(1 - chance[:, at], 1e-9)
    shares /= max(found.within[at], 0.5)
    if found.strangers:  # in a shared domain, another molecule's partner may be near
        grid = np.linspace(0, 1, 101)
        shares = np.interp(shares, 1 - (1 - grid) * np.exp(-found.strangers * grid), grid)
    if chance[0, at] > 0.8:
        warn(
            f"By chance alone, {chance[0, at]:.0%} of the molecules have a neighbour as near as a "
            "partner, so the second colour is too dense for a reliable share."
        )
    figures = {
        "fraction": float(np.clip(shares[0], 0, 1)),
        "fraction_err": float(jackknife_error(shares[1:])),
        "distance_nm": found.distance,
        "distance_err_nm": found.error,
        "p_value": p_value,
    }
    middle = (edges[1:] + edges[:-1]) / 2
    table = pd.DataFrame({"distance_nm": middle, "pairs": counts.sum(axis=0), "fit": found.fit})
    for name, curve in ("nearest_within", within[0]), ("chance", chance[0]):
        table[name] = np.interp(middle, edges, [0, *curve])
    attrs = record_step(pd.DataFrame(), first, "colocalize", **plain(figures)).attrs
    return Colocalization(table=table, attrs=attrs, **figures)


def _placed(locs: pd.DataFrame, pixel_nm: float) -> tuple[Ints, Floats]:
    """The rows that lie in the field, and their y and x in nm."""
    y, x = numbers(locs, "y"), numbers(locs, "x")
    (top, bottom), (left, right) = bulk_range(y), bulk_range(x)
    rows = np.flatnonzero((y >= top) & (y <= bottom) & (x >= left) & (x <= right))
    if len(rows) < _FEWEST or top == bottom or left == right:
        raise PsfitError(
            f"{_PURPOSE} takes at least {_FEWEST} molecules that are spread over an area, and a "
            f"table has {len(rows)}."
        )
    return rows, np.column_stack([y[rows], x[rows]]) * pixel_nm


def _molecules(locs: pd.DataFrame, pixel_nm: float) -> tuple[Floats, Floats]:
    """Each blink's place, and its variance along one axis, which is NaN if that is not known."""
    if has_errors(locs) and "frame" in locs and "n_frames" not in locs:
        locs = merge(locs.filter(["frame", "y", "x", "y_err", "x_err"]).dropna(subset=["y", "x"]))
    rows, place = _placed(locs, pixel_nm)
    variance = (variances(locs, "y_err") + variances(locs, "x_err"))[rows] * pixel_nm**2 / 2
    return place, variance if has_errors(locs) else variance * np.nan


def _against_chance(place: Floats, others: KDTree, edges: Floats) -> tuple[Floats, Floats, float]:
    """The share of `place` with a neighbour within each edge, the same by chance, and p.

    The shares' first row is of all blocks, and each later one leaves a block out.
    """
    reach, side = edges[-1] / 2, np.sqrt(12 * np.linalg.eigvalsh(np.cov(place.T))[0].clip(0))
    if side < 12 * reach:
        raise PsfitError(
            worded(
                "The rows span only about {} nm, which is too little to tell what chance would "
                "give: use a larger field, or lower {max_distance_nm}.",
                f"{side:.0f}",
            )
        )
    # A sunflower's spiral covers the ring of shifts evenly.
    shortest, longest = 2.5 * reach, np.clip(side / 3, 5 * reach, 40 * reach)
    length = np.append(0, np.sqrt(np.linspace(shortest**2, longest**2, _SHIFTS)))
    angle = np.arange(len(length)) * np.pi * (3 - np.sqrt(5))
    place = place[tree_of(place).indices]  # in this order, queries are near each other
    block, counts = blocks_of(place), np.empty((len(length), BLOCKS, BINS + 1))
    for k in tracked(range(len(length)), len(length), "shifts"):
        shift = length[k] * np.array([np.sin(angle[k]), np.cos(angle[k])])
        nearest = others.query(place + shift, distance_upper_bound=edges[-1])[0]
        cell = block * (BINS + 1) + np.minimum(nearest / edges[1], BINS).astype(np.int64)
        counts[k] = np.bincount(cell, minlength=counts[k].size).reshape(BLOCKS, -1).cumsum(axis=1)
    counts = counts.sum(axis=1, keepdims=True) - np.pad(counts, [(0, 0), (1, 0), (0, 0)])
    shares = counts[..., :-1] / counts[..., -1:]
    # The overlap of an outline with itself falls in proportion to the shift, faster across it.
    design = np.column_stack(
        [length**0, length, *(length * f(2 * angle) for f in (np.sin, np.cos))]
    )
    solver = np.linalg.pinv(design[1:])
    trend = np.tensordot(design @ solver, shares[1:], 1)
    excess = (shares - trend)[:, 0, [BINS // 8, BINS // 4, BINS // 2 - 1]]
    excess[0] /= np.sqrt(1 + solver[0] @ solver[0])
    # One test for near and far partners: the highest of the three, each in its own scatter.
    score = np.max(excess / (excess.std(axis=0) + 1e-12), axis=1)
    return shares[0], trend[0].clip(0, 1), float(np.mean(score >= score[0]))


def _partners(counts: Floats, edges: Floats, noise: Floats) -> _Partners:
    """Fit the `counts` of pairs, whose `noise` is given by its quantiles.

    Distances between two noisy places follow Rice's law (Churchman et al., 2006). They lie on those
    of chance, and of any larger domains that the colours share.
    """
    reach, pairs, is_known = edges[-1] / 2, counts.sum(axis=0), bool(np.isfinite(noise[0]))
    noise = noise if is_known else np.array([reach / 8])
    area = np.diff(edges**2) / edges[-1] ** 2

    def parts(values: Floats) -> tuple[Floats, Floats, Floats]:
        squared, number, even, shared, domain, wider = values
        variance = (noise[:, None] * np.exp(wider)) ** 2
        rice = chndtr(edges**2 / variance, 2, squared / variance).mean(axis=0)
        return (
            number * np.diff(rice),
            even * area,
            -shared * np.diff(np.exp(-((edges / domain) ** 2))),
        )

    total = pairs.sum()
    low, high = np.array(
        [[0, 0, 0, 0, 0.7 * reach, -2], [2 * reach**2, *[np.inf] * 3, 3 * reach, 1.5]]
    )
    scale = np.array([reach**2 / 10, *[total / 10] * 3, reach, 1])

    def fitted(seen: Floats, start: Floats, free: list[int]) -> tuple[float, Floats]:
        values = start.copy()

        def misses(tried: Floats) -> Floats:  # the roots make Poisson noise even
            values[free] = tried
            return np.asarray(np.sqrt(sum(parts(values)) + 0.4) - np.sqrt(seen + 0.4))

        found = least_squares(
            misses, start[free], bounds=(low[free], high[free]), x_scale=scale[free]
        )
        values[free] = found.x
        return found.cost, values

    def model(free: list[int]) -> tuple[float, Floats]:
        shared = total / 10 * (3 in free)
        starts = (
            [(d * reach) ** 2, total / 4, total / 2, shared, reach, 0] for d in (0.1, 0.4, 0.8)
        )
        return min((fitted(pairs, np.array(one), free) for one in starts), key=lambda fit: fit[0])

    # Domains, and other errors than the table's, are fitted only if the pairs clearly ask for them.
    free = list(range(6))
    cost, best = model(free)
    for part in ([5], [3, 4]) if is_known else ([3, 4],):
        fewer = [k for k in free if k not in part]
        if (simpler := model(fewer))[0] < cost * (1 + _CLEARLY / BINS):
            free, (cost, best) = fewer, simpler
    error = jackknife_error(np.array([fitted(pairs - block, best, free)[1] for block in counts]))
    distance = math.sqrt(best[0])
    # Near zero only the square is well behaved, and its error must allow for the bound.
    spread = (
        error[0]
        if best[0] > 3 * error[0]
        else max(error[0], noise.mean() ** 2 * error[1] / best[1])
    )
    distance_err = math.sqrt(best[0] + spread) - distance
    partners, _, domains = parts(best)
    fit, within = np.sum(parts(best), axis=0), np.cumsum(partners) / best[1]
    if best[1] < 3 * error[1] or (is_known and best[5] > math.log(2)):
        warn(
            "The colours lie together, but at no one distance: they may only share larger domains."
        )
        return _Partners(fit, (edges[1:] >= reach).astype(float))
    strangers = domains[: np.searchsorted(within, _NEARLY_ALL) + 1].sum() / best[1]
    if strangers > 0.25:
        warn("The colours also share larger domains, so the share with a partner is only rough.")
    return _Partners(fit, within, distance, distance_err, strangers)
