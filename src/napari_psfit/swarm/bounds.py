"""Checks of the numbers that `minimize` and `fit_curves` take."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError, check_number

Floats = NDArray[np.float64]

LOGARITHMIC_RATIO = 100  # of bounds of one sign, from which the swarm searches by decades
_LARGEST = 1e300  # so that a range, and a few times it, is finite


def check_bounds(bounds: Mapping[Any, Any], most: int) -> Floats:
    """The (low, high) of each parameter, as (parameters, 2)."""
    if not 1 <= len(bounds) <= most:
        raise PsfitError(f"bounds must hold from 1 to {most:,} parameters, not {len(bounds):,}.")
    return np.array([_check_pair(name, pair) for name, pair in bounds.items()])


def spans_decades(bounds: Floats) -> NDArray[np.bool_]:
    """Which parameters are best searched on a logarithmic scale."""
    low, high = bounds.T
    wide = np.abs(bounds).max(axis=1) / LOGARITHMIC_RATIO >= np.abs(bounds).min(axis=1)
    return np.asarray(wide & ((low > 0) | (high < 0)))


def _check_pair(name: Any, pair: Any) -> tuple[float, float]:
    try:
        low, high = pair
    except (TypeError, ValueError):
        raise PsfitError(f"The bounds of {name!r} must be (low, high), not {pair!r}.") from None
    low = check_number(f"The lower bound of {name!r}", low)
    high = check_number(f"The upper bound of {name!r}", high)
    if low > high:
        raise PsfitError(f"The bounds of {name!r} are reversed: write ({high:g}, {low:g}).")
    if low == high:
        raise PsfitError(
            f"The bounds of {name!r} are equal: to hold it fixed, write its value in the model."
        )
    if max(-low, high) > _LARGEST:
        raise PsfitError(f"The bounds of {name!r} are too wide: stay within ±{_LARGEST:g}.")
    return low, high


def real_array(name: str, values: Any) -> NDArray[Any]:
    """`values` as an array of real numbers, not copied if it is one. Masked values become NaN."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise PsfitError(f"The rows of {name} differ in length: pad them with NaN.") from None
    if array.dtype.kind not in "biuf":
        raise PsfitError(f"{name} must hold real numbers, not {array.dtype}.")
    return np.where(values.mask, np.nan, array) if np.ma.isMaskedArray(values) else array
