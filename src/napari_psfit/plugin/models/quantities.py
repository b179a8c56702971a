"""What a table can be filtered and coloured by: every column of numbers, and two of their means."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.analysis.colours import LABELS
from napari_psfit.plugin.models.guesses import true_pixel_size
from napari_psfit.plugin.models.script import literal
from napari_psfit.table import LENGTHS

Floats = NDArray[np.float64]
Limits = tuple[float, float]

NO_LIMITS = (-math.inf, math.inf)
FILTERS = ("uncertainty", "photons", "width", "chi-square", "z", "neighbours")
"""Those that the Filter tab shows unasked."""

IN_PIXELS = (*LENGTHS, "y_drift", "x_drift")
_NAMED = {
    "frame": ("frame",),
    "uncertainty": ("x_err", "y_err"),
    "photons": ("photons",),
    "width": ("sigma_x", "sigma_y"),
    "chi-square": ("chi2",),
    "z": ("z_nm",),
}
_SAMPLE_ROWS = 100_000


@dataclass(frozen=True)
class Quantity:
    """`factor` times a column, or times the root mean square of two."""

    name: str
    columns: tuple[Any, ...]
    factor: float = 1.0
    unit: str = ""

    @property
    def title(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def is_label(self) -> bool:
        return self.name.casefold() in LABELS

    def values(self, table: pd.DataFrame) -> Floats:
        first, *second = (table[name].to_numpy(float, na_value=np.nan) for name in self.columns)
        with np.errstate(over="ignore"):
            values = ((first**2 + second[0] ** 2) / 2) ** 0.5 if second else first
            return np.asarray(values if self.factor == 1 else self.factor * values)

    def sample(self, table: pd.DataFrame) -> Floats:
        """The finite values of enough evenly spaced rows to show their distribution."""
        values = self.values(table.iloc[:: 1 + len(table) // _SAMPLE_ROWS])
        return values[np.isfinite(values)]

    def condition(self, limits: Limits) -> str:
        """`limits` in the words of a pandas query, for the table's history."""
        low, high = map(float, limits)
        names = [name if str(name).isidentifier() else f"`{name}`" for name in self.columns]
        above = f"{low!r} <= " if math.isfinite(low) else ""
        below = f" <= {high!r}" if math.isfinite(high) else ""
        return f"{above}{self._formula(names)}{below}"

    def code(self, limits: Limits) -> str:
        """Source for whether each row of `locs` has `values` within `limits`."""
        columns = [f"locs[{literal(name)}].astype(float)" for name in self.columns]
        return f"({self._formula(columns)}).between({', '.join(map(literal, limits))})"

    def _formula(self, terms: list[str]) -> str:
        formula = f"(({terms[0]}**2 + {terms[1]}**2) / 2)**0.5" if terms[1:] else terms[0]
        return formula if self.factor == 1 else f"{self.factor!r} * {formula}"


def quantities_of(table: pd.DataFrame) -> dict[str, Quantity]:
    """The quantities that the columns of `table` allow, lengths in nm if it has a pixel size."""
    found: dict[str, Quantity] = {}
    numeric, size = _numeric_columns(table), true_pixel_size(table.attrs)

    def add(name: str, columns: tuple[Any, ...]) -> None:
        factor, unit = 1.0, "nm" if name == "z" else ""
        if columns[0] in IN_PIXELS:
            factor, unit = (1.0, "px") if size is None else (size, "nm")
        found[name] = Quantity(name, columns, factor, unit)

    for name, wanted in _NAMED.items():
        if columns := tuple(column for column in wanted if column in numeric):
            add(name, columns)
    for column in numeric:
        if (column,) not in _NAMED.values():
            add(f"column {column}" if column in _NAMED else str(column), (column,))
    if "z" in found and not found["z"].sample(table).any():  # some tools write zeros for 2D
        del found["z"]
    return found


def standard_errors(table: pd.DataFrame) -> Floats | None:
    """Each row's lateral standard error in pixels: the root mean square of x's and y's."""
    columns = tuple(name for name in _NAMED["uncertainty"] if name in _numeric_columns(table))
    return Quantity("uncertainty", columns).values(table) if columns else None


def usual_range(values: Floats) -> Limits:
    """A range that is never empty and holds all of `values` but the outliers."""
    low, high = np.percentile(values, [0.2, 99.5]) if len(values) else (0.0, 1.0)
    margin = 0.0 if high - low > 1e-6 * abs(high) else max(abs(high) / 10, 0.5)
    return float(low - margin), float(high + margin)


def _numeric_columns(table: pd.DataFrame) -> list[Any]:
    dtypes = table.dtypes[~table.columns.duplicated(keep=False)]
    return [name for name, dtype in dtypes.items() if dtype.kind in "iufb"]
