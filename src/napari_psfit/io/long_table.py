"""`LongTable`: a table that is gone through in parts, and so need not fit in memory."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.base.memory import check_memory
from napari_psfit.progress import checkpoint

PART_ROWS = 2**17


@dataclass(frozen=True, eq=False)
class LongTable:
    """Rows that can be read any number of times.

    Attributes
    ----------
    head
        A table with no rows, which has the columns, their types and the ``attrs``.
    read
        Gives all rows in order, in parts that have at least the columns that it is asked for.
    """

    head: pd.DataFrame
    rows: int
    read: Callable[[list[Any]], Iterable[pd.DataFrame]]

    @classmethod
    def of(cls, locs: pd.DataFrame | LongTable, rows: NDArray[np.intp] | None = None) -> LongTable:
        """A table in memory, or only those `rows` of it, in their order."""
        if isinstance(locs, LongTable):
            return locs
        bare, count = locs.copy(deep=False), len(locs if rows is None else rows)
        bare.attrs = {}  # which pandas would copy for every part

        def read(names: list[Any]) -> Iterator[pd.DataFrame]:
            wanted = bare.loc[:, bare.columns.isin(names)] if len(names) < bare.shape[1] else bare
            for start in range(0, count, PART_ROWS):
                span = slice(start, start + PART_ROWS)
                yield wanted.iloc[span if rows is None else rows[span]]

        return cls(locs.iloc[:0], count, read)

    @property
    def attrs(self) -> dict[Hashable, Any]:
        return self.head.attrs

    def __len__(self) -> int:
        return self.rows

    def parts(self, names: Iterable[Any] | None = None) -> Iterator[pd.DataFrame]:
        """With those of `names` that it has, or all columns. The index counts the table's rows."""
        wanted, start = self._among(names), 0
        for part in self.read(wanted):
            checkpoint()
            if len(part):
                chosen = part if list(part.columns) == wanted else part[wanted]
                yield chosen.set_axis(pd.RangeIndex(start, start := start + len(part)))

    def whole(self, names: Iterable[Any] | None = None, purpose: str = "This") -> pd.DataFrame:
        """In memory, with those columns. `purpose` starts the refusal if it does not fit."""
        dtypes = self.head.dtypes.loc[self._among(names)]
        if dtypes.index.has_duplicates:
            name = dtypes.index[dtypes.index.duplicated()][0]
            raise PsfitError(f"The table has several columns called {name!r}: keep one of them.")
        size = sum(getattr(dtype, "itemsize", 8) for dtype in dtypes)
        check_memory(self.rows * size, f"{purpose}, with all {self.rows:,} rows at once,")
        columns: dict[Any, Any] = {
            name: np.empty(self.rows, dtype) if is_plain(dtype) else [self.head[name]]
            for name, dtype in dtypes.items()
        }
        for part in self.parts(columns):
            for name, values in columns.items():
                if isinstance(values, list):
                    values.append(part[name].astype(dtypes.loc[name]))
                else:
                    values[part.index[0] : part.index[-1] + 1] = part[name].to_numpy()
        for name, values in columns.items():
            if isinstance(values, list):
                columns[name] = pd.concat(values[1:] or values, ignore_index=True)
        locs = pd.DataFrame(columns, copy=False)
        locs.attrs = self.head.copy().attrs
        return locs

    def where(self, is_kept: NDArray[np.bool_]) -> LongTable:
        """The rows that are marked."""

        def read(names: list[Any]) -> Iterator[pd.DataFrame]:
            return (part[is_kept[part.index[0] :][: len(part)]] for part in self.parts(names))

        return LongTable(self.head.copy(), int(np.count_nonzero(is_kept)), read)

    def middle(self, count: int, names: Iterable[Any] | None = None) -> pd.DataFrame:
        """At least so many rows from its middle, if it has them."""
        start = max(self.rows - count, 0) // 2
        parts = takewhile(lambda part: part.index[0] < self.rows - start, self.parts(names))
        rows = [
            part.loc[start : self.rows - start - 1] for part in parts if part.index[-1] >= start
        ]
        return pd.concat(rows or [self.head[self._among(names)]], ignore_index=True)

    def changed(
        self, change: Callable[[pd.DataFrame], pd.DataFrame], needs: Iterable[Any]
    ) -> LongTable:
        """With `change` done to each part. It keeps the rows, and `needs` those columns."""
        needed = list(needs)
        return LongTable(
            change(self.head.copy()),
            self.rows,
            lambda names: map(change, self.parts([*names, *needed])),
        )

    def _among(self, names: Iterable[Any] | None) -> list[Any]:
        wanted = set(self.head.columns if names is None else names)
        return [name for name in self.head.columns if name in wanted]


def head_of(locs: pd.DataFrame | LongTable) -> pd.DataFrame:
    """A DataFrame with the columns and the ``attrs`` of either kind of table."""
    return locs.head if isinstance(locs, LongTable) else locs


def is_plain(dtype: Any) -> bool:
    """Whether a column of this type is an array of numbers."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"
