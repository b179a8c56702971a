"""The rows inside regions, and a table of what each region holds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from napari_psfit.analysis.channels import as_one_table
from napari_psfit.analysis.columns import Floats, Ints, nm_per_pixel, numbers, warn
from napari_psfit.analysis.groups import describe_groups
from napari_psfit.analysis.operation import DRAWN, Extra, Option, Options, operation
from napari_psfit.analysis.region import Region, RowFinder, as_regions
from napari_psfit.analysis.rings import fit_rings
from napari_psfit.analysis.similar import find_similar, likeness_of
from napari_psfit.base.errors import PsfitError, check_choice
from napari_psfit.base.table import record_step, require_columns
from napari_psfit.progress import tracked

Action = Literal["keep", "remove", "number", "measure"]

ACTIONS = get_args(Action)
_RECORDED_VERTICES = 100  # pandas copies `attrs` at every step, so they must stay small


def measure_regions(locs: pd.DataFrame) -> pd.DataFrame:
    """A row for each of the regions that `select` has numbered, from the rows that are left."""
    require_columns(locs, ("y", "x", "region"), "Measuring regions")
    runs = [step["areas_px"] for step in locs.attrs.get("history", []) if "areas_px" in step]
    number = numbers(locs, "region")
    areas = np.array([area for area, count in (runs or [[]])[-1] for _ in range(count)], float)
    if not runs or np.any(number >= len(areas)):
        raise PsfitError("This table does not record its regions' areas: number them again.")
    rows = np.flatnonzero(number >= 0)
    table = _measured(locs, rows, number[rows].astype(np.int64), areas)
    return record_step(table, locs, "select", action="measure", regions=len(areas))


def _measured(locs: pd.DataFrame, rows: Ints, group: Ints, areas: Floats) -> pd.DataFrame:
    size = nm_per_pixel(locs)
    table = describe_groups(locs, rows, group, areas, size)
    table.insert(0, "region", table.index)
    return table.join(fit_rings(locs, rows, group, areas, size))


def _described(made: pd.DataFrame, _: pd.DataFrame) -> str:
    count = made.attrs["history"][-1]["regions"]
    return f"{len(made):,} rows, from {count:,} region{'s' * (count != 1)}"


def _shared(options: Options, tables: Sequence[pd.DataFrame]) -> list[Options | None]:
    """Similar places are looked for in all channels at once, so that they get the same regions."""
    if options.get("similar"):
        regions, _ = _regions(as_one_table(tables, ()), options["polygon"], options["similar"])
        if not regions:
            raise PsfitError("No place looks like the picked ones: look at this cell's picture.")
        shapes = [region.plain() for region in regions]
        options = {"polygon": shapes, "action": options.get("action", "keep")}
    return [options] * len(tables)


def _recalled(options: dict[str, Any], step: Mapping[str, Any]) -> dict[str, Any]:
    """Of regions that were found by their likeness, only that holds for another cell."""
    likeness = step.get("likeness", options.get("similar"))
    if isinstance(likeness, Mapping):
        return options | {"polygon": None, "similar": likeness}
    is_by_column = options.get("action") == "measure" and options.get("polygon", ()) is None
    return options if is_by_column else options | {"polygon": DRAWN}


@operation(
    "Select",
    {
        "regions": Option(
            "Regions (file)",
            "A .json file, saved on the widget's Measure tab, or Picasso's picks as .yaml.",
            fills="polygon",
            takes_file=True,
            of_movie=True,
            in_form=False,
        ),
        "corner": Option(
            "Corners",
            "In place of --regions: each corner of one polygon, in camera pixels.",
            fills="polygon",
            kind=float,
            count=2,
            repeats=True,
            metavar="Y X",
            in_form=False,
        ),
        "action": Option(
            "Action",
            "number adds the column region, and measure gives a row for each region.",
            kind=Action,
        ),
        "similar": Option(
            "Similar", "Also take the places that look like the regions.", kind=bool, in_form=False
        ),
    },
    tab="",
    ending="_selected",
    saves=(".csv",),
    reports_if=lambda options: options.get("action") == "measure",
    all_rows=lambda options: not options.get("similar"),  # as a likeness is of the filtered rows
    describe=_described,
    extras=(
        Extra(
            "regions",
            "A row for each region.",
            measure_regions,
            needs="region",
            script='psfit.select(locs, None, action="measure")',
        ),
    ),
    share=_shared,
    recall=_recalled,
)
def select(
    locs: pd.DataFrame,
    polygon: Any,
    *,
    action: str = "keep",
    similar: bool | Mapping[str, float] = False,
) -> pd.DataFrame:
    """Keep, remove, number or measure the localizations inside regions.

    Parameters
    ----------
    locs
        A table with ``y`` and ``x``.
    polygon
        An (n, 2) array of y, x in the table's pixels; a napari Shapes layer, whose lines are passed
        over; the path of a file of regions, or of Picasso's picks; or a list of polygons. An
        ellipse is ``(corners, "ellipse")``, with the four corners of its box. None measures the
        regions that the table is numbered with, or leaves it to `similar` to find some.
    action : {"keep", "remove", "number", "measure"}
        ``"number"`` keeps all rows and adds ``region``: the first that a row lies in, counted from
        0, or −1. ``"measure"`` returns a row for each region instead, with its ``count``, centre,
        ``area_um2``, ``density_per_um2``, ``spread_nm`` and a fitted ring's ``ring_radius_nm``.
    similar
        Also take every place that looks like the given regions, each of which should hold one
        object, such as a nuclear pore. To find their like in another cell, give the ``likeness``
        that this records in ``attrs["history"]``.

    Returns
    -------
    pandas.DataFrame
        The rows keep their order and their index.

    Examples
    --------
    >>> inside = select(locs, [(10, 10), (10, 50), (40, 30)])
    >>> pores = select(locs, viewer.layers["Shapes"], similar=True, action="measure")
    """
    require_columns(locs, ("y", "x"), "Selecting")
    check_choice("action", action, ACTIONS)
    if polygon is None and action == "measure" and not similar:
        return measure_regions(locs)
    regions, likeness = _regions(locs, polygon, similar)
    if not regions:
        warn("No place looks like the picked ones, so there is no region.")
    finder = RowFinder(numbers(locs, "y"), numbers(locs, "x"))
    members = [finder.inside(region) for region in tracked(regions, len(regions), "regions")]
    number = np.full(len(locs), -1)
    for k in reversed(range(len(regions))):
        number[members[k]] = k
    areas = np.array([float(f"{region.area:.9g}") for region in regions])
    if action == "measure":
        rows = np.concatenate([np.empty(0, np.intp), *members])
        if len(rows) > np.count_nonzero(number >= 0):
            warn("Some regions overlap, and the rows that they share count in each of them.")
        group = np.repeat(np.arange(len(regions)), [len(one) for one in members])
        result = _measured(locs, rows, group, areas)
    elif action == "number":
        result = locs.assign(region=number)
    else:
        result = locs.take(np.flatnonzero((number >= 0) == (action == "keep")))
    details: dict[str, Any] = {"action": action, "regions": len(regions)}
    if sum(len(region.vertices) for region in regions) <= _RECORDED_VERTICES:
        details["shapes"] = [list(region.plain()) for region in regions]
    if action == "number":  # each with how many regions in a row have it
        details["areas_px"] = [[area, len(list(run))] for area, run in groupby(areas.tolist())]
    if likeness is not None:
        details["likeness"] = dict(likeness)
    return record_step(result, locs, "select", **details)


def _regions(
    locs: pd.DataFrame, polygon: Any, similar: Any
) -> tuple[list[Region], Mapping[str, Any] | None]:
    is_known = isinstance(similar, Mapping)
    picks = [] if polygon is None and is_known else as_regions(polygon, locs)
    if not (is_known or similar):
        return picks, None
    likeness = similar if is_known else likeness_of(locs, picks)
    return picks + find_similar(locs, picks, likeness), likeness
