"""Our HDF5: ``/locs`` for Picasso, and under ``/psfit`` whatever that cannot hold exactly.

Picasso silently drops each row that has a NaN or infinity in any field, a position outside the
frame, or a negative size. So ``/locs`` holds none of these.
"""

from __future__ import annotations

import json
import math
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import yaml
from numpy.typing import NDArray

from napari_psfit._version import __version__
from napari_psfit.base.errors import PsfitError, warn, worded
from napari_psfit.base.table import ASSUMED_PIXEL_SIZE_NM, pixel_size_of
from napari_psfit.io.atomic import atomic_paths
from napari_psfit.io.long_table import LongTable
from napari_psfit.io.tables import stored
from napari_psfit.io.tables.foreign import movie_shape
from napari_psfit.io.tables.limits import MAX_COLUMNS
from napari_psfit.io.tables.picasso import BLOCK_ROWS, yaml_settings

_FIELDS = {
    "frame": "frame",
    "x": "x",
    "y": "y",
    "photons": "photons",
    "sigma_x": "sx",
    "sigma_y": "sy",
    "background": "bg",
    "x_err": "lpx",
    "y_err": "lpy",
    "z_nm": "z",
    "z_err_nm": "lpz",
}
_OPTIONAL = ("z", "lpz")
_NEVER_NEGATIVE = ("photons", "sx", "sy", "lpx", "lpy", "lpz", "ellipticity")
_JUST_INSIDE = 1e-6  # px; Picasso loads a row at exactly 0, but does not draw it
_LONGEST_FIELD_NAME = 56  # bytes; HDF5 has 64 KiB for all of them
_OUTSIDE = (
    "Picasso will skip the rows of {file} that lie outside the frame, where {name} is below -0.5 "
    "({count:,} in all); napari-psfit reads them back."
)
_ZEROED = (
    "Picasso skips rows where {name} is negative or missing, so in {file} it sees 0 there "
    "({count:,} in all); napari-psfit reads the true values back."
)


def write(table: LongTable, path: Path) -> None:
    """Write the HDF5 file and its YAML. A first pass finds which columns Picasso can hold."""
    encoded = stored.Encoded(table)
    entries, extremes = encoded.entries, [stored.narrowed(one) for one in encoded.extremes()]
    fields, sources = _split(entries, extremes)
    for field, source in _expected_by_picasso(table.head, fields).items():
        fields[field], sources[field] = np.zeros(0, np.int32), sources[source]
        for entry in entries:  # a `group` from before ours gives way
            if entry.get("field") == field:
                del entry["field"]
    info = _info(table.head, fields, path)
    dtype = np.dtype([(name, values.dtype.newbyteorder("<")) for name, values in fields.items()])
    side = path.with_suffix(".yaml")
    sides = [side] if _may_replace(side, path) else []
    with atomic_paths(*sides, path) as drafts:
        if sides:
            drafts[0].write_text(yaml.safe_dump(info), encoding="ascii")
        with new_hdf5(drafts[-1]) as file:
            records = file.create_dataset("locs", (len(table),), dtype)
            exact = {
                index: file.create_dataset(f"psfit/columns/{index}", (len(table),), values.dtype)
                for index, values in enumerate(extremes)
                if "field" not in entries[index]
            }
            start, checksum, unseen = 0, 0, Counter[tuple[str, str]]()
            for numbers in encoded:
                for index, column in exact.items():
                    column[start : start + len(numbers[0])] = numbers[index]
                part = {field: numbers[index] for field, index in sources.items()}
                for name, field in _FIELDS.items():
                    if field in part:
                        part[field] = _for_picasso(name, part[field], unseen)
                checksum = _write_records(records, start, part, checksum)
                start += len(numbers[0])
            file["metadata"] = json.dumps([info])
            file["psfit/description"] = stored.describe(table.head, entries, locs_crc32=checksum)
        for (name, words), count in (+unseen).items():
            warn(words.format(name=name, file=repr(path.name), count=count))


@contextmanager
def new_hdf5(path: Path) -> Iterator[h5py.File]:
    """Through a Python file, so that a full disk is an OSError and no failure deep in HDF5."""
    try:
        with path.open("rb+") as raw, h5py.File(raw, "w") as file:
            yield file
    except SystemError as error:  # what Python 3.13 makes of h5py's writing on after the OSError
        if isinstance(error.__cause__, OSError):
            raise error.__cause__ from None
        raise


def _split(
    entries: list[stored.Entry], extremes: list[NDArray[Any]]
) -> tuple[dict[str, NDArray[Any]], dict[str, int]]:
    """The extremes of Picasso's fields, and the column that each is made from.

    An entry gets the name of its ``field``, if that restores the column.
    """
    fields = {
        field: np.zeros(0, np.uint32 if field == "frame" else np.float32)
        for field in _FIELDS.values()
        if field not in _OPTIONAL
    }
    sources = {}
    for index, (entry, values) in enumerate(zip(entries, extremes, strict=True)):
        name = str(entry["name"])
        field = _FIELDS.get(name, name)
        if name in _FIELDS:
            fields[field] = _for_picasso(name, values, Counter())
        elif "values" in entry or not _has_room(fields, field) or _rejected(field, values).any():
            continue
        else:
            fields[field] = values
        sources[field] = index
        is_moved = name in ("x", "y") and (values < 0).any()
        if name == "frame" or (fields[field] is values and not is_moved):
            entry["field"] = field
    return fields, sources


