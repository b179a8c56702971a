"""Our CSV: a table that ThunderSTORM imports, and a side file that restores the rest.

ThunderSTORM splits lines at every comma and takes every cell for a number, so the CSV has no comma
in a label, no empty cell and no text below the header.
"""

from __future__ import annotations

import os
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError, check_number, warn, worded
from napari_psfit.base.table import ASSUMED_PIXEL_SIZE_NM, LENGTHS, pixel_size_of
from napari_psfit.io.atomic import atomic_paths, check_writable
from napari_psfit.io.long_table import PART_ROWS, LongTable
from napari_psfit.io.tables import stored
from napari_psfit.io.tables.foreign import check_unit, positive_number
from napari_psfit.io.tables.limits import read_metadata
from napari_psfit.io.tables.tools import THUNDERSTORM

# In the order written. The names that a table of ours lacks are derived: see `_derived`.
_LABELS = {
    "id": "id",
    "frame": "frame",
    "x": "x [nm]",
    "y": "y [nm]",
    "z_nm": "z [nm]",
    "sigma [nm]": "sigma [nm]",
    "photons": "intensity [photon]",
    "background": "offset [photon]",
    "bkgstd [photon]": "bkgstd [photon]",
    "uncertainty_xy [nm]": "uncertainty_xy [nm]",
    "z_err_nm": "uncertainty_z [nm]",
    "sigma_x": "sigma1 [nm]",
    "sigma_y": "sigma2 [nm]",
    "x_err": "uncertainty_x [nm]",
    "y_err": "uncertainty_y [nm]",
    "sigma_x_err": "sigma_x_err [nm]",
    "sigma_y_err": "sigma_y_err [nm]",
}
_BLOCK_ROWS = 2**13


def side_path(path: Path) -> Path:
    """The file beside the CSV `path`."""
    return path.with_name(f"{path.name}.json")


def check_output(path: Path) -> None:
    """Refuse to write the CSV `path` if its side file would replace someone else's file."""
    side = check_writable(side_path(path))
    if side.exists() and stored.FORMAT.encode() not in read_metadata(side):
        raise PsfitError(
            f"The settings of {path.name!r} belong in {str(side)!r}, which holds something else: "
            "move that file or choose another name."
        )


def write(table: LongTable, path: Path) -> None:
    """Write the CSV and its side file. A first pass finds how many digits each column needs."""
    size = pixel_size_of(table.head)
    if size is None:
        size = ASSUMED_PIXEL_SIZE_NM
        warn(
            worded(
                "The table has no pixel size, so {} is written at {} nm a pixel: give "
                "{pixel_size_nm} for true nanometres.",
                repr(path.name),
                f"{size:g}",
            )
        )
    encoded = stored.Encoded(table)
    for entry, values in zip(encoded.entries, encoded.extremes(), strict=True):
        if entry["name"] not in ("x", "y", "frame"):  # a shift would cost these their last digits
            values = stored.narrowed(values)
        entry |= {"float32": True} if values.dtype == np.float32 else {}
    _give_labels(encoded.entries)
    with atomic_paths(side_path(path), path) as (side, draft):
        checksum = 0
        with draft.open("wb") as file:
            for block in _blocks(encoded, size):
                checksum = zlib.crc32(block, checksum)
                file.write(block)
        csv = {"bytes": draft.stat().st_size, "crc32": checksum, "nm_per_pixel": size}
        side.write_text(stored.describe(table.head, encoded.entries, csv=csv), encoding="ascii")


def description(path: Path) -> dict[str, Any] | None:
    """The side file, if it was written with exactly this CSV."""
    document = _side_document(path)
    csv = document.get("csv") if document else None
    if not isinstance(csv, dict) or csv.get("bytes") != path.stat().st_size:
        return None
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(2**20):
            checksum = zlib.crc32(block, checksum)
    return document if checksum == csv.get("crc32") else None


def read_own(path: Path, pixel_size_nm: float | None, unit: str | None) -> pd.DataFrame | None:
    """The table as it was written; None if the CSV has no side file that belongs to it."""
    advice = ""
    if document := description(path):
        check_unit(path, "nm", unit)
        with suppress(*stored.DAMAGE):
            return _restore(document, _read_csv(document, path), pixel_size_nm)
    elif document := _side_document(path):
        size = positive_number(document["attrs"].get("pixel_size_nm"))
        if size and pixel_size_nm is None:
            advice = f": if its pixel size still holds, give pixel_size_nm={size:g}"
    if _has_side_file(path):
        warn(
            f"{side_path(path).name!r} is ignored, as it or {path.name!r} has changed since they "
            f"were written together{advice}."
        )
    return None


def long_table(path: Path, pixel_size_nm: float | None, unit: str | None) -> LongTable | None:
    """As `read_own`, in parts."""
    if (document := description(path)) is None:
        return None
    check_unit(path, "nm", unit)

    def parts(names: list[Any]) -> Iterator[pd.DataFrame]:
        some = document | {"columns": stored.only(document, [*names, "x", "y"])["columns"]}
        with _read_csv(some, path, chunksize=PART_ROWS) as chunks:
            yield from (_restore(some, chunk, pixel_size_nm) for chunk in chunks)

    with path.open("rb") as file:
        rows = sum(block.count(b"\n") for block in iter(lambda: file.read(2**20), b"")) - 1
    with suppress(*stored.DAMAGE):
        first = _restore(document, _read_csv(document, path, nrows=1), pixel_size_nm)
        return LongTable(first.iloc[:0], rows, parts)
    return None


def _side_document(path: Path) -> dict[str, Any] | None:
    side = side_path(path)
    return stored.parse_description(read_metadata(side), side) if _has_side_file(path) else None


