"""What a table can be filtered and coloured by."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.table import pixel_size_of

Floats = NDArray[np.float64]
Limits = tuple[float, float]

NO_LIMITS = (-math.inf, math.inf)
FILTERS = ("uncertainty", "photons", "width", "chi-square", "z")
COLOURS = ("frame", "photons", "uncertainty", "z")

_COLUMNS = {
    "frame": (("frame",), ""),
    "uncertainty": (("x_err", "y_err"), "px"),
    "photons": (("photons",), ""),
    "width": (("sigma_x", "sigma_y"), "px"),
    "chi-square": (("chi2",), ""),
    "z": (("z_nm",), "nm"),
}
_SAMPLE_ROWS = 100_000


@dataclass(frozen=True)
class Quantity:
    """A number for each row, as an expression that the widget and its scripts both evaluate."""

    name: str
    expression: str
    unit: str

    def values(self, table: pd.DataFrame) -> Floats:
        return evaluate(self.expression, table).to_numpy(float, na_value=np.nan)

    def sample(self, table: pd.DataFrame) -> Floats:
        """The finite values of enough evenly spaced rows to show their distribution."""
        values = self.values(table.iloc[:: 1 + len(table) // _SAMPLE_ROWS])
        return values[np.isfinite(values)]

    def condition(self, limits: Limits) -> str:
        """The query that keeps rows within `limits`, of which one may be infinite."""
        low, high = map(float, limits)
        above = f"{low!r} <= " if math.isfinite(low) else ""
        below = f" <= {high!r}" if math.isfinite(high) else ""
        return f"{above}{self.expression}{below}"


def evaluate(expression: str, table: pd.DataFrame) -> pd.Series[Any]:
    """``table.eval(expression)``, which swaps the warning filters and so is not thread-safe."""
    columns = {name: table[name] for name in re.findall(r"\w+", expression) if name in table}
    return pd.Series(pd.eval(expression, resolvers=[columns]))


def quantities_of(table: pd.DataFrame) -> dict[str, Quantity]:
    """The quantities that the columns of `table` allow, lengths in nm if it has a pixel size."""
    found = {}
    pixel_size = pixel_size_of(table)
    for name, (wanted, unit) in _COLUMNS.items():
        if expression := _expression(table, wanted):
            if unit == "px" and pixel_size is not None:
                expression, unit = f"{pixel_size!r} * {expression}", "nm"
            found[name] = Quantity(name, expression, unit)
    if "z" in found and not found["z"].sample(table).any():  # some tools write zeros for 2D
        del found["z"]
    return found


def standard_errors(table: pd.DataFrame) -> Floats | None:
    """Each row's lateral standard error in pixels: the root mean square of x's and y's."""
    expression = _expression(table, _COLUMNS["uncertainty"][0])
    return Quantity("uncertainty", expression, "px").values(table) if expression else None


def usual_range(values: Floats) -> Limits:
    """A range that is never empty and holds all of `values` but the outliers."""
    low, high = np.percentile(values, [0.2, 99.5]) if len(values) else (0.0, 1.0)
    margin = 0.0 if high - low > 1e-6 * abs(high) else max(abs(high) / 10, 0.5)
    return float(low - margin), float(high + margin)


def _expression(table: pd.DataFrame, wanted: tuple[str, ...]) -> str:
    names = [name for name in wanted if name in table and table.dtypes[name].kind in "iuf"]
    return f"sqrt(({names[0]}**2 + {names[1]}**2) / 2)" if len(names) == 2 else "".join(names)
