"""The rows of a table in the order of their frames, a few whole frames at a time."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.analysis.columns import Ints, numbers, placed_rows
from napari_psfit.base.table import require_columns
from napari_psfit.io.long_table import LongTable, head_of

PLACE = ("frame", "y", "x")
_PARTS, _PART_ROWS = 32, (2**14, 2**18)  # so that a part's working memory is little of the table's
_SAMPLE_ROWS = 250_000


class Placed:
    """The rows that have a frame, y and x. `names` are all the columns that will be asked for.

    Attributes
    ----------
    source
        The table. A long one is read into memory if its rows are out of order.
    rows
        Their positions in `source`, or None if they are all of it, as it is.
    table
        These rows.
    frames
        Those that have a row.
    """

    def __init__(
        self, locs: pd.DataFrame | LongTable, purpose: str, names: Iterable[Any] | None = None
    ) -> None:
        require_columns(head_of(locs), PLACE, purpose)
        self.source, self.table = locs, LongTable.of(locs)
        self.rows: NDArray[np.intp] | None = None
        if (frame := _first_rows(self.table, purpose)) is None:
            if isinstance(locs, LongTable):
                locs = locs.whole(names, f"{purpose} of rows that are not in the order of frames")
            self.source, self.rows = locs, placed_rows(locs, purpose)[0]
            self.table = LongTable.of(locs, self.rows)
            frame = _first_rows(self.table, purpose)
        assert frame is not None
        self.frames, starts = frame
        size = np.clip(len(self) // _PARTS, *_PART_ROWS)
        cuts = starts[np.unique(starts // size, return_index=True)[1]]
        self._ends = [*cuts[1:].tolist(), len(self)]

    def __len__(self) -> int:
        return len(self.table)

    def parts(self, names: Iterable[Any] | None = None) -> Iterator[tuple[slice, pd.DataFrame]]:
        """Each with its span of rows. They are cut in the same places wherever the table lies."""
        ends, waiting, start = deque(self._ends), list[pd.DataFrame](), 0
        for part in self.table.parts(names):
            while len(part) and ends[0] <= part.index[-1] + 1:
                end = ends.popleft()
                last, part = part.loc[: end - 1], part.loc[end:]
                yield slice(start, end), pd.concat([*waiting, last]) if waiting else last
                waiting, start = [], end
            waiting += [part] if len(part) else []

    def sample(self, names: Iterable[Any]) -> pd.DataFrame:
        """Enough rows for a median or a range, evenly through the table."""
        is_taken = np.zeros(len(self), bool)
        is_taken[:: len(self) // _SAMPLE_ROWS + 1] = True
        return self.table.where(is_taken).whole(names)

    def numbering(self) -> NDArray[Any]:
        """Room for a number of each row, such as that of its blink."""
        return np.empty(len(self), np.int32 if len(self) < 2**31 else np.int64)


def frames_of(part: pd.DataFrame) -> Ints:
    """Of placed rows."""
    return numbers(part, "frame").astype(np.int64)


def _first_rows(table: LongTable, purpose: str) -> tuple[Ints, Ints] | None:
    """Each frame and its first row; None if a row is out of order or has no place."""
    frames, starts, last = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)], -np.inf
    for part in table.parts(PLACE):
        rows, frame, _, _ = placed_rows(part, purpose)
        if len(rows) < len(part) or frame[0] < last or np.any(rows[1:] < rows[:-1]):
            return None
        firsts = np.flatnonzero(np.diff(frame, prepend=last))
        frames.append(frame[firsts])
        starts.append(firsts + part.index[0])
        last = frame[-1]
    return np.concatenate(frames), np.concatenate(starts)
