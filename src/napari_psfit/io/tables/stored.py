"""What our files share: any column as numbers, and a description that restores it."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError, warn
from napari_psfit.base.table import pixel_size_of, require_columns
from napari_psfit.io.long_table import LongTable, is_plain
from napari_psfit.io.tables.layouts import GENERIC
from napari_psfit.io.tables.limits import MAX_METADATA_BYTES, check_column_count

FORMAT = "psfit-table"
VERSION = 1

DAMAGE = (ValueError, KeyError, IndexError, TypeError, OverflowError, RuntimeError)
"""What following a description raises if it is not as we wrote it."""

Entry = dict[str, Any]
"""One column in a description: its ``name``, its ``dtype`` and, for text, its ``values``."""


class Encoded:
    """A table as `entries`, and in parts as a list of the numbers of each column.

    Text is encoded at once for all rows, and only plain numbers are read in parts.
    """

    def __init__(self, table: LongTable) -> None:
        self._table, head = table, table.head
        others = [name for name in head if not is_plain(head[name].dtype)]
        whole = table.whole(others, "Writing text") if others else head
        encoded = {name: encode(name, (whole if name in others else head)[name]) for name in head}
        self.entries = [entry for entry, _ in encoded.values()]
        self.empty = [values[:0] for _, values in encoded.values()]
        self._whole = {name: encoded[name][1] for name in others}

    def __iter__(self) -> Iterator[list[NDArray[Any]]]:
        for part in self._table.parts():
            rows = slice(part.index[0], part.index[-1] + 1)
            yield [
                self._whole[name][rows] if name in self._whole else part[name].to_numpy()
                for name in part
            ]

    def extremes(self) -> list[NDArray[Any]]:
        """A few values of each column, which show its range, any NaN and any need of float64."""
        found = [[values] for values in self.empty]
        for numbers in self:
            for kept, values in zip(found, numbers, strict=True):
                places = [values.argmin(), values.argmax(), _needs_double(values).argmax()]
                kept.append(values[places])
        return [np.concatenate(kept) for kept in found]


def check_table(locs: pd.DataFrame) -> None:
    """Refuse a table that cannot be written."""
    require_columns(locs, ("x", "y"), "Writing localizations")
    check_column_count(locs.shape[1], "The table")
    pixel_size_of(locs)
    names = [str(name) for name in locs.columns]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise PsfitError(f"The table has two columns named {min(repeated)!r}: rename one.")
    for name in filter(locs.columns.__contains__, GENERIC.columns):
        entry, values = encode(name, locs[name])
        if "values" in entry and len(values):
            raise PsfitError(f"The column {name!r} must hold numbers: convert or rename it.")
        if name in ("x", "y", "frame") and not np.isfinite(values).all():
            raise PsfitError(
                f"The table has no {name} in {np.sum(~np.isfinite(values)):,} of its rows: "
                "remove them before writing."
            )
        if name == "frame" and len(values) and not _are_frames(values):
            raise PsfitError(f"Frames must be whole numbers from 0 to {2**32 - 1:,}: correct them.")


def encode(name: Any, column: pd.Series[Any]) -> tuple[Entry, NDArray[Any]]:
    """A column's description and its numbers. Text becomes indices into ``values``, or −1."""
    dtype = column.dtype
    entry: Entry = {"name": name if type(name) is int else str(name), "dtype": str(dtype)}
    if isinstance(dtype, pd.CategoricalDtype):
        entry |= {"values": _plain_values(name, dtype.categories), "ordered": dtype.ordered}
        return entry, column.cat.codes.to_numpy()
    if dtype.kind == "O":
        column = column.infer_objects()
    if column.dtype.kind in "biuf":
        if isinstance(column.dtype, np.dtype):
            return entry, column.to_numpy()
        if column.hasnans:
            return entry, column.to_numpy(np.float64, na_value=np.nan)
        return entry, np.asarray(column.tolist())
    if column.dtype.kind in "mM":
        column = column.astype(str).where(column.notna())
    try:  # not by pandas.factorize, which in pandas 2 ends a text at its first NUL
        places = {cell: place for place, cell in enumerate(dict.fromkeys(column.dropna().tolist()))}
    except TypeError:
        raise _unstorable(name) from None
    codes = np.array([places.get(cell, -1) for cell in column.tolist()], np.int64)
    return entry | {"values": _plain_values(name, places)}, codes


