"""The column ``channel``: which rows belong to which colour."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from itertools import count, takewhile
from typing import Any

import numpy as np
import pandas as pd

from napari_psfit.analysis.columns import Floats, Ints, numbers
from napari_psfit.base.errors import PsfitError
from napari_psfit.base.table import pixel_size_of, require_columns
from napari_psfit.io.long_table import LongTable, head_of

CHANNEL_COLUMNS = ("channel", "channel name", "label set")  # the last two: N-STORM, PeakSelector
NO_CHANNEL = -1
MOST_CHANNELS = 64  # each is a whole picture

_OTHER_PIXELS = 0.02
_MOST_SHARED = 0.5  # of a Gaussian's photons' variance, that its width accounts for


def channel_column(locs: pd.DataFrame) -> str | None:
    """The name of the column ``channel``, in any case, if it tells some rows from others."""
    for name, column in locs.items():
        if str(name).casefold() == "channel":
            is_declared = isinstance(column.dtype, pd.CategoricalDtype)
            kinds = len(column.cat.categories) if is_declared else column.nunique()
            return str(name) if 1 < kinds <= MOST_CHANNELS else None
    return None


def channels_of(column: pd.Series[Any]) -> tuple[Ints, dict[str, int]]:
    """Each row's place among the channels, or −1; and by name, the number of each one's colour.

    A numbered channel keeps its colour whichever others there are.
    """
    is_numbered = column.dtype.kind in "iuf"
    named = pd.Categorical(column.where(column >= 0) if is_numbered else column)
    if len(named.categories) > MOST_CHANNELS:
        raise PsfitError(
            f"There are {len(named.categories):,} channels, and a picture holds {MOST_CHANNELS}: "
            "draw some of them at a time."
        )
    if is_numbered:
        return named.codes.astype(np.int64), {f"channel {k:g}": int(k) for k in named.categories}
    return named.codes.astype(np.int64), {str(name): k for k, name in enumerate(named.categories)}


def camera_photons(
    locs: pd.DataFrame, purpose: str, cameras: Sequence[int]
) -> tuple[Floats, Floats]:
    """The (rows, cameras) photons of a joint fit, and the variances that count for their ratios.

    An error of the spot's width scales all cameras' photons alike. That share of their variances
    is taken off. It shows in how much the variance of the sum exceeds the sum of the variances.
    """
    names = [f"photons_{k}{end}" for k in cameras for end in ("", "_err")]
    require_columns(locs, names, purpose)
    every = [*takewhile(lambda k: {f"photons_{k}", f"photons_{k}_err"} <= set(locs), count())]
    known = every if set(cameras) <= set(every) else [*cameras]
    photons, errors = (
        np.transpose([numbers(locs, f"photons_{k}{end}") for k in known]) for end in ("", "_err")
    )
    variances, squares = errors**2, photons**2
    if known is every and "photons_err" in locs:
        excess = numbers(locs, "photons_err") ** 2 - variances.sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            common = np.nan_to_num(excess / (photons.sum(axis=1) ** 2 - squares.sum(axis=1)))
            shared = np.clip(common, 0, 1)[:, None] * squares
        variances = variances - np.minimum(shared, _MOST_SHARED * variances)
    chosen = [known.index(k) for k in cameras]
    return photons[:, chosen], variances[:, chosen]


def check_same_pixels(tables: Iterable[pd.DataFrame]) -> float | None:
    """The pixel size that `tables` share, if any of them has one."""
    sizes = [size for table in tables if (size := pixel_size_of(table))]
    if sizes and max(sizes) / min(sizes) - 1 > _OTHER_PIXELS:
        raise PsfitError(
            f"The tables have pixels of {min(sizes):g} and of {max(sizes):g} nm, so they would not "
            "lie on each other: move them into one channel's pixels with align."
        )
    return sizes[0] if sizes else None


def as_one_table(
    tables: Sequence[pd.DataFrame] | Mapping[str, pd.DataFrame], more: Iterable[str | None]
) -> pd.DataFrame:
    """The positions and `more` columns of `tables`, each as a channel, with the first's attrs."""
    if not isinstance(tables, Mapping):
        tables = {f"channel {k}": table for k, table in enumerate(tables)}
    if not tables:
        raise PsfitError("There is no table to draw: give one for each channel.")
    for table in tables.values():
        require_columns(head_of(table), ("y", "x"), "Rendering")
    size = check_same_pixels(map(head_of, tables.values()))
    wanted = ["y", "x", "y_err", "x_err", *more]
    parts = [LongTable.of(table).whole(wanted, "Rendering") for table in tables.values()]
    joined = pd.concat([pd.DataFrame(dict(part.items())) for part in parts], ignore_index=True)
    codes = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    joined["channel"] = pd.Categorical.from_codes(codes, pd.Index(list(tables)))
    shapes = [table.attrs.get("movie_shape") or () for table in tables.values()]
    joined.attrs = copy.deepcopy(next(iter(tables.values())).attrs)
    joined.attrs["pixel_size_nm"] = size
    joined.attrs.pop("made_from", None)
    if joined.attrs.pop("movie_shape", None) and all(shapes):
        joined.attrs["movie_shape"] = np.max([[1, *shape][-3:] for shape in shapes], 0).tolist()
    return joined
