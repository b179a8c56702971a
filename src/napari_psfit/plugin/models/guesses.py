"""Whether a table's pixel size, and with it its nanometres, can be relied on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from napari_psfit.base.table import ASSUMED_PIXEL_SIZE_NM

Attrs = Mapping[Any, Any]

CAUTION = f"The pixel size is unknown: these lengths take it to be {ASSUMED_PIXEL_SIZE_NM:g} nm."


def was_read_in_nm(attrs: Attrs) -> bool:
    """Whether the table's nanometres are its file's own, so that its pixels were derived."""
    steps = attrs.get("history", [])
    return any(one.get("step") == "read" and one.get("unit") in ("nm", "um") for one in steps)


def is_guessed(attrs: Attrs) -> bool:
    """Whether the pixel size is none, or one that the reader assumed."""
    size, notes = attrs.get("pixel_size_nm"), attrs.get("notes", [])
    is_typed = any(one.get("step") == "pixel_size" for one in attrs.get("history", []))
    is_assumed = size == ASSUMED_PIXEL_SIZE_NM and any("no pixel size" in note for note in notes)
    return size is None or (is_assumed and not is_typed)


def true_pixel_size(attrs: Attrs) -> float | None:
    """The pixel size, unless nanometres that are worked out with it would rest on a guess."""
    return None if is_guessed(attrs) and not was_read_in_nm(attrs) else attrs.get("pixel_size_nm")
