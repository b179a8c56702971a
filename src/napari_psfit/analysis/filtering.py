"""Keeping the rows whose values lie within limits."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from napari_psfit.analysis.columns import Floats, nm_per_pixel, numbers
from napari_psfit.analysis.operation import Option, operation
from napari_psfit.base.errors import PsfitError, check_number
from napari_psfit.base.table import IN_PIXELS, record_step, require_columns
from napari_psfit.io.long_table import LongTable, head_of

Limits = tuple[float, float]

NO_LIMITS = (-math.inf, math.inf)

_NUMBER = r"-?[\d.]+(?:e[-+]?\d+)?"
_CONDITION = re.compile(rf"(?:({_NUMBER}) <= )?({_NUMBER} \* )?(.+?)(?: <= ({_NUMBER}))?")

MEANS = {"uncertainty": ("x_err", "y_err"), "width": ("sigma_x", "sigma_y")}


@dataclass(frozen=True)
class Quantity:
    """`factor` times a column, or times the root mean square of two."""

    columns: tuple[Any, ...]
    factor: float = 1.0

    @classmethod
    def named(cls, name: str, locs: pd.DataFrame) -> Quantity:
        """A column of `locs`; or else one of the `MEANS`, or a length with ``_nm`` after it."""
        for column in locs.columns:
            if str(column) == name:
                return cls((column,))
        length = name.removesuffix("_nm")
        wanted = MEANS.get(length, (length if length in IN_PIXELS else name,))
        columns = tuple(column for column in wanted if column in locs.columns)
        require_columns(locs, columns or wanted, "Filtering")
        return cls(columns, 1.0 if length == name else nm_per_pixel(locs))

    def values(self, table: pd.DataFrame) -> Floats:
        first, *second = (numbers(table, name) for name in self.columns)
        with np.errstate(over="ignore"):
            values = ((first**2 + second[0] ** 2) / 2) ** 0.5 if second else first
            return np.asarray(values if self.factor == 1 else self.factor * values)

    def condition(self, limits: Limits) -> str:
        """`limits` in the words of a pandas query, for the table's history."""
        low, high = map(float, limits)
        terms = [name if str(name).isidentifier() else f"`{name}`" for name in self.columns]
        formula = f"(({terms[0]}**2 + {terms[1]}**2) / 2)**0.5" if terms[1:] else terms[0]
        above = f"{low!r} <= " if math.isfinite(low) else ""
        below = f" <= {high!r}" if math.isfinite(high) else ""
        return f"{above}{'' if self.factor == 1 else f'{self.factor!r} * '}{formula}{below}"


@operation(
    "Filter",
    {
        "keep": Option(
            "Limits",
            "A column and its limits, as in photons=500: or uncertainty_nm=:20. May be repeated.",
            fills="limits",
            kind=dict,
            repeats=True,
            metavar="COLUMN=LOW:HIGH",
        )
    },
    tab="",
    in_parts=True,
    step="filter",
    ending="_filtered",
    describe=lambda made, locs: f"{len(made):,} of {len(locs):,} rows pass",
    recall=lambda options, step: options or _limits_in(step),
)
def filter_rows(locs: pd.DataFrame, /, **limits: tuple[float | None, float | None]) -> pd.DataFrame:
    """Keep the rows whose values lie within limits.

    Parameters
    ----------
    locs
        Any table.
    **limits
        For any column, ``(low, high)`` in its own unit. Both ends are kept, None sets no limit,
        and a row with no value is left out. ``uncertainty`` is the root mean square of ``x_err``
        and ``y_err``, and ``width`` that of the two widths. These and the other lengths in pixels
        are in nanometres with ``_nm`` after their names.

    Returns
    -------
    pandas.DataFrame
        The rows keep their order and their index.

    Examples
    --------
    >>> good = filter_rows(locs, x_err=(None, 0.2), photons=(500, None))
    >>> sharp = filter_rows(locs, uncertainty_nm=(None, 15))
    """
    require_columns(head := head_of(locs), (), "Filtering")
    tests = [(Quantity.named(name, head), checked_limits(name, v)) for name, v in limits.items()]
    tests = [(quantity, ends) for quantity, ends in tests if any(map(math.isfinite, ends))]
    passes, table = np.ones(len(locs), bool), LongTable.of(locs)
    for part in table.parts(name for quantity, _ in tests for name in quantity.columns):
        for quantity, (low, high) in tests:
            values = quantity.values(part)
            passes[part.index[0] :][: len(part)] &= (values >= low) & (values <= high)
    kept: Any = (
        table.where(passes) if isinstance(locs, LongTable) else locs.take(np.flatnonzero(passes))
    )
    query = " and ".join(quantity.condition(ends) for quantity, ends in tests)
    record_step(head_of(kept), head, "filter", query=query)
    return kept  # type: ignore[no-any-return]


def _limits_in(step: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a step that records only its `Quantity.condition`s, as earlier releases wrote."""
    means = {Quantity(columns).condition(NO_LIMITS): name for name, columns in MEANS.items()}
    limits = {}
    for match in filter(None, map(_CONDITION.fullmatch, str(step.get("query", "")).split(" and "))):
        low, factor, formula, high = match.groups()
        name = means.get(formula, formula.strip("`")) + "_nm" * bool(factor)
        limits[name] = [low and float(low), high and float(high)]
    return limits


def checked_limits(name: str, given: Any) -> Limits:
    if np.shape(np.array(given, object)) != (2,):
        raise PsfitError(
            f"The limits of {name} must be (low, high), with None for no limit, not {given!r}."
        )
    low, high = (
        end if one is None or one == end else check_number(f"The {side} limit of {name}", one)
        for one, end, side in zip(given, NO_LIMITS, ("low", "high"), strict=True)
    )
    if low > high:
        raise PsfitError(f"The limits of {name} run from {low:g} down to {high:g}: swap them.")
    return low, high


def parse_limits(text: str) -> tuple[str, tuple[float | None, float | None]]:
    """The name and the limits in ``NAME=LOW:HIGH``, where either end may be left out."""
    name, _, span = text.rpartition("=")
    try:
        low, high = (
            float(end.replace("−", "-")) if end.strip() else None for end in span.split(":")
        )
    except ValueError:
        name = ""
    if not name.strip():
        raise PsfitError(f"Write COLUMN=LOW:HIGH, as in photons=500: or x_err=:0.2, not {text!r}.")
    return name.strip(), (low, high)