def _has_side_file(path: Path) -> bool:
    return os.path.isfile(side_path(path))  # noqa: PTH113 - Path.is_file raises on too long a name


def _scale_and_shift(name: Any, size: float) -> tuple[float, float]:
    """ThunderSTORM's value is (ours + shift) × scale."""
    shifts = {"x": THUNDERSTORM.origin, "y": THUNDERSTORM.origin, "frame": THUNDERSTORM.first_frame}
    return size if name in LENGTHS else 1, shifts.get(name, 0)


def _give_labels(entries: list[stored.Entry]) -> None:
    names = [entry["name"] for entry in entries]
    taken = [label for name, label in _LABELS.items() if name == label or name in names]
    for entry in entries:
        label = _LABELS.get(entry["name"]) if "values" not in entry else None
        entry["label"] = label or _safe_label(entry, taken)
        taken.append(entry["label"])


def _columns(
    entries: list[stored.Entry], numbers: list[NDArray[Any]], size: float, first: int
) -> dict[str, tuple[NDArray[Any], str]]:
    """By label, the CSV's numbers and format, for a part that begins at the row `first`."""
    columns: dict[str, tuple[NDArray[Any], str]] = {}
    for entry, values in zip(entries, numbers, strict=True):
        name, values = entry["name"], values.astype(np.float32) if "float32" in entry else values
        # These many digits bring back every float32, and every decimal that a float64 came from.
        style = "%d" if values.dtype.kind != "f" else "%.9g" if values.itemsize <= 4 else "%.15g"
        scale, shift = _scale_and_shift(name, size)
        if name == "frame":
            values, style = values.astype(np.int64) + int(shift), "%d"
        elif name in LENGTHS:
            values = (values.astype(np.float64) + shift) * scale
            style = "%.15g" if style == "%d" else style
        columns[entry["label"]] = values, style
    columns.setdefault("id", (first + np.arange(1, len(numbers[0]) + 1), "%d"))
    for label, values in _derived({label: values for label, (values, _) in columns.items()}):
        columns.setdefault(label, (values, "%.7g"))
    return {label: columns[label] for label in _LABELS.values() if label in columns} | columns


def _derived(columns: dict[str, NDArray[Any]]) -> Iterator[tuple[str, NDArray[Any]]]:
    """The columns that ThunderSTORM's renderer and filters look for."""
    if "sigma1 [nm]" in columns and "sigma2 [nm]" in columns:
        yield "sigma [nm]", np.sqrt(np.abs(columns["sigma1 [nm]"] * columns["sigma2 [nm]"]))
    if "uncertainty_x [nm]" in columns and "uncertainty_y [nm]" in columns:
        errors = columns["uncertainty_x [nm]"], columns["uncertainty_y [nm]"]
        yield "uncertainty_xy [nm]", np.hypot(*errors) / np.sqrt(2)
    if "offset [photon]" in columns:  # the background's shot noise
        yield "bkgstd [photon]", np.sqrt(np.maximum(columns["offset [photon]"], 0.0))


def _safe_label(entry: stored.Entry, taken: list[str]) -> str:
    """A user's name for a column, such that no spreadsheet splits it or takes it for a formula."""
    label = "".join(char if char.isprintable() else " " for char in str(entry["name"]))
    label = " ".join(re.sub(r'[",;|]', " ", label).split())
    label += " [code]" if "values" in entry else ""
    # ThunderSTORM tells columns apart without their units.
    names = {other.split("[")[0].strip() for other in taken}
    while not re.match(r"\w", label) or label.split("[")[0].strip() in names:
        label = f"_{label}"
    return label


def _blocks(encoded: stored.Encoded, size: float) -> Iterator[bytes]:
    labels, done = _columns(encoded.entries, encoded.empty, size, 0), 0
    yield (",".join(f'"{label}"' for label in labels) + "\n").encode()
    for numbers in encoded:
        columns = _columns(encoded.entries, numbers, size, done).values()
        line = ",".join(style for _, style in columns) + "\n"
        for start in range(0, len(numbers[0]), _BLOCK_ROWS):
            cells = (values[start : start + _BLOCK_ROWS].tolist() for values, _ in columns)
            text = "".join(map(line.__mod__, zip(*cells, strict=True)))
            if "n" in text:  # in Java's spelling
                text = text.replace("inf", "Infinity").replace("nan", "NaN")
            yield text.encode()
        done += len(numbers[0])


def _read_csv(document: dict[str, Any], path: Path, **options: Any) -> Any:
    entries = document["columns"]
    labels = [entry["label"] for entry in entries]
    floats = [entry["label"] for entry in entries if str(entry["dtype"]).startswith("float")]
    return pd.read_csv(path, usecols=labels, dtype=dict.fromkeys(floats, "float64"), **options)


def _restore(
    document: dict[str, Any], table: pd.DataFrame, pixel_size_nm: float | None
) -> pd.DataFrame:
    size = check_number(
        "The side file's nm_per_pixel", document["csv"]["nm_per_pixel"], 0, above=True
    )
    if pixel_size_nm is not None and document["attrs"].get("pixel_size_nm") is not None:
        size = pixel_size_nm  # the file's nanometres were true, and stay so
    columns = []
    for entry in document["columns"]:
        values = table.pop(entry["label"]).to_numpy(None if len(table) else np.int64)
        scale, shift = _scale_and_shift(entry["name"], size)
        if entry["name"] in LENGTHS:
            values = values / scale
            if str(entry["dtype"]).lower().startswith(("int", "uint")):
                entry["dtype"] = "float64"
        values = values - shift if shift else values
        columns.append(np.require(values, np.float32 if entry.get("float32") else None, "W"))
    locs = stored.restore(document, columns, pixel_size_nm)
    stored.check_table(locs)  # the side file is text, which people edit
    return locs
