"""One row a blink: within a chunk of frames, and across the ends of chunks."""

from __future__ import annotations

import numpy as np
import pandas as pd

from napari_psfit.analysis.merge import joined_rows
from napari_psfit.find.blinks import gate_for
from napari_psfit.find.cpu.chains import chain_sightings

MARGIN = 4  # frames to each side of a chunk that are fitted with it
MOST, FEWEST = 128, 16  # frames of a chunk


def as_blinks(rows: pd.DataFrame) -> pd.DataFrame:
    """From rows in the order of frames, with the ``blink`` that each is of.

    A blink is split where one of its frames has no row.
    """
    order = np.argsort(rows["blink"].to_numpy(), kind="stable")
    blink, frame = (rows[name].to_numpy()[order] for name in ("blink", "frame"))
    is_new = (np.diff(blink, prepend=-1) != 0) | (np.diff(frame, prepend=0) != 1)
    firsts = np.empty_like(order)
    firsts[order] = order[is_new][np.cumsum(is_new) - 1]
    return joined(rows.drop(columns="blink"), firsts)


def stitched(blinks: pd.DataFrame, cuts: list[int], step: int) -> pd.DataFrame:
    """`blinks`, with those joined that go on across one of the `cuts` between chunks.

    A blink's frames lie a `step` apart.
    """
    return joined(blinks, firsts_across(blinks, cuts, step))


def firsts_across(blinks: pd.DataFrame, cuts: list[int], step: int) -> np.ndarray:
    """For each of them, the first one that it goes on from."""
    first, cuts = blinks["frame"].to_numpy() // step, [cut // step for cut in cuts]
    last = first + blinks["n_frames"].to_numpy() - 1
    rows = np.flatnonzero(np.isin(first, cuts) | np.isin(last + 1, cuts))
    rows = rows[np.lexsort((blinks["y"].to_numpy()[rows], first[rows]))]
    axes = {"y": "y_err", "x": "x_err"} | ({"z_nm": "z_err_nm"} if "z_nm" in blinks else {})
    means, errors = (
        np.ascontiguousarray(blinks.iloc[rows][list(names)], float)
        for names in (axes, axes.values())
    )
    chains = chain_sightings(first[rows], last[rows], means, means, errors**-2, gate_for(len(axes)))
    firsts = np.arange(len(blinks))
    firsts[rows] = rows[chains]
    return firsts


def joined(rows: pd.DataFrame, firsts: np.ndarray) -> pd.DataFrame:
    """`firsts` has, for each row, the first one that it is to be joined with."""
    return joined_rows(rows, np.arange(len(rows)), np.unique(firsts, return_inverse=True)[1])
