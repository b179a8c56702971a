"""Reading Picasso's HDF5 and YAML, and the exact table that our own files keep beside ``/locs``."""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from numpy.typing import NDArray

from napari_psfit.io.tables import hdf5, stored
from napari_psfit.io.tables.foreign import (
    Foreign,
    check_unit,
    convert,
    movie_shape,
    positive_number,
)
from napari_psfit.io.tables.layouts import PICASSO
from napari_psfit.io.tables.limits import check_column_count, read_metadata

BLOCK_ROWS = 2**13
"""Records that stay in the processor's cache while they are split into columns, or joined."""

_DEEPEST_YAML = 50


def read(path: Path, file: Any, pixel_size_nm: float | None, unit: str | None) -> pd.DataFrame:
    """The table in an open file."""
    check_unit(path, "px", unit)
    description = hdf5.text(file, "psfit/description")
    document = stored.parse_description(description, path) if description else None
    source = Foreign(path, pd.DataFrame(), PICASSO)
    fields, checksum = _read_fields(source, hdf5.dataset(file, "locs"))
    if document is not None and document["locs_crc32"] == checksum:
        columns = [
            fields[entry["field"]] if "field" in entry else _exact_column(file, index)
            for index, entry in enumerate(document["columns"])
        ]
        return stored.restore(document, columns, pixel_size_nm)
    if description:
        source.warn("was changed by another program, so it is read as Picasso would read it.")
    source.table = pd.DataFrame(fields, copy=False)
    info = _embedded_info(file) | _yaml_info(source)
    source.pixel_size_nm = positive_number(info.get("Pixelsize", info.get("Camera.Pixelsize")))
    source.movie_shape = movie_shape(*map(info.get, ("Frames", "Height", "Width")))
    return convert(source, pixel_size_nm, unit)


def _exact_column(file: Any, index: int) -> NDArray[Any]:
    """The exact values of a column that ``/locs`` could not hold."""
    values = hdf5.numbers(file, f"psfit/columns/{index}")
    if values is None:
        raise KeyError(f"column {index} is missing")
    return values


def yaml_settings(path: Path) -> dict[str, str]:
    """The plain settings in Picasso's YAML, those of later documents winning.

    Only the parser's events are looked at, so no tag builds an object and no alias is expanded.
    """
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    settings = {}
    for document in _top_levels(yaml.parse(read_metadata(path), loader)):
        pairs = zip(document[::2], document[1::2], strict=False)
        settings |= {key: value for key, value in pairs if key and value is not None}
    return settings


def _top_levels(events: Iterator[Any]) -> Iterator[list[str | None]]:
    """Each document's keys and values in turn, with None for all that is not a scalar."""
    depth, items = 0, list[str | None]()
    for event in events:
        if depth == 1 and isinstance(event, yaml.NodeEvent):
            items.append(getattr(event, "value", None))
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > _DEEPEST_YAML:
            raise yaml.YAMLError("nested too deeply")
        if isinstance(event, yaml.DocumentEndEvent):
            yield items
            items = []


def _read_fields(source: Foreign, records: Any) -> tuple[dict[str, NDArray[Any]], int]:
    """The fields of ``/locs``, and its checksum."""
    if records is None or records.ndim != 1:
        raise ValueError("/locs is not a list of records")
    dtype = records.dtype
    check_column_count(len(dtype), repr(source.path.name))
    kinds = {name: dtype[name].kind for name in dtype.names}
    if others := [name for name, kind in kinds.items() if kind not in "biufSO"]:
        source.warn(f"has fields that are neither numbers nor text, which are left out: {others}.")
    fields = {
        name: np.empty(len(records), dtype[name].newbyteorder("="))
        for name in kinds
        if name not in others
    }
    checksum = 0
    for start in range(0, len(records), BLOCK_ROWS):
        block = records[start : start + BLOCK_ROWS]
        checksum = checksum if dtype.hasobject else zlib.crc32(block.view(np.uint8), checksum)
        for name, values in fields.items():
            values[start : start + BLOCK_ROWS] = block[name]
    for name in (name for name in fields if kinds[name] in "SO"):
        cells = (c.decode(errors="replace") if isinstance(c, bytes) else c for c in fields[name])
        fields[name] = np.array([str(cell) for cell in cells], object)
    return fields, checksum


def _embedded_info(file: Any) -> dict[str, Any]:
    """The settings that Picasso 0.11 keeps in the file itself."""
    try:
        documents = json.loads(hdf5.text(file, "metadata") or "[]")
        return {key: value for document in documents for key, value in document.items()}
    except (json.JSONDecodeError, UnicodeError, TypeError, AttributeError, RecursionError):
        return {}


def _yaml_info(source: Foreign) -> dict[str, str]:
    side = source.path.with_suffix(".yaml")
    try:
        return yaml_settings(side) if side.is_file() else {}
    except yaml.YAMLError:
        source.warn(f"is read without {side.name!r}, which is not valid YAML.")
        return {}
