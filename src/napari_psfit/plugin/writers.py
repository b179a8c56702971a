"""napari's File > Save: a Points layer as a table of localizations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from napari_psfit.io.tables import write_localizations
from napari_psfit.plugin.points import table_of


def write_points(path: str, data: NDArray[Any], meta: Mapping[str, Any]) -> list[str]:
    """Save the layer's whole table, with the user's edits, in the format that `path` names."""
    write_localizations(table_of(data, meta), path)
    return [path]
