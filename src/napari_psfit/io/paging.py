"""Moving tables that are seldom looked at out of memory, while they stay tables."""

from __future__ import annotations

import mmap
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from platformdirs import user_cache_path

from napari_psfit.io.long_table import is_plain

KEPT_BYTES = 2**28


def paged_out(newest: pd.DataFrame, earlier: Sequence[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """Each of the `earlier` tables, latest first, on the disk once they take over `KEPT_BYTES`.

    Columns that they share with a later table cost nothing, and stay.
    """
    held, room = {_address(values) for values in _in_memory(newest).values()}, KEPT_BYTES
    for table in earlier:
        own = {k: values for k, values in _in_memory(table).items() if _address(values) not in held}
        room -= sum(values.nbytes for values in own.values())
        with suppress(OSError):  # a full disk must not cost the user a step
            if room < 0 and own:
                yield _with_mapped(table, own)
                continue
        held |= set(map(_address, own.values()))
        yield table


def _in_memory(table: pd.DataFrame) -> dict[int, NDArray[Any]]:
    """Its columns of numbers that are not on the disk yet, by their places."""
    columns = (table.iloc[:, k] for k in range(table.shape[1] if len(table) else 0))
    arrays = {k: column.to_numpy() for k, column in enumerate(columns) if is_plain(column.dtype)}
    return {k: values for k, values in arrays.items() if not _is_mapped(values)}


def _address(values: NDArray[Any]) -> int:
    return int(values.ctypes.data)


def _is_mapped(values: Any) -> bool:
    while isinstance(values, np.ndarray):
        values = values.base
    return isinstance(values, mmap.mmap)


def _with_mapped(table: pd.DataFrame, moved: dict[int, NDArray[Any]]) -> pd.DataFrame:
    """The file has no name, and goes with the last table that uses it, also after a crash."""
    folder = user_cache_path("napari-psfit", False, ensure_exists=True)  # /tmp may be memory
    columns: dict[int, Any] = {k: table.iloc[:, k] for k in range(table.shape[1])}
    with tempfile.TemporaryFile(dir=folder) as file:
        starts = {}
        for k, values in sorted(moved.items(), key=lambda pair: -pair[1].itemsize):  # aligned
            starts[k] = file.tell()
            file.write(np.ascontiguousarray(values).data)
        file.flush()
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    for k, values in moved.items():
        columns[k] = np.ndarray(values.shape, values.dtype, mapped, starts[k])
    paged = pd.DataFrame(columns, table.index, copy=False)
    paged.columns, paged.attrs = table.columns, table.attrs
    return paged
