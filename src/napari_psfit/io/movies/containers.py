"""What HDF5 and Zarr have in common: a tree of arrays, with attributes that name their axes."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.formats import HDF5, LIF

_LISTED = 5
# Of xarray, HDF5's dimension scales, ilastik, NeXus, and those who follow OME's or PYME's names.
_AXES_KEYS = (
    *("arraydimensions", "dimensionlabels", "axistags", "axes", "dims", "dimensionnames"),
    *("axisorder", "axesorder", "dimorder", "dimensionorder"),
)


def holder(path: Path) -> Path:
    """`path`, or the file of several movies that it leads into."""
    files = (
        item for item in path.parents if item.suffix.lower() in (*HDF5.suffixes, *LIF.suffixes)
    )
    return next((item for item in files if item.is_file()), path)


def movie_names(arrays: Mapping[str, Any]) -> list[str]:
    """The arrays that could be the movie: the stacks of frames, or else the single images."""
    images = {name: a for name, a in arrays.items() if a.dtype.kind in "iuf" and a.ndim >= 2}
    images = {name: a for name, a in images.items() if min(a.shape[-2:]) >= 5}  # the smallest box
    return sorted([name for name, array in images.items() if array.ndim > 2] or images)


def only_movie(path: Path, names: Sequence[str]) -> str:
    """The one name in `names`."""
    if not names:
        raise PsfitError(
            f"{str(path)!r} holds no array of frames. If it is a table of localizations, "
            "use read_localizations or psfit convert."
        )
    if len(names) > 1:
        listed = ", ".join(names[:_LISTED]) + (", ..." if len(names) > _LISTED else "")
        raise PsfitError(
            f"{str(path)!r} holds {len(names)} movies ({listed}): "
            f"name one, as in {str(path / names[0])!r}."
        )
    return names[0]


def axis_labels(ndim: int, *owners: Mapping[str, Any]) -> list[str]:
    """The labels of an array's axes, from the attributes of the array itself or of its group."""
    for attributes in owners:
        names = {re.sub(r"[\W_]", "", name.lower()): name for name in attributes}
        for key in filter(names.__contains__, _AXES_KEYS):
            labels = _labels(attributes[names[key]])
            if len(labels) == ndim and any(labels):
                return labels
    return []


def _labels(value: Any) -> list[str]:
    """From a list, from JSON, from words such as "time, y, x", or from letters such as "tyx"."""
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    if isinstance(value, str) and value.lstrip().startswith(("{", "[")):
        with suppress(ValueError, RecursionError):
            value = json.loads(value)
    if isinstance(value, str):
        words = re.findall(r"\w+", value)
        return list(words[0]) if len(words) == 1 else words
    items = value.get("axes") if isinstance(value, dict) else value
    items = list(items) if isinstance(items, Iterable) else []
    items = [i.get("key", i.get("name")) if isinstance(i, dict) else i for i in items]
    labels = [
        item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items
    ]
    return _labels(labels[0]) if len(labels) == 1 and labels[0][:1].isalpha() else labels