def narrowed(values: NDArray[Any]) -> NDArray[Any]:
    """`values` as float32 if that loses nothing, as with the results of a fit."""
    is_enough = values.dtype == np.float64 and not _needs_double(values).any()
    return values.astype(np.float32) if is_enough else values


def decode(entry: Entry, numbers: NDArray[Any]) -> Any:
    """The column that `encode` was given."""
    dtype: Any = str(entry["dtype"])
    if "values" not in entry:
        if dtype == str(numbers.dtype):
            return numbers
        return pd.Series(numbers).astype(dtype)
    if dtype == "category":
        return pd.Categorical.from_codes(numbers, entry["values"], ordered=entry["ordered"])
    cells = np.array([*entry["values"], np.nan], object)[numbers.astype(np.int64)]
    # "str" is the text of pandas 3, where pandas 2 would spell a gap "nan".
    return pd.Series(cells, dtype=None if dtype == "str" and len(cells) else dtype)


def describe(locs: pd.DataFrame, columns: list[Entry], **details: Any) -> str:
    """The JSON that restores `locs` from its numbers."""
    attrs = _plain(locs.attrs)
    document = {"format": FORMAT, "version": VERSION, "attrs": attrs, **details, "columns": columns}
    text = json.dumps(document, indent=1) + "\n"
    if len(text) > MAX_METADATA_BYTES:
        raise PsfitError(
            f"The table's attrs and distinct texts take over {MAX_METADATA_BYTES >> 20} MiB, "
            "which is the limit: remove the largest of them."
        )
    return text


def parse_description(content: bytes, path: Path) -> dict[str, Any] | None:
    """What `describe` wrote; None if `content` is something else."""
    try:
        document = json.loads(content)
        if document["format"] != FORMAT:
            return None
        newer = document["version"] > VERSION
    except DAMAGE:
        return None
    if newer:
        raise PsfitError(
            f"{path.name!r} is of format version {document['version']}, and this napari-psfit "
            f"reads up to {VERSION}: update napari-psfit."
        )
    return dict(document) if isinstance(document.get("attrs"), dict) else None


def restore(
    document: dict[str, Any], columns: list[NDArray[Any]], pixel_size_nm: float | None
) -> pd.DataFrame:
    """The table that `document` describes, from the numbers of each column."""
    pairs = zip(document["columns"], columns, strict=True)
    locs = pd.DataFrame({entry["name"]: decode(entry, one) for entry, one in pairs}, copy=False)
    locs.attrs = dict(document["attrs"])
    if pixel_size_nm is not None:
        locs.attrs["pixel_size_nm"] = pixel_size_nm
    return locs


def only(document: dict[str, Any], names: list[Any]) -> dict[str, Any]:
    """The description of a part that has only these columns."""
    return {"attrs": {}, "columns": [one for one in document["columns"] if one["name"] in names]}


def _needs_double(values: NDArray[Any]) -> NDArray[np.bool_]:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(values.astype(np.float32) != values)


def _are_frames(values: NDArray[Any]) -> bool:
    whole = values.dtype.kind != "f" or (values == np.floor(values)).all()
    return bool(whole and values.min() >= 0 and int(values.max()) < 2**32)


def _plain(value: Any) -> Any:
    """`value` in the types that JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if not isinstance(value, str | int | float | os.PathLike | None):
        warn(
            f"The table's attrs hold a {type(value).__name__}, which is stored as text: use "
            "numbers, text, lists and dictionaries for values that must come back as they are."
        )
    return value if isinstance(value, str | int | float | None) else str(value)


def _plain_values(name: Any, values: Iterable[Any]) -> list[Any]:
    plain = [one.item() if isinstance(one, np.generic) else one for one in values]
    if not all(isinstance(one, str | int | float) for one in plain):
        raise _unstorable(name)
    return plain


def _unstorable(name: Any) -> PsfitError:
    return PsfitError(
        f"The column {name!r} holds something other than numbers or text: "
        "remove it, or convert it with astype(str)."
    )
