"""What a tool's labels do not tell, but its values, its title or a row of units do."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from napari_psfit.base.errors import PsfitError
from napari_psfit.base.table import LENGTHS
from napari_psfit.io.tables import decode, tools
from napari_psfit.io.tables.foreign import Foreign
from napari_psfit.io.tables.labels import parse_label
from napari_psfit.io.tables.layouts import DEPTHS, GENERIC, unit_fault

_AXIS = re.compile(r"axis\d")
# Picasso 0.11.3 writes its values for NIS in another order than its labels.
_NIS_LABELS_MEANT = {
    **{"channel": "Width", "width": "BG", "bg": "Area"},
    **{"length": "Frame", "area": "Channel", "frame": "Length"},
}


def labelled(path: Path, table: pd.DataFrame) -> Foreign:
    """A binary table whose labels are all that tells whose it is."""
    labels = list(map(str, table.columns))
    layout = tools.recognise(labels)
    if layout is None:
        fault = (
            unit_fault(labels) or f"has no x and y among its columns, {labels[:20]}: name them so."
        )
        raise PsfitError(f"{path.name!r} {fault}")
    source = Foreign(path, table, layout)
    refine(source)
    return source


def add_units(source: Foreign, units: Mapping[str, str]) -> None:
    """Put the units that a file lists apart into the labels of the columns that we convert."""
    renamed, source.units = {}, units
    for label, spelled in units.items():
        with_unit = f"{label} [{spelled.strip('([ ])')}]"
        if parse_label(label).unit or not parse_label(with_unit).unit:
            continue
        if any(source.layout.candidates(name, [label]) for name in (*LENGTHS, *DEPTHS)) or any(
            source.layout.candidates(name, [with_unit]) for name in ("photons", "background")
        ):
            renamed[label] = with_unit
    source.table = source.table.rename(columns=renamed)


def refine(source: Foreign, title: Sequence[Sequence[str]] = ()) -> None:
    """Settle the layout of `source`. `title` holds the cells of the lines above its header."""
    layout = source.layout
    if layout is tools.THUNDERSTORM and _is_picassos(source.table):
        source.layout = tools.PICASSO_EXPORT
    elif layout is tools.PICASSO_FOR_NIS:
        _reorder_for_nis(source)
    elif layout is tools.NAPARI:
        _name_axes(source)
    elif layout is tools.DECODE:
        decode.read_title(source, [",".join(cells) for cells in title])
    elif layout is tools.PALMTRACER:
        pairs = (pair for lines in pairwise(title) for pair in zip(*lines, strict=False))
        size = next(
            (cell for label, cell in pairs if parse_label(label) == ("pixelsize", "um")), ""
        )
        source.set_pixel_sides(*[size.replace(",", ".")] * 2, nm_per_unit=1000)
    elif layout is tools.ONI_CODI:
        _add_errors(source)
    elif layout is tools.LEICA_GSD:
        _check_stacks(source)


def _by_key(table: pd.DataFrame) -> dict[str, str]:
    return {parse_label(label).key: label for label in reversed(table.columns)}


def _is_picassos(table: pd.DataFrame) -> bool:
    """Picasso exports ThunderSTORM's labels, but no noise, ids from 0, and whole photons."""
    numbers = table.select_dtypes("number")
    columns = {key: numbers[label].dropna() for key, label in _by_key(numbers).items()}
    if "uncertaintyx" in columns:  # ours, perhaps of a table that once came from Picasso
        return False
    if "bkgstd" not in columns or columns["bkgstd"].empty or columns["bkgstd"].any():
        return False
    if "id" in columns and (columns["id"] == 0).any():
        return True
    keys = ("intensity", "offset")  # of rows that were filtered, so that the first is gone
    return "uncertaintyxy" in columns and all(
        key in columns and (columns[key] % 1 == 0).all() for key in keys
    )


def _reorder_for_nis(source: Foreign) -> None:
    """The channel and the length are always 1, so they show which order the file has."""
    table, labels = source.table, _by_key(source.table)
    last = table[[labels["area"], labels["frame"]]].dropna()
    if len(last) and (last == 1).all(axis=None):
        source.table = table.rename(columns={labels[k]: v for k, v in _NIS_LABELS_MEANT.items()})


def _name_axes(source: Foreign) -> None:
    """A layer's last two axes are y and x. Features of those names go stale when a point moves."""
    labels = list(source.table.columns)
    axes = {key: label for key, label in _by_key(source.table).items() if _AXIS.fullmatch(key)}
    *leading, y, x = (axes[key] for key in sorted(axes))
    columns = {**GENERIC.columns, "y": parse_label(y).key, "x": parse_label(x).key}
    if leading and not GENERIC.candidates("frame", labels):
        first = source.table[leading[0]].replace([np.inf, -np.inf], np.nan).dropna()
        counts = first.dtype.kind in "iuf" and ((first % 1 == 0) & (first >= 0)).all()
        if counts:
            columns["frame"] = parse_label(leading[0]).key
        if unknown := ", ".join(map(repr, leading[1:] if counts else leading)):
            guess = f", and {leading[0]!r} is taken for the frame" if counts else ""
            source.warn(f"does not say what {unknown} is, so that is left unconverted{guess}.")
    source.layout = replace(source.layout, columns=columns)


def _add_errors(source: Foreign) -> None:
    for axis in "yx":
        variance = source.table.get(f"variance_{axis}[nm^2]")
        if variance is not None and variance.dtype.kind in "iuf":
            source.table[f"{axis}_err [nm]"] = np.sqrt(variance.where(variance >= 0))


def _check_stacks(source: Foreign) -> None:
    labels = _by_key(source.table)
    if not {"stackid", "frameid"} <= labels.keys():
        raise source.error("has a damaged header: its stackID or frameID cannot be read.")
    pairs = source.table[[labels["stackid"], labels["frameid"]]].drop_duplicates()
    if pairs[labels["frameid"]].duplicated().any():
        source.warn(
            "joins recordings that each count their frames from 0: "
            f"tell them apart by {labels['stackid']!r}."
        )
