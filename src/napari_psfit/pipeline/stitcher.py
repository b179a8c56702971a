"""Joining linked blinks across the ends of chunks, as those come."""

from __future__ import annotations

import numpy as np
import pandas as pd

from napari_psfit.pipeline.blinks import firsts_across, joined


class Stitcher:
    """Holds back the rows of the blinks that reach the last frame so far.

    A blink's frames lie a `step` apart. `rows` counts those that it was given.
    """

    def __init__(self, step: int) -> None:
        self.rows, self._step = 0, step
        self._held: list[pd.DataFrame] = []
        self._cuts: list[int] = []

    def add(self, blinks: pd.DataFrame, spans: list[range], *, is_last: bool) -> pd.DataFrame:
        """Given the next chunks' rows and frames, the blinks that have ended.

        Their index is the number of each one's first row among all that were given.
        """
        numbers = pd.RangeIndex(self.rows, self.rows + len(blinks))
        self.rows += len(blinks)
        self._cuts += [span.start for span in spans]
        rows = pd.concat([*self._held, blinks.set_axis(numbers)])
        firsts = firsts_across(rows, self._cuts, self._step)
        last = rows["frame"].to_numpy() + (rows["n_frames"].to_numpy() - 1) * self._step
        is_held = np.isin(firsts, firsts[(last == spans[-1][-1]) & (not is_last)])
        self._held, firsts = [rows[is_held]] * bool(is_held.any()), firsts[~is_held]
        return joined(rows[~is_held], firsts).set_axis(rows.index[np.unique(firsts)])
