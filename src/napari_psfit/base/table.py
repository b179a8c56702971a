"""The localization table: its columns, and the helpers that every step uses on it."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any

import pandas as pd

from napari_psfit.base.errors import PsfitError, check_number

PARAMETERS = ("y", "x", "photons", "background", "sigma_y", "sigma_x")
ERRORS = tuple(f"{name}_err" for name in PARAMETERS)
FIT_COLUMNS = (*PARAMETERS, *ERRORS, "chi2")

LENGTHS = ("y", "x", "sigma_y", "sigma_x", "y_err", "x_err", "sigma_y_err", "sigma_x_err")
IN_PIXELS = (*LENGTHS, "y_drift", "x_drift")

ASSUMED_PIXEL_SIZE_NM = 100.0
"""Stands in, always with a warning, where nanometres are needed and no pixel size is known."""


def require_columns(locs: pd.DataFrame, names: Iterable[str], purpose: str) -> None:
    """Refuse a table that lacks one of `names`; `purpose` starts the sentence."""
    if not isinstance(locs, pd.DataFrame):
        raise PsfitError(
            f"{purpose} needs a table (a pandas DataFrame), not {type(locs).__name__}: "
            "get one from localize or read_localizations."
        )
    missing = [name for name in names if name not in locs.columns]
    if missing:
        plural = "s" if len(missing) > 1 else ""
        raise PsfitError(
            f"{purpose} needs the column{plural} {', '.join(map(repr, missing))}, "
            "which this table lacks."
        )


def pixel_size_of(locs: pd.DataFrame) -> float | None:
    """The table's pixel size in nm, if it has one."""
    size = locs.attrs.get("pixel_size_nm")
    return None if size is None else check_number("pixel_size_nm", size, 0, above=True)


def record_step(
    result: pd.DataFrame, source: pd.DataFrame, step: str, **details: Any
) -> pd.DataFrame:
    """Give `result` the `attrs` of `source`, with this step added to their ``history``."""
    attrs = copy.deepcopy(source.attrs)
    attrs["history"] = [*attrs.get("history", []), {"step": step, **details}]
    result.attrs = attrs
    return result
