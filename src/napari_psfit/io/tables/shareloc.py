"""ShareLoc's .smlm: a ZIP archive of binary tables, which its ``manifest.json`` describes."""

from __future__ import annotations

import json
import math
import posixpath
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.tables import dialects
from napari_psfit.io.tables.foreign import Foreign, convert
from napari_psfit.io.tables.limits import MAX_METADATA_BYTES, check_column_count, check_expansion
from napari_psfit.io.tables.tools import SHARELOC

_MANIFEST = "manifest.json"


def is_table(path: Path) -> bool:
    """Whether the archive has a manifest."""
    with zipfile.ZipFile(path) as archive:
        return _MANIFEST in archive.namelist()


def read(path: Path, pixel_size_nm: float | None, unit: str | None) -> pd.DataFrame:
    """All the tables in the archive as one, with a ``channel`` if there are several."""
    with zipfile.ZipFile(path) as archive:
        manifest = _manifest(path, archive)
        files = [file for file in manifest["files"] if file.get("type") == "table"]
        if not files:
            raise PsfitError(f"{path.name!r} holds only images: choose an archive with a table.")
        sizes = (archive.getinfo(posixpath.normpath(file["name"])).file_size for file in files)
        check_expansion(path, sum(sizes))
        sources = [
            _table(path, archive, file, manifest["formats"][file["format"]]) for file in files
        ]
    source = sources[0]
    if len(sources) > 1:
        if len({tuple(one.table) for one in sources}) > 1:
            raise source.error("holds tables with different columns: save each in its own file.")
        for file, one in zip(files, sources, strict=True):
            one.table["channel"] = one.table.get("channel", str(file.get("channel")))
        source.table = pd.concat([one.table for one in sources], ignore_index=True)
    return convert(source, pixel_size_nm, unit)


def _manifest(path: Path, archive: zipfile.ZipFile) -> Any:
    names = archive.namelist()
    if _MANIFEST not in names:
        is_workbook = "xl/workbook.xml" in names or "content.xml" in names
        kind = "a workbook: save its sheet as CSV" if is_workbook else "an archive: unpack it"
        raise PsfitError(f"{path.name!r} is {kind}.")
    if archive.getinfo(_MANIFEST).file_size > MAX_METADATA_BYTES:
        raise PsfitError(
            f"{path.name!r} has a manifest of over {MAX_METADATA_BYTES >> 20} MiB, which is the "
            "limit: save it again with less."
        )
    return json.loads(_content(path, archive, _MANIFEST))


def _content(path: Path, archive: zipfile.ZipFile, name: str) -> bytes:
    """A member, of which no more is unpacked than the archive declares."""
    info = archive.getinfo(posixpath.normpath(name))
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or info.flag_bits & 1:
        raise PsfitError(
            f"{path.name!r} is encrypted, or not compressed with deflate as the format asks: "
            "pack it again as a plain ZIP."
        )
    with archive.open(info) as member:
        return member.read(info.file_size)


def _table(path: Path, archive: zipfile.ZipFile, file: Any, form: Any) -> Foreign:
    if form.get("mode") != "binary":
        raise PsfitError(f"{path.name!r} holds its table as text: unpack it, and open that file.")
    labels = list(map(str, form["headers"]))
    check_column_count(len(labels), repr(path.name))
    shapes = [tuple(map(int, np.ravel(shape))) for shape in form.get("shape") or [1] * len(labels)]
    types = [np.dtype(str(name)).newbyteorder("<") for name in form["dtype"]]
    if any(one.kind not in "iuf" for one in types):
        raise ValueError("its columns are not numbers")
    content = _content(path, archive, file["name"])
    records = np.frombuffer(content, list(zip(labels, types, shapes, strict=True)))
    if len(records) != int(file["rows"]):
        raise ValueError(f"it declares {int(file['rows']):,} rows, and holds {len(records):,}")
    offsets = file.get("offset") or {}
    columns = {
        label: records[label].ravel() + np.float64(offsets[label])
        if offsets.get(label)
        else records[label].ravel().copy()
        for label, shape in zip(labels, shapes, strict=True)
        if math.prod(shape) == 1
    }
    source = Foreign(path, pd.DataFrame(columns), SHARELOC)
    if lost := [label for label in labels if label not in columns]:
        source.warn(f"has fields without one value a row, which are left out: {lost}.")
    dialects.add_units(source, dict(zip(labels, map(str, form.get("units", ())), strict=False)))
    return source
