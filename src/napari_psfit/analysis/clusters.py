"""Clusters of localizations by DBSCAN, with a radius that the data suggest."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from napari_psfit.analysis.columns import Floats, has_values, nm_per_pixel, numbers, warn
from napari_psfit.analysis.dbscan import Grid
from napari_psfit.analysis.groups import describe_groups
from napari_psfit.analysis.hull import hull_areas
from napari_psfit.analysis.operation import Extra, Option, operation
from napari_psfit.analysis.sites import label_sites, measure_sites
from napari_psfit.base.errors import PsfitError, check_integer, check_number, worded
from napari_psfit.base.table import record_step, require_columns
from napari_psfit.progress import checkpoint

DEFAULT_MIN_COUNT = 10
_SAMPLE_ROWS = 20_000
_CHANCE = 0.001  # that a row is core, at the suggested radius, if all were strewn evenly


@operation(
    "Find clusters",
    {
        "radius_nm": Option(
            "Radius (nm)", "Rows this near are neighbours: DBSCAN's epsilon.", "from the data"
        ),
        "min_count": Option(
            "Least count (rows)", "A row with this many within the radius is a cluster's core."
        ),
        "use_z": Option("In 3D", "Whether distances include z, if it is there."),
        "neighbours": Option("Count neighbours", "Add each row's count, to filter by density."),
        "sites": Option("Split into sites", "Also find the single binding sites, by the errors."),
    },
    help="Find clusters by DBSCAN. Merge first: a molecule that blinks often is a cluster too.",
    ending="_clusters",
    saves=(".csv",),
    reports_if=lambda options: bool(options.get("measure")),
    describe=lambda made, _: describe_clusters(made),
    adds=("cluster", "neighbours", "site"),
    extras=(
        Extra(
            "clusters",
            "A row for each cluster.",
            lambda locs: measure_clusters(locs),
            flag="--measure",
            needs="cluster",
        ),
        Extra("sites", "A row for each site.", measure_sites, flag="--save-sites", needs="site"),
    ),
    recall=lambda options, step: (
        options | ({"radius_nm": None} if step.get("is_suggested") else {})
    ),
)
def find_clusters(
    locs: pd.DataFrame,
    *,
    radius_nm: float | None = None,
    min_count: int = DEFAULT_MIN_COUNT,
    use_z: bool = True,
    neighbours: bool = False,
    sites: bool = False,
    measure: bool = False,
) -> pd.DataFrame:
    """Find clusters by DBSCAN.

    A row is core if `min_count` rows, itself included, lie within `radius_nm`. A cluster is a set
    of core rows that are each within that radius of another, and the rows within it of those. The
    labels are those of ``sklearn.cluster.DBSCAN(radius_nm, min_samples=min_count)``.

    One molecule that blinks often is a cluster too: `merge` first, and choose `min_count` to suit.

    Parameters
    ----------
    locs
        A table with ``y`` and ``x``.
    radius_nm
        By default the knee of the rows' distances to their `min_count` nearest, but no more than
        leaves rows that are strewn evenly unclustered. ``attrs["history"]`` records it.
    min_count
        The fewest rows within the radius of a core row.
    use_z
        Whether distances include ``z_nm``, where the table has it.
    neighbours
        Also add ``neighbours``, the number of other rows within the radius: the local density.
    sites
        Also add ``site``: single binding sites of at least `min_count` rows, which need ``y_err``
        and ``x_err`` and may lie as close as 4 errors. With `measure`, return a row for each site,
        with its position and the error of that mean.
    measure
        Return a row for each cluster instead, with its ``count``, centre, ``area_um2`` (of its
        convex hull in y and x), ``density_per_um2`` and ``spread_nm``.

    Returns
    -------
    pandas.DataFrame
        The same rows with ``cluster``, counted from 0, and −1 for none.

    Examples
    --------
    >>> locs = find_clusters(merge(locs), neighbours=True)
    >>> dense = locs[locs["neighbours"] >= 5]
    """
    require_columns(locs, ("y", "x"), "Finding clusters")
    min_count = check_integer("min_count", min_count, 1)
    is_suggested, size = radius_nm is None, nm_per_pixel(locs)
    scales = {"y": size, "x": size} | ({"z_nm": 1} if use_z and has_values(locs, "z_nm") else {})
    points = np.column_stack([numbers(locs, name) * scale for name, scale in scales.items()])
    is_placed = np.isfinite(points).all(axis=1)
    if not is_placed.all():
        warn(f"{np.sum(~is_placed):,} rows have no position, and are in no cluster.")
        points = points[is_placed]
    if radius_nm is not None:
        radius_nm = check_number("radius_nm", radius_nm, 0, above=True)
    elif len(points):
        radius_nm = suggest_radius(points, min_count)
    added = {"cluster": np.full(len(locs), -1)}
    if neighbours:
        added["neighbours"] = np.zeros(len(locs), np.int64)
    if radius_nm is not None and len(points):
        checkpoint()
        grid = Grid(points, radius_nm)
        added["cluster"][is_placed] = grid.clusters(min_count)
        if neighbours:
            added["neighbours"][is_placed] = grid.neighbours() - 1
    if sites:
        added["site"] = label_sites(locs, list(scales), min_count)
    # Counts from an earlier radius would pass for this one's.
    result = locs.drop(columns="neighbours", errors="ignore").assign(**added)
    details = {"radius_nm": radius_nm, "is_suggested": is_suggested, "min_count": min_count}
    details |= {"sites": True} if sites else {}
    record_step(result, locs, "find_clusters", **details, axes=list(scales))
    return (measure_sites if sites else measure_clusters)(result) if measure else result


def describe_clusters(locs: pd.DataFrame) -> str:
    """A sentence on the table that `find_clusters` has just returned."""
    if not (labels := locs["cluster"].to_numpy()).size or labels.max() < 0:
        return "No cluster was found: try a larger radius, or a lower count."
    step = locs.attrs["history"][-1]
    origin = "suggested by the data" if step["is_suggested"] else "as given"
    return (
        f"{labels.max() + 1:,} clusters in {len(step['axes'])}D hold {np.mean(labels >= 0):.0%} of "
        f"the rows, at a radius of {step['radius_nm']:g} nm ({origin})."
    ) + (f" They have {locs['site'].max() + 1:,} sites." if step.get("sites") else "")


def measure_clusters(locs: pd.DataFrame) -> pd.DataFrame:
    """A row for each cluster that has rows in `locs`."""
    require_columns(locs, ("y", "x", "cluster"), "Measuring clusters")
    labels = numbers(locs, "cluster")
    rows = np.flatnonzero(labels >= 0)
    group, names = pd.factorize(labels[rows], sort=True)
    areas = hull_areas(numbers(locs, "y")[rows], numbers(locs, "x")[rows], group, len(names))
    table = describe_groups(locs, rows, group, areas, nm_per_pixel(locs))
    table.insert(0, "cluster", names.astype(np.int64))
    return record_step(table, locs, "measure_clusters")


def suggest_radius(points: Floats, min_count: int) -> float:
    """The knee of the sorted distances to the `min_count` nearest (Ester et al., 1996).

    Rows with no clusters have a knee too, at which nearly all of them would join up. So the radius
    is held to one at which an even strewing of as many rows would seldom make one core.
    """
    from scipy.spatial import KDTree
    from scipy.special import gammaincinv

    count = max(min_count, 2)
    if len(points) < count:
        raise PsfitError(
            worded("{} rows are too few to suggest a radius: give {radius_nm}.", len(points))
        )
    sample = points[np.random.default_rng(0).permutation(len(points))[:_SAMPLE_ROWS]]
    tree = KDTree(points, leafsize=64, balanced_tree=False, compact_nodes=False)
    distances = np.sort(tree.query(sample, [count])[0][:, 0])
    distances = distances[: math.ceil(0.999 * len(distances))]  # a stray row would bend the chord
    knee = distances[
        np.argmax(np.linspace(distances[0], distances[-1], len(distances)) - distances)
    ]

    low, high = np.quantile(sample, [0.001, 0.999], axis=0)
    sides = np.maximum(high - low, knee)
    unit_ball = math.pi * (1 if len(sides) == 2 else 4 / 3)
    volume = gammaincinv(count - 1, _CHANCE) * sides.prod() / len(points)
    radius = min(knee, (volume / unit_ball) ** (1 / len(sides)))
    if not radius > 0:
        raise PsfitError(
            worded("Most rows lie on top of others, which suggests no radius: give {radius_nm}.")
        )
    return float(f"{radius:.3g}")
