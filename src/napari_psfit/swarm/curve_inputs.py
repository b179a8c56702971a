"""Checks the arrays of `fit_curves`, and lays each data set out as one row of points."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.swarm.bounds import Floats, real_array


def arrange(
    data: ArrayLike, coords: Mapping[str, ArrayLike], sigma: ArrayLike | None
) -> tuple[Floats, NDArray[Any], NDArray[Any] | None]:
    """The coordinates as (points, coordinates), and the data and their sigma as (n, points)."""
    values = real_array("data", data)
    if values.ndim == 1:
        values = values[None]
    shape = values.shape[1:]
    if len(shape) not in (1, 2) or 0 in shape:
        raise PsfitError(
            f"data must have the shape (n, points) or (n, height, width), not {np.shape(data)}."
        )
    grid = _grid(coords, shape)
    flat = (len(values), math.prod(shape))
    noise = None if sigma is None else _checked_sigma(sigma, values).reshape(flat)
    values = values.reshape(flat)
    # A poor fit is told by runs in its residuals, so neighbours must lie side by side.
    order = np.lexsort(grid.T[::-1])
    if len(shape) == 2 or (np.diff(order) == 1).all():
        return grid, values, noise
    return grid[order], values[:, order], None if noise is None else noise[:, order]


def check_counts(data: NDArray[Any]) -> None:
    """Refuse data that cannot be Poisson counts."""
    if (data < 0).any():
        raise PsfitError(
            "Poisson counts cannot be negative: give the counts with no background taken off, "
            "or use loss='least_squares'."
        )


def _grid(coords: Mapping[str, ArrayLike], shape: tuple[int, ...]) -> Floats:
    if not isinstance(coords, Mapping) or not coords:
        raise PsfitError("coords must name at least one coordinate, as in {'t': times}.")
    arrays = [real_array(f"The coordinate {name!r}", values) for name, values in coords.items()]
    advice = (
        "give one value for each point, the same for all data sets (a single image is image[None])"
        if len(shape) == 1
        else "give y as a column and x as a row, as np.ogrid does"
    )
    for name, array in zip(coords, arrays, strict=True):
        if not _broadcasts(array, shape):
            raise PsfitError(
                f"The coordinate {name!r} has the shape {array.shape}, and a data set {shape}: "
                f"{advice}."
            )
        if not np.isfinite(array).all():
            raise PsfitError(
                f"The coordinate {name!r} is not all finite: to leave a point out, put NaN in data."
            )
    # Two plain ranges would both run along a square image's rows, and the fit would be nonsense.
    spanned = np.broadcast_shapes((1,) * len(shape), *(array.shape for array in arrays))
    if spanned != shape:
        raise PsfitError(f"The coordinates span {spanned}, but a data set is {shape}: {advice}.")
    return np.column_stack([np.broadcast_to(array, shape).ravel() for array in arrays]).astype(
        float
    )


def _checked_sigma(sigma: ArrayLike, data: NDArray[Any]) -> NDArray[Any]:
    values = real_array("sigma", sigma)
    if not _broadcasts(values, data.shape):
        raise PsfitError(
            f"sigma has the shape {values.shape}: give one number, one for each point of a data "
            f"set, or an array of the data's shape, {data.shape}."
        )
    if ((values <= 0) & np.isfinite(data)).any():
        raise PsfitError(
            "sigma must be above 0: for counts use loss='poisson', and to leave a point out, NaN."
        )
    return np.broadcast_to(values, data.shape)


def _broadcasts(array: NDArray[Any], shape: tuple[int, ...]) -> bool:
    pairs = zip(array.shape[::-1], shape[::-1], strict=False)
    return array.ndim <= len(shape) and all(have in (1, want) for have, want in pairs)
