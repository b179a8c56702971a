"""SMAP's files in MATLAB's formats 5 to 7, which are not HDF5."""

from __future__ import annotations

from pathlib import Path

import pandas as pd
from scipy.io.matlab import MatReadError, loadmat, whosmat

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.tables import smap
from napari_psfit.io.tables.foreign import convert
from napari_psfit.io.tables.limits import check_column_count


def is_table(path: Path) -> bool:
    """Whether the file holds SMAP's variable."""
    try:
        return any(name == "saveloc" for name, *_ in whosmat(path))
    except MatReadError as error:
        raise OSError(error) from error


def read(path: Path, pixel_size_nm: float | None, unit: str | None) -> pd.DataFrame:
    """The table in the file, in our conventions."""
    if not is_table(path):
        raise PsfitError(
            f"{path.name!r} holds no table of SMAP, whose variable is 'saveloc': "
            "save its columns as CSV, with x and y among the labels."
        )
    saved = loadmat(path, variable_names=["saveloc"], simplify_cells=True)["saveloc"]
    columns = dict(saved["loc"])
    check_column_count(len(columns), repr(path.name))
    files = saved.get("file")
    info = dict(files.get("info", {})) if isinstance(files, dict) else {}
    return convert(smap.foreign(path, columns, info), pixel_size_nm, unit)
