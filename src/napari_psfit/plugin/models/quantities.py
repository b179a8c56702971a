"""What a table can be filtered and coloured by: every column of numbers, and two of their means."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.analysis.colours import LABELS
from napari_psfit.analysis.filtering import MEANS, Limits, Quantity
from napari_psfit.base.table import IN_PIXELS
from napari_psfit.plugin.models.guesses import true_pixel_size

Floats = NDArray[np.float64]

FILTERS = ("uncertainty", "photons", "width", "chi-square", "z", "neighbours")
"""Those that the Filter tab shows unasked."""

_NAMED = {"frame": ("frame",), "photons": ("photons",), **MEANS}
_NAMED |= {"chi-square": ("chi2",), "z": ("z_nm",)}
_SAMPLE_ROWS = 100_000


@dataclass(frozen=True, kw_only=True)
class NamedQuantity(Quantity):
    name: str  # in the widget
    keyword: str  # in `filter_rows`
    unit: str = ""

    @property
    def title(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def is_label(self) -> bool:
        return self.name.casefold() in LABELS

    def sample(self, table: pd.DataFrame) -> Floats:
        """The finite values of enough evenly spaced rows to show their distribution."""
        values = self.values(table.iloc[:: 1 + len(table) // _SAMPLE_ROWS])
        return values[np.isfinite(values)]


class Axis(NamedTuple):
    """That of a histogram. A place on it runs from 0 to 1."""

    low: float
    high: float
    is_log: bool = False

    @classmethod
    def of(cls, values: Floats) -> Axis:
        """Logarithmic if most of `values` would else crowd into its first fifth."""
        low, high = usual_range(values)
        return cls(
            low, high, bool(low > 0 and len(values) and np.median(values) < low + (high - low) / 5)
        )

    def value(self, place: float) -> float:
        if self.is_log:
            return float(self.low * (self.high / self.low) ** place)
        return self.low + place * (self.high - self.low)

    def place(self, value: float) -> float:
        value = min(max(value, self.low), self.high)
        if self.is_log:
            return float(np.log(value / self.low) / np.log(self.high / self.low))
        return (value - self.low) / (self.high - self.low)

    def edges(self, bins: int) -> list[float]:
        return [self.value(k / bins) for k in range(bins + 1)]

    def ticks(self) -> list[float]:
        """Round values, no more than about six."""
        from matplotlib.ticker import LogLocator, MaxNLocator

        span = self.high / self.low if self.is_log else 0
        locator = LogLocator(subs=(1, 2, 5) if span < 200 else (1,)) if span > 5 else MaxNLocator(5)
        ticks = locator.tick_values(self.low, self.high)
        return [float(tick) for tick in ticks if self.low <= tick <= self.high]


def quantities_of(table: pd.DataFrame) -> dict[str, NamedQuantity]:
    """The quantities that the columns of `table` allow, lengths in nm if it has a pixel size."""
    found: dict[str, NamedQuantity] = {}
    numeric, size = _numeric_columns(table), true_pixel_size(table.attrs)

    def add(name: str, columns: tuple[Any, ...]) -> None:
        keyword = name if name in MEANS and columns[1:] else str(columns[0])
        factor, unit = 1.0, "px" if columns[0] in IN_PIXELS else "nm" * (name == "z")
        if unit == "px" and size is not None and f"{keyword}_nm" not in table:
            keyword, factor, unit = f"{keyword}_nm", size, "nm"
        if not columns[1:] or keyword not in table:  # or the keyword would mean that column
            found[name] = NamedQuantity(columns, factor, name=name, keyword=keyword, unit=unit)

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
    return Quantity(columns).values(table) if columns else None


def usual_range(values: Floats) -> Limits:
    """A range that is never empty and holds all of `values` but the outliers."""
    low, high = np.percentile(values, [0.2, 99.5]) if len(values) else (0.0, 1.0)
    margin = 0.0 if high - low > 1e-6 * abs(high) else max(abs(high) / 10, 0.5)
    return float(low - margin), float(high + margin)


def _numeric_columns(table: pd.DataFrame) -> list[Any]:
    dtypes = table.dtypes[~table.columns.duplicated(keep=False)]
    return [name for name, dtype in dtypes.items() if dtype.kind in "iufb"]
