"""Whose table an HDF5 file holds."""

from __future__ import annotations

from pathlib import Path
from types import ModuleType
from typing import Any

import h5py
import pandas as pd

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.tables import decode, picasso, pyme, pytables, smap, storm_analysis
from napari_psfit.io.tables.foreign import convert

# Each has `holds(file)`, and but for Picasso `read(path, file)`, which gives a `Foreign`.
_TOOLS = (picasso, decode, smap, storm_analysis, pytables, pyme)


def is_table(path: Path) -> bool:
    """Whether the file holds the table of a tool that we know."""
    with h5py.File(path, "r") as file:
        return _tool(file) is not None


def read(path: Path, pixel_size_nm: float | None, unit: str | None) -> pd.DataFrame:
    """The table in the file, in our conventions."""
    with h5py.File(path, "r") as file:
        tool = _tool(file)
        if tool is None:
            held = ", ".join(map(repr, list(file)[:5])) or "nothing"
            raise PsfitError(
                f"{path.name!r} holds no table with x and y of Picasso, DECODE, SMAP, PYME, "
                f"storm-analysis or pandas, but {held}: if it is a movie, localize it, or open it "
                "with open_movie."
            )
        if tool is picasso:
            return picasso.read(path, file, pixel_size_nm, unit)
        source = tool.read(path, file)
    return convert(source, pixel_size_nm, unit)


long_table = picasso.long_table


def description(path: Path) -> dict[str, Any] | None:
    """What the file says of its table, if it is one of our own."""
    with h5py.File(path, "r") as file:
        return picasso.description(path, file)


def _tool(file: Any) -> ModuleType | None:
    return next((tool for tool in _TOOLS if tool.holds(file)), None)