def _expected_by_picasso(locs: pd.DataFrame, fields: dict[str, NDArray[Any]]) -> dict[str, str]:
    """Picasso's names for some of our columns, and the field that each is a copy of."""
    steps = [
        "cluster" if step.get("step") == "find_clusters" else "region"
        for step in locs.attrs.get("history", [])
        if step.get("step") == "find_clusters" or step.get("action") == "number"
    ]
    older = () if "group" in fields else ("region", "cluster")
    sources = {"group": (*steps[::-1], *older)}
    sources |= {} if "len" in fields else {"len": ("span_frames", "n_frames")}
    sources |= {} if "n" in fields else {"n": ("n_frames",)}
    found = {field: [name for name in names if name in fields] for field, names in sources.items()}
    return {field: names[0] for field, names in found.items() if names}


def _has_room(fields: dict[str, NDArray[Any]], field: str) -> bool:
    """Whether ``/locs`` can take an extra field of this name."""
    fits = field.isprintable() and 0 < len(field.encode()) <= _LONGEST_FIELD_NAME
    return (
        fits and field not in (*fields, *_OPTIONAL) and len(fields) + len(_OPTIONAL) < MAX_COLUMNS
    )


def _rejected(field: str, values: NDArray[Any]) -> NDArray[np.bool_]:
    wrong: NDArray[np.bool_] = ~np.isfinite(values)
    return wrong | (values < 0) if field in _NEVER_NEGATIVE else wrong


def _for_picasso(name: str, values: NDArray[Any], unseen: Counter[tuple[str, str]]) -> NDArray[Any]:
    """One of Picasso's own fields: `values` itself, if Picasso takes it as it is."""
    field = _FIELDS[name]
    with np.errstate(over="ignore"):
        values = values.astype(np.uint32 if field == "frame" else np.float32, copy=False)
    zeroed = _rejected(field, values)
    if field in ("x", "y") and (values < 0).any():
        # Picasso's frame begins at the first pixel's centre, and ours at its edge.
        zeroed |= (values < 0) & (values >= -0.5)
        unseen[name, _OUTSIDE] += int(np.sum(values < -0.5))
    if zeroed.any():
        unseen[name, _ZEROED] += int(zeroed.sum())
        zero = _JUST_INSIDE if field in ("x", "y") else 0
        values = np.where(zeroed, values.dtype.type(zero), values)
    return values


def _info(locs: pd.DataFrame, fields: dict[str, NDArray[Any]], path: Path) -> dict[str, Any]:
    """Picasso's description of the movie, made large enough for every row."""
    recorded = locs.attrs.get("movie_shape")
    shape = movie_shape(*recorded) if isinstance(recorded, list | tuple) else None
    frames, height, width = (
        max(size, math.floor(fields[field].max(initial=0)) + 1)
        for field, size in zip(("frame", "y", "x"), [1, 1, 1, *(shape or [])][-3:], strict=True)
    )
    info = {"Generated by": f"napari-psfit {__version__}"}
    size = pixel_size_of(locs)
    if size is None:  # Picasso's renderer needs one
        size = ASSUMED_PIXEL_SIZE_NM
        warn(
            worded(
                "The table has no pixel size, so Picasso will show {} at {} nm a pixel: give "
                "{pixel_size_nm} for true nanometres.",
                repr(path.name),
                f"{size:g}",
            )
        )
    return {**info, "Frames": frames, "Height": height, "Width": width, "Pixelsize": size}


def _may_replace(side: Path, path: Path) -> bool:
    """Whether the YAML is free, or describes nothing but the table that is being replaced."""
    if not side.exists():
        return True
    try:
        settings = yaml_settings(side)
    except PsfitError:
        settings = {}
    suffixes = (".raw", ".RAW", ".h5" if path.suffix.lower() == ".hdf5" else ".hdf5")
    shared = any(path.with_suffix(suffix).exists() for suffix in suffixes)
    ours = str(settings.get("Generated by")).startswith("napari-psfit")
    if not shared and (ours or (path.exists() and "Width" in settings)):
        return True
    warn(
        f"{side.name!r} belongs to another file and is left as it is, but Picasso will take the "
        f"frame and pixel size of {path.name!r} from it: name the table "
        f"{path.stem + '_locs' + path.suffix!r} to give it its own."
    )
    return False


def _write_records(records: Any, first: int, fields: dict[str, NDArray[Any]], checksum: int) -> int:
    """Write a part of ``/locs`` from the row `first` on, and return the checksum so far."""
    rows = len(fields["x"])
    for start in range(0, rows, BLOCK_ROWS):
        block = np.zeros(min(BLOCK_ROWS, rows - start), records.dtype)
        for name, values in fields.items():
            block[name] = values[start : start + BLOCK_ROWS]
        records[first + start : first + start + len(block)] = block
        checksum = zlib.crc32(block.view(np.uint8).data, checksum)
    return checksum
