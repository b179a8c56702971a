"""Where groups of rows lie and how far they spread: the tables of regions and of clusters."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from napari_psfit.analysis.columns import Floats, Ints, has_values, numbers
from napari_psfit.analysis.operation import Option
from napari_psfit.base.errors import PsfitError, worded
from napari_psfit.base.table import require_columns

GROUP_COLUMNS = ("region", "cluster", "group")  # the last is Picasso's
BY = Option(
    "Group by (column)", "The column that names each row's group.", " or ".join(GROUP_COLUMNS)
)


def group_column(locs: pd.DataFrame, by: str | None, purpose: str) -> str:
    """`by`, or else the first column of groups that the table has."""
    require_columns(locs, () if by is None else (by,), purpose)
    if by is None and (by := next((one for one in GROUP_COLUMNS if one in locs), None)) is None:
        raise PsfitError(
            worded(
                "{} needs groups of rows: number some regions, find clusters, or name a column "
                "with {by}.",
                purpose,
            )
        )
    return by


def groups_of(column: pd.Series[Any]) -> tuple[Ints, pd.Index[Any]]:
    """Each row's place among the groups, or −1 for none; and the groups' names."""
    is_numbered = column.dtype.kind in "iuf"
    group, names = pd.factorize(column.where(column >= 0) if is_numbered else column, sort=True)
    return group.astype(np.int64), names.astype(column.dtype)


def describe_groups(
    locs: pd.DataFrame, rows: Ints, group: Ints, areas: Floats, pixel_nm: float
) -> pd.DataFrame:
    """A row for each of `areas`, in pixels, from the `rows` of `locs` and the `group` of each."""
    count = np.bincount(group, minlength=len(areas))

    def mean(values: Floats) -> Floats:
        known = np.isfinite(values)
        total = np.bincount(group, np.where(known, values, 0), len(areas))
        return _ratio(total, np.bincount(group, known, len(areas)))

    def centred(name: str) -> tuple[Floats, Floats]:
        values = numbers(locs, name)[rows]
        centre = mean(values)
        return centre, values - centre[group]

    (y, dy), (x, dx) = centred("y"), centred("x")
    yy, xx, yx = mean(dy * dy), mean(dx * dx), mean(dy * dx)
    round_part, long_part = (yy + xx) / 2, np.hypot((yy - xx) / 2, yx)
    area_um2 = areas * (pixel_nm / 1000) ** 2
    columns = {
        "count": count,
        "y": y,
        "x": x,
        "area_um2": area_um2,
        "density_per_um2": _ratio(count, area_um2),
        "spread_nm": pixel_nm * np.sqrt(yy + xx),
        "long_sd_nm": pixel_nm * np.sqrt(round_part + long_part),
        "short_sd_nm": pixel_nm * np.sqrt(np.maximum(round_part - long_part, 0)),
    }
    if has_values(locs, "z_nm"):
        z, dz = centred("z_nm")
        columns |= {"z_nm": z, "z_sd_nm": np.sqrt(mean(dz * dz))}
    return pd.DataFrame(columns)


def _ratio(above: Floats | Ints, below: Floats | Ints) -> Floats:
    return np.asarray(np.divide(above, below, out=np.full(len(above), np.nan), where=below > 0))
