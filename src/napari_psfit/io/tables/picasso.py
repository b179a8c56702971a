"""Reading Picasso's HDF5 and YAML, and the exact table that our own files keep beside ``/locs``."""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.base.memory import check_memory
from napari_psfit.io.headers import read_yaml
from napari_psfit.io.long_table import PART_ROWS, LongTable
from napari_psfit.io.tables import hdf5, stored
from napari_psfit.io.tables.foreign import (
    Foreign,
    check_unit,
    convert,
    movie_shape,
    positive_number,
)
from napari_psfit.io.tables.limits import check_column_count
from napari_psfit.io.tables.tools import PICASSO

BLOCK_ROWS = 2**13
"""Records that stay in the processor's cache while they are split into columns, or joined."""


def holds(file: Any) -> bool:
    """Whether the open file has Picasso's records."""
    return _records_name(file) is not None


def _records_name(file: Any) -> str | None:
    """Where the localizations are, or else the centres of clusters or picks."""
    for name in ("locs", "clusters", "groups"):
        fields = getattr(getattr(hdf5.member(file, name), "dtype", None), "names", None) or ()
        if all(PICASSO.candidates(axis, fields) for axis in "xy"):
            return name
    return None


def read(path: Path, file: Any, pixel_size_nm: float | None, unit: str | None) -> pd.DataFrame:
    """The table in an open file."""
    check_unit(path, "px", unit)
    document = description(path, file)
    source = Foreign(path, pd.DataFrame(), PICASSO)
    fields, checksum = _read_fields(source, hdf5.dataset(file, _records_name(file) or "locs"))
    if document is not None and document["locs_crc32"] == checksum:
        columns = [
            fields[entry["field"]] if "field" in entry else _exact_column(file, index)
            for index, entry in enumerate(document["columns"])
        ]
        return stored.restore(document, columns, pixel_size_nm)
    if "psfit" in file:
        source.warn("was changed by another program, so it is read as Picasso would read it.")
    source.table = pd.DataFrame(fields, copy=False)
    add_info(source, file)
    return convert(source, pixel_size_nm, unit)


def long_table(path: Path, pixel_size_nm: float | None, unit: str | None) -> LongTable | None:
    """The table in parts, if the file is as we wrote it."""
    with h5py.File(path, "r") as file:
        document, records = description(path, file), hdf5.dataset(file, "locs")
        if document is None or records is None or records.ndim != 1 or records.dtype.hasobject:
            return None
        rows, checksum = len(records), 0
        for start in range(0, rows, PART_ROWS):
            checksum = zlib.crc32(records[start : start + PART_ROWS].view(np.uint8), checksum)
    if checksum != document["locs_crc32"]:
        return None
    check_unit(path, "px", unit)

    def numbers(file: Any, names: list[Any], span: slice) -> list[NDArray[Any]]:
        block = file["locs"][span]
        return [
            block[entry["field"]].copy() if "field" in entry else _exact_column(file, index, span)
            for index, entry in enumerate(document["columns"])
            if entry["name"] in names
        ]

    def parts(names: list[Any]) -> Iterator[pd.DataFrame]:
        with h5py.File(path, "r") as file:
            for start in range(0, rows, PART_ROWS):
                part = numbers(file, names, slice(start, start + PART_ROWS))
                yield stored.restore(stored.only(document, names), part, None)

    with h5py.File(path, "r") as file:
        head = numbers(file, [entry["name"] for entry in document["columns"]], slice(0))
    return LongTable(stored.restore(document, head, pixel_size_nm), rows, parts)


def add_info(source: Foreign, file: Any) -> None:
    """Give `source` the pixel size and the movie's shape, from the YAML or else from the file."""
    info = _embedded_info(file) | _yaml_info(source)
    source.pixel_size_nm = positive_number(info.get("Pixelsize", info.get("Camera.Pixelsize")))
    source.movie_shape = movie_shape(*map(info.get, ("Frames", "Height", "Width")))
    camera = info.get("Micro-Manager Metadata")
    if isinstance(camera, dict):  # a camera that streams has no interval but its exposure
        keys = [*(key for key in camera if str(key).endswith("ActualInterval-ms")), "Exposure-ms"]
        times = [positive_number(camera.get(key)) or 0 for key in keys]
        source.frame_time_s = round(max(times) / 1000, 9) or None


def description(path: Path, file: Any) -> dict[str, Any] | None:
    """What one of our own files says of its table."""
    return stored.parse_description(hdf5.text(file, "psfit/description") or b"", path)


def _exact_column(file: Any, index: int, span: Any = ()) -> NDArray[Any]:
    """The exact values of a column that ``/locs`` could not hold."""
    values = hdf5.numbers(file, f"psfit/columns/{index}", span)
    if values is None:
        raise KeyError(f"column {index} is missing")
    return values


def yaml_settings(path: Path) -> dict[str, Any]:
    """The settings in Picasso's YAML."""
    return _merged(read_yaml(path))


def _merged(documents: Any) -> dict[str, Any]:
    """Each step of Picasso adds a document, and the latest value of a setting holds."""
    steps = [one for one in documents if isinstance(one, dict)]
    return {key: value for step in steps for key, value in step.items()}


def _read_fields(source: Foreign, records: Any) -> tuple[dict[str, NDArray[Any]], int]:
    """The fields of ``/locs``, and its checksum."""
    if records is None or records.ndim != 1:
        raise ValueError("/locs is not a list of records")
    dtype = records.dtype
    check_column_count(len(dtype), repr(source.path.name))
    # As stored, and again as the table has them, which is mostly float64.
    size = len(records) * (dtype.itemsize + 8 * len(dtype))
    check_memory(size, f"Reading the {len(records):,} rows of {source.path.name!r}")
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
        return _merged(json.loads(hdf5.text(file, "metadata") or "[]"))
    except (json.JSONDecodeError, UnicodeError, TypeError, RecursionError):
        return {}


def _yaml_info(source: Foreign) -> dict[str, Any]:
    side = source.path.with_suffix(".yaml")
    try:
        return yaml_settings(side) if side.is_file() else {}
    except PsfitError as error:
        source.warn(f"is read without its YAML, as {error}")
        return {}
